"""Checks the JSON values of requests against the schemas of a bundled OpenAPI document."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import jsonschema_rs
from jsonschema_rs import ValidationError, ValidationErrorKind

from pfdf.domain.pfds import MAX_FAULTS, MISSING
from pfdf.errors import BadRequest, Fault, pointer
from pfdf.openapi.bundle import Document, resolve_reference
from pfdf.openapi.tidying import READ_ONLY, build_tidier

_MAX_VALUES_AT_ONCE = 1000
_KEYWORDS_WITH_SCHEMAS = "items", "properties", "additionalProperties", "anyOf", "oneOf", "allOf"
_REQUIRED = "this member is required"
_NO_ALLOWED_FORM = "the value has none of the allowed forms"
_Path = tuple[str | int, ...]


class Schema:
    """The schema of a request's body or parameter, ready to check values against.

    `document` is the self-contained OpenAPI document into which the references of `schema` point, if it has any. The
    attribute `inlined` is the schema as plain JSON Schema, without references.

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
        self._validator = _validator_for(self.inlined)

    @property
    def takes_any_text(self) -> bool:
        return self.inlined.get("type") == "string" and self.inlined.keys() <= {"type", "description"}

    def check(self, value: Any) -> None:
        """Drop from `value`, in place, what we ignore, such as unknown members. Raises BadRequest for other faults."""
        if self._tidy:
            self._tidy(value)
        if self._validator.is_valid(value):  # This is quicker than looking for errors to report.
            return
        faults = list(islice(_faults_in(value, self.inlined, path=()), MAX_FAULTS))
        raise BadRequest(MISSING if faults[0].reason == _REQUIRED else "INVALID_MSG_FORMAT", *faults)

    def _inline(self, schema_or_reference: Document, enclosing: tuple[int, ...]) -> Document:
        """Translate a schema from OpenAPI's dialect to plain JSON Schema, with each reference replaced by its target.

        `enclosing` has the id() of each schema that led here. Where a type contains itself, any value is allowed.
        """
        target = resolve_reference(self._document, schema_or_reference)
        if id(target) in enclosing:
            return {}
        enclosing = (*enclosing, id(target))
        schema = dict(target)
        schema.pop("components", None)  # Connexion adds all of the document's to the schema of a body.
        self._inline_inner_schemas(schema, enclosing)
        schema["required"] = self._required_members(schema)
        schema.pop("example", None)
        schema = {keyword: value for keyword, value in schema.items() if value != []}  # Draft 4 forbids empty lists.
        return _allowing_null(schema) if schema.get("nullable") else schema

    def _inline_inner_schemas(self, schema: Document, enclosing: tuple[int, ...]) -> None:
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

    def _inline_member(self, schema_or_reference: Document, enclosing: tuple[int, ...]) -> Document:
        """Translate the schema of an object's member. A request may not have a read-only one."""
        schema = self._inline(schema_or_reference, enclosing)
        if schema.get("readOnly"):
            return READ_ONLY
        return _allowing_null(schema) if self._patch else schema

    def _required_members(self, schema: Document) -> list[str]:
        if self._patch:
            return []
        return [name for name in schema.get("required", []) if self._strict or name != "supportedFeatures"]


def _validator_for(schema: Document) -> jsonschema_rs.Draft4Validator:
    # The mask stands in error messages in place of the faulty value, which may be huge.
    return jsonschema_rs.Draft4Validator(schema, validate_formats=True, mask="the value")


def _faults_in(value: Any, schema: Document, path: _Path) -> Iterator[Fault]:
    """The faults of a value that does not fit its schema. `path` leads to the value.

    The library builds all errors before it gives the first, and each takes kilobytes. So it gets a large value part by
    part, and only for as long as more faults are wanted.
    """
    if _count_values(value, _MAX_VALUES_AT_ONCE) <= _MAX_VALUES_AT_ONCE:
        yield from (_fault_for(error, path) for error in _validator_for(schema).iter_errors(value))
        return
    outer_schema = {keyword: rule for keyword, rule in schema.items() if keyword not in _KEYWORDS_WITH_SCHEMAS}
    outer_faults = (_fault_for(error, path) for error in _validator_for(outer_schema).iter_errors(value))
    faults = chain(outer_faults, _faults_in_parts(value, schema, path))
    yield next(faults, Fault(pointer(*path), _NO_ALLOWED_FORM))  # Only a combination such as anyOf can be left.
    yield from faults


def _faults_in_parts(value: Any, schema: Document, path: _Path) -> Iterator[Fault]:
    """The faults in the members of an object, or in the items of an array."""
    validators: dict[int, jsonschema_rs.Draft4Validator] = {}  # by the id() of their schemas
    is_object = isinstance(value, dict)
    for step, part in value.items() if is_object else enumerate(value):
        if is_object:
            its_schema = schema.get("properties", {}).get(step, schema.get("additionalProperties"))
        else:
            its_schema = schema.get("items")
        if not isinstance(its_schema, dict):
            continue
        if id(its_schema) not in validators:
            validators[id(its_schema)] = _validator_for(its_schema)
        if not validators[id(its_schema)].is_valid(part):
            yield from _faults_in(part, its_schema, (*path, step))


def _count_values(value: Any, enough: int) -> int:
    """How many JSON values lie in a value, with itself. The count stops once it is above `enough`."""
    if not isinstance(value, dict | list):
        return 1
    count = 1
    for part in value.values() if isinstance(value, dict) else value:
        count += _count_values(part, enough - count)
        if count > enough:
            break
    return count


def _allowing_null(schema: Document) -> Document:
    """Return a schema that allows null, besides all that the given one allows."""
    if "type" not in schema:
        return {"anyOf": [schema, {"type": "null"}]}
    if isinstance(schema["type"], str):
        return {**schema, "type": [schema["type"], "null"]}
    return schema  # OpenAPI 3.0 has no lists of types, so this function has added null already.


def _fault_for(error: ValidationError, path: _Path) -> Fault:
    """Turn a validator's error in the part at `path` into the place and reason that a client is told."""
    if isinstance(error.kind, ValidationErrorKind.Required):
        return Fault(pointer(*path, *error.instance_path, error.kind.property), _REQUIRED)
    if isinstance(error.kind, ValidationErrorKind.Not):  # It comes from the schema READ_ONLY.
        reason = "this member is read-only"
    elif isinstance(error.kind, ValidationErrorKind.AnyOf):
        reason = _NO_ALLOWED_FORM
    else:
        reason = error.message
    return Fault(pointer(*path, *error.instance_path), reason)
