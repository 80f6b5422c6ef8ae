"""Checks a whole catalogue. Overlaps are found by example: traffic made from one rule is matched against the rest."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache, reduce
from ipaddress import IPv4Address, IPv6Address
from itertools import chain, islice, product
from typing import Any

from pfdf.domain.flows import Flow, parse_flow
from pfdf.matching.findings import KINDS, Finding, rule_findings
from pfdf.matching.index import Index
from pfdf.matching.match import Match, match_pfds, server_side
from pfdf.matching.patterns import alternatives, domain_pattern, url_pattern
from pfdf.matching.traffic import Traffic, parse_traffic

Pfds = Mapping[str, Any]
_ANY_LABEL = "qzx7vk3w"
_NAMED_ENDING = re.compile(r"((?:\\\.[a-z0-9-]+)+)\$$")
_MAX_RIVALS = 20  # for one rule, so that a rule which a thousand applications share costs no million comparisons


def check_catalogue(ids: Iterable[str], pfds_of: Callable[[str], Pfds]) -> list[Finding]:
    """Each pair of applications that overlap is reported once."""
    index, findings, ordered = Index(), list[Finding](), sorted(ids)
    for key in ordered:
        pfds = pfds_of(key)
        index.add(key, pfds)
        findings += rule_findings(key, pfds)
    overlaps = _Overlaps(index, lru_cache(maxsize=256)(pfds_of))
    for key in ordered:
        findings += overlaps.of(key)
    return sorted(findings, key=lambda finding: KINDS.index(finding.kind))


class _Overlaps:
    def __init__(self, index: Index, pfds_of: Callable[[str], Pfds]) -> None:
        self._index, self._pfds_of = index, pfds_of
        self._reported: set[frozenset[str]] = set()
        self._first_to_have: dict[int, str] = {}

    def of(self, key: str) -> Iterator[Finding]:
        for pfd_id, pfd in self._pfds_of(key).items():
            for entry, example, flow in _examples(pfd):
                rivals = self._rivals(key, example, flow) if example else ()
                for other, how in chain(rivals, self._twins(key, pfd, entry) if _is_regex(example) else ()):
                    self._reported.add(frozenset((key, other)))
                    yield Finding(
                        "overlap", key, pfd_id, entry, f"claims traffic that {other} claims too{how}", other=other
                    )

    def _rivals(self, key: str, example: Traffic, flow: Flow | None) -> Iterator[tuple[str, str]]:
        for other in islice(self._index.candidates(example, besides=key), _MAX_RIVALS):
            if frozenset((key, other)) not in self._reported:
                for match in islice(_certain_matches(self._pfds_of(other), example, flow), 1):
                    yield other, f", with {match.reasons[0].entry}"

    def _twins(self, key: str, pfd: Pfds, entry: str) -> Iterator[tuple[str, str]]:
        """A regular expression gives no example, but it overlaps itself."""
        rest = [value for name, value in sorted(pfd.items()) if isinstance(value, list) and entry not in value]
        other = self._first_to_have.setdefault(hash((entry, repr(rest))), key)
        if other != key and frozenset((key, other)) not in self._reported:
            yield other, ", with the same entry"


def _certain_matches(pfds: Pfds, example: Traffic, flow: Flow | None) -> Iterator[Match]:
    """Our flow leaves port and protocol open, so each that it shares with one of theirs is tried."""
    for match in match_pfds(pfds, example):
        # If we have no flow, we claim the name at every address and port, so also at theirs.
        if not match.unknown or (flow is None and match.reasons[0].member != "flowDescriptions"):
            yield match
    if flow:
        for pfd_id, pfd in pfds.items():
            for shared in filter(None, {_shared(flow, parse_flow(rule)) for rule in pfd.get("flowDescriptions", ())}):
                yield from (m for m in match_pfds({pfd_id: pfd}, example.filled_from(shared)) if not m.unknown)


def _shared(ours: Flow, theirs: Flow) -> Traffic | None:
    pairs = product(*(server_side(flow).ports or [(0, 65535)] for flow in (ours, theirs)))
    port = next((max(a[0], b[0]) for a, b in pairs if max(a[0], b[0]) <= min(a[1], b[1])), None)
    return None if port is None else Traffic(port=port, protocol=theirs.protocol)


def _examples(pfd: Pfds) -> Iterator[tuple[str, Traffic | None, Flow | None]]:
    """For each entry, traffic that matches it and the first entries of the PFD's other lists; and the flow in it."""
    lists = {
        member: [(entry, make(entry)) for entry in pfd[member]] for member, make in _MAKERS.items() if member in pfd
    }
    rules = pfd.get("flowDescriptions")
    for member, entries in lists.items():
        others = [lists[other][0][1] for other in lists if other != member]
        for entry, example in entries:
            if example is None or None in others:
                yield entry, None, None
            else:
                flow = parse_flow(entry if member == "flowDescriptions" else rules[0]) if rules else None
                yield entry, reduce(Traffic.filled_from, filter(None, others), example), flow


def _is_regex(example: Traffic | None) -> bool:
    return example is None or (example.host or "").startswith(_ANY_LABEL)


def _from_domain(entry: str) -> Traffic | None:
    """For a regular expression: a stranger under the name that it ends with. Whoever claims that claims it all."""
    host = domain_pattern(entry).example
    if not host and len(alternatives(entry)) == 1 and (ending := _NAMED_ENDING.search(entry[-300:])):
        host = _ANY_LABEL + ending[1].replace("\\", "")
    return Traffic(host) if host else None


def _from_url(entry: str) -> Traffic | None:
    try:
        return parse_traffic(url_pattern(entry).example or "")
    except ValueError:
        return None


def _from_flow(rule: str) -> Traffic | None:
    flow = parse_flow(rule)
    server = server_side(flow)
    if flow.action != "permit" or server.negated:
        return None
    kind = IPv4Address if server.network and server.network.width == 32 else IPv6Address
    return Traffic(address=kind(server.network.address) if server.network else None, protocol=flow.protocol)


_MAKERS = {"flowDescriptions": _from_flow, "urls": _from_url, "domainNames": _from_domain}
