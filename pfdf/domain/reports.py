"""Reports to an AF on changes that did not reach every SMF in time (TS 29.522 clause 4.4.6)."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from pfdf.domain.progress import Progress
from pfdf.domain.revisions import NEXT
from pfdf.domain.subscription import Subscription
from pfdf.domain.transaction import Transaction
from pfdf.generated import af

MAX_MESSAGES = 1000  # for one transaction; the oldest gives way


@dataclass(frozen=True, slots=True)
class Deadline:
    """The moment at which to see whether the SMFs have a change."""

    id: str
    transaction: str
    delay: int
    external_ids: Mapping[str, str]
    """By the id that SMFs use."""
    revision: int = NEXT

    @property
    def wait(self) -> int:
        """Even an allowed delay of 0 gives the SMFs a second."""
        return max(self.delay, 1)


@dataclass(frozen=True, slots=True)
class Message:
    """A notification that waits for the AF to acknowledge it."""

    transaction: str
    sequence: int
    body: Any
    revision: int = NEXT

    @property
    def id(self) -> str:
        return f"{self.transaction}/{self.sequence}"


class SubscriberProgress(NamedTuple):
    """A subscription with the saved progress of its SMF."""

    subscription: Subscription
    progress: Progress


def enqueue(transaction: Transaction, body: Any) -> tuple[Transaction, Message]:
    """A message with the transaction's next sequence number, and the transaction that has used that number."""
    sequence = transaction.sequence + 1
    return replace(transaction, sequence=sequence), Message(transaction.id, sequence, body)


def failure_reports(
    deadline: Deadline,
    subscribers: Sequence[SubscriberProgress],
    revisions_of: Callable[[str], Sequence[int]],
    locate: Callable[[Subscription], Mapping[str, Any]],
) -> list[af.PfdReport]:
    """Judge each application of a deadline, and make one report for each failure code and area.

    `revisions_of` gives an application's latest revisions, and `locate` an SMF's UserPlaneLocationArea.
    """
    behind = [
        subscriber
        for subscriber in subscribers
        if subscriber.progress.cursor.revision < deadline.revision or subscriber.progress.missing
    ]
    if not behind:
        return []

    reports: dict[str, af.PfdReport] = {}
    for application_id, external_id in deadline.external_ids.items():
        # A large write takes several revisions, and its deadline has the last of them.
        earlier_revisions = (each for each in revisions_of(application_id) if each <= deadline.revision)
        revision = max(earlier_revisions, default=deadline.revision)
        lacking = [
            subscriber
            for subscriber in _subscribed_to(application_id, revision, behind)
            if subscriber.progress.lacks_change(application_id, revision)
        ]
        if not lacking:
            continue
        code = _failure_code(application_id, lacking, len(_subscribed_to(application_id, revision, subscribers)))
        area: Any = {}
        for subscriber in lacking:
            area = _union(area, locate(subscriber.subscription))
        report = reports.setdefault(json.dumps([code, area]), {"externalAppIds": [], "failureCode": code})
        report["externalAppIds"].append(external_id)
        if area:
            report["locationArea"] = area
    return list(reports.values())


def _subscribed_to(
    application_id: str, revision: int, subscribers: Sequence[SubscriberProgress]
) -> list[SubscriberProgress]:
    """Those who had subscribed to an application before its change at `revision`."""
    subscribed = []
    for subscriber in subscribers:
        start = subscriber.subscription.start(application_id)
        if start is not None and start < revision:
            subscribed.append(subscriber)
    return subscribed


def _failure_code(application_id: str, lacking: Sequence[SubscriberProgress], subscribed_count: int) -> str:
    if len(lacking) < subscribed_count:
        return "PARTIAL_FAILURE"
    if all(subscriber.progress.cause_for(application_id) == "INSUFFICIENT_RESOURCES" for subscriber in lacking):
        return "RESOURCE_LIMITATION"
    return "MALFUNCTION"


def _union(first: Any, second: Any) -> Any:
    """Join two location areas. Both are objects whose members are lists, or more such objects."""
    if isinstance(first, list):
        return first + [item for item in second if item not in first]
    joined = dict(first)
    for name, part in second.items():
        joined[name] = _union(first[name], part) if name in first else part
    return joined
