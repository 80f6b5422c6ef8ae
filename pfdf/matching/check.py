"""Checks a whole catalogue. Overlaps are found by example: traffic made from one rule is matched against the rest."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address
from itertools import islice
from typing import Any

from pfdf.domain.flows import parse_flow
from pfdf.matching.findings import KINDS, Finding, rule_findings
from pfdf.matching.index import Index
from pfdf.matching.match import match_pfds, server_side
from pfdf.matching.patterns import domain_pattern, url_pattern
from pfdf.matching.traffic import Traffic, parse_traffic

Pfds = Mapping[str, Any]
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
            for entry, example in _examples(pfd):
                for other, its_pfd in self._rivals(key, example) if example else self._twins(key, pfd, entry):
                    self._reported.add(frozenset((key, other)))
                    message = f"claims traffic that {other} claims too{its_pfd}"
                    yield Finding("overlap", key, pfd_id, entry, message, other=other)

    def _rivals(self, key: str, example: Traffic) -> Iterator[tuple[str, str]]:
        for other in islice(self._index.candidates(example), _MAX_RIVALS):
            if other != key and frozenset((key, other)) not in self._reported:
                for match in islice((m for m in match_pfds(self._pfds_of(other), example) if not m.unknown), 1):
                    yield other, f", with {match.reasons[0].entry}"

    def _twins(self, key: str, pfd: Pfds, entry: str) -> Iterator[tuple[str, str]]:
        """A regular expression gives no example, but it overlaps itself."""
        rest = [value for name, value in sorted(pfd.items()) if isinstance(value, list) and entry not in value]
        other = self._first_to_have.setdefault(hash((entry, repr(rest))), key)
        if other != key and frozenset((key, other)) not in self._reported:
            yield other, ", with the same entry"


def _examples(pfd: Pfds) -> Iterator[tuple[str, Traffic | None]]:
    """For each entry, traffic that matches it and the first entries of the PFD's other lists."""
    lists = [[(entry, make(entry)) for entry in pfd[member]] for member, make in _MAKERS.items() if member in pfd]
    for entries in lists:
        others = [other[0][1] for other in lists if other is not entries]
        for entry, example in entries:
            if example is None or None in others:
                yield entry, None
            else:
                facts = zip(example, *filter(None, others), strict=True)
                yield (
                    entry,
                    Traffic(*(next((f for f in fact if f is not None), None) for fact in facts)) if others else example,
                )


def _from_domain(entry: str) -> Traffic | None:
    host = domain_pattern(entry).example
    return Traffic(host) if host else None


def _from_url(entry: str) -> Traffic | None:
    try:
        return parse_traffic(url_pattern(entry).example or "")
    except ValueError:
        return None


def _from_flow(rule: str) -> Traffic | None:
    flow = parse_flow(rule)
    server = server_side(flow)
    if flow.action != "permit" or not server.network or server.negated:
        return None
    address = (IPv4Address if server.network.width == 32 else IPv6Address)(server.network.address)
    return Traffic(None, None, address, server.ports[0][0] if server.ports else 443, flow.protocol or 6)


_MAKERS = {"flowDescriptions": _from_flow, "urls": _from_url, "domainNames": _from_domain}
