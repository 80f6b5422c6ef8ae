"""What we tell SMFs about changes, and what they answer (TS 29.551 clause 4.2.4)."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

from pfdf.domain.application import Delta
from pfdf.domain.features import SmfFeature
from pfdf.domain.pfds import without
from pfdf.generated import smf

UNSPECIFIED = "UNSPECIFIED_NF_FAILURE"


def notification(application_id: str, delta: Delta, hidden: frozenset[str]) -> smf.PfdChangeNotification:
    if not delta.pfds:
        return {"applicationId": application_id, "removalFlag": True}
    pfds = [without(pfd, hidden) for pfd in delta.pfds]
    if delta.partial:
        return {"applicationId": application_id, "partialFlag": True, "pfds": pfds}
    return {"applicationId": application_id, "pfds": pfds}


class PushedApplication(NamedTuple):
    """What a push says about one application."""

    application_id: str
    is_removed: bool
    may_pull_partially: bool
    allowed_delay: int | None


def pushes(applications: Iterable[PushedApplication], features: SmfFeature) -> list[smf.NotificationPush]:
    """The body of a push, which has one entry for each operation and allowed delay."""
    entries: dict[tuple[str, int | None], smf.NotificationPush] = {}
    for application in applications:
        operation = _push_operation(application, features)
        entry = entries.setdefault((operation, application.allowed_delay), {"appIds": [], "pfdOp": operation})
        entry["appIds"].append(application.application_id)
        if application.allowed_delay is not None:
            entry["allowedDelay"] = application.allowed_delay
    return list(entries.values())


def _push_operation(application: PushedApplication, features: SmfFeature) -> str:
    if application.is_removed:
        return "REMOVE"
    if SmfFeature.PartialPull not in features:
        return "RETRIEVE"
    return "PARTIALPULL" if application.may_pull_partially else "FULLPULL"


def reported_failures(answer: Any) -> dict[str, str]:
    """The cause for each application that PfdChangeReports name. Raises ValueError for anything else."""
    failures: dict[str, str] = {}
    for report in answer if isinstance(answer, list) else [answer] if answer else []:
        named = report.get("applicationId") if isinstance(report, dict) else None
        named = [named] if isinstance(named, str) else named
        if not (isinstance(named, list) and all(isinstance(key, str) for key in named)):
            raise ValueError("not a PfdChangeReport")
        failures |= dict.fromkeys(named, cause_of(report.get("pfdError")) or UNSPECIFIED)
    return failures


def cause_of(problem: Any) -> str | None:
    cause = problem.get("cause") if isinstance(problem, dict) else None
    if cause == "INSUFFICIENT_RESOURCE":  # The standard has both spellings.
        return "INSUFFICIENT_RESOURCES"
    return cause[:64] if isinstance(cause, str) else None
