r"""Finds the pairs of applications that claim the same traffic.

Two PFDs overlap if both have names or both have flows, and they agree in whichever they both have. A name and an
address alone never count, since only DNS could tell. Here "names" are both domain names and URLs. A PFD with neither
names nor flows claims all traffic.

The search has three passes. Take these PFDs, each of another application:

    A  *.a.com     B  v7.a.com, at 10.0.0.1     C  ^v\d\.a\.com$     D  10.0.0.0/24

1. A sweep over hosts and paths finds the names that meet, and then their PFDs' flows are compared. It knows C only by
   one example, `v0.a.com`. So it finds A with B, and A with C.
2. Each pattern such as C is tried on an example of every other name. That finds B with C.
   A pattern for URLs is also tried on its own example, moved to the host of each domain name.
3. A sweep over addresses and ports compares the PFDs without names with all that have flows. That finds B with D.

Two different patterns that overlap are missed if neither matches the other's example.

A sweep sorts spans to find those that meet; see `spans.py`. It yields groups, `ours` and `theirs`, which are to be
compared with each other. If `theirs` is None, `ours` are to be compared with one another.
"""

from collections.abc import Iterable, Sequence
from operator import attrgetter
from typing import NamedTuple

from pfdf.matching.claims import ALL_FLOWS, ClaimedFlow, ClaimedName, PfdClaim
from pfdf.matching.index import PatternIndex, confirm_match
from pfdf.matching.patterns import domain_pattern, host_part
from pfdf.matching.regexes import required_texts
from pfdf.matching.spans import Dimension, Span, groups_that_may_meet, item_pairs

MAX_PAIRS = 250_000
"""The search stops at so many pairs of applications. A thousand applications with one same rule make 499,500 pairs."""

# Beyond this many pairs of names that meet, it is quicker to sweep all their flows at once than to take pair by pair.
_MAX_NAME_PAIRS_TAKEN_SINGLY = 100


class OverlapSide(NamedTuple):
    """One of two entries that claim the same traffic."""

    application_id: str
    pfd_id: str
    entry: str


class _NameItem(NamedTuple):
    """One name of a PFD, as an item for the sweep. Its spans are repeated here, where they are quicker to get at."""

    hosts: Span[str]
    paths: Span[str]
    name: ClaimedName
    claim: PfdClaim


class _FlowItem(NamedTuple):
    """One flow of a PFD, as an item for the sweep. Its spans are repeated here, where they are quicker to get at."""

    addresses: Span[int]
    ports: Span[int]
    flow: ClaimedFlow
    claim: PfdClaim
    name: ClaimedName | None
    """The name with which the flow is being compared. None if only flows are compared."""

    def as_side(self) -> OverlapSide:
        entry = self.name.entry if self.name else self.flow.entry
        return OverlapSide(self.claim.application_id, self.claim.pfd_id, entry)


_NAME_DIMENSIONS: Sequence[Dimension[_NameItem, str]] = (attrgetter("hosts"), attrgetter("paths"))
_FLOW_DIMENSIONS: Sequence[Dimension[_FlowItem, int]] = (attrgetter("addresses"), attrgetter("ports"))


def find_overlaps(claims: Sequence[PfdClaim]) -> list[tuple[OverlapSide, OverlapSide]]:
    """Return one example for each pair of applications that overlap.

    The list, and the two sides of each pair, are sorted by application id.
    """
    names = [_NameItem(name.hosts, name.paths, name, claim) for claim in claims for name in claim.names or ()]
    search = _OverlapSearch()
    search.sweep_names(names)
    search.try_patterns(names)
    search.sweep_flows(claims)
    return [search.examples[application_ids] for application_ids in sorted(search.examples)]


