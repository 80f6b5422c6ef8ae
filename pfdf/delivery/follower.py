"""Brings one follower of the change log up to date: one request at a time, the net state, until it succeeds."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Iterable
from functools import lru_cache
from operator import attrgetter
from typing import Protocol

from pfdf.delivery.duties import as_unreachable, woken
from pfdf.domain.application import Application
from pfdf.domain.backoff import backoff
from pfdf.domain.notifications import UNSPECIFIED
from pfdf.domain.subscription import Progress, Subscription, is_due
from pfdf.errors import Unreachable
from pfdf.store.mirror import Entry, Mirror
from pfdf.store.mirror.replica import Replica

_FEW = 100  # named applications, for which looking each up beats walking the log
_ABOUT_THE_CONTENT = {400: UNSPECIFIED, 413: "INSUFFICIENT_RESOURCES"}
_MAX_REFUSED = 3  # applications in a row, each on its own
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
        self._sent: dict[str, int] = {}  # revisions that it has, ahead of the cursor
        self._sent_under: Subscription | None = None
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
            except Exception as error:  # Whatever one follower causes, the others go on.
                await self._failed(as_unreachable(error, first=not self._failures))
                await woken(self._redefined, backoff(self._failures))
            else:
                await woken(self._work, self._retry_owed_at - time.monotonic() if self.progress.owed else None)

    async def _catch_up(self) -> None:
        subscription, progress, mirror = self.subscription, self.progress, self._replica.mirror
        if self._sent_under is not subscription:
            self._sent, self._sent_under = {}, subscription
            progress.owed = {key: cause for key, cause in progress.owed.items() if subscription.covers(key)}
        target = mirror.revision
        ids = [e.id for e in due(mirror, subscription, progress.cursor) if self._sent.get(e.id) != e.revision]
        if retrying := bool(progress.owed) and time.monotonic() >= self._retry_owed_at:
            ids = list(dict.fromkeys([*ids, *progress.owed]))
        if not await self._send_all(subscription, deque(ids)):
            return self.wake()
        if not any(progress.owed.values()):
            self._reports, self._retry_owed_at = 0, 0.0
        elif retrying or not self._reports:
            self._reports += 1
            self._retry_owed_at = time.monotonic() + backoff(self._reports)
        self._sent = {key: revision for key, revision in self._sent.items() if revision > target}
        progress.cursor = target
        return self._progressed(subscription.id)

    async def _send_all(self, subscription: Subscription, queue: deque[str]) -> bool:
        """False if cut short. A request refused for its content is halved, so one application holds up no other."""
        most, refused = self._channel.batch, 0
        while queue:
            if self.subscription is not subscription or not self._may_send():
                return False
            batch = self._take(queue, most)
            self._owed_anew.clear()
            try:
                self._note(batch, await self._channel.send(subscription, self.progress, batch))
            except Rejected as error:
                if error.status not in _ABOUT_THE_CONTENT:
                    raise
                if len(batch) > 1:
                    queue.extendleft(application.id for application in reversed(batch))
                    most = len(batch) // 2
                    continue
                most, refused = self._channel.batch, refused + (batch[0].id not in self.progress.owed)
                self._note(batch, {batch[0].id: error.cause or _ABOUT_THE_CONTENT[error.status]})
                if refused == _MAX_REFUSED:  # Then it is not about the content after all.
                    raise
            else:
                if self._failures:
                    self._channel.recovered(subscription)
                self._failures = refused = 0
                self.progress.failing_since = self.progress.last_cause = None
        return True

    def _take(self, queue: deque[str], most: int) -> list[Application]:
        batch: list[Application] = []
        size = 0
        while queue and len(batch) < most and size < _BATCH_BYTES:
            key = queue.popleft()
            entry = self._replica.mirror.applications.get(key)
            batch.append(_decoded(entry) if entry else Application(key))
            size += len(entry.body) if entry else 0
        return batch

    def _note(self, batch: list[Application], failures: dict[str, str]) -> None:
        progress = self.progress
        for application in batch:
            self._sent[application.id] = application.revision if application.revisions else 0
            if application.id in failures:
                progress.owed[application.id] = failures[application.id]
                progress.last_error = f"{application.id[:80]} failed: {failures[application.id]}"
            elif application.id not in self._owed_anew:
                progress.owed.pop(application.id, None)
        if not progress.owed:
            progress.last_error = None

    async def _failed(self, error: Unreachable) -> None:
        progress = self.progress
        self._failures += 1
        progress.failing_since = progress.failing_since or time.time()
        progress.last_error, progress.last_cause = str(error), None
        if isinstance(error, Rejected):
            progress.last_cause, progress.trusted_after = (error.cause, max(progress.trusted_after, progress.cursor))
        self._progressed(self.subscription.id)
        await self._channel.failed(self.subscription, error, self._failures, time.time() - progress.failing_since)
