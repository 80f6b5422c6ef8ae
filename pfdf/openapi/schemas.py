"""Checks JSON values against the schemas of a bundled document."""

from collections.abc import Callable
from itertools import islice
from typing import Any

import jsonschema_rs

from pfdf.domain.pfds import FILTERS, MAX_FAULTS, MISSING
from pfdf.errors import BadRequest, Fault, pointer
from pfdf.openapi.bundle import Document, resolve

Tidy = Callable[[Any], None]
_NOTHING: Document = {"not": {}}


class Schema:
    """The schema of a request. Unless `strict`, it forgives what real clients are known to send.

    In a merge `patch` any member may be absent or null; the caller must check the patched result.
    """

    def __init__(self, document: Document, schema: Document, *, strict: bool = True, patch: bool = False) -> None:
        self._document, self._strict, self._patch = document, strict, patch
        self.inlined = self._inline(schema, ())
        self._tidy = self._tidier(self.inlined)
        self._validator = jsonschema_rs.Draft4Validator(self.inlined, validate_formats=True, mask="the value")

    def check(self, value: Any) -> None:
        """Drops from `value` what we ignore, such as unknown members, and refuses it if the rest is faulty."""
        if self._tidy:
            self._tidy(value)
        if not self._validator.is_valid(value):
            found = [_explain(error) for error in islice(self._validator.iter_errors(value), MAX_FAULTS)]
            raise BadRequest(found[0][0], *(fault for _, fault in found))

    def _inline(self, stated: Document, within: tuple[str, ...]) -> Document:
        """OpenAPI's dialect as plain JSON Schema. Where a type contains itself, anything goes."""
        if (reference := stated.get("$ref")) in within:
            return {}
        within += (reference,) if reference else ()
        schema = dict(resolve(self._document, stated))
        for key in ("items", "not"):
            if key in schema:
                schema[key] = self._inline(schema[key], within)
        for key in ("anyOf", "oneOf", "allOf"):
            if key in schema:
                schema[key] = [self._inline(inner, within) for inner in schema[key]]
        if isinstance(schema.get("additionalProperties"), dict):
            schema["additionalProperties"] = self._member(schema["additionalProperties"], within)
        if "properties" in schema:
            schema["properties"] = {name: self._member(inner, within) for name, inner in schema["properties"].items()}
        required = [] if self._patch else schema.get("required", [])
        schema["required"] = [name for name in required if self._strict or name != "supportedFeatures"]
        schema = {key: value for key, value in schema.items() if value != [] and key != "example"}
        return _or_null(schema) if schema.get("nullable") else schema

    def _member(self, stated: Document, within: tuple[str, ...]) -> Document:
        schema = self._inline(stated, within)
        if schema.get("readOnly"):
            return _NOTHING
        return _or_null(schema) if self._patch else schema

    def _tidier(self, schema: Document) -> Tidy | None:
        if "properties" in schema:
            return self._object_tidier(schema["properties"])
        for key, kind, parts in (("items", list, iter), ("additionalProperties", dict, dict.values)):
            if isinstance(schema.get(key), dict) and (inner := self._tidier(schema[key])):
                return _each(kind, parts, inner)
        return None

    def _object_tidier(self, members: dict[str, Document]) -> Tidy:
        ignored = set() if self._strict else {"self", *(name for name in members if members[name] is _NOTHING)}
        kept = members.keys() - ignored
        lists = [] if self._strict else [name for name in FILTERS if name in members]
        nested = {name: inner for name, schema in members.items() if (inner := self._tidier(schema))}

        def tidy(value: Any) -> None:
            if not isinstance(value, dict):
                return
            if not kept.issuperset(value):
                for name in value.keys() - kept:
                    del value[name]
            for name in lists:
                if value.get(name) == []:  # An empty list is an unused one.
                    value[name] = None
                    if not self._patch:
                        del value[name]
            for name, inner in nested.items():
                inner(value.get(name))

        return tidy


def _each(kind: type, parts: Any, inner: Tidy) -> Tidy:
    def tidy(value: Any) -> None:
        if isinstance(value, kind):
            for part in parts(value):
                inner(part)

    return tidy


def _or_null(schema: Document) -> Document:
    if isinstance(schema.get("type"), str):
        return {**schema, "type": [schema["type"], "null"]}
    return schema if "type" in schema else {"anyOf": [schema, {"type": "null"}]}


def _explain(error: jsonschema_rs.ValidationError) -> tuple[str, Fault]:
    if isinstance(error.kind, jsonschema_rs.ValidationErrorKind.Required):
        return MISSING, Fault(pointer(*error.instance_path, error.kind.property), "this member is required")
    if isinstance(error.kind, jsonschema_rs.ValidationErrorKind.Not):
        reason = "this member is read-only"
    elif isinstance(error.kind, jsonschema_rs.ValidationErrorKind.AnyOf):
        reason = "the value has none of the allowed forms"
    else:
        reason = error.message
    return "INVALID_MSG_FORMAT", Fault(pointer(*error.instance_path), reason)
