"""What we tell SMFs about changes, and what they answer (TS 29.551 clause 4.2.4)."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from pfdf.domain.application import Application, Delta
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


def pushes(applications: Iterable[tuple[Application, bool]], features: SmfFeature) -> list[smf.NotificationPush]:
    """One entry for each operation and allowed delay. The flag says that the SMF must fetch the whole list."""
    groups: dict[tuple[str, int | None], list[str]] = {}
    for application, whole in applications:
        if not application.pfds:
            operation = "REMOVE"
        elif SmfFeature.PartialPull in features:
            operation = "FULLPULL" if whole else "PARTIALPULL"
        else:
            operation = "RETRIEVE"
        delay = application.owner.allowed_delay if application.owner else None
        groups.setdefault((operation, delay), []).append(application.id)
    return [
        {"appIds": ids, "pfdOp": operation}
        if delay is None
        else {"appIds": ids, "pfdOp": operation, "allowedDelay": delay}
        for (operation, delay), ids in groups.items()
    ]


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
