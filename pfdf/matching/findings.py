"""Describes what `pfdf check` finds: faults in the applications' PFDs that cost money or stop a UPF."""

from typing import Literal, NamedTuple

Kind = Literal["broad", "overlap", "invalid", "unanchored", "upf"]
"""What is wrong.

- `broad`: a PFD matches nearly everything.
- `overlap`: two applications claim the same traffic.
- `invalid`: an entry is malformed, or can never match.
- `unanchored`: a pattern also matches the names of other owners.
- `upf`: a flow description is spelt in a way that some UPF refuses.
"""
KINDS: tuple[Kind, ...] = ("broad", "overlap", "invalid", "unanchored", "upf")
"""All kinds, the costliest first."""

Relation = Literal["same", "partly", "contains"]
"""How much two applications overlap. It is `partly` unless one of the others is certain."""

UPFS = ("Open5GS", "free5GC", "eUPF", "upg-vpp", "SD-Core")
"""The UPFs of which we know what they refuse."""


class Finding(NamedTuple):
    """One fault, and the entry that shows it. The names of the fields are those of its JSON."""

    kind: Kind
    application: str
    pfd: str
    entry: str
    message: str
    """The rest of a sentence that begins with the entry, such as "matches nearly everything"."""
    upfs: tuple[str, ...] = ()
    """For the kind `upf`, the UPFs that refuse the entry."""
    other: str | None = None
    """For an overlap, the id of the other application."""
    relation: Relation | None = None
    """For an overlap, its extent. With `contains`, it is `application` that contains `other`."""


def costliest_first(kind: Kind, relation: str | None) -> tuple[int, int]:
    """Return a sort key that puts the costliest findings first.

    Of overlaps, those of the very same traffic lead. An overlap in which one application contains the other is usually
    intended, so it comes last, after findings of every kind.
    """
    place_of_kind = len(KINDS) if relation == "contains" else KINDS.index(kind)
    place_within_kind = 0 if relation == "same" else 1
    return place_of_kind, place_within_kind
