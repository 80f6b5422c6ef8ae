"""Brings one follower of the change log up to date: one request at a time, the net state, until it succeeds."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Iterable
from itertools import islice
from typing import Protocol

from pfdf.delivery.backlog import decoded, due
from pfdf.delivery.channel import Batch, Channel, Receipt
from pfdf.delivery.duties import as_unreachable, woken
from pfdf.delivery.reach import Reach
from pfdf.domain.backoff import backoff
from pfdf.domain.doubts import Doubts
from pfdf.domain.notifications import UNSPECIFIED
from pfdf.domain.pace import Pace
from pfdf.domain.subscription import Progress, Subscription, is_due
from pfdf.errors import NoAnswer, Rejected, Unreachable
from pfdf.store.change import Conflict
from pfdf.store.mirror import Entry
from pfdf.store.mirror.replica import Replica

_ABOUT_THE_CONTENT = {400: UNSPECIFIED, 413: "INSUFFICIENT_RESOURCES"}
_MAX_REFUSED = 3  # applications in a row, each on its own
_MAX_OWED = 5000  # applications of a backlog that are noted one by one
Taken = dict[str, Entry | None]


class Leader(Protocol):
    """The worker that holds the delivery duty."""

    replica: Replica
    reach: Reach

    def may_send(self) -> bool: ...

    async def secure(self) -> None:
        """Returns once no failover can undo what the mirror holds."""

    def progressed(self, follower: str, *, delivered: bool = False) -> None: ...

    def overran(self, sent: Taken) -> None:
        """These were under way when the lease lapsed."""


class Follower:
    """It is `inherited` from a holder that may have been sending whatever is due."""

    def __init__(
        self,
        subscription: Subscription,
        progress: Progress,
        doubts: Doubts,
        channel: Channel,
        leader: Leader,
        *,
        inherited: bool = False,
    ) -> None:
        self.subscription, self.progress, self.doubts = subscription, progress, doubts
        self._channel, self._leader, self.inherited = channel, leader, inherited
        self._pace = Pace(channel.batch, channel.timeout, wary=inherited or bool(progress.failing_since))
        self._work, self._redefined = asyncio.Event(), asyncio.Event()
        self._sent: dict[str, int] = {}  # revisions that it has, ahead of the cursor
        self._sent_under: Subscription | None = None
        self._owed_anew: set[str] = set()  # since the request in flight was put together
        self._unanswered: set[str] = set()  # since the last success
        self._troubled: dict[str, int] = {}  # those whose last request failed, with how often they were alone in it
        self._failures = self._reports = 0
        self._retry_owed_at = 0.0
        self._trying_since: float | None = None  # without any answer
        self._behind_since: float | None = None

    def wake(self) -> None:
        self._work.set()

    def redefine(self, subscription: Subscription) -> None:
        """A new definition is tried at once."""
        if subscription.notify_uri != self.subscription.notify_uri:
            self._pace = Pace(self._channel.batch, self._channel.timeout)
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
                self._leader.progressed(self.subscription.id)

    async def run(self) -> None:
        while self._leader.may_send():
            self._redefined.clear()
            error = await self._attempt(self._catch_up())
            if not (error and error.retry_after):  # An application that keeps failing stops no resend.
                error = await self._attempt(self._resend()) or error
            if error:
                await self._failed(error)
                await woken(self._redefined, backoff(self._failures, error.retry_after))
            else:
                await woken(self._work, self._rest())

    async def _attempt(self, step: Awaitable[None]) -> Unreachable | None:
        try:
            await step
        except Conflict:
            raise
        except Exception as error:  # Whatever one follower causes, the others go on.
            return as_unreachable(error, first=not self._failures)
        return None

    def _rest(self) -> float | None:
        times = self._retry_owed_at if self.progress.owed else None, self.doubts.next_time
        return min((each - time.monotonic() for each in times if each is not None), default=None)

    async def _catch_up(self) -> None:
        subscription, progress, mirror = self.subscription, self.progress, self._leader.replica.mirror
        if self._sent_under is not subscription:
            self._sent, self._sent_under = {}, subscription
            progress.owed = {key: cause for key, cause in progress.owed.items() if subscription.covers(key)}
        target = mirror.revision
        ids = [e.id for e in due(mirror, subscription, progress.cursor) if self._sent.get(e.id) != e.revision]
        if retrying := bool(progress.owed) and time.monotonic() >= self._retry_owed_at:
            ids = list(dict.fromkeys([*ids, *progress.owed]))
        self._behind_since = self._behind_since or time.monotonic()
        if not await self._send_all(subscription, ids, target):
            return self.wake()
        if not any(progress.owed.values()):
            self._reports, self._retry_owed_at = 0, 0.0
        elif retrying or not self._reports:
            self._reports += 1
            self._retry_owed_at = time.monotonic() + backoff(self._reports)
        self._sent = {key: revision for key, revision in self._sent.items() if revision > target}
        progress.cursor, self.inherited, self._behind_since = target, False, None
        return self._leader.progressed(subscription.id)

    async def _resend(self) -> None:
        """One batch at a time, so that new changes do not wait for all of them."""
        now, most = time.monotonic(), self._pace.count
        untroubled = (key for key in self.doubts.ripe(now) if key not in self._troubled)
        if ripe := list(islice(untroubled, most)) or list(islice(self.doubts.ripe(now), most)):
            subscription = self.subscription
            self.doubts.resent([key for key in ripe if not subscription.covers(key)], time.monotonic())
            await self._send_all(subscription, list(filter(subscription.covers, ripe)), None)

    async def _send_all(self, subscription: Subscription, ids: list[str], target: int | None) -> bool:
        """False if cut short. A request refused for its content is halved, so one application holds up no other.

        `ids` are all that are due up to the revision `target`. Without one, they are being resent.
        """
        queue = deque(sorted(ids, key=lambda key: self._troubled.get(key, -1)) if self._troubled else ids)
        most, refused, resending = self._channel.batch, 0, target is None
        while queue:
            taken = self._take(queue, min(most, self._pace.count))
            self._owed_anew.clear()
            await self._leader.secure()
            if self.subscription is not subscription or not self._leader.may_send():
                return False
            try:
                self._note(taken, await self._send(subscription, taken, resending), resending)
            except Rejected as error:
                if error.status not in _ABOUT_THE_CONTENT:
                    raise
                if len(taken) > 1:
                    queue.extendleft(reversed(taken))
                    most = len(taken) // 2
                    continue
                (key,) = taken
                most, refused = self._channel.batch, refused + (key not in self.progress.owed)
                self._note(taken, Receipt({key: error.cause or _ABOUT_THE_CONTENT[error.status]}), resending)
                if refused == _MAX_REFUSED:  # The subscriber is at fault, not these applications.
                    raise
            else:
                if self._failures:
                    self._channel.recovered(subscription)
                self._failures = refused = 0
                self.progress.failing_since = self.progress.last_cause = None
                if target is not None and self.subscription is subscription:
                    self._checkpoint(queue, target)
        return True

    def _checkpoint(self, unsent: deque[str], target: int) -> None:
        """A slow follower is owed the rest of its backlog, so that the next leader need not start that over."""
        is_slow = self._behind_since and time.monotonic() > self._behind_since + self._channel.timeout
        if is_slow and self.progress.cursor < target and 4 * self._pace.count < len(unsent) <= _MAX_OWED:
            self.progress.owed = dict.fromkeys(unsent, "") | self.progress.owed
            self.progress.cursor = target
            self._leader.progressed(self.subscription.id)

    def _take(self, queue: deque[str], most: int) -> Taken:
        taken: Taken = {}
        size, find = 0, self._leader.replica.mirror.applications.get
        while queue and len(taken) < most and size < self._pace.size:
            key = queue.popleft()
            taken[key] = entry = find(key)
            most = 1 if queue and self._troubled.get(queue[0]) else most  # One that failed alone stays alone.
            size += len(entry.body) if entry else 0
        return taken

    async def _send(self, subscription: Subscription, taken: Taken, resending: bool) -> Receipt:
        leader, pace, began = self._leader, self._pace, time.monotonic()
        size = sum(len(entry.body) for entry in taken.values() if entry)
        tries = max(self._troubled.get(key, 0) for key in taken) if self._troubled else 0
        batch = Batch([decoded(*each) for each in taken.items()], self.doubts, resending, pace.stretch_after(tries))
        self._trying_since = self._trying_since or began
        try:
            receipt = await self._channel.send(subscription, self.progress, batch)
        except NoAnswer as error:
            pace.unanswered(len(taken), size, timed_out=error.timed_out)
            self._unanswered.update(taken)
            self._trouble(taken)
            self._doubt(taken)
            raise
        except asyncio.CancelledError:
            self._doubt(taken)
            raise
        except Rejected as error:
            self._answered()
            if error.status >= 500:
                self._trouble(taken)
                if self._failures and not error.retry_after:  # It may be giving up on the size.
                    pace.unanswered(len(taken), size, timed_out=False)
            if error.repeated:
                self._doubt(taken)
            raise
        finally:
            if not leader.may_send():
                leader.overran(taken)
        self._answered()
        pace.answered(len(taken), size, time.monotonic() - began)
        return receipt

    def _answered(self) -> None:
        self._leader.reach.answered()
        self._trying_since = None

    def _trouble(self, taken: Taken) -> None:
        """They go last from now on, so that they hold up no other."""
        self._troubled |= {key: self._troubled.get(key, 0) + (len(taken) == 1) for key in taken}

    def _doubt(self, ids: Iterable[str]) -> None:
        self.doubts.add(ids, time.monotonic())
        self._leader.progressed(self.subscription.id)

    def _note(self, taken: Taken, receipt: Receipt, resending: bool) -> None:
        progress = self.progress
        for key, entry in taken.items():
            self._sent[key] = entry.revision if entry else 0
            self._troubled.pop(key, None)
            if key in receipt.failures:
                progress.owed[key] = receipt.failures[key]
                progress.last_error = f"{key[:80]} failed: {receipt.failures[key]}"
            elif key not in self._owed_anew:
                progress.owed.pop(key, None)
        if not progress.owed:
            progress.last_error = None
        if resending:
            self.doubts.resent(taken, time.monotonic())
        if receipt.repeated or self.inherited:
            self._doubt(taken)
        elif receipt.pulled and not resending:
            self._doubt(key for key, entry in taken.items() if entry and entry.body)
        if self._unanswered:  # One that was paused works off its old requests now, so the wait counts from here.
            self._doubt(self._unanswered)
            self._unanswered = set()
        self._leader.progressed(self.subscription.id, delivered=len(receipt.failures) < len(taken))

    async def _failed(self, error: Unreachable) -> None:
        progress = self.progress
        self._failures += 1
        progress.failing_since = progress.failing_since or time.time()
        progress.last_error, progress.last_cause = str(error), None
        if isinstance(error, Rejected):
            progress.last_cause, progress.trusted_after = (error.cause, max(progress.trusted_after, progress.cursor))
        elif self._trying_since:
            self._leader.reach.unanswered(self._trying_since)
        self._leader.progressed(self.subscription.id)
        await self._channel.failed(self.subscription, error, self._failures, time.time() - progress.failing_since)
