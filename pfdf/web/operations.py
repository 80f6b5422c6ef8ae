"""The operations of the release being served, each with its compiled schemas, and the router that finds them.

Connexion routes too, but only at the end of the request pipeline in `app.py`. The earlier stages need the operation
before that, and so does the fast lane, which answers Fetch without Connexion.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

from pfdf.errors import NotFound, Problem
from pfdf.handlers import HANDLERS
from pfdf.handlers.call import Handler
from pfdf.openapi.bundle import Document, operations, resolve_reference
from pfdf.openapi.release import Release
from pfdf.openapi.schemas import Schema

MERGE_PATCH = "application/merge-patch+json"
_API_NAME_AND_VERSION = re.compile(rb"/[^/]+/(?P<version>v\d[^/]*)")  # Such as /nnef-pfdmanagement/v1
# 3GPP names its APIs like nudm-sdm (TS 29.501 clause 5.1.2), or toward AFs like 3gpp-monitoring-event.
_PATH_OF_A_3GPP_API = re.compile(rb"/(n[a-z0-9]+|3gpp)-[a-z0-9-]+/v\d[^/]*(/|$)", re.IGNORECASE)
_PATH_VARIABLE = re.compile(r"\{(\w+)\}")
_PERCENT_SIGN = ord("%")  # Python finds a number in bytes several times as fast as it finds bytes in bytes.


@dataclass(frozen=True)
class QueryParameter:
    """A query parameter of an operation."""

    argument_name: str
    """Its name in snake case, by which the handler gets it."""
    is_required: bool
    is_list: bool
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
    variable_names: tuple[str, ...]
    """The names of the path's variables, in their order and in snake case."""
    query_parameters: dict[str, QueryParameter]
    """By their names in the query string."""
    media_type: str | None
    """That of the request's body, or None if it has no body."""
    body_schema: Schema | None


class _Resource(NamedTuple):
    """One path of an API."""

    pattern: re.Pattern[bytes]
    """It matches the whole path as it is sent, with a group for each variable."""
    operations_by_method: dict[str, Operation]


class Operations:
    """All operations of the APIs that this node serves.

    It finds a request's operation from the path as it was sent, in which an escaped slash is no separator.
    """

    def __init__(self, release: Release, apis: list[str], strict: bool) -> None:
        self.all: list[Operation] = []
        self._resources_by_api_name: dict[bytes, list[_Resource]] = {}  # An API's name is its first path segment.
        self._versions = {release.root(api).rpartition("/")[2].encode() for api in apis}
        self._our_api_names = {_api_name(release.root(api).encode()) for api in release.documents}  # Served or not.

        # A shortcut for paths whose only variable is their last segment, such as that of a Fetch of one application.
        # It has their operations by the method and the rest of the path.
        self._shortcuts: dict[tuple[str, bytes], Operation] = {}
        # A path that ends in one of these, such as "partialpull", may be another resource, so it takes no shortcut.
        self._literal_last_segments: set[bytes] = set()

        for api in apis:
            self._add_api(api, release.documents[api], release.root(api), strict)

    def find(self, method: str, raw_path: bytes) -> tuple[Operation, dict[str, str]] | None:
        """Return a request's operation and its path variables, or None if the path is outside the APIs.

        The variables are unescaped, and named in snake case as the handler's parameters are.
        Raise a Problem if the path is within an API that has no such operation, or names an API that pfdf lacks.
        """
        parent, _, last_segment = raw_path.rpartition(b"/")
        operation = self._shortcuts.get((method, parent))
        if operation and last_segment and last_segment not in self._literal_last_segments:
            return operation, {operation.variable_names[0]: _decode_segment(last_segment)}

        api_name = _api_name(raw_path)
        resources = self._resources_by_api_name.get(api_name)
        if resources is None:
            if is_path_of_a_3gpp_api(raw_path) and api_name not in self._our_api_names:
                raise Problem(400, "INVALID_API", "This is a PFDF, which does not serve that API.")
            return None
        for pattern, operations_by_method in resources:
            operation = operations_by_method.get(method)
            if operation is None:
                continue
            if match := pattern.fullmatch(raw_path):
                values = map(_decode_segment, match.groups())
                return operation, dict(zip(operation.variable_names, values, strict=True))
        raise self._no_such_operation(method, raw_path, resources)

    def methods_at(self, raw_path: bytes) -> Collection[str]:
        """The methods of the resource at a path. There are none if no API has such a resource."""
        for pattern, operations_by_method in self._resources_by_api_name.get(_api_name(raw_path), ()):
            if pattern.fullmatch(raw_path):
                return operations_by_method.keys()
        return ()

    def _no_such_operation(self, method: str, raw_path: bytes, resources: list[_Resource]) -> Problem:
        """The error for a request within the API that has these resources (TS 29.500 clause 5.2.7.2)."""
        match = _API_NAME_AND_VERSION.match(raw_path)
        if match and match["version"] not in self._versions:
            return Problem(400, "INVALID_API", "This version of the API is not served.")
        is_method_of_api = any(method in resource.operations_by_method for resource in resources)
        if not is_method_of_api and method != "OPTIONS":  # `methods.py` answers OPTIONS for every resource.
            return Problem(501, "NOT_IMPLEMENTED", "No resource of this API takes that method.")
        if allowed_methods := self.methods_at(raw_path):
            return method_not_allowed(allowed_methods)
        return no_such_path()

    def _add_api(self, api: str, document: Document, root: str, strict: bool) -> None:
        resources = {path: _Resource(_path_pattern(root + path), {}) for path in paths_in_matching_order(document)}
        for method, path, definition in operations(document["paths"]):
            operation = _compile_operation(document, api, method, path, definition, strict)
            self.all.append(operation)
            resources[path].operations_by_method[method] = operation
            self._add_shortcut(root, operation)
        self._resources_by_api_name[_api_name(root.encode())] = list(resources.values())

    def _add_shortcut(self, root: str, operation: Operation) -> None:
        parent, _, last_segment = (root + operation.path).encode().rpartition(b"/")
        if not last_segment.startswith(b"{"):
            self._literal_last_segments.add(last_segment)
        elif b"{" not in parent:
            self._shortcuts[operation.method, parent] = operation


