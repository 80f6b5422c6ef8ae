"""The last change of each application. One copy serves all subscribers, so a backlog costs them nothing.

`pfdf.domain.progress` explains places, passes and cursors.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice
from operator import attrgetter
from typing import NamedTuple

from sortedcontainers import SortedDict, SortedList

from pfdf.domain.delivery.pending import Pending
from pfdf.domain.progress import LAST_PLACE, Cursor, place_of
from pfdf.domain.subscription import Subscription

_FEW_CHANGES = 1 / 16  # Up to this share of the log, sorting the changes is quicker than walking all places.
_MAX_SEARCHED_PLACES = 1000
_MAX_SHARED_BATCHES = 200


class LogEntry(NamedTuple):
    """The last change of one application. Entries sort by revision, and then by application id."""

    revision: int
    """0 for a removal that the log has forgotten."""
    application_id: str
    place: int
    size: int
    """The bytes of the application's PFDs; 0 if the change removed it."""
    revisions: tuple[int, ...] = ()
    """The application's latest revisions, from any of which a delta can start."""

    def is_due(self, subscription: Subscription, cursor: Cursor) -> bool:
        """Whether this change lies ahead of a subscriber's cursor."""
        sent_up_to = cursor.revision_at(self.place)
        return subscription.is_due(self.application_id, self.revision, sent_up_to, live=self.size > 0)


class Batch(NamedTuple):
    """The applications that fit into one request."""

    entries: list[LogEntry]
    """In the order in which they changed."""
    size: int
    """The bytes of all of them."""
    last_place: int
    """The place of the last one that was taken, or LAST_PLACE if no candidate was left over."""


def take_batch(
    candidates: Iterable[LogEntry], max_count: float, max_bytes: int, pending: Mapping[str, Pending]
) -> Batch:
    """Take candidates in order, as many as all of them allow, and up to the one that takes the batch to `max_bytes`."""
    entries: list[LogEntry] = []
    size = 0
    for entry in candidates:
        if entry.application_id in pending:
            max_count = min(max_count, pending[entry.application_id].max_count)
        if len(entries) >= max_count or size >= max_bytes:
            return Batch(sorted(entries), size, entries[-1].place)
        entries.append(entry)
        size += entry.size
    return Batch(sorted(entries), size, LAST_PLACE)


class ChangeLog:
    """An index of the applications by their last change, and by their place."""

    def __init__(self) -> None:
        self.head = 0
        """The revision up to and including which the log is complete."""
        self._by_id: dict[str, LogEntry] = {}
        self._by_revision = SortedList[LogEntry]()
        self._by_place = SortedDict[int, LogEntry]()
        self._shared_batches: dict[tuple[int, ...], Batch] = {}

    def extend(self, entries: Iterable[LogEntry], head: int) -> None:
        """Add the changes up to a new head. Each replaces its application's earlier entry."""
        for entry in entries:
            if earlier := self._by_id.get(entry.application_id):
                self._by_revision.remove(earlier)
            self._by_id[entry.application_id] = entry
            self._by_revision.add(entry)
            self._by_place[entry.place] = entry
        self.head = head
        self._shared_batches.clear()

    def forget(self, removal: LogEntry) -> None:
        """Drop the entry of a removal, unless the application has come back since."""
        if self._by_id.get(removal.application_id) == removal:
            del self._by_id[removal.application_id]
            del self._by_place[removal.place]
            self._by_revision.remove(removal)
            self._shared_batches.clear()

    def entry(self, application_id: str) -> LogEntry:
        """An application's last change. One that the log does not know counts as removed long ago."""
        return self._by_id.get(application_id) or LogEntry(0, application_id, place_of(application_id), 0)

    def rest_of_pass(self, subscription: Subscription, cursor: Cursor) -> Iterator[LogEntry]:
        """The due changes after the cursor's bookmark, by their places. Use it up before the log changes."""
        bookmark = cursor.bookmark
        is_replaying = subscription.is_replaying(cursor.revision)
        first_change = 0 if is_replaying else self._count_up_to(max(cursor.revision, subscription.earliest_start))
        change_count = len(self._by_id) - first_change

        candidates: Iterable[LogEntry]
        if subscription.others is None and len(subscription.named) < change_count:
            candidates = sorted(map(self.entry, subscription.named), key=attrgetter("place"))
        elif change_count <= _FEW_CHANGES * len(self._by_id):
            candidates = sorted(self._by_revision.islice(first_change), key=attrgetter("place"))
        else:
            candidates = map(self._by_place.__getitem__, self._by_place.irange(minimum=bookmark))
        return (entry for entry in candidates if entry.place > bookmark and entry.is_due(subscription, cursor))

    def next_batch(self, subscription: Subscription, cursor: Cursor, max_count: int, max_bytes: int) -> Batch:
        """The start of `rest_of_pass`. Subscribers to everything that are at the same place share the work."""
        revisions_ahead = [mark.revision for mark in cursor.marks if mark.last_place > cursor.bookmark]
        is_even = revisions_ahead in ([], [cursor.revision])
        if subscription.named or subscription.is_replaying(cursor.revision) or not is_even:
            return take_batch(self.rest_of_pass(subscription, cursor), max_count, max_bytes, {})

        first_change = self._count_up_to(max(cursor.revision, subscription.others or self.head))
        key = first_change, cursor.bookmark, max_count, max_bytes
        if key not in self._shared_batches:
            if len(self._shared_batches) >= _MAX_SHARED_BATCHES:
                self._shared_batches.clear()
            self._shared_batches[key] = take_batch(self.rest_of_pass(subscription, cursor), max_count, max_bytes, {})
        return self._shared_batches[key]

    def passed(self, subscription: Subscription, cursor: Cursor) -> Iterator[LogEntry]:
        """Live applications that were due to a subscriber, and no longer are. Use it up before the log changes."""
        candidates: Iterable[LogEntry] = map(self.entry, subscription.named)
        if subscription.others:
            first_change = 0 if subscription.replay else self._count_up_to(subscription.others)
            of_earlier_passes = self._by_revision.islice(first_change, self._count_up_to(cursor.revision))
            of_this_pass = islice(self._by_place.values(), _MAX_SEARCHED_PLACES if cursor.marks else 0)
            candidates = chain(of_earlier_passes, of_this_pass)
        for entry in candidates:
            if entry.size and entry.is_due(subscription, Cursor()) and not entry.is_due(subscription, cursor):
                yield entry

    def _count_up_to(self, revision: int) -> int:
        """How many applications last changed at this revision or before."""
        return self._by_revision.bisect_left(LogEntry(revision + 1, "", 0, 0))
