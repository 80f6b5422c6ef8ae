"""The operations of the release being served, each with its compiled schemas."""

import re
from dataclasses import dataclass
from urllib.parse import unquote_to_bytes

from pfdf.errors import NotFound, Problem
from pfdf.handlers import HANDLERS
from pfdf.handlers.call import Handler
from pfdf.openapi.bundle import Document, operations, resolve
from pfdf.openapi.release import Release
from pfdf.openapi.schemas import Schema

MERGE_PATCH = "application/merge-patch+json"
_VERSION = re.compile(rb"/[^/]+/(v\d[^/]*)")
_VARIABLE = re.compile(r"\{(\w+)\}")


@dataclass(frozen=True)
class Parameter:
    argument: str
    required: bool
    is_list: bool
    schema: Schema


@dataclass(frozen=True, eq=False)
class Operation:
    api: str
    method: str
    path: str
    handler: Handler | None
    writes: bool
    variables: tuple[str, ...]
    query: dict[str, Parameter]
    media_type: str | None
    body: Schema | None


class Operations:
    """Finds a request's operation from the path as sent, in which an escaped slash is no separator."""

    def __init__(self, release: Release, apis: list[str], strict: bool) -> None:
        self.all: list[Operation] = []
        self._roots: dict[bytes, list[tuple[re.Pattern[bytes], dict[str, Operation]]]] = {}
        self._items: dict[tuple[str, bytes], Operation] = {}  # those whose one variable ends the path, by the rest
        self._literals: set[bytes] = set()
        self._versions = {release.root(api).rpartition("/")[2].encode() for api in apis}
        for api in apis:
            document, root = release.documents[api], release.root(api)
            resources: dict[str, dict[str, Operation]] = {path: {} for path in literal_first(document)}
            for method, path, stated in operations(document["paths"]):
                self.all.append(_compile(document, api, method, path, stated, strict))
                resources[path][method] = self.all[-1]
                parent, _, last = (root + path).encode().rpartition(b"/")
                if not last.startswith(b"{"):
                    self._literals.add(last)
                elif b"{" not in parent:
                    self._items[method, parent] = self.all[-1]
            self._roots[root.split("/")[1].encode()] = [(_pattern(root + p), found) for p, found in resources.items()]

    def find(self, method: str, raw_path: bytes) -> tuple[Operation, dict[str, str]] | None:
        """The operation and its path variables; None for a path outside the APIs."""
        parent, _, last = raw_path.rpartition(b"/")
        if last and (operation := self._items.get((method, parent))) and last not in self._literals:
            return operation, {operation.variables[0]: _decoded(last)}
        resources = self._roots.get(raw_path[1 : raw_path.find(b"/", 1)])
        if resources is None:
            return None
        allowed = None
        for pattern, methods in resources:
            if match := pattern.fullmatch(raw_path):
                if operation := methods.get(method):
                    return operation, dict(zip(operation.variables, map(_decoded, match.groups()), strict=True))
                allowed = allowed or methods
        if (version := _VERSION.match(raw_path)) and version[1] not in self._versions:  # TS 29.500 table 5.2.7.2-1
            raise Problem(400, "INVALID_API", "This version of the API is not served.")
        raise not_allowed(list(allowed)) if allowed else no_such_path()


def literal_first(document: Document) -> list[str]:
    return sorted(document["paths"], key=lambda path: path.count("{"))


def no_such_path() -> NotFound:
    return NotFound("Nothing is served at this path.", "RESOURCE_URI_STRUCTURE_NOT_FOUND")


def not_allowed(methods: list[str]) -> Problem:
    allow = ", ".join(sorted(methods))
    return Problem(405, "METHOD_NOT_ALLOWED", f"This resource takes {allow}.", headers={"Allow": allow})


def _pattern(path: str) -> re.Pattern[bytes]:
    """A collection may be written with a slash at its end."""
    pattern = "([^/]+)".join(map(re.escape, _VARIABLE.split(path)[::2]))
    return re.compile((pattern if path.endswith("}") else pattern + "/?").encode())


def _decoded(segment: bytes) -> str:
    try:
        return (unquote_to_bytes(segment) if b"%" in segment else segment).decode()
    except UnicodeDecodeError:
        raise Problem(400, "INVALID_MSG_FORMAT", "The path is not UTF-8 once its escapes are undone.") from None


def _compile(document: Document, api: str, method: str, path: str, stated: Document, strict: bool) -> Operation:
    query = {}
    for parameter in (resolve(document, each) for each in stated["parameters"]):
        if parameter["in"] == "query":
            schema = Schema(document, parameter.get("schema", {}))
            is_list, required = schema.inlined.get("type") == "array", parameter.get("required", False)
            query[parameter["name"]] = Parameter(_snake(parameter["name"]), required, is_list, schema)
    media_type = body = None
    if "requestBody" in stated:
        media_type, content = next(iter(resolve(document, stated["requestBody"])["content"].items()))
        body = Schema(document, content.get("schema", {}), strict=strict, patch=media_type == MERGE_PATCH)
    variables = tuple(map(_snake, _VARIABLE.findall(path)))
    handler = HANDLERS.get((api, method, path))
    return Operation(api, method, path, handler, bool(handler and handler.writes), variables, query, media_type, body)


def _snake(name: str) -> str:
    return re.sub(r"-|(?=[A-Z])", "_", name).lower()
