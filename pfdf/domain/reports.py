"""Reports to an AF on changes that did not reach every SMF in time (TS 29.522 clause 4.4.6)."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from pfdf.domain.revisions import NEXT
from pfdf.domain.subscription import Progress, Subscription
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


def enqueue(transaction: Transaction, body: Any) -> tuple[Transaction, Message]:
    sequence = transaction.sequence + 1
    return replace(transaction, sequence=sequence), Message(transaction.id, sequence, body)


def failure_reports(
    deadline: Deadline,
    subscribers: Iterable[tuple[Subscription, Progress]],
    locate: Callable[[Subscription], Mapping[str, Any]],
) -> list[af.PfdReport]:
    """One report for each failure code and set of SMFs. `locate` gives an SMF's UserPlaneLocationArea."""
    everyone = list(subscribers)
    in_doubt = [(s, p) for s, p in everyone if p.cursor < deadline.revision or p.owed]
    reports: dict[str, af.PfdReport] = {}

    def concerns(subscription: Subscription, key: str) -> bool:
        return (subscription.start(key) or deadline.revision) < deadline.revision

    for key, external_id in deadline.external_ids.items():
        lacking = [(s, p) for s, p in in_doubt if concerns(s, key) and (p.cursor < deadline.revision or key in p.owed)]
        if not lacking:
            continue
        if len(lacking) < sum(concerns(subscription, key) for subscription, _ in everyone):
            code = "PARTIAL_FAILURE"
        elif all((p.owed.get(key) or p.last_cause) == "INSUFFICIENT_RESOURCES" for _, p in lacking):
            code = "RESOURCE_LIMITATION"
        else:
            code = "MALFUNCTION"
        area: Any = {}
        for subscription, _ in lacking:
            area = _union(area, locate(subscription))
        report = reports.setdefault(json.dumps([code, area]), {"externalAppIds": [], "failureCode": code})
        report["externalAppIds"].append(external_id)
        if area:
            report["locationArea"] = area
    return list(reports.values())


def _union(first: Any, second: Any) -> Any:
    if isinstance(first, list):
        return first + [item for item in second if item not in first]
    return {**first, **{name: _union(first[name], part) if name in first else part for name, part in second.items()}}
