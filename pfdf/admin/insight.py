"""Answers `match` and `check` for the live catalogue. The node's match server does the work.

The catalogue is all applications with their PFDs. A check searches it for overlapping, invalid and overly broad rules,
each of which is a finding. The match server is a separate process, which the workers of one gunicorn master share.
"""

from __future__ import annotations

from functools import cache
from operator import itemgetter
from typing import NamedTuple

from pfdf.errors import BadRequest, Fault
from pfdf.generated import admin
from pfdf.match_server.client import MatchServerClient
from pfdf.matching.findings import Finding
from pfdf.matching.match import Match
from pfdf.matching.traffic import parse_traffic
from pfdf.service import Service

_MAX_MATCHES = 1000  # in each of an answer's two lists
NEVER_CHECKED = -1


class CheckResult(NamedTuple):
    """The findings of the last check of the catalogue."""

    checked_revision: int
    """The revision of the catalogue that was checked, or NEVER_CHECKED."""
    latest_revision: int
    """The catalogue's present revision. If it is later, a new check is under way."""
    findings: list[Finding]


class Insight:
    """One worker's access to the match server. It keeps the last findings, which are large to pass back and forth."""

    def __init__(self, service: Service) -> None:
        self._match_server = MatchServerClient(service.match_server_settings)
        self._last_check = CheckResult(NEVER_CHECKED, NEVER_CHECKED, [])

    def match(self, target: str) -> admin.MatchResult:
        """Which applications match a URL, host name or address, which might, and which wins.

        The winner is the one, of those that certainly match, that the traffic counts as.
        """
        try:
            traffic = parse_traffic(target)
        except ValueError as error:
            raise BadRequest("MANDATORY_QUERY_PARAM_INCORRECT", Fault("query target", str(error))) from error

        best_first: list[tuple[str, Match]] = self._match_server.ask("match", traffic)
        certain = [_describe(application_id, match) for application_id, match in best_first if not match.unknown]
        possible = [_describe(application_id, match) for application_id, match in best_first if match.unknown]
        winner = None
        if certain:
            certain[0]["winner"] = True
            winner = certain[0]["application"]
        return {
            "traffic": {name: str(value) for name, value in traffic._asdict().items() if value is not None},
            "matches": sorted(certain[:_MAX_MATCHES], key=itemgetter("application")),
            "possible": sorted(possible[:_MAX_MATCHES], key=itemgetter("application")),
            "winner": winner,
        }

    def findings(self) -> CheckResult:
        """The result of the last check. If the catalogue has changed since, this starts a new one."""
        known = self._last_check
        checked_revision, latest_revision, findings = self._match_server.ask("findings", known.checked_revision)
        if findings is None:  # They are the ones that we have.
            findings = known.findings
        result = CheckResult(checked_revision, latest_revision, findings)
        self._last_check = result
        return result


@cache
def insight(service: Service) -> Insight:
    """The worker's one Insight, which is made when it is first needed."""
    return Insight(service)


def _describe(application_id: str, match: Match) -> admin.Match:
    reasons: list[admin.Reason] = [
        {"member": reason.list_name, "entry": reason.entry, "readAs": reason.read_as} for reason in match.reasons
    ]
    return {
        "application": application_id,
        "pfd": match.pfd_id,
        "reasons": reasons,
        "unknown": match.unknown,
        "winner": False,
    }
