"""What differs on the wire between two bundled documents. Wording, order and file layout do not count."""

import json
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

from pfdf.openapi.bundle import Document, operations, resolve

_PROSE = {"description", "title", "example", "externalDocs", "deprecated"}


class Part(NamedTuple):
    kind: str
    name: str


class Change(NamedTuple):
    verb: Literal["added", "removed", "changed"]
    kind: str
    name: str
    detail: str = ""

    def __str__(self) -> str:
        return f"{self.verb} {self.kind} {self.name}" + (f": {self.detail}" if self.detail else "")


def compare(old: Document, new: Document) -> list[Change]:
    """A part that comes or goes is named once, without the parts inside it."""
    before, after = _Facts(old).facts, _Facts(new).facts
    changes = []
    for trail in sorted(before.keys() | after.keys()):
        kind, name = trail[-1].kind, " ".join(part.name for part in trail).replace(" .", ".")
        if trail in before and trail in after:
            changes += [Change("changed", "constraint", name, d) for d in _differ(before[trail], after[trail])]
        elif kind != "type" and (len(trail) == 1 or (trail[:-1] in before and trail[:-1] in after)):
            changes.append(Change("added" if trail in after else "removed", kind, name))
    return changes


def _differ(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    for key in sorted(old.keys() | new.keys()):
        was, now = old.get(key), new.get(key)
        if isinstance(was, set) and isinstance(now, set):
            for verb, values in (("gains", now - was), ("loses", was - now)):
                if values:
                    yield f"{key} {verb} {', '.join(sorted(values))}"
        elif was != now:
            yield f"{key} {_show(was)} -> {_show(now)}"


def _show(value: Any) -> str:
    return "unset" if value is None else json.dumps(value, default=sorted)


class _Facts:
    """A document as a flat table: the constraints of every operation, parameter, body and member."""

    def __init__(self, document: Document) -> None:
        self._document = document
        self.facts: dict[tuple[Part, ...], dict[str, Any]] = {}
        root = document["servers"][0]["url"].removeprefix("{apiRoot}")
        self.facts[(Part("root", root),)] = {"security": document.get("security")}
        for method, path, operation in operations(document["paths"]):
            self._operation((Part("operation", f"{method} {path}"),), operation)

    def _operation(self, trail: tuple[Part, ...], operation: Document) -> None:
        self.facts[trail] = {"operationId": operation.get("operationId")}
        for stated in operation["parameters"]:
            parameter = resolve(self._document, stated)
            style = parameter.get("style", "form" if parameter["in"] == "query" else "simple")
            self.facts[(*trail, Part("parameter", f"{parameter['in']} {parameter['name']}"))] = {
                "required": parameter.get("required", False),
                "style": style,
                "explode": parameter.get("explode", style == "form"),
                **self._constraints(parameter.get("schema", {})),
            }
        if "requestBody" in operation:
            self._message((*trail, Part("body", "request")), operation["requestBody"])
        for status, response in operation.get("responses", {}).items():
            self._message((*trail, Part("response", status)), response)
        for name, callback in operation.get("callbacks", {}).items():
            for method, target, inner in operations(resolve(self._document, callback)):
                within = (*trail, Part("callback", f"{name} {method}"))
                self._operation(within, inner)
                self.facts[within]["target"] = target

    def _message(self, trail: tuple[Part, ...], stated: Document) -> None:
        message = resolve(self._document, stated)
        self.facts[trail] = {"required": message.get("required", False)}
        for media_type, content in message.get("content", {}).items():
            self.facts[(*trail, Part("media type", media_type))] = self._constraints(content.get("schema", {}))
        for name, header in message.get("headers", {}).items():
            required = resolve(self._document, header).get("required", False)
            self.facts[(*trail, Part("header", name))] = {"required": required}

    def _constraints(self, stated: Document, prefix: str = "") -> dict[str, Any]:
        """A named object counts by its name and is tabled apart; any other schema counts by what it says."""
        schema = resolve(self._document, stated)
        if "$ref" in stated and "properties" in schema:
            name = stated["$ref"].rpartition("/")[2]
            self._type(name, schema)
            return {prefix + "type": name}
        found: dict[str, Any] = {}
        for key, value in schema.items():
            if key in ("items", "additionalProperties", "not") and isinstance(value, dict):
                found |= self._constraints(value, f"{prefix}{key}.")
            elif key in ("anyOf", "oneOf", "allOf", "properties"):
                for label, inner in value.items() if isinstance(value, dict) else enumerate(value):
                    found |= self._constraints(inner, f"{prefix}{key}.{label}.")
            elif key not in _PROSE:
                found[prefix + key] = set(map(str, value)) if key in ("enum", "required") else value
        return found

    def _type(self, name: str, schema: Document) -> None:
        trail = (Part("type", name),)
        if trail in self.facts:
            return
        self.facts[trail] = {}  # A type may contain itself.
        rest = {key: value for key, value in schema.items() if key not in ("properties", "required")}
        self.facts[trail] = self._constraints(rest)
        for member, inner in schema["properties"].items():
            required = member in schema.get("required", ())
            self.facts[(*trail, Part("member", f".{member}"))] = {"required": required, **self._constraints(inner)}
