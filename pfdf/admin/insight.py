"""Matches against the live catalogue, and checks it. The node's analyst does the work."""

from __future__ import annotations

from functools import cache

from pfdf.errors import BadRequest, Fault
from pfdf.generated import admin
from pfdf.match_server.client import MatchServerClient
from pfdf.matching.findings import Finding
from pfdf.matching.match import Match
from pfdf.matching.traffic import parse_traffic
from pfdf.service import Service

_MAX_MATCHES = 1000


class Insight:
    def __init__(self, service: Service) -> None:
        self._match_server = MatchServerClient(service.match_server_settings)
        self._checked: tuple[int, list[Finding]] = -1, []

    def match(self, target: str) -> admin.MatchResult:
        try:
            traffic = parse_traffic(target)
        except ValueError as error:
            raise BadRequest("MANDATORY_QUERY_PARAM_INCORRECT", Fault("query target", str(error))) from error
        found: list[tuple[str, Match]] = self._match_server.ask("match", traffic)
        certain = [_shown(*each) for each in found if not each[1].unknown][:_MAX_MATCHES]
        possible = [_shown(*each) for each in found if each[1].unknown][:_MAX_MATCHES]
        for first in certain[:1]:
            first["winner"] = True
        return {
            "traffic": {name: str(value) for name, value in traffic._asdict().items() if value is not None},
            "matches": sorted(certain, key=lambda each: each["application"]),
            "possible": sorted(possible, key=lambda each: each["application"]),
            "winner": certain[0]["application"] if certain else None,
        }

    def findings(self) -> tuple[int, int, list[Finding]]:
        """The revision that was checked, the present one, and what was found."""
        held = self._checked
        checked, latest, findings = self._match_server.ask("findings", held[0])
        self._checked = held = held if findings is None else (checked, findings)
        return checked, latest, held[1]


@cache
def insight(service: Service) -> Insight:
    return Insight(service)


def _shown(application_id: str, match: Match) -> admin.Match:
    reasons: list[admin.Reason] = [
        {"member": each.member, "entry": each.entry, "readAs": each.read_as} for each in match.reasons
    ]
    return {
        "application": application_id,
        "pfd": match.pfd_id,
        "reasons": reasons,
        "unknown": match.unknown,
        "winner": False,
    }
