"""Tells what differs on the wire between two bundled documents. Wording, order and file layout do not count.

A bundled document is one API's OpenAPI document with all that it refers to copied in, as `bundle.py` makes it.
Each document is flattened into a table of its parts (operations, parameters, bodies, types, members and so on) with
the constraints on each. The two tables are then compared row by row.
"""

import json
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

from pfdf.openapi.bundle import Document, operations, resolve_reference, root_path

_PROSE_KEYWORDS = {"description", "title", "example", "externalDocs", "deprecated"}
_KEYWORDS_WITH_ONE_SCHEMA = "items", "additionalProperties", "not"
_KEYWORDS_WITH_SEVERAL_SCHEMAS = "anyOf", "oneOf", "allOf", "properties"
_KEYWORDS_WITH_UNORDERED_VALUES = "enum", "required"


class _Part(NamedTuple):
    """One part of an API, such as the operation `GET /applications` or the response `200`."""

    kind: str
    name: str


_PartPath = tuple[_Part, ...]
"""A part together with those that it lies in, the outermost first."""

_Constraints = dict[str, Any]
"""What is stated about one part, by keyword. Nested keywords are joined with dots, as in `items.maxLength`."""


class ApiChange(NamedTuple):
    """One difference between two documents. As text it reads like `added member Pfd.priority`."""

    verb: Literal["added", "removed", "changed"]
    kind: str
    name: str
    detail: str = ""

    def __str__(self) -> str:
        summary = f"{self.verb} {self.kind} {self.name}"
        return f"{summary}: {self.detail}" if self.detail else summary


def compare(old: Document, new: Document) -> list[ApiChange]:
    """List the changes from one document to another. A part that comes or goes is named without those inside it."""
    old_parts = _PartTable(old).parts
    new_parts = _PartTable(new).parts
    common_paths = old_parts.keys() & new_parts.keys()
    changes = []
    for path in sorted(old_parts.keys() | new_parts.keys()):
        name = _display_name(path)
        if path in common_paths:
            for difference in _differences(old_parts[path], new_parts[path]):
                changes.append(ApiChange("changed", "constraint", name, difference))
        elif _is_worth_naming(path, common_paths):
            changes.append(ApiChange("added" if path in new_parts else "removed", path[-1].kind, name))
    return changes


def _is_worth_naming(path: _PartPath, common_paths: set[_PartPath]) -> bool:
    """Whether a part that only one document has needs a line of its own.

    It does not if the part that it lies in has come or gone too. `common_paths` are the parts that both documents have.
    """
    *outer_parts, part = path
    if part.kind == "type":  # It shows as a change of whatever uses it.
        return False
    return not outer_parts or tuple(outer_parts) in common_paths


def _display_name(path: _PartPath) -> str:
    """Join the names of a path with spaces. A member's name starts with a dot, and follows its type directly."""
    return " ".join(part.name for part in path).replace(" .", ".")


def _differences(old: _Constraints, new: _Constraints) -> Iterator[str]:
    """Describe each constraint that differs, as in `maxItems unset -> 1` or `enum gains TOO_LATE`."""
    for keyword in sorted(old.keys() | new.keys()):
        old_value = old.get(keyword)
        new_value = new.get(keyword)
        if isinstance(old_value, set) and isinstance(new_value, set):
            if gained := new_value - old_value:
                yield f"{keyword} gains {', '.join(sorted(gained))}"
            if lost := old_value - new_value:
                yield f"{keyword} loses {', '.join(sorted(lost))}"
        elif old_value != new_value:
            yield f"{keyword} {_display_value(old_value)} -> {_display_value(new_value)}"


def _display_value(value: Any) -> str:
    if value is None:
        return "unset"
    return json.dumps(value, default=sorted)  # A set is shown as a sorted array.


