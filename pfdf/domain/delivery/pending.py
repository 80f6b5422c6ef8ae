"""The applications that a subscriber's cursor has passed, but that must be sent to it again.

The cursor marks how far a subscriber has been through the change log, which lists the applications by their last
change. A request lands late if the subscriber applies it after a later one, and so goes back to older PFDs. A resend
repairs that: it sends an application again although the subscriber has taken it.
"""

from bisect import bisect_left, insort
from collections.abc import Iterator
from enum import IntEnum, auto
from typing import NamedTuple


class PendingReason(IntEnum):
    """Why an application is pending."""

    REMOVED = auto()
    """It was removed, and the log forgot that before the subscriber was told."""
    FAILED = auto()
    """The subscriber refused it, reported it as failed, or did not answer."""
    UNCONFIRMED = auto()
    """The subscriber took it, but an earlier request may still land and undo that."""


class Pending(NamedTuple):
    """Why one application must be sent again, when, and how. These sort by the time at which they are due."""

    due_at: float
    reason: PendingReason
    resends_left: int = 0
    """How often it must be sent again after the subscriber has taken it, to undo requests that land late."""
    missing_since: int = 0
    """The subscriber lacks its changes at this revision and after it. This has no meaning for an unconfirmed one."""
    cause: str = ""
    """Why it failed. Empty unless the failure is known to be this application's own."""
    failures: int = 0
    """How often it has failed on its own account. Each failure makes the next retry wait longer."""
    send_alone: bool = False
    """A request that held only this application failed, so it could spoil a request for others."""
    timeout_factor: int = 1
    """By how much the time-out of a request with this application is multiplied."""

    @property
    def is_missing(self) -> bool:
        """Whether the subscriber has yet to take the application."""
        return self.reason is not PendingReason.UNCONFIRMED


class PendingMap:
    """A subscriber's pending applications by id, which can also be read in the order in which they are due.

    The applications of one request usually get equal values, and then share one object.
    """

    def __init__(self) -> None:
        self.by_id: dict[str, Pending] = {}
        self.missing: dict[str, Pending] = {}
        """The part of `by_id` that the subscriber has not taken: all but the unconfirmed."""
        self._unsaved_resends: dict[str, bool] = {}
        self._ids_by_value: dict[Pending, dict[str, None]] = {}  # The inner dict is a set that keeps its order.
        self._values_in_order: list[Pending] = []

    def put(self, application_id: str, pending: Pending) -> None:
        """Add an application, or replace its value."""
        self.remove(application_id)
        if ids := self._ids_by_value.get(pending):
            pending = self.by_id[next(reversed(ids))]  # Use the equal object that is there already.
        else:
            self._ids_by_value[pending] = {}
            insort(self._values_in_order, pending)
        self._ids_by_value[pending][application_id] = None
        self.by_id[application_id] = pending
        if pending.is_missing:
            self.missing[application_id] = pending
        if pending.resends_left:
            self._unsaved_resends[application_id] = True

    def remove(self, application_id: str) -> None:
        """Take an application out, if it is there."""
        pending = self.by_id.pop(application_id, None)
        if pending is None:
            return
        self.missing.pop(application_id, None)
        if pending.resends_left:
            self._unsaved_resends[application_id] = False
        ids = self._ids_by_value[pending]
        del ids[application_id]
        if not ids:
            del self._ids_by_value[pending]
            del self._values_in_order[bisect_left(self._values_in_order, pending)]

    def due(self, now: float) -> Iterator[str]:
        """The ids whose time has come, the longest waiting first. Use it up before the map changes."""
        for pending in self._values_in_order:
            if pending.due_at > now:
                return
            yield from self._ids_by_value[pending]

    def next_due_at(self) -> float | None:
        """When the first application is due; None if there is none."""
        return self._values_in_order[0].due_at if self._values_in_order else None

    def take_unsaved_resends(self) -> dict[str, bool]:
        """For each application that has changed since the last call, whether it needs a resend now.

        After a push, a whole catalogue may need resends for minutes. That is too much to save anew each time.
        """
        unsaved = self._unsaved_resends
        self._unsaved_resends = {}
        return unsaved
