"""Puts right what this worker knows that SMFs may hold wrongly, by logging it anew for all followers."""

import asyncio
import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate, islice

from pfdf.domain.subscription import Subscription
from pfdf.errors import Problem
from pfdf.store.log import PAGE, PAGE_BYTES
from pfdf.store.mirror.tables import Entry, Mirror
from pfdf.store.store import Store
from pfdf.store.subscriptions import reinstate

log = logging.getLogger(__name__)


class Corrections:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._suspects: dict[tuple[str, int | None, float], float] = {}
        self._wrong: set[str] = set()
        self._subscriptions: list[Subscription] = []
        self._lost_revision = 0

    def gave_out(self, application_id: str, entry: Entry | None, waits: Sequence[float] = (0,)) -> None:
        """An SMF gets this version within the `waits`, when it may be outdated. Any thread may call this."""
        self._suspect(application_id, _version(entry), waits)

    def distrust(self, application_id: str, waits: Sequence[float]) -> None:
        self._suspect(application_id, None, waits)

    def _suspect(self, application_id: str, version: int | None, waits: Sequence[float]) -> None:
        for wait in accumulate(waits):
            self._suspects[application_id, version, wait] = time.monotonic() + wait

    def lost(self, before: Mirror, after: Mirror) -> None:
        """The store went back in time. SMFs may hold what it has lost, and believe that they are subscribed."""
        self._wrong |= before.differences(after)
        self._lost_revision = max(self._lost_revision, before.revision)
        repeated = {
            s.fingerprint: s.revision for key, s in after.subscriptions.items() if key not in before.subscriptions
        }
        self._subscriptions += [
            each
            for key, each in before.subscriptions.items()
            if each != after.subscriptions.get(key) and repeated.get(each.fingerprint, 0) < each.revision
        ]
        log.warning(
            "the store went back in time; restating %d applications and %d subscriptions",
            len(self._wrong),
            len(self._subscriptions),
        )

    async def make(self, mirror: Mirror) -> None:
        """Call it with a mirror that is current. What fails is left for the next call."""
        now = time.monotonic()
        for suspect, due in self._suspects.copy().items():
            if due <= now:
                del self._suspects[suspect]
                if _version(mirror.applications.get(suspect[0])) != suspect[1]:
                    self._wrong.add(suspect[0])
        with suppress(Problem):
            while self._wrong or self._subscriptions or self._lost_revision:
                await self._make_some(mirror)

    async def _make_some(self, mirror: Mirror) -> None:
        lost, subscriptions, batch, size = self._lost_revision, self._subscriptions[:PAGE], set[str](), 0
        for key in islice(self._wrong, PAGE):
            if size < PAGE_BYTES:
                batch.add(key)
                size += len(entry.body) if (entry := mirror.applications.get(key)) else 0
        self._wrong -= batch
        try:
            await asyncio.to_thread(self._store.restate, batch, lost)
            if subscriptions:
                await asyncio.to_thread(reinstate, self._store, subscriptions)
        except Problem:
            self._wrong |= batch
            raise
        del self._subscriptions[: len(subscriptions)]
        if lost == self._lost_revision:
            self._lost_revision = 0


def _version(entry: Entry | None) -> int:
    """By content, so that restating an application cannot make it suspect again."""
    return hash(entry.body if entry else b"")
