"""How two versions of an application differ, as lines for people to read."""

from collections.abc import Iterator, Mapping
from operator import attrgetter
from typing import Any, NamedTuple

import orjson

from pfdf.domain.pfds import PFD_FILTER_MEMBERS, new_members


class Difference(NamedTuple):
    """One value that was added or removed. It prints as, say, `+ video: domainNames example.com`."""

    sign: str
    """`+` if it was added, `-` if it was removed."""
    pfd: str
    """The PFD's id. It is empty for `allowedDelay`, which belongs to the application."""
    member: str
    value: str
    """For a member that pfdf does not know, this is its whole value as JSON."""

    def __str__(self) -> str:
        if self.pfd:
            return f"{self.sign} {self.pfd}: {self.member} {self.value}"
        return f"{self.sign} {self.member} {self.value}"


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[Difference]:
    """List what differs, ordered by PFD id, and within a PFD with the removals first.

    Each version has the form of a PfdData, of which any member may be missing. Order and repetition within a PFD's
    lists of filters mean nothing, so they make no difference.
    """
    # These dicts serve as sets that keep their order.
    old_values = dict.fromkeys(_values(old))
    new_values = dict.fromkeys(_values(new))
    removed = [Difference("-", *value) for value in old_values if value not in new_values]
    added = [Difference("+", *value) for value in new_values if value not in old_values]
    return sorted(removed + added, key=attrgetter("pfd"))


def _values(version: Mapping[str, Any]) -> Iterator[tuple[str, str, str]]:
    """Yield the `pfd`, `member` and `value` of everything in a version.

    They are plain tuples because a catalogue has very many, of which few become a Difference.
    """
    if version.get("allowedDelay") is not None:
        yield "", "allowedDelay", str(version["allowedDelay"])
    for pfd_id, pfd in version.get("pfds", {}).items():
        for member in PFD_FILTER_MEMBERS:
            for entry in pfd.get(member, ()):
                yield pfd_id, member, entry
        if "dnProtocol" in pfd:
            yield pfd_id, "dnProtocol", pfd["dnProtocol"]
        for name, value in new_members(pfd).items():
            yield pfd_id, name, orjson.dumps(value, option=orjson.OPT_SORT_KEYS).decode()
