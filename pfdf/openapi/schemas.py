"""Checks the JSON values of requests against the schemas of a bundled OpenAPI document."""

from itertools import islice
from typing import Any

import jsonschema_rs
from jsonschema_rs import ValidationError, ValidationErrorKind

from pfdf.domain.pfds import MAX_FAULTS, MISSING
from pfdf.errors import BadRequest, Fault, pointer
from pfdf.openapi.bundle import Document, resolve_reference
from pfdf.openapi.tidying import READ_ONLY, build_tidier


class Schema:
    """The schema of a request's body or parameter, ready to check values against.

    `document` is the self-contained OpenAPI document into which the references of `schema` point. The attribute
    `inlined` is the schema as plain JSON Schema, without references.

    Unless `strict`, it forgives what real clients are known to send. A required `supportedFeatures` may be missing,
    and `check` drops `self`, read-only members and a PFD's empty lists.

    `patch` is for the body of a JSON merge patch. Any member may then be absent or null, so the caller must check the
    patched result. A PFD's empty list that is forgiven becomes a null there, which removes the stored list.
    """

    def __init__(self, document: Document, schema: Document, *, strict: bool = True, patch: bool = False) -> None:
        self._document = document
        self._strict = strict
        self._patch = patch
        self.inlined = self._inline(schema, enclosing=())
        self._tidy = build_tidier(self.inlined, strict=strict, patch=patch)
        # The mask stands in error messages in place of the faulty value, which may be huge.
        self._validator = jsonschema_rs.Draft4Validator(self.inlined, validate_formats=True, mask="the value")

    def check(self, value: Any) -> None:
        """Drop from `value`, in place, what we ignore, such as unknown members. Raises BadRequest for other faults."""
        if self._tidy:
            self._tidy(value)
        if self._validator.is_valid(value):  # This is quicker than looking for errors to report.
            return
        errors = list(islice(self._validator.iter_errors(value), MAX_FAULTS))
        first_is_missing_member = isinstance(errors[0].kind, ValidationErrorKind.Required)
        cause = MISSING if first_is_missing_member else "INVALID_MSG_FORMAT"
        raise BadRequest(cause, *(_fault_for(error) for error in errors))

    def _inline(self, schema_or_reference: Document, enclosing: tuple[str, ...]) -> Document:
        """Translate a schema from OpenAPI's dialect to plain JSON Schema, with each reference replaced by its target.

        `enclosing` has the references that led here. Where a type contains itself, any value is allowed.
        """
        reference = schema_or_reference.get("$ref")
        if reference in enclosing:
            return {}
        if reference:
            enclosing = (*enclosing, reference)
        schema = dict(resolve_reference(self._document, schema_or_reference))
        self._inline_inner_schemas(schema, enclosing)
        schema["required"] = self._required_members(schema)
        schema.pop("example", None)
        schema = {keyword: value for keyword, value in schema.items() if value != []}  # Draft 4 forbids empty lists.
        return _allowing_null(schema) if schema.get("nullable") else schema

    def _inline_inner_schemas(self, schema: Document, enclosing: tuple[str, ...]) -> None:
        """Replace each schema directly inside `schema` with its translation."""
        for keyword in ("items", "not"):
            if keyword in schema:
                schema[keyword] = self._inline(schema[keyword], enclosing)
        for keyword in ("anyOf", "oneOf", "allOf"):
            if keyword in schema:
                schema[keyword] = [self._inline(inner_schema, enclosing) for inner_schema in schema[keyword]]
        if isinstance(schema.get("additionalProperties"), dict):
            schema["additionalProperties"] = self._inline_member(schema["additionalProperties"], enclosing)
        if "properties" in schema:
            schema["properties"] = {
                name: self._inline_member(member_schema, enclosing)
                for name, member_schema in schema["properties"].items()
            }

    def _inline_member(self, schema_or_reference: Document, enclosing: tuple[str, ...]) -> Document:
        """Translate the schema of an object's member. A request may not have a read-only one."""
        schema = self._inline(schema_or_reference, enclosing)
        if schema.get("readOnly"):
            return READ_ONLY
        return _allowing_null(schema) if self._patch else schema

    def _required_members(self, schema: Document) -> list[str]:
        if self._patch:
            return []
        return [name for name in schema.get("required", []) if self._strict or name != "supportedFeatures"]


def _allowing_null(schema: Document) -> Document:
    """Return a schema that allows null, besides all that the given one allows."""
    if "type" not in schema:
        return {"anyOf": [schema, {"type": "null"}]}
    if isinstance(schema["type"], str):
        return {**schema, "type": [schema["type"], "null"]}
    return schema  # OpenAPI 3.0 has no lists of types, so this function has added null already.


def _fault_for(error: ValidationError) -> Fault:
    """Turn a validator's error into the place and reason that a client is told."""
    if isinstance(error.kind, ValidationErrorKind.Required):
        return Fault(pointer(*error.instance_path, error.kind.property), "this member is required")
    if isinstance(error.kind, ValidationErrorKind.Not):  # It comes from the schema READ_ONLY.
        reason = "this member is read-only"
    elif isinstance(error.kind, ValidationErrorKind.AnyOf):
        reason = "the value has none of the allowed forms"
    else:
        reason = error.message
    return Fault(pointer(*error.instance_path), reason)
