"""The last change of each application, in order. One copy serves all subscribers, so a backlog costs them nothing.

A revision is the number of a write to the store, and rises with each. A subscriber's cursor marks how far through this
log it has been. The changes ahead of the cursor that its subscription covers are due, and make up its backlog.

`pfdf.delivery.dispatcher` fills the log, and has it forget old removals.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from sortedcontainers import SortedList

from pfdf.domain.progress import Cursor
from pfdf.domain.subscription import Subscription


class LogEntry(NamedTuple):
    """The last change of one application. Entries sort by revision, and then by application id."""

    revision: int
    application_id: str
    size: int
    """The bytes of the application's PFDs; 0 if the change removed it."""
    revisions: tuple[int, ...] = ()
    """The application's latest revisions, from any of which a delta can start."""

    @property
    def is_forgotten(self) -> bool:
        """Whether this stands for a removal that the log no longer has, so that its revision is unknown."""
        return self.revision == 0


class ChangeLog:
    """An index of the applications by their last change."""

    def __init__(self) -> None:
        self.head = 0
        """The revision up to and including which the log is complete."""
        self._by_id: dict[str, LogEntry] = {}
        self._in_order = SortedList[LogEntry]()

    def extend(self, entries: Iterable[LogEntry], head: int) -> None:
        """Add the changes up to a new head. Each replaces its application's earlier entry."""
        for entry in entries:
            if earlier := self._by_id.get(entry.application_id):
                self._in_order.remove(earlier)
            self._by_id[entry.application_id] = entry
            self._in_order.add(entry)
        self.head = head

    def forget(self, removal: LogEntry) -> None:
        """Drop the entry of a removal, unless the application has come back since."""
        if self._by_id.get(removal.application_id) == removal:
            del self._by_id[removal.application_id]
            self._in_order.remove(removal)

    def entry(self, application_id: str) -> LogEntry:
        """An application's last change. One that the log does not know counts as removed long ago."""
        return self._by_id.get(application_id) or LogEntry(0, application_id, 0)

    def backlog(self, subscription: Subscription, cursor: Cursor) -> Iterator[LogEntry]:
        """The changes that are due to a subscriber, oldest first. Use it up before the log changes."""
        start = self._start_index(subscription, cursor)
        candidates: Iterator[LogEntry] = self._in_order.islice(start)
        if not subscription.named and not cursor.is_replaying(subscription):
            return candidates  # All of them are due, and a test of each would slow a large fan-out down.
        if subscription.others is None and len(subscription.named) < len(self._in_order) - start:
            candidates = iter(sorted(map(self.entry, subscription.named)))
        return (entry for entry in candidates if is_due(entry, subscription, cursor))

    def delivered(self, subscription: Subscription, cursor: Cursor) -> Iterator[LogEntry]:
        """The live applications that a subscriber has been sent. Use it up before the log changes."""
        candidates = reversed(self._in_order) if subscription.others else map(self.entry, subscription.named)
        for entry in candidates:
            was_ever_due = is_due(entry, subscription, Cursor())
            if entry.size and was_ever_due and not is_due(entry, subscription, cursor):
                yield entry

    def _start_index(self, subscription: Subscription, cursor: Cursor) -> int:
        """The index of the first entry that may be due."""
        index = 0
        if not cursor.is_replaying(subscription):
            if not self._in_order or self._in_order[-1].revision <= cursor.revision:
                return len(self._in_order)  # Every subscriber ends up here after each change, so it skips the search.
            passed_revision = max(cursor.revision, subscription.earliest_start)
            index = self._in_order.bisect_left(LogEntry(passed_revision + 1, "", 0))
        if cursor.bookmark:
            next_possible_id = cursor.bookmark.application_id + "\0"
            after_bookmark = self._in_order.bisect_left(LogEntry(cursor.bookmark.revision, next_possible_id, 0))
            index = max(index, after_bookmark)
        return index


def is_due(entry: LogEntry, subscription: Subscription, cursor: Cursor) -> bool:
    """Whether a change lies ahead of a subscriber's cursor."""
    return cursor.is_due(subscription, entry.application_id, entry.revision, live=entry.size > 0)
