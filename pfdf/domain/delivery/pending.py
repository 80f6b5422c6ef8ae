"""The applications that must be sent to a subscriber again, apart from its passes through the change log.

A request lands late if the subscriber applies it after a later one, and so goes back to older PFDs. A resend repairs
that: it sends an application again although the subscriber has taken it.
"""

import math
from bisect import bisect_left, insort
from collections.abc import Container, Iterator
from enum import IntEnum, auto
from typing import NamedTuple

from sortedcontainers import SortedList

from pfdf.domain.progress import MissingApplication


class Queue(IntEnum):
    """What a pending application waits for."""

    FIRST_TRY = auto()
    """Nothing says that the application is at fault. As a rule, it was in a larger request that failed."""
    RETRY = auto()
    """It has failed on its own account."""
    RESEND = auto()
    """The subscriber has taken it, but an earlier request may still land late."""


class Pending(NamedTuple):
    """When and how one application is sent again. These sort by queue, and then by the time at which they are due."""

    queue: Queue = Queue.FIRST_TRY
    due_at: float = 0
    failures: int = 0
    """How often it has failed on its own account. Each failure makes the next retry wait longer."""
    resends_left: int = 0
    resends_up_to: int = 0
    """The log's head when the wait for the next resend began."""
    max_count: float = math.inf
    """The most applications that a request with this one may have."""
    timeout_factor: int = 1
    """By how much the time-out of a request with this application is multiplied."""


class PendingMap:
    """A subscriber's pending applications by id, which can also be read in the order in which they are due.

    The applications of one request usually get equal values, and then share one object.
    """

    def __init__(self) -> None:
        self.by_id: dict[str, Pending] = {}
        self.missing: dict[str, MissingApplication] = {}
        """Those of `by_id` that the subscriber lacks."""
        self.unsaved_ids: set[str] = set()
        """Those that have come or gone, or whose value in `missing` has changed. Whoever saves them empties this."""
        self._ids_by_value: dict[Pending, dict[str, None]] = {}  # The inner dict is a set that keeps its order.
        self._values_in_order: list[Pending] = []
        self._oldest_changes = SortedList[int]()

    @property
    def oldest_missing_change(self) -> int:
        return self._oldest_changes[0] if self.missing else 0

    def put(self, application_id: str, pending: Pending, missing: MissingApplication | None) -> None:
        """Add an application, or replace its values. `missing` is None if the subscriber has taken it."""
        if application_id not in self.by_id:
            self.unsaved_ids.add(application_id)
        self._set_missing(application_id, missing)
        self._take_out(application_id)
        if ids := self._ids_by_value.get(pending):
            pending = self.by_id[next(reversed(ids))]  # Use the equal object that is there already.
        else:
            self._ids_by_value[pending] = {}
            insort(self._values_in_order, pending)
        self._ids_by_value[pending][application_id] = None
        self.by_id[application_id] = pending

    def remove(self, application_id: str) -> None:
        """Take an application out, if it is there."""
        if application_id in self.by_id:
            self.unsaved_ids.add(application_id)
            self._set_missing(application_id, None)
            self._take_out(application_id)

    def waiting(self, queue: Queue, until: float, busy_ids: Container[str]) -> Iterator[str]:
        """The ids in a queue that are due by a time and not busy, earliest first. Use it up before the map changes."""
        first = bisect_left(self._values_in_order, Pending(queue, -math.inf))
        for index in range(first, len(self._values_in_order)):
            pending = self._values_in_order[index]
            if pending.queue is not queue or pending.due_at > until:
                return
            yield from (each for each in self._ids_by_value[pending] if each not in busy_ids)

    def _set_missing(self, application_id: str, missing: MissingApplication | None) -> None:
        if self.missing.get(application_id) == missing:
            return
        self.unsaved_ids.add(application_id)
        if earlier := self.missing.pop(application_id, None):
            self._oldest_changes.remove(earlier.oldest_change)
        if missing:
            self.missing[application_id] = missing
            self._oldest_changes.add(missing.oldest_change)

    def _take_out(self, application_id: str) -> None:
        if pending := self.by_id.pop(application_id, None):
            ids = self._ids_by_value[pending]
            del ids[application_id]
            if not ids:
                del self._ids_by_value[pending]
                del self._values_in_order[bisect_left(self._values_in_order, pending)]
