"""Chooses the schemas from which `make regenerate` writes the typed models.

One source serves every release: it is written against `specs/`, and asks `Release` at run time what may be sent. So it
names `PfdSubscription.immRep` even where the release lacks that member. The models therefore always have what `specs/`
states, as `specs/` states it, and another release only adds to them.

This concerns only type checking. Requests are validated by the release's own document.
"""

from copy import deepcopy

from pfdf.openapi.bundle import Document


def document_for_models(own: Document, release: Document) -> Document:
    """Return our own bundled document of an API, with the types and members added that only the release's has.

    A new member that the release requires is required here too, so mypy shows each place that must now set it.
    """
    document = deepcopy(own)
    schemas = document["components"].setdefault("schemas", {})
    for name, release_schema in release["components"].get("schemas", {}).items():
        if name in schemas:
            _add_new_members(schemas[name], release_schema)
        else:
            schemas[name] = release_schema
    return document


def _add_new_members(schema: Document, release_schema: Document) -> None:
    if "properties" not in schema:
        return
    for member, member_schema in release_schema.get("properties", {}).items():
        if member in schema["properties"]:
            continue
        schema["properties"][member] = member_schema
        if member in release_schema.get("required", ()):
            schema.setdefault("required", []).append(member)
