"""Brings one follower of the change log up to date: one request at a time, the net state, until it succeeds."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Iterable
from functools import lru_cache
from operator import attrgetter
from typing import Protocol

from pfdf.delivery.duties import woken
from pfdf.domain.application import Application
from pfdf.domain.backoff import backoff
from pfdf.domain.subscription import Progress, Subscription, is_due
from pfdf.errors import Unreachable
from pfdf.store.mirror import Entry, Mirror
from pfdf.store.replica import Replica

_FEW = 100  # named applications, for which looking each up beats walking the log
_BATCH_BYTES = 1_000_000
_decoded = lru_cache(maxsize=64)(Entry.application)  # All followers need the same few at the same time.


class Rejected(Unreachable):
    """The follower answered, and took nothing."""

    def __init__(self, status: int, cause: str | None) -> None:
        super().__init__(f"it answered {status} {cause or ''}".strip())
        self.status, self.cause = status, cause


class Channel(Protocol):
    batch: int
    """The most applications for one `send`."""

    async def send(self, subscription: Subscription, progress: Progress, batch: list[Application]) -> dict[str, str]:
        """Returns the cause for each application that failed. Raises Unreachable if all may have."""

    async def failed(self, subscription: Subscription, error: Unreachable, failures: int, seconds: float) -> None:
        """It has now failed that many times in a row, and for that long."""

    def recovered(self, subscription: Subscription) -> None: ...


def due(mirror: Mirror, subscription: Subscription, cursor: int) -> list[Entry]:
    """The applications that lie ahead of a cursor, oldest change first."""
    entries: Iterable[Entry]
    if subscription.others is None and len(subscription.named) <= _FEW:
        entries = filter(None, map(mirror.applications.get, subscription.named))
    elif cursor < (subscription.replay or 0):
        entries = mirror.written_after(0)
    else:  # A new subscription has no cursor yet, and need not search the whole log.
        entries = mirror.written_after(cursor or min(filter(None, [*subscription.named.values(), subscription.others])))
    found = (e for e in entries if is_due(subscription, cursor, e.id, e.revision, bool(e.body)))
    return sorted(found, key=attrgetter("written", "id"))


class Follower:
    def __init__(
        self,
        subscription: Subscription,
        progress: Progress,
        channel: Channel,
        replica: Replica,
        may_send: Callable[[], bool],
        progressed: Callable[[str], None],
    ) -> None:
        self.subscription, self.progress = subscription, progress
        self._channel, self._replica, self._may_send, self._progressed = (channel, replica, may_send, progressed)
        self._work, self._redefined = asyncio.Event(), asyncio.Event()
        self._batch = channel.batch
        self._sent: dict[str, int] = {}  # revisions that it has, ahead of the cursor
        self._owed_anew: set[str] = set()  # since the request in flight was put together
        self._failures = self._reports = 0
        self._retry_owed_at = 0.0

    def wake(self) -> None:
        self._work.set()

    def redefine(self, subscription: Subscription) -> None:
        """A new definition is tried at once."""
        self.subscription, self._failures, self._retry_owed_at = subscription, 0, 0.0
        self.progress.failing_since = None
        self._redefined.set()
        self.wake()

    def owe(self, tombstones: Iterable[Entry]) -> None:
        """Notes the removals that it has yet to hear of, because the log is about to forget them."""
        for entry in tombstones:
            if is_due(self.subscription, self.progress.cursor, entry.id, entry.revision, live=False):
                self.progress.owed.setdefault(entry.id, "")
                self._owed_anew.add(entry.id)
                self._progressed(self.subscription.id)

    async def run(self) -> None:
        while self._may_send():
            self._redefined.clear()
            try:
                await self._catch_up()
            except Unreachable as error:
                await self._failed(error)
                await woken(self._redefined, backoff(self._failures))
            else:
                await woken(self._work, self._retry_owed_at - time.monotonic() if self.progress.owed else None)

    async def _catch_up(self) -> None:
        subscription, progress, mirror = self.subscription, self.progress, self._replica.mirror
        target = mirror.revision
        ids = [e.id for e in due(mirror, subscription, progress.cursor) if self._sent.get(e.id) != e.revision]
        if progress.owed:
            progress.owed = {key: cause for key, cause in progress.owed.items() if subscription.covers(key)}
        if retrying := bool(progress.owed) and time.monotonic() >= self._retry_owed_at:
            ids = list(dict.fromkeys([*ids, *progress.owed]))
        queue, reported = deque(ids), False
        while queue:
            if self.subscription is not subscription or not self._may_send():
                return self.wake()
            reported |= await self._send(subscription, self._take(queue))
        if not progress.owed:
            self._reports, self._retry_owed_at = 0, 0.0
        elif reported and (retrying or not self._reports):
            self._reports += 1
            self._retry_owed_at = time.monotonic() + backoff(self._reports)
        self._sent = {key: revision for key, revision in self._sent.items() if revision > target}
        progress.cursor = target
        return self._progressed(subscription.id)

    def _take(self, queue: deque[str]) -> list[Application]:
        batch: list[Application] = []
        size = 0
        while queue and len(batch) < self._batch and size < _BATCH_BYTES:
            key = queue.popleft()
            entry = self._replica.mirror.applications.get(key)
            batch.append(_decoded(entry) if entry else Application(key))
            size += len(entry.body) if entry else 0
        return batch

    async def _send(self, subscription: Subscription, batch: list[Application]) -> bool:
        """Returns whether it reported any of them as failed."""
        progress = self.progress
        self._owed_anew.clear()
        try:
            failures = await self._channel.send(subscription, progress, batch)
        except Rejected as error:
            if error.status != 413:
                raise
            if len(batch) > 1:
                self._batch = len(batch) // 2
                raise
            # Too large even alone: that one fails, and holds up no other.
            failures, self._batch = {batch[0].id: "INSUFFICIENT_RESOURCES"}, self._channel.batch
        if self._failures:
            self._channel.recovered(subscription)
        self._failures, progress.failing_since, progress.last_cause = 0, None, None
        for application in batch:
            self._sent[application.id] = application.revision if application.revisions else 0
            if application.id in failures:
                progress.owed[application.id] = failures[application.id]
                progress.last_error = f"{application.id[:80]} failed: {failures[application.id]}"
            elif application.id not in self._owed_anew:
                progress.owed.pop(application.id, None)
        if not progress.owed:
            progress.last_error = None
        return any(application.id in failures for application in batch)

    async def _failed(self, error: Unreachable) -> None:
        progress = self.progress
        self._failures += 1
        progress.failing_since = progress.failing_since or time.time()
        progress.last_error, progress.last_cause = str(error), None
        if isinstance(error, Rejected):
            progress.last_cause, progress.trusted_after = (error.cause, max(progress.trusted_after, progress.cursor))
        self._progressed(self.subscription.id)
        await self._channel.failed(self.subscription, error, self._failures, time.time() - progress.failing_since)
