"""What we tell SMFs about changes, and what they answer (TS 29.551 clause 4.2.4).

A notification carries the PFDs themselves. A push only names the applications, which the SMF then fetches.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

from pfdf.domain.application import Delta
from pfdf.domain.features import SmfFeature
from pfdf.domain.pfds import without
from pfdf.generated import smf

UNSPECIFIED_CAUSE = "UNSPECIFIED_NF_FAILURE"
"""The cause of a failure for which the SMF gave none."""

# The statuses and causes by which an SMF says that it has no such subscription (TS 29.500 clause 6.2.3)
_DISOWNING_ANSWERS = {(400, "RESOURCE_CONTEXT_NOT_FOUND"), (404, "SUBSCRIPTION_NOT_FOUND")}

_MAX_CAUSE_CHARACTERS = 64  # A cause is the peer's own text, and we store and show it.


def notification(application_id: str, delta: Delta, hidden: frozenset[str]) -> smf.PfdChangeNotification:
    """One application's entry in a notification. `hidden` has the members of a PFD that the SMF does not get."""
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
    """Within how many seconds the SMF should fetch it, if its AF has said so."""


def push_body(applications: Iterable[PushedApplication], features: SmfFeature) -> list[smf.NotificationPush]:
    """The body of a push, which has one entry for each operation and allowed delay."""
    entries: dict[tuple[str, int | None], smf.NotificationPush] = {}
    for application in applications:
        operation = _push_operation(application, features)
        entry = entries.setdefault((operation, application.allowed_delay), {"appIds": [], "pfdOp": operation})
        entry["appIds"].append(application.application_id)
        if application.allowed_delay is not None:
            entry["allowedDelay"] = application.allowed_delay
    return list(entries.values())


def _push_operation(application: PushedApplication, features: SmfFeature) -> smf.PfdOperation:
    if application.is_removed:
        return "REMOVE"
    if SmfFeature.PartialPull not in features:
        return "RETRIEVE"
    return "PARTIALPULL" if application.may_pull_partially else "FULLPULL"


def reported_failures(answer: object) -> dict[str, str]:
    """Read the JSON of an SMF's answer, and return the cause for each application that it reports as failed.

    The standard asks for a list of PfdChangeReports. We also accept a lone report, and a lone id in place of a list
    of ids. Anything else that is not empty raises ValueError.
    """
    if not answer:
        return {}
    reports: list[Any] = answer if isinstance(answer, list) else [answer]

    causes: dict[str, str] = {}
    for report in reports:
        application_ids = _reported_ids(report)
        cause = cause_of(report.get("pfdError")) or UNSPECIFIED_CAUSE
        causes.update(dict.fromkeys(application_ids, cause))
    return causes


def _reported_ids(report: object) -> list[str]:
    """The applications that a PfdChangeReport names. Raises ValueError if it is no such report."""
    application_ids = report.get("applicationId") if isinstance(report, dict) else None
    if isinstance(application_ids, str):
        return [application_ids]
    if isinstance(application_ids, list) and all(isinstance(item, str) for item in application_ids):
        return application_ids
    raise ValueError("not a PfdChangeReport")


def disowns_subscription(status: int, cause: str | None) -> bool:
    """Whether an answer says that the subscription is no longer valid. A 404 without that cause may be a proxy's."""
    return (status, cause) in _DISOWNING_ANSWERS


def was_dropped_as_late(status: int, cause: str | None) -> bool:
    """Whether an answer says that the request had timed out by its own headers, and was not applied."""
    return status == 504 and cause == "TIMED_OUT_REQUEST"


def cause_of(problem: object) -> str | None:
    """The `cause` in a peer's problem details; None if there is none, or if this JSON is something else."""
    cause = problem.get("cause") if isinstance(problem, dict) else None
    if not isinstance(cause, str):
        return None
    if cause == "INSUFFICIENT_RESOURCE":  # The standard has both spellings.
        return "INSUFFICIENT_RESOURCES"
    return cause[:_MAX_CAUSE_CHARACTERS]
