"""An operation of an API as Connexion has read it from the OpenAPI document, with its schemas compiled."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from urllib.parse import unquote_to_bytes

from connexion.operations import AbstractOperation

from pfdf.errors import NotFound, Problem
from pfdf.handlers import HANDLERS
from pfdf.handlers.call import Handler
from pfdf.openapi.bundle import Document
from pfdf.openapi.schemas import Schema

MERGE_PATCH = "application/merge-patch+json"
_PERCENT_SIGN = ord("%")  # Python finds a number in bytes several times as fast as it finds bytes in bytes.


@dataclass(frozen=True)
class Parameter:
    """A parameter of an operation."""

    name: str
    location: str
    """One of "query", "path" and "header"."""
    argument_name: str
    """Its name in snake case, by which the handler gets it."""
    is_required: bool
    schema: Schema


@dataclass(frozen=True, eq=False)
class Operation:
    """One method on one path of an API. It is compared by identity, which makes it a quick key in a dict."""

    api: str
    """One of "smf", "af", "admin" and "nwdaf"."""
    method: str
    path: str
    """As the document has it, below the API's root: "/applications/{appId}"."""
    handler: Handler | None
    """None if the document has an operation that pfdf does not implement. It is answered with 501."""
    writes: bool
    """Whether it may change what is stored."""
    query_parameters: dict[str, Parameter]
    """By their names in the query string."""
    path_and_header_parameters: list[Parameter]
    """Without the path variables that may be any text, since those need no check."""
    media_type: str | None
    """That of the request's body, or None if it has no body."""
    body_schema: Schema | None


def compile_operation(api: str, definition: AbstractOperation, strict: bool) -> Operation:
    """Make an Operation from Connexion's description of it."""
    parameters = [_compile_parameter(parameter) for parameter in definition.parameters]
    in_path = [each for each in parameters if each.location == "path" and not each.schema.takes_any_text]
    in_headers = [each for each in parameters if each.location == "header"]

    media_type = next(iter(definition.consumes), None)  # Each operation of these APIs takes just one.
    body_schema = None
    if media_type:
        body_schema = Schema({}, definition.body_schema(media_type), strict=strict, patch=media_type == MERGE_PATCH)

    method = definition.method.upper()
    handler = HANDLERS.get((api, method, definition.path))
    return Operation(
        api=api,
        method=method,
        path=definition.path,
        handler=handler,
        writes=handler is not None and handler.writes,
        query_parameters={each.name: each for each in parameters if each.location == "query"},
        path_and_header_parameters=in_path + in_headers,
        media_type=media_type,
        body_schema=body_schema,
    )


def _compile_parameter(definition: Document) -> Parameter:
    return Parameter(
        name=definition["name"],
        location=definition["in"],
        argument_name=snake_case(definition["name"]),
        is_required=definition.get("required", False),
        schema=Schema({}, definition.get("schema", {})),
    )


def snake_case(name: str) -> str:
    """Turn "scsAsId" into "scs_as_id", and "application-ids" or "Application-Ids" into "application_ids"."""
    return re.sub(r"-|(?<=[a-z0-9])(?=[A-Z])", "_", name).lower()


def decode_path_variable(segment: bytes) -> str:
    """Undo the escapes in one segment of a path."""
    if _PERCENT_SIGN in segment:  # Most have no escapes, and are spared the call.
        segment = unquote_to_bytes(segment)
    try:
        return segment.decode()
    except UnicodeDecodeError:
        raise Problem(400, "INVALID_MSG_FORMAT", "The path is not UTF-8 once its escapes are undone.") from None


def allow_header(methods: Collection[str]) -> str:
    """The value of the header Allow."""
    return ", ".join(sorted(methods))


def no_such_path() -> NotFound:
    """The 404 for a path at which nothing is served."""
    return NotFound("Nothing is served at this path.", "RESOURCE_URI_STRUCTURE_NOT_FOUND")


def method_not_allowed(allowed_methods: Collection[str]) -> Problem:
    """The 405 for a path that takes only these methods."""
    allow = allow_header(allowed_methods)
    return Problem(405, "METHOD_NOT_ALLOWED", f"This resource takes {allow}.", headers={"Allow": allow})
