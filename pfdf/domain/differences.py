"""How two versions of an application differ, for people to read. Order and repetition mean nothing in a PFD."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from pfdf.domain.pfds import FILTERS


class Difference(NamedTuple):
    sign: str
    pfd: str
    member: str
    value: str

    def __str__(self) -> str:
        return f"{self.sign} {self.pfd}{': ' if self.pfd else ''}{self.member} {self.value}"


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[Difference]:
    """Each has `pfds` by id, and perhaps `allowedDelay`."""
    before, after = dict.fromkeys(_facts(old)), dict.fromkeys(_facts(new))
    removed = [Difference("-", *fact) for fact in before if fact not in after]
    return sorted(removed + [Difference("+", *fact) for fact in after if fact not in before], key=lambda d: d.pfd)


def _facts(data: Mapping[str, Any]) -> Iterator[tuple[str, str, str]]:
    if data.get("allowedDelay") is not None:
        yield "", "allowedDelay", str(data["allowedDelay"])
    for key, pfd in data.get("pfds", {}).items():
        for member in FILTERS:
            yield from ((key, member, entry) for entry in pfd.get(member, ()))
        if "dnProtocol" in pfd:
            yield key, "dnProtocol", pfd["dnProtocol"]