class _OverlapSearch:
    """The three passes of one search, and what they have found so far."""

    def __init__(self) -> None:
        self.examples: dict[tuple[str, str], tuple[OverlapSide, OverlapSide]] = {}
        """The first overlap that was found for each pair of application ids. The lower id comes first."""

    def sweep_names(self, names: Sequence[_NameItem]) -> None:
        """Find the overlaps of names whose spans meet."""
        for ours, theirs in groups_that_may_meet(names, None, _NAME_DIMENSIONS):
            pair_count = len(ours) * len(ours if theirs is None else theirs)
            if pair_count > _MAX_NAME_PAIRS_TAKEN_SINGLY:
                their_flows = None if theirs is None else _flows_with_names(theirs)
                self._compare_flows(_flows_with_names(ours), their_flows)
                continue
            for one, other in item_pairs(ours, theirs):
                if self._is_wanted(one.claim, other.claim) and one.name.meets(other.name):
                    self._compare_flows_of_meeting_names(one, other)

    def try_patterns(self, names: Sequence[_NameItem]) -> None:
        """Try each name that is not exact on an example of every other name."""
        patterns = [item for item in names if not item.name.is_exact]
        if not patterns:
            return
        host_patterns = PatternIndex[_NameItem]()
        url_patterns = PatternIndex[_NameItem]()
        for item in patterns:
            if item.name.url:
                url_patterns.add(item, item.name.url.source)
            else:
                host_patterns.add(item, domain_pattern(item.name.entry).source)
        has_host_patterns = any(item.name.url is None for item in patterns)
        urls_by_host = _index_by_host(patterns)

        for item in names:
            name = item.name
            if not name.example_host:
                continue
            if name.url:
                self._try_example(item, name.url_at(name.example_host), url_patterns)
            hosts = [name.example_host]
            if name.is_host_with_subdomains:  # Its example is the bare host, so try a made-up subdomain too.
                hosts.append(f"x.{name.example_host}")
            for host in hosts:
                if has_host_patterns:
                    self._try_example(item, host, host_patterns)
                if urls_by_host and name.url is None:
                    self._try_urls_at_host(item, host, urls_by_host)

    def sweep_flows(self, claims: Sequence[PfdClaim]) -> None:
        """Compare the PFDs that have only flows with one another, and with those that have names and flows."""
        of_pfds_without_names = _flows_alone(claim for claim in claims if claim.names is None)
        if not of_pfds_without_names:
            return
        self._compare_flows(of_pfds_without_names, None)
        of_pfds_with_names = _flows_alone(claim for claim in claims if claim.names and claim.flows)
        self._compare_flows(of_pfds_without_names, of_pfds_with_names)

    def _try_example(self, item: _NameItem, example: str, patterns: PatternIndex[_NameItem]) -> None:
        """Find the overlaps of an item with the patterns that match a host name or a URL that it claims."""
        for pattern_item, source in patterns.candidates(example):
            if not self._is_wanted(item.claim, pattern_item.claim):
                continue
            if confirm_match(source, example) and pattern_item.name.allows_host(item.name.example_host):
                self._compare_flows_of_meeting_names(item, pattern_item)

    def _try_urls_at_host(self, item: _NameItem, host: str, urls_by_host: PatternIndex[list[_NameItem]]) -> None:
        """Find the overlaps of a domain name with the URL patterns whose example still matches at one of its hosts."""
        for url_items, host_source in urls_by_host.candidates(host):
            if len(self.examples) >= MAX_PAIRS or not all(text in host for text in required_texts(host_source)):
                continue
            for url_item in url_items:
                if self._is_wanted(item.claim, url_item.claim) and url_item.name.matches_at(host):
                    self._compare_flows_of_meeting_names(item, url_item)

    def _compare_flows_of_meeting_names(self, one: _NameItem, other: _NameItem) -> None:
        self._compare_flows(_flows_with_names([one]), _flows_with_names([other]), names_are_known_to_meet=True)

    def _compare_flows(
        self, ours: Sequence[_FlowItem], theirs: Sequence[_FlowItem] | None, *, names_are_known_to_meet: bool = False
    ) -> None:
        """Record the items that meet in their flows, and in their names if both have one.

        If `theirs` is None, `ours` are compared with one another.
        """
        for our_group, their_group in groups_that_may_meet(ours, theirs, _FLOW_DIMENSIONS):
            if len(self.examples) >= MAX_PAIRS:
                return
            if _are_of_one_application(our_group, their_group):
                continue
            for one, other in item_pairs(our_group, their_group):
                if not self._is_wanted(one.claim, other.claim) or not one.flow.meets(other.flow):
                    continue
                if names_are_known_to_meet or one.name is None or other.name is None or one.name.meets(other.name):
                    first, second = sorted([one.as_side(), other.as_side()])
                    self.examples[first.application_id, second.application_id] = (first, second)
                    if len(self.examples) >= MAX_PAIRS:
                        return

    def _is_wanted(self, one: PfdClaim, other: PfdClaim) -> bool:
        """Whether the claims are of two applications that have no example yet, and there is room for one."""
        one_id = one.application_id
        other_id = other.application_id
        if one_id == other_id:
            return False
        application_ids = (one_id, other_id) if one_id < other_id else (other_id, one_id)
        return application_ids not in self.examples and len(self.examples) < MAX_PAIRS


def _index_by_host(patterns: Iterable[_NameItem]) -> PatternIndex[list[_NameItem]] | None:
    """Index the URL patterns that may match at more hosts than their example's. Return None if there is none."""
    items_by_host_source: dict[str, list[_NameItem]] = {}
    for item in patterns:
        name = item.name
        if name.url is None or not name.example_host:
            continue
        host_source = host_part(name.url)
        if host_source != name.example_host.replace(".", r"\."):
            items_by_host_source.setdefault(host_source, []).append(item)
    index = PatternIndex[list[_NameItem]]()
    for host_source, items in items_by_host_source.items():
        index.add(items, host_source)
    return index if items_by_host_source else None


def _are_of_one_application(ours: Sequence[_FlowItem], theirs: Sequence[_FlowItem] | None) -> bool:
    application_ids = {item.claim.application_id for item in (*ours, *(theirs or ()))}
    return len(application_ids) == 1


def _flows_with_names(names: Iterable[_NameItem]) -> list[_FlowItem]:
    """Return an item for each name with each flow of its PFD."""
    return [
        _FlowItem(flow.addresses, flow.ports, flow, item.claim, item.name)
        for item in names
        for flow in item.claim.flows or [ALL_FLOWS]
    ]


def _flows_alone(claims: Iterable[PfdClaim]) -> list[_FlowItem]:
    """Return an item for each flow of these PFDs, whatever names they have."""
    return [
        _FlowItem(flow.addresses, flow.ports, flow, claim, None)
        for claim in claims
        for flow in claim.flows or [ALL_FLOWS]
    ]
