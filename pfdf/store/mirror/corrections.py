"""Puts right what this worker knows that SMFs may hold wrongly, by logging it anew for all followers."""

import asyncio
import logging
import time
from contextlib import suppress
from itertools import islice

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
        self._suspects: dict[tuple[str, int | None], float] = {}
        self._wrong: set[str] = set()
        self._subscriptions: list[Subscription] = []
        self._lost_revision = 0

    def gave_out(self, application_id: str, entry: Entry | None, lands_within: float = 0) -> None:
        """An SMF got this version when it may have been outdated. Any thread may call this."""
        self._suspects[application_id, _version(entry)] = time.monotonic() + lands_within

    def distrust(self, application_id: str, after: float) -> None:
        self._suspects[application_id, None] = time.monotonic() + after

    def lost(self, before: Mirror, after: Mirror) -> None:
        """The store went back in time. SMFs may hold what it has lost, and believe that they are subscribed."""
        self._wrong |= before.differences(after)
        self._lost_revision = max(self._lost_revision, before.revision)
        repeated = {each.fingerprint for key, each in after.subscriptions.items() if key not in before.subscriptions}
        self._subscriptions += [
            each
            for key, each in before.subscriptions.items()
            if each != after.subscriptions.get(key) and each.fingerprint not in repeated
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
