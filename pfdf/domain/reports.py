"""Reports to an AF on changes that did not reach every SMF in time (TS 29.522 clause 4.4.6).

A write for an AF that wants reports leaves a `Deadline`. When that falls due, `failure_reports` finds which SMFs lack
the change. The reports are then queued for the AF as a `Message`.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from pfdf.domain.progress import Progress
from pfdf.domain.revisions import NEXT_REVISION
from pfdf.domain.subscription import Subscription
from pfdf.domain.transaction import Transaction
from pfdf.generated import af

MAX_QUEUED_MESSAGES = 1000  # For one transaction, so that an absent AF cannot fill the store. The oldest are dropped.

_MIN_WAIT_SECONDS = 1  # Even an allowed delay of 0 must leave the SMFs time to answer.


@dataclass(frozen=True, slots=True)
class Deadline:
    """The moment at which to see whether the SMFs have the changes of one write.

    The names of the fields are the stored format, and must not change.
    """

    id: str
    transaction: str
    """The id of the transaction whose AF gets the report."""
    delay: int
    """The allowed delay of these applications, in seconds."""
    external_ids: Mapping[str, str]
    """The AF's name for each changed application, by the id that SMFs use."""
    revision: int = NEXT_REVISION
    """The revision of the write, from which the delay counts."""

    @property
    def wait_seconds(self) -> int:
        """How many seconds after the write the deadline falls due."""
        return max(self.delay, _MIN_WAIT_SECONDS)


@dataclass(frozen=True, slots=True)
class Message:
    """A notification that waits for the AF to acknowledge it.

    The names of the fields are the stored format, and must not change.
    """

    transaction: str
    """The id of the transaction that it is about."""
    sequence: int
    """Its number among the transaction's messages, from 1."""
    body: Any
    """The JSON to send: a list of PfdReports, or a test notification."""
    revision: int = NEXT_REVISION
    """The revision at which it was queued."""

    @property
    def id(self) -> str:
        return f"{self.transaction}/{self.sequence}"


class SubscriberProgress(NamedTuple):
    """A subscription with the saved progress of its SMF."""

    subscription: Subscription
    progress: Progress


def enqueue(transaction: Transaction, body: Any) -> tuple[Transaction, Message]:
    """Give a message the transaction's next sequence number. Return the transaction and the message, to be stored."""
    sequence = transaction.sequence + 1
    message = Message(transaction.id, sequence, body)
    return replace(transaction, sequence=sequence), message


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
        revision = _revision_of_change(deadline, revisions_of(application_id))
        lacking = [
            subscriber
            for subscriber in _subscribed_to(application_id, revision, behind)
            if subscriber.progress.lacks_change(application_id, revision)
        ]
        if not lacking:
            continue

        subscribed_count = len(_subscribed_to(application_id, revision, subscribers))
        code = _failure_code(application_id, lacking, subscribed_count)
        area: Any = {}
        for subscriber in lacking:
            area = _union(area, locate(subscriber.subscription))

        code_and_area = json.dumps([code, area])  # As text, because an area is a dict and so cannot be a key.
        report = reports.setdefault(code_and_area, {"externalAppIds": [], "failureCode": code})
        report["externalAppIds"].append(external_id)
        if area:
            report["locationArea"] = area
    return list(reports.values())


def _revision_of_change(deadline: Deadline, application_revisions: Sequence[int]) -> int:
    """The revision at which the deadline's write changed an application.

    A large write takes several revisions, and its deadline has the last of them. That one is also the answer if the
    application has changed so often since that its bounded list of revisions no longer reaches back to the write.
    """
    up_to_deadline = (revision for revision in application_revisions if revision <= deadline.revision)
    return max(up_to_deadline, default=deadline.revision)


def _subscribed_to(
    application_id: str, revision: int, subscribers: Sequence[SubscriberProgress]
) -> list[SubscriberProgress]:
    """Those subscribers that had subscribed to an application before its change at `revision`."""
    subscribed = []
    for subscriber in subscribers:
        start = subscriber.subscription.start(application_id)
        if start is not None and start < revision:
            subscribed.append(subscriber)
    return subscribed


def _failure_code(application_id: str, lacking: Sequence[SubscriberProgress], subscribed_count: int) -> str:
    """The code for a change that the subscribers in `lacking` do not have, of the `subscribed_count` that should."""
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
