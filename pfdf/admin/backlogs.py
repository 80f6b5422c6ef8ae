"""Works out what each subscriber lacks, from its saved progress and this worker's mirror.

A small backlog is looked at application by application. Large ones are only counted, all in one walk through the
changes. So a look at the status does not cost the subscribers times their backlogs.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

from sortedcontainers import SortedList

from pfdf.domain.progress import Progress, place_of
from pfdf.domain.reports import SubscriberProgress
from pfdf.domain.subscription import Subscription
from pfdf.store.mirror import Mirror, MirrorEntry

_FEW_CHANGES = 50


class Backlog(NamedTuple):
    """What one subscriber lacks."""

    size: int
    """The number of applications."""
    oldest_revision: int | None
    """The revision of the oldest change among them; None if it lacks nothing."""


class _Range(NamedTuple):
    """The live or the removed applications that changed after a revision, and lie between two places."""

    after_revision: int
    is_live: bool
    after_place: int
    last_place: int


def find_backlogs(mirror: Mirror, subscribers: Sequence[SubscriberProgress]) -> list[Backlog]:
    """The backlog of each subscriber: what lies ahead of its cursor, and what is missing behind it."""
    all_ranges = [_due_ranges(subscription, progress) for subscription, progress in subscribers]
    changes = _Changes(mirror, {each for ranges in all_ranges for each in ranges})
    return [
        _backlog(mirror, changes, subscriber, ranges)
        for subscriber, ranges in zip(subscribers, all_ranges, strict=True)
    ]


def _due_ranges(subscription: Subscription, progress: Progress) -> list[_Range]:
    """What is ahead of a subscriber's cursor, if we leave aside the names in its subscription."""
    if subscription.others is None:
        return []
    ranges = []
    for after_place, mark in progress.cursor.stretches():
        after_revision = max(mark.revision, subscription.others)
        live_after_revision = 0 if subscription.is_replaying(mark.revision) else after_revision
        ranges.append(_Range(live_after_revision, True, after_place, mark.last_place))
        ranges.append(_Range(after_revision, False, after_place, mark.last_place))
    return ranges


class _Changes:
    """The applications that may lie in any of some ranges."""

    def __init__(self, mirror: Mirror, ranges: set[_Range]) -> None:
        self._ranges = ranges
        with mirror.lock:
            entries = list(mirror.written_after(min(ranges).after_revision)) if ranges else []
        self._entries = sorted(entries, key=attrgetter("revision"))

    def few_after(self, revision: int) -> list[MirrorEntry] | None:
        """The applications that changed after a revision; None if they are many."""
        first = bisect_right(self._entries, revision, key=attrgetter("revision"))
        return self._entries[first:] if len(self._entries) - first <= _FEW_CHANGES else None

    @cached_property
    def counts(self) -> dict[_Range, int]:
        """How many applications lie in each range. Going back in time, each application's place is added once."""
        counts = {}
        places = {True: SortedList[int](), False: SortedList[int]()}  # of the live and of the removed
        end = len(self._entries)
        for each in sorted(self._ranges, reverse=True):
            first = bisect_right(self._entries, each.after_revision, key=attrgetter("revision"))
            added = self._entries[first:end]
            end = first
            places[True].update(place_of(entry.id) for entry in added if entry.body)
            places[False].update(place_of(entry.id) for entry in added if not entry.body)
            its_places = places[each.is_live]
            counts[each] = its_places.bisect_right(each.last_place) - its_places.bisect_right(each.after_place)
        return counts

    def first_revision_after(self, revision: int) -> int:
        """The first change after a revision, of any application. There must be one."""
        return self._revisions[bisect_left(self._revisions, revision + 1)]

    @cached_property
    def _revisions(self) -> list[int]:
        return sorted({revision for entry in self._entries for revision in entry.revisions})


def _backlog(mirror: Mirror, changes: _Changes, subscriber: SubscriberProgress, ranges: list[_Range]) -> Backlog:
    subscription, progress = subscriber
    few = changes.few_after(min(ranges).after_revision) if ranges else []
    looked_at_ids = {*subscription.named, *progress.missing, *(entry.id for entry in few or ())}
    looked_at = list(filter(None, map(mirror.applications.get, looked_at_ids)))

    ahead = [entry for entry in _ahead(looked_at, subscription, progress) if entry.id not in progress.missing]
    size = len(ahead) + progress.missing_count
    revisions = [_oldest_unsent_change(entry, subscription, progress) for entry in ahead]
    if progress.oldest_missing_change:
        revisions.append(progress.oldest_missing_change)
    elif progress.missing:  # An older node has saved this.
        revisions += [entry.revision for entry in looked_at if entry.id in progress.missing] or [
            progress.cursor.revision
        ]

    if few is None:
        counted_twice = _ahead(looked_at, replace(subscription, named={}), progress)
        size += sum(changes.counts[each] for each in ranges) - len(counted_twice)
        revisions += [changes.first_revision_after(each.after_revision) for each in ranges if changes.counts[each]]
    return Backlog(size, min(revisions, default=None))


def _ahead(entries: Iterable[MirrorEntry], subscription: Subscription, progress: Progress) -> list[MirrorEntry]:
    is_due = progress.cursor.is_due
    return [entry for entry in entries if is_due(subscription, entry.id, entry.revision, live=bool(entry.body))]


def _oldest_unsent_change(entry: MirrorEntry, subscription: Subscription, progress: Progress) -> int:
    sent_up_to = max(progress.cursor.revision_for(entry.id), subscription.start(entry.id) or 0)
    return min((revision for revision in entry.revisions if revision > sent_up_to), default=entry.revision)
