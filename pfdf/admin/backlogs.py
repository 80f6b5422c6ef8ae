"""Works out what each subscriber lacks, from its saved progress and this worker's mirror.

The mirror is a copy in memory of all records. A subscriber's cursor marks how far it has been through their changes, in
order of revision. A revision is the number of a write to the store, and rises with each.
"""

from collections.abc import Iterable
from typing import NamedTuple

from pfdf.domain.progress import Cursor, Progress
from pfdf.domain.subscription import Subscription
from pfdf.store.mirror import Mirror, MirrorEntry

_FEW_NAMES = 100  # For up to this many named applications, looking each up is quicker than walking all changes.


class Backlog(NamedTuple):
    """What one subscriber lacks."""

    size: int
    """The number of applications."""
    oldest_revision: int | None
    """The revision of the oldest change among them; None if it lacks nothing."""


class Backlogs:
    """Finds subscribers' backlogs. Those that cover everything and stand at the same cursor share one search."""

    def __init__(self, mirror: Mirror) -> None:
        self._mirror = mirror
        self._shared: dict[Cursor, dict[str, int]] = {}

    def of(self, subscription: Subscription, progress: Progress) -> Backlog:
        """A subscriber's backlog: what lies ahead of its cursor, and what is missing behind it."""
        revisions = self._revisions_ahead(subscription, progress.cursor)
        if progress.missing:
            revisions = dict(revisions)
        for application_id in progress.missing:
            entry = self._mirror.applications.get(application_id)
            revisions[application_id] = entry.revision if entry else progress.cursor.revision
        return Backlog(len(revisions), min(revisions.values(), default=None))

    def _revisions_ahead(self, subscription: Subscription, cursor: Cursor) -> dict[str, int]:
        if subscription.named or cursor.is_replaying(subscription) or cursor.revision < subscription.earliest_start:
            return self._search(subscription, cursor)
        if cursor not in self._shared:
            self._shared[cursor] = self._search(subscription, cursor)
        return self._shared[cursor]

    def _search(self, subscription: Subscription, cursor: Cursor) -> dict[str, int]:
        """The revision of each application that is due, by its id."""
        with self._mirror.lock:
            return {
                entry.id: entry.revision
                for entry in self._candidates(subscription, cursor)
                if cursor.is_due(subscription, entry.id, entry.revision, live=bool(entry.body))
            }

    def _candidates(self, subscription: Subscription, cursor: Cursor) -> Iterable[MirrorEntry]:
        if subscription.others is None and len(subscription.named) <= _FEW_NAMES:
            return filter(None, map(self._mirror.applications.get, subscription.named))
        if cursor.is_replaying(subscription):
            return self._mirror.written_after(0)
        return self._mirror.written_after(max(cursor.revision, subscription.earliest_start))
