"""JSON Merge Patch (RFC 7396), which is the body of a PATCH."""

from typing import Any


def merge(target: Any, patch: Any) -> Any:
    """Return the JSON value `target` with `patch` applied, and change neither of them.

    Objects are merged member by member, and a null removes its member. Any other value, even a list, replaces the old.
    """
    if not isinstance(patch, dict):
        return patch
    merged = dict(target) if isinstance(target, dict) else {}
    for name, value in patch.items():
        if value is None:
            merged.pop(name, None)
        else:
            merged[name] = merge(merged.get(name), value)
    return merged