class _PartTable:
    """A document flattened into `parts`: the constraints of every operation, parameter, body, type and member."""

    def __init__(self, document: Document) -> None:
        self._document = document
        self.parts: dict[_PartPath, _Constraints] = {}
        root = _Part("root", root_path(document))
        self.parts[(root,)] = {"security": document.get("security")}
        for operation in operations(document["paths"]):
            part = _Part("operation", f"{operation.method} {operation.path}")
            self._add_operation((part,), operation.definition)

    def _add_operation(self, path: _PartPath, operation: Document) -> None:
        self.parts[path] = {"operationId": operation.get("operationId")}
        for parameter in operation["parameters"]:
            self._add_parameter(path, resolve_reference(self._document, parameter))
        if "requestBody" in operation:
            self._add_message(
                (*path, _Part("body", "request")), resolve_reference(self._document, operation["requestBody"])
            )
        for status, response in operation.get("responses", {}).items():
            self._add_message((*path, _Part("response", status)), resolve_reference(self._document, response))
        for name, callback in operation.get("callbacks", {}).items():
            self._add_callback(path, name, resolve_reference(self._document, callback))

    def _add_parameter(self, operation_path: _PartPath, parameter: Document) -> None:
        """Add a parameter with OpenAPI's defaults filled in, so that stating a default is no change."""
        default_style = "form" if parameter["in"] == "query" else "simple"
        style = parameter.get("style", default_style)
        path = (*operation_path, _Part("parameter", f"{parameter['in']} {parameter['name']}"))
        self.parts[path] = {
            "required": parameter.get("required", False),
            "style": style,
            "explode": parameter.get("explode", style == "form"),
            **self._constraints_of(parameter.get("schema", {})),
        }

    def _add_message(self, path: _PartPath, message: Document) -> None:
        """Add a request body or a response, with its media types and headers."""
        self.parts[path] = {"required": message.get("required", False)}
        for media_type, content in message.get("content", {}).items():
            self.parts[(*path, _Part("media type", media_type))] = self._constraints_of(content.get("schema", {}))
        for name, header in message.get("headers", {}).items():
            is_required = resolve_reference(self._document, header).get("required", False)
            self.parts[(*path, _Part("header", name))] = {"required": is_required}

    def _add_callback(self, operation_path: _PartPath, name: str, callback: Document) -> None:
        for operation in operations(callback):
            path = (*operation_path, _Part("callback", f"{name} {operation.method}"))
            self._add_operation(path, operation.definition)
            self.parts[path]["target"] = operation.path  # the expression that gives the callback's URI

    def _add_type(self, name: str, schema: Document) -> None:
        """Add a named object type and its members, unless the table has it already."""
        path = (_Part("type", name),)
        if path in self.parts:
            return
        self.parts[path] = {}  # It is entered first, since a type may contain itself.
        own_keywords = {
            keyword: value for keyword, value in schema.items() if keyword not in ("properties", "required")
        }
        self.parts[path] = self._constraints_of(own_keywords)
        for member, member_schema in schema["properties"].items():
            self.parts[(*path, _Part("member", f".{member}"))] = {
                "required": member in schema.get("required", ()),
                **self._constraints_of(member_schema),
            }

    def _constraints_of(self, schema_or_reference: Document, prefix: str = "") -> _Constraints:
        """Flatten a schema, with `prefix` before each keyword.

        A named object type counts only by its name here, and is added to the table as a part of its own. Any other
        schema counts by what it says, whether or not it has a name.
        """
        schema = resolve_reference(self._document, schema_or_reference)
        if "$ref" in schema_or_reference and "properties" in schema:
            _, _, type_name = schema_or_reference["$ref"].rpartition("/")
            self._add_type(type_name, schema)
            return {prefix + "type": type_name}

        constraints: _Constraints = {}
        for keyword, value in schema.items():
            if keyword in _KEYWORDS_WITH_ONE_SCHEMA and isinstance(value, dict):
                constraints |= self._constraints_of(value, f"{prefix}{keyword}.")
            elif keyword in _KEYWORDS_WITH_SEVERAL_SCHEMAS:
                labelled_schemas = value.items() if isinstance(value, dict) else enumerate(value)
                for label, inner_schema in labelled_schemas:
                    constraints |= self._constraints_of(inner_schema, f"{prefix}{keyword}.{label}.")
            elif keyword in _KEYWORDS_WITH_UNORDERED_VALUES:
                constraints[prefix + keyword] = {str(item) for item in value}
            elif keyword not in _PROSE_KEYWORDS:
                constraints[prefix + keyword] = value
        return constraints
