"""Finds the pairs of applications that claim the same traffic.

Two PFDs overlap if both have names or both have flows, and they agree in whichever they both have. A name and an
address alone never count, since only DNS could tell.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations, product
from operator import attrgetter, itemgetter
from typing import NamedTuple, TypeVar

from pfdf.matching.claims import EVERY_FLOW, Box, Claim, Name
from pfdf.matching.index import PatternIndex, has
from pfdf.matching.patterns import domain_pattern
from pfdf.matching.spans import Span, meetings

T = TypeVar("T")
MAX_PAIRS = 250_000  # A rule that a thousand applications share would make twice as many.


class Side(NamedTuple):
    application: str
    pfd: str
    entry: str


class _Named(NamedTuple):
    hosts: Span
    paths: Span
    name: Name
    claim: Claim


class _Placed(NamedTuple):
    addresses: Span
    ports: Span
    box: Box
    claim: Claim
    name: Name | None


_BY_NAME, _BY_FLOW = (attrgetter("hosts"), attrgetter("paths")), (itemgetter(0), itemgetter(1))


class Overlaps:
    def __init__(self, claims: Sequence[Claim]) -> None:
        self.pairs: dict[tuple[str, str], tuple[Side, Side]] = {}
        """One example for each, with the applications in order. It stops growing at MAX_PAIRS."""
        named = [_Named(name.hosts, name.paths, name, claim) for claim in claims for name in claim.names or ()]
        for ours, theirs in meetings(named, None, _BY_NAME):
            self._compare_names(ours, theirs)
        self._try_patterns(named)
        if bare := _placed((claim, None) for claim in claims if claim.names is None):
            self._compare_flows(bare, None)
            self._compare_flows(bare, _placed((claim, None) for claim in claims if claim.names and claim.boxes))

    def _is_news(self, one: Claim, other: Claim) -> bool:
        a, b = one.application, other.application
        return a != b and ((a, b) if a < b else (b, a)) not in self.pairs and len(self.pairs) < MAX_PAIRS

    def _compare_names(self, ours: Sequence[_Named], theirs: Sequence[_Named] | None) -> None:
        if len(ours) * len(theirs or ours) > 100:
            return self._compare_flows(_with_flows(ours), None if theirs is None else _with_flows(theirs))
        for one, other in _pairs(ours, theirs):
            if self._is_news(one.claim, other.claim) and one.name.meets(other.name):
                self._compare_flows(_with_flows([one]), _with_flows([other]), names_meet=True)
        return None

    def _compare_flows(
        self, ours: Sequence[_Placed], theirs: Sequence[_Placed] | None, *, names_meet: bool = False
    ) -> None:
        for groups in meetings(ours, theirs, _BY_FLOW):
            if (
                len(self.pairs) >= MAX_PAIRS
                or len({each.claim.application for group in groups for each in group or ()}) == 1
            ):
                continue
            for one, other in _pairs(*groups):
                if self._is_news(one.claim, other.claim) and one.box.meets(other.box):
                    if names_meet or not (one.name and other.name) or one.name.meets(other.name):
                        a, b = sorted(Side(*each.claim[:2], (each.name or each.box).entry) for each in (one, other))
                        self.pairs[a.application, b.application] = a, b
                    if len(self.pairs) >= MAX_PAIRS:
                        return

    def _try_patterns(self, named: Sequence[_Named]) -> None:
        """The sweep knows a pattern by one example. Here it is tried on an example of every other entry."""
        hosts, urls = PatternIndex[_Named](), PatternIndex[_Named]()
        patterns = [each for each in named if not each.name.exact]
        for each in patterns:
            (urls if each.name.url else hosts).add(each, (each.name.url or domain_pattern(each.name.entry)).source)
        any_hosts = any(each.name.url is None for each in patterns)
        for each in named if patterns else ():
            name = each.name
            tries = [(urls, name.sample.join(name.address))] if name.url and name.sample else []
            if any_hosts and name.sample:
                wide = name.hosts[1].endswith("\x7f") and name.hosts[0].endswith(".")
                tries += [(hosts, name.sample), *[(hosts, f"x.{name.sample}")] * wide]
            for index, text in tries:
                for other, source in index.candidates(text):
                    if self._is_news(each.claim, other.claim) and has(text, source):
                        self._compare_flows(_with_flows([each]), _with_flows([other]), names_meet=True)


def _pairs(ours: Sequence[T], theirs: Sequence[T] | None) -> Iterator[tuple[T, T]]:
    return combinations(ours, 2) if theirs is None else product(ours, theirs)


def _with_flows(named: Iterable[_Named]) -> list[_Placed]:
    return _placed((each.claim, each.name) for each in named)


def _placed(claims: Iterable[tuple[Claim, Name | None]]) -> list[_Placed]:
    return [
        _Placed(box.addresses, box.ports, box, claim, name)
        for claim, name in claims
        for box in claim.boxes or [EVERY_FLOW]
    ]
