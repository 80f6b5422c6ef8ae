"""Drops from a request's JSON whatever we ignore, such as unknown members, before it is validated.

This runs over every body of the write path, which may hold thousands of applications. So a schema is walked only
once, to build nested functions that visit just those parts of a value which can contain an object.
"""

from collections.abc import Callable
from typing import Any

from pfdf.domain.pfds import PFD_FILTER_MEMBERS
from pfdf.openapi.bundle import Document

Tidier = Callable[[Any], None]
"""A function that tidies a JSON value in place. It leaves a value of the wrong type for the validator to refuse."""

READ_ONLY: Document = {"not": {}}
"""The schema that stands for a read-only member. No value satisfies it.

`schemas.py` puts this very object in the place of each such member's schema, and it is recognised here by identity.
"""


def build_tidier(schema: Document, *, strict: bool, patch: bool) -> Tidier | None:
    """Build the tidier for a schema without references. Returns None if its values have nothing to tidy.

    Unknown members are always dropped. Unless `strict`, so are `self` and the read-only members, which clients send
    back as they got them, and a PFD's empty lists. With `patch`, which is for a JSON merge patch, such an empty list
    is not dropped but becomes a null, which removes the stored list.
    """
    if "properties" in schema:
        return _object_tidier(schema["properties"], strict=strict, patch=patch)

    item_schema = schema.get("items")
    if isinstance(item_schema, dict):
        tidy_item = build_tidier(item_schema, strict=strict, patch=patch)
        if tidy_item:
            return _array_tidier(tidy_item)

    entry_schema = schema.get("additionalProperties")
    if isinstance(entry_schema, dict):
        tidy_entry = build_tidier(entry_schema, strict=strict, patch=patch)
        if tidy_entry:
            return _map_tidier(tidy_entry)
    return None


def _object_tidier(member_schemas: dict[str, Document], *, strict: bool, patch: bool) -> Tidier:
    kept_members = set(member_schemas)
    filter_members = []  # the lists of a PFD: its flows, URLs and domain names
    if not strict:
        kept_members.discard("self")
        kept_members -= {name for name, schema in member_schemas.items() if schema is READ_ONLY}
        filter_members = [name for name in PFD_FILTER_MEMBERS if name in member_schemas]

    member_tidiers: dict[str, Tidier] = {}
    for name, schema in member_schemas.items():
        if tidier := build_tidier(schema, strict=strict, patch=patch):
            member_tidiers[name] = tidier

    def tidy_object(value: Any) -> None:
        if not isinstance(value, dict):
            return
        if not kept_members.issuperset(value):  # Most objects have nothing to drop, and this test builds no set.
            for name in value.keys() - kept_members:
                del value[name]
        for name in filter_members:
            if value.get(name) == []:  # The client means that it does not use this list.
                if patch:
                    value[name] = None
                else:
                    del value[name]
        for name, tidy_member in member_tidiers.items():
            tidy_member(value.get(name))

    return tidy_object


def _array_tidier(tidy_item: Tidier) -> Tidier:
    def tidy_array(value: Any) -> None:
        if isinstance(value, list):
            for item in value:
                tidy_item(item)

    return tidy_array


def _map_tidier(tidy_entry: Tidier) -> Tidier:
    def tidy_map(value: Any) -> None:
        if isinstance(value, dict):
            for entry in value.values():
                tidy_entry(entry)

    return tidy_map
