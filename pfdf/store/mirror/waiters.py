"""The requests that wait for the mirror to be current, and those among them that need not wait to the end.

It takes a while to read a large write, and meanwhile the mirror lacks that write. It is still current in all other
applications, and one look at their revisions in the store proves that. Nothing here does I/O.
"""

import asyncio
from collections.abc import Mapping, Sequence

from pfdf.domain.fetching import spellings
from pfdf.store import records
from pfdf.store.connection import Script
from pfdf.store.mirror.tables import Mirror

READ_REVISIONS = Script("revisions")

Waiter = asyncio.Future[bool]
"""What a request awaits. Its result says whether the mirror is current."""

_MAX_IDS = 2000  # The store looks up so many in a few milliseconds. A Fetch of more waits for the whole mirror.


class UnchangedCheck:
    """One look at the store, for some waiting Fetches.

    `asked_ids` has the values that each Fetch has given as application ids. Run READ_REVISIONS on `record_names`, and
    pass its reply to `unaffected_waiters`.
    """

    def __init__(self, asked_ids: Mapping[Waiter, Sequence[str]]) -> None:
        self.ids_by_waiter: dict[Waiter, list[str]] = {}
        """The Fetches that this look covers, with every id that each could mean."""
        self._all_ids: list[str] = []
        for waiter, values in asked_ids.items():
            room = _MAX_IDS - len(self._all_ids)
            if len(values) > room:  # This spares a large Fetch the next step.
                continue
            application_ids = spellings(values)
            if len(application_ids) <= room:
                self.ids_by_waiter[waiter] = application_ids
                self._all_ids += application_ids
        self.record_names = [records.APPLICATION + application_id for application_id in self._all_ids]

    def unaffected_waiters(self, stored_revisions: Sequence[bytes | None], mirror: Mirror) -> list[Waiter]:
        """The Fetches for which the mirror has just what the store has."""
        changed_ids = set()
        for application_id, stored_revision in zip(self._all_ids, stored_revisions, strict=True):
            entry = mirror.applications.get(application_id)
            mirrored = entry.written_revision if entry else None
            stored = float(stored_revision) if stored_revision else None  # The store may write it with an exponent.
            if stored != mirrored:
                changed_ids.add(application_id)
        return [waiter for waiter, ids in self.ids_by_waiter.items() if changed_ids.isdisjoint(ids)]


class Waiters:
    """Those who wait for the refresh that is under way, and those who came after it began and need the next one."""

    def __init__(self) -> None:
        # Each waiter has the ids that its Fetch asks for, or None if it needs the whole mirror.
        self.present: dict[Waiter, Sequence[str] | None] = {}
        self.next: dict[Waiter, Sequence[str] | None] = {}

    def begin_refresh(self) -> None:
        self.present = self.next
        self.next = {}

    def admit_latecomers(self) -> None:
        """Let those who came during this refresh have its result too."""
        self.present |= self.next
        self.next = {}

    def end_refresh(self, is_current: bool) -> None:
        for waiter in self.present:
            if not waiter.done():
                waiter.set_result(is_current)

    def plan_check(self) -> UnchangedCheck:
        """Plan a look at the store for the Fetches that still wait."""
        waiters = self.present | self.next
        return UnchangedCheck({waiter: ids for waiter, ids in waiters.items() if ids and not waiter.done()})

    def release_unaffected(self, check: UnchangedCheck, revisions: Sequence[bytes | None], mirror: Mirror) -> None:
        """End the wait of each Fetch whose applications the mirror has in these revisions, which are the store's."""
        for waiter in check.unaffected_waiters(revisions, mirror):
            if not waiter.done():
                waiter.set_result(True)
        # The others need what is being read. From now on they wait for the whole mirror, and no later look covers them.
        for waiter in check.ids_by_waiter:
            queue = self.present if waiter in self.present else self.next
            if waiter.done():
                del queue[waiter]
            else:
                queue[waiter] = None
