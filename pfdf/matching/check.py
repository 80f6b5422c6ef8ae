"""Checks a whole catalogue: each rule by itself, and each application against the rest."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Any

from pfdf.matching.claims import Claim, claims_of
from pfdf.matching.containment import Territory
from pfdf.matching.findings import Finding, cost, rule_findings
from pfdf.matching.overlaps import Overlaps

Pfds = Mapping[str, Any]


def check_catalogue(ids: Iterable[str], pfds_of: Callable[[str], Pfds]) -> list[Finding]:
    """The costliest first. Each pair of applications that overlap is reported once."""
    findings, claims = list[Finding](), dict[str, list[Claim]]()
    for key in sorted(ids):
        pfds = pfds_of(key)
        claims[key] = list(claims_of(key, pfds))
        findings += rule_findings(key, pfds)
    return sorted([*findings, *_overlaps(claims)], key=lambda finding: cost(finding.kind, finding.relation))


def _overlaps(claims: Mapping[str, list[Claim]]) -> Iterator[Finding]:
    territory = lru_cache(maxsize=4096)(lambda key: Territory(claims[key]))
    for _, (one, other) in sorted(Overlaps([claim for each in claims.values() for claim in each]).pairs.items()):
        contains = territory(one.application).contains(claims[other.application])
        is_within = territory(other.application).contains(claims[one.application])
        if is_within and not contains:
            one, other = other, one
        name, entry = other.application, other.entry
        if contains and is_within:
            yield Finding("overlap", *one, f"claims the very same traffic as {name}", other=name, relation="same")
        elif contains or is_within:
            message = f"contains all that {name} claims, such as {entry}"
            yield Finding("overlap", *one, message, other=name, relation="contains")
        else:
            message = f"claims traffic that {name} claims too, with {entry}"
            yield Finding("overlap", *one, message, other=name, relation="partly")
