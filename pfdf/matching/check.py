"""Checks a whole catalogue, for `pfdf check`: each entry by itself, and each application against all others.

The catalogue is all applications with their PFDs. Each fault, such as an overlapping, invalid or overly broad rule, is
one finding. A claim is the traffic that one PFD matches, in a form in which PFDs can be compared.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache

from pfdf.matching.claims import PfdClaim, claims_of
from pfdf.matching.containment import ApplicationCoverage
from pfdf.matching.findings import Finding, Relation, costliest_first
from pfdf.matching.match import Rank, precedence
from pfdf.matching.overlaps import OverlapSide, find_overlaps
from pfdf.matching.pfds import Pfds, count_entries
from pfdf.matching.rule_findings import rule_findings

_OVERLAP_MESSAGES: dict[Relation, str] = {
    "same": "claims the very same traffic as {application}",
    "contains": "contains all that {application} claims, such as {entry}",
    "partly": "claims traffic that {application} claims too, with {entry}",
}


def check_catalogue(application_ids: Iterable[str], pfds_of: Callable[[str], Pfds]) -> list[Finding]:
    """Return all findings, the costliest first. Each pair of applications that overlap is reported once.

    `pfds_of` is called once for each application, so the caller need not hold all of them decoded.
    """
    findings: list[Finding] = []
    claims: dict[str, list[PfdClaim]] = {}
    entry_counts: dict[str, int] = {}
    for application_id in sorted(application_ids):
        pfds = pfds_of(application_id)
        entry_counts[application_id] = count_entries(pfds)
        claims[application_id] = list(claims_of(application_id, pfds))
        findings += rule_findings(application_id, pfds)
    findings += _overlap_findings(claims, entry_counts)
    return sorted(findings, key=lambda finding: costliest_first(finding.kind, finding.relation))


def _overlap_findings(claims: Mapping[str, list[PfdClaim]], entry_counts: Mapping[str, int]) -> Iterator[Finding]:
    """Yield a finding for each pair of applications that overlap. `claims` has the claims of each application."""

    @lru_cache(maxsize=4096)  # One application is often in many pairs.
    def coverage_of(application_id: str) -> ApplicationCoverage:
        return ApplicationCoverage(claims[application_id])

    all_claims = [claim for application_claims in claims.values() for claim in application_claims]
    for first, second in find_overlaps(all_claims):
        first_contains_second = coverage_of(first.application_id).contains(claims[second.application_id])
        second_contains_first = coverage_of(second.application_id).contains(claims[first.application_id])
        tie = _describe_tie(first.application_id, second.application_id, entry_counts)
        if first_contains_second and second_contains_first:
            yield _overlap_finding(first, "same", second, tie)
        elif first_contains_second:
            yield _overlap_finding(first, "contains", second, tie)
        elif second_contains_first:
            yield _overlap_finding(second, "contains", first, tie)
        else:
            yield _overlap_finding(first, "partly", second, tie)


def _describe_tie(first_id: str, second_id: str, entry_counts: Mapping[str, int]) -> str:
    """Say which of two applications gets the traffic that both match with equally specific entries, and why."""
    winner = min(
        precedence(application_id, Rank().in_application_of(entry_counts[application_id]))
        for application_id in (first_id, second_id)
    )
    reason = "its id sorts first" if entry_counts[first_id] == entry_counts[second_id] else "it has fewer entries"
    return f"{winner.application_id} wins a tie, as {reason}"


def _overlap_finding(side: OverlapSide, relation: Relation, other: OverlapSide, tie: str) -> Finding:
    overlap = _OVERLAP_MESSAGES[relation].format(application=other.application_id, entry=other.entry)
    message = f"{overlap}; {tie}"
    return Finding(
        "overlap", side.application_id, side.pfd_id, side.entry, message, other=other.application_id, relation=relation
    )