def paths_in_matching_order(document: Document) -> list[str]:
    """Sort a document's paths by their number of variables, so that a literal segment wins over a variable."""
    return sorted(document["paths"], key=lambda path: path.count("{"))


def is_path_of_a_3gpp_api(raw_path: bytes) -> bool:
    """Whether a path begins with the name and version of some API of 3GPP's, ours or another's."""
    return _PATH_OF_A_3GPP_API.match(raw_path) is not None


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


def _api_name(raw_path: bytes) -> bytes:
    """The first segment of a path that has several."""
    return raw_path[1 : raw_path.find(b"/", 1)]


def _path_pattern(path: str) -> re.Pattern[bytes]:
    literal_parts = _PATH_VARIABLE.split(path)[::2]  # The names of the variables lie between them.
    pattern = "([^/]+)".join(map(re.escape, literal_parts))
    if not path.endswith("}"):
        pattern += "/?"  # A collection may be written with a slash at its end.
    return re.compile(pattern.encode())


def _decode_segment(segment: bytes) -> str:
    if _PERCENT_SIGN in segment:  # Most have no escapes, and are spared the call.
        segment = unquote_to_bytes(segment)
    try:
        return segment.decode()
    except UnicodeDecodeError:
        raise Problem(400, "INVALID_MSG_FORMAT", "The path is not UTF-8 once its escapes are undone.") from None


def _compile_operation(
    document: Document, api: str, method: str, path: str, definition: Document, strict: bool
) -> Operation:
    """Make an Operation from its definition in an OpenAPI document."""
    query_parameters = _compile_query_parameters(document, definition)
    media_type = None
    body_schema = None
    if "requestBody" in definition:
        contents = resolve_reference(document, definition["requestBody"])["content"]
        media_type = next(iter(contents))  # Each operation of these APIs takes just one.
        is_patch = media_type == MERGE_PATCH
        body_schema = Schema(document, contents[media_type].get("schema", {}), strict=strict, patch=is_patch)

    handler = HANDLERS.get((api, method, path))
    return Operation(
        api=api,
        method=method,
        path=path,
        handler=handler,
        writes=handler is not None and handler.writes,
        variable_names=tuple(map(_snake_case, _PATH_VARIABLE.findall(path))),
        query_parameters=query_parameters,
        media_type=media_type,
        body_schema=body_schema,
    )


def _compile_query_parameters(document: Document, definition: Document) -> dict[str, QueryParameter]:
    query_parameters = {}
    for parameter_or_reference in definition["parameters"]:
        parameter = resolve_reference(document, parameter_or_reference)
        if parameter["in"] != "query":
            continue
        schema = Schema(document, parameter.get("schema", {}))
        query_parameters[parameter["name"]] = QueryParameter(
            argument_name=_snake_case(parameter["name"]),
            is_required=parameter.get("required", False),
            is_list=schema.inlined.get("type") == "array",
            schema=schema,
        )
    return query_parameters


def _snake_case(name: str) -> str:
    """Turn "scsAsId" into "scs_as_id", and "application-ids" into "application_ids"."""
    return re.sub(r"-|(?=[A-Z])", "_", name).lower()
