"""The state machine that decides what to send to one subscriber, and when.

Its state is a cursor into the change log, and a map of pending applications. Events and the time go in through the
methods, and `next_step` says what to do.

Invariants:

1. Nothing is forgotten. For each application that the subscription covers, the subscriber has taken the last change,
   or that change is ahead of the cursor, or the application is pending as missing.
2. Work goes in rounds. A round is the pending applications that were due when it began, and then one pass.
3. No application is in two requests at once. A second request leaves only when the last one is overdue.
4. A request for several applications that fails is split. One that fails alone waits on its own.
5. No answer is not "no". After a request that may still land, its applications stay pending until the subscriber has
   taken them, and has then taken them again after each of the resend waits.
6. A delta builds only on what the subscriber is known to hold. A pending application is always sent whole.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

from pfdf.domain.backoff import Jitter, backoff
from pfdf.domain.delivery.batch_sizer import BatchSizer, doubled_timeout_factor
from pfdf.domain.delivery.change_log import Batch, ChangeLog, LogEntry, take_batch
from pfdf.domain.delivery.health import SubscriberHealth
from pfdf.domain.delivery.overload import OVERLOADED, OverloadControl
from pfdf.domain.delivery.pending import Pending, PendingMap, Queue
from pfdf.domain.delivery.steps import GiveUp, Outcome, Result, Send, Step, Wait
from pfdf.domain.progress import LAST_PLACE, MissingApplication, Progress
from pfdf.domain.subscription import Subscription

_PARTS = 16  # A request that fails is split into at most so many.
_AT_ONCE = 0.0  # The time at which those parts are due. They wait for no round.
_CHECKED_APPLICATIONS = 4  # A failing subscriber is tried with so many, in case it has come to refuse a few.
_SHOWN_ID_LENGTH = 80


@dataclass(frozen=True, slots=True)
class DeliveryLimits:
    """The settings that hold for one kind of subscriber. Times are in seconds."""

    max_count: int
    """The most applications in one request."""
    timeout: float
    resend_waits: Sequence[float]
    """The wait before each resend of an application that the subscriber has taken. See invariant 5."""
    give_up_after: float
    """A subscriber that has been failing for longer than this loses its subscription."""


class SubscriberState:
    """Decides what to send to one subscriber.

    `saved` and `pending_ids` are what the last leader stored. Pass `after_takeover` if that leader stopped without
    saving. Its last requests may still land, so all that is due now is also resent later.
    """

    def __init__(
        self,
        subscription: Subscription,
        log: ChangeLog,
        limits: DeliveryLimits,
        jitter: Jitter,
        now: float,
        *,
        saved: Progress,
        pending_ids: Iterable[str] = (),
        after_takeover: bool = False,
    ) -> None:
        self.subscription = subscription
        self._log = log
        self._limits = limits
        self._jitter = jitter

        self.cursor = saved.cursor
        self.pending = PendingMap()
        self.under_way: list[Send] = []
        self.health = SubscriberHealth(now, saved.failing_since)
        self.is_overloaded = saved.last_error == OVERLOADED
        """True while we hold back because the subscriber is overloaded. A new leader learns that anew."""
        self.last_error = None if self.is_overloaded else saved.last_error
        self._last_cause = saved.last_cause
        self._last_taken_at = saved.last_taken_at
        self._last_taken: Sequence[LogEntry] = ()
        self._overload = OverloadControl()
        self._sizer = BatchSizer(limits.max_count, limits.timeout, cautious=after_takeover or self.health.is_suspect)
        self._takeover_revision = log.head if after_takeover else 0
        # What an earlier leader sent may be from a past that the store has lost, and no delta fits that.
        self._trusted_after = log.head if saved.cursor.revision or saved.cursor.marks else 0
        self._due_by = now
        """When this round began, until its pass begins, and then _AT_ONCE. What is due later waits for the next one."""
        self._latest_of_pass: Send | None = None  # An earlier request that ends late does not move the bookmark.
        self._give_up: GiveUp | None = None  # The next step, if the last request has shown that it is time.
        self._restore_pending(saved, pending_ids, now)

    # What to do

    def next_step(self, now: float, max_bytes: int) -> Step:
        """What to do now. Ask again until it says to wait. `max_bytes` is what one request may hold."""
        if give_up := self._give_up:
            self._give_up = None
            return give_up
        ready_at = max(self.health.ready_at(len(self.under_way), is_retry=False), self._overload.paused_until)
        if now < ready_at:
            return Wait(ready_at)
        self.is_overloaded = False
        if self.under_way and now < (overdue_at := self._overdue_at()):
            return Wait(overdue_at)

        busy_ids = {entry.application_id for request in self.under_way for entry in request.entries}
        request = self._choose_request(now, max_bytes, busy_ids)
        if request is None:
            return Wait(self._next_due_at(busy_ids))
        if self.health.wants_check() and not any(other.is_check for other in self.under_way):
            request = self._check(now, busy_ids) or request
        self.under_way.append(request)
        return request

    def progress(self, listed_count: int | None = None) -> Progress:
        """The state to save, with so many of the missing applications. With all that is pending, a leader can go on."""
        return Progress(
            cursor=self.cursor,
            missing=dict(islice(self.pending.missing.items(), listed_count)),
            missing_count=len(self.pending.missing),
            oldest_missing_change=self.pending.oldest_missing_change,
            trusted_after=self._trusted_after,
            failing_since=self.health.failing_since,
            last_taken_at=self._last_taken_at,
            last_error=OVERLOADED if self.is_overloaded else self.last_error,
            last_cause=self._last_cause,
        )

    @property
    def has_work(self) -> bool:
        """If not, `next_step` has nothing to do until a request ends, or the log or the subscription changes."""
        if self.pending.by_id or self.is_overloaded or self._give_up:
            return True
        if self.under_way:
            last = self.under_way[-1]
            return (last.cursor.bookmark, last.last_place, last.head) != (0, LAST_PLACE, self._log.head)
        return not self._has_passed_all

    @property
    def _has_passed_all(self) -> bool:
        return self.cursor.revision >= self._log.head

    @property
    def after_takeover(self) -> bool:
        """Whether some of the backlog that was found at a takeover has yet to be sent."""
        return self.cursor.revision < self._takeover_revision

    # Events

    def request_ended(self, request: Send, outcome: Outcome, now: float) -> None:
        """Take in the outcome of a `Send`."""
        self.under_way.remove(request)
        if outcome.result is Result.ACCEPTED and len(outcome.failures) < len(request.entries):
            self._record_success(request, outcome, now)
        elif _is_same_but_for_binding(request.subscription, self.subscription):
            self._record_failure(request, outcome, now)
        else:
            outcome = replace(outcome, error=None)  # A failure before a PUT says nothing about the time after it.
        self._settle(request, outcome, now)
        self._give_up = self.health.reason_to_give_up(request, self._limits.give_up_after)
        if self._give_up and self.health.is_reachable and self._unchecked_ids():
            self._give_up = None  # It may yet take something that it took before.

        if outcome.failures:  # The one that has been missing longest is named, so that retries cause no saves.
            failed = ((each, missing.cause) for each, missing in self.pending.missing.items() if missing.cause)
            application_id, cause = next(chain(failed, outcome.failures.items()))
            self.last_error = f"{application_id[:_SHOWN_ID_LENGTH]} failed: {cause}"
        if outcome.result is Result.ACCEPTED and not self.pending.missing:
            self.last_error = None
        if request.subscription.notify_uri == self.subscription.notify_uri:
            self._overload.request_ended(outcome.overloads, request.started_at, now)
            is_paused_after_success = outcome.result is Result.ACCEPTED and now < self._overload.paused_until
            self.is_overloaded = outcome.is_shed or is_paused_after_success

    def request_abandoned(self, request: Send, now: float) -> None:
        """Take in that we stopped waiting for a `Send`. That is no fault of the subscriber's."""
        self.under_way.remove(request)
        self._settle(request, Outcome(Result.NO_ANSWER), now)

    def subscription_changed(self, subscription: Subscription, now: float) -> None:
        """Take in a PUT, after which whatever was failing is tried at once. Or take in a binding from an answer."""
        old = self.subscription
        self.subscription = subscription
        if _is_same_but_for_binding(subscription, old):
            return
        if subscription.notify_uri != old.notify_uri:
            self._overload = OverloadControl()
            self._sizer = BatchSizer(self._limits.max_count, self._limits.timeout)
        self.health = SubscriberHealth(now)
        self._give_up = None
        for application_id, pending in list(self.pending.by_id.items()):
            if not subscription.covers(application_id):
                self.pending.remove(application_id)
            elif missing := self.pending.missing.get(application_id):
                self.pending.put(application_id, pending._replace(due_at=now), missing)

    def removals_expire(self, removals: Iterable[LogEntry], now: float) -> bool:
        """Take in that the log will forget these removals. Return whether any was still due, and so is pending now."""
        due_removals = [removal for removal in removals if removal.is_due(self.subscription, self.cursor)]
        for removal in due_removals:
            self._keep_as_missing(removal, now)
        return bool(due_removals)

    # Choosing a request

    def _overdue_at(self) -> float:
        """When the next request may leave, although the last one has not ended."""
        last = self.under_way[-1]
        if last.last_place and len(last.entries) > _PARTS:
            return math.inf  # To overtake it, we would have to save all its applications as missing.
        # A subscriber that has left several first tries unanswered is more likely slow than hanging on each.
        first_tries = sum(not request.has_only_failed_applications for request in self.under_way[:-1])
        longest_seconds = self._limits.timeout * self._sizer.timeout_factor
        return last.started_at + min(self._sizer.usual_seconds(last) * 2**first_tries, longest_seconds)

    def _choose_request(self, now: float, max_bytes: int, busy_ids: set[str]) -> Send | None:
        """The next request of this round, or else the first of a new round."""
        max_count = 1 if self.health.is_suspect else self._sizer.max_count
        room = max_count, min(max_bytes, self._sizer.max_bytes)
        request = self._from_pending(now, room, busy_ids) or self._from_pass(now, room, busy_ids)
        is_round_new = False
        while request is None and not (is_round_new and self._has_passed_all):
            self._due_by = now
            is_round_new = True
            request = self._from_pending(now, room, busy_ids) or self._from_pass(now, room, busy_ids)
        return request

    def _from_pending(self, now: float, room: tuple[int, int], busy_ids: set[str]) -> Send | None:
        """The next request for pending applications, from the first queue that has one. `room` is count and bytes."""
        if not self.pending.by_id:
            self._due_by = _AT_ONCE
            return None

        def due(queue: Queue) -> Iterator[LogEntry]:
            return map(self._log.entry, self.pending.waiting(queue, self._due_by, busy_ids))

        batch = take_batch(due(Queue.FIRST_TRY), *room, self.pending.by_id)
        if not batch.entries and now >= self.health.ready_at(len(self.under_way), is_retry=True):
            batch = take_batch(due(Queue.RETRY), *room, self.pending.by_id)
        if not batch.entries:
            unchanged = (entry for entry in due(Queue.RESEND) if not entry.is_due(self.subscription, self.cursor))
            batch = take_batch(unchanged, *room, self.pending.by_id)
            self._due_by = _AT_ONCE  # Resends may be very many, so a round has one request of them.
        return self._request(batch, now) if batch.entries else None

    def _from_pass(self, now: float, room: tuple[int, int], busy_ids: set[str]) -> Send | None:
        """The next request of the pass. If there is none, the pass ends."""
        if self._has_passed_all:
            return None
        if busy_ids or self.pending.by_id:
            due = self._without_missing(self._log.rest_of_pass(self.subscription, self.cursor), busy_ids, now)
            batch = take_batch(due, *room, self.pending.by_id)
        else:
            batch = self._log.next_batch(self.subscription, self.cursor, *room)
        if not batch.entries:
            self.cursor = self.cursor.moved(self.cursor.bookmark, LAST_PLACE, self._log.head).going_on_after(LAST_PLACE)
            self._latest_of_pass = None
            return None
        request = self._latest_of_pass = self._request(batch, now)
        request.last_place = batch.last_place
        return request

    def _without_missing(self, due: Iterator[LogEntry], busy_ids: set[str], now: float) -> Iterator[LogEntry]:
        """A pass leaves out what waits on its own or is under way. The pending map answers for those."""
        for entry in due:
            if entry.application_id in busy_ids:
                self._keep_as_missing(entry, now)
            if entry.application_id not in self.pending.missing:
                yield entry

    def _check(self, now: float, busy_ids: set[str]) -> Send | None:
        candidates = [each for each in self._unchecked_ids() if each not in busy_ids]
        if not candidates:
            return None
        entry = self._log.entry(candidates[0])
        if entry.application_id not in self.pending.by_id:
            self.pending.put(entry.application_id, Pending(), None)  # A new leader must know that it may land late.
        request = self._request(Batch([entry], entry.size, entry.place), now)
        request.is_check = True
        return request

    def _unchecked_ids(self) -> list[str]:
        """Of a few live applications that the subscriber has taken, those that have not failed since."""
        latest = (self._log.entry(entry.application_id) for entry in self._last_taken[:_CHECKED_APPLICATIONS])
        passed = self._log.passed(self.subscription, self.cursor)
        older = (entry for entry in passed if entry.application_id not in self.pending.missing)
        entries = chain(latest, islice(older, _CHECKED_APPLICATIONS))
        ids = [
            entry.application_id for entry in entries if entry.size and self.subscription.covers(entry.application_id)
        ]
        few_ids = islice(dict.fromkeys(ids), _CHECKED_APPLICATIONS)
        return [each for each in few_ids if not self.pending.by_id.get(each, Pending()).failures]

    def _request(self, batch: Batch, now: float) -> Send:
        pending = {}
        timeout_factor = self._sizer.timeout_factor
        for entry in batch.entries if self.pending.by_id else ():
            if its_pending := self.pending.by_id.get(entry.application_id):
                pending[entry.application_id] = its_pending
                timeout_factor = max(timeout_factor, its_pending.timeout_factor)
        return Send(
            subscription=self.subscription,
            entries=batch.entries,
            size=batch.size,
            pending=pending,
            head=self._log.head,
            cursor=self.cursor,
            trusted_after=self._trusted_after,
            timeout_factor=timeout_factor,
            started_at=now,
        )

    def _next_due_at(self, busy_ids: set[str]) -> float:
        times = [math.inf]
        for queue in Queue:
            if (first_id := next(self.pending.waiting(queue, math.inf, busy_ids), None)) is not None:
                ready_at = self.health.ready_at(len(self.under_way), is_retry=queue is Queue.RETRY)
                times.append(max(self.pending.by_id[first_id].due_at, ready_at))
        return min(times)

    # What an outcome says about the subscriber

    def _record_success(self, request: Send, outcome: Outcome, now: float) -> None:
        self.health = SubscriberHealth(now)
        self._sizer.record_answer(request, now - request.started_at)
        self._last_taken_at = now
        self._last_taken = request.entries
        self._last_cause = None
        if outcome.was_push:
            self._trusted_after = self._log.head  # We cannot tell which version it will fetch.

    def _record_failure(self, request: Send, outcome: Outcome, now: float) -> None:
        self.last_error = outcome.error
        self._last_cause = outcome.cause
        self.health.record_failure(request, outcome, now, self._jitter)
        if outcome.result is Result.NO_ANSWER or outcome.timed_out:
            if len(request.entries) > 1 or (self.health.is_suspect and not request.has_only_failed_applications):
                self._sizer.record_no_answer(request, timed_out=outcome.timed_out)
        elif outcome.result in (Result.UNAVAILABLE, Result.UNREACHABLE) and self.health.is_suspect:
            self._trusted_after = self._log.head  # It may be restarting.

    # What an outcome says about the applications

    def _settle(self, request: Send, outcome: Outcome, now: float) -> None:
        """Keep as pending those applications of a request that need it, and move the cursor past them all."""
        is_first_overload = outcome.is_shed and not self.health.is_suspect
        if (outcome.result is Result.UNREACHABLE or is_first_overload) and not outcome.may_land_late:
            return  # They keep their places, so a subscriber that is down holds no copy of its backlog.

        is_in_doubt = outcome.may_land_late or outcome.was_push or self.after_takeover
        if outcome.result is not Result.ACCEPTED or outcome.failures or is_in_doubt or self.pending.by_id:
            spread = self._jitter(0, 1)  # It is one for all, so that those that fail together are retried together.
            for entry in request.entries:
                if not self.subscription.covers(entry.application_id):
                    continue
                if outcome.result is Result.ACCEPTED and entry.application_id not in outcome.failures:
                    self._settle_taken(entry, request, outcome, now)
                else:
                    self._settle_failed(entry, request, outcome, now, spread)
        if request.last_place:
            self.cursor = self.cursor.moved(request.cursor.bookmark, request.last_place, request.head)
        if request.last_place and request is self._latest_of_pass:
            self.cursor = self.cursor.going_on_after(request.last_place)
            self._due_by = now if request.last_place == LAST_PLACE else _AT_ONCE

    def _settle_taken(self, entry: LogEntry, request: Send, outcome: Outcome, now: float) -> None:
        application_id = entry.application_id
        waits = self._limits.resend_waits
        pending = self._pending_in_doubt(entry)
        present = self._log.entry(application_id)
        is_outdated = present.revision > entry.revision or present.size != entry.size
        is_outdated = is_outdated or self.subscription.is_replaying(request.head)
        stays_missing = is_outdated and application_id in self.pending.missing
        if not (request.last_place or stays_missing) and entry.is_due(self.subscription, self.cursor):
            self.cursor = self.cursor.moved(entry.place - 1, entry.place, request.head)  # It has overtaken the pass.

        is_resend = pending.queue is Queue.RESEND and pending.due_at <= request.started_at and not request.last_place
        is_old_news = is_resend and entry.revision <= pending.resends_up_to
        if outcome.may_land_late or (outcome.was_push and entry.size and not is_old_news):
            resends_left = len(waits)  # After a push, it may fetch a recent change from a node that is out of date.
        elif pending.queue is Queue.RESEND and not is_resend:
            return  # An ordinary change was sent between two resends.
        else:
            resends_left = pending.resends_left - is_resend

        pending = pending._replace(failures=0, resends_left=resends_left)
        if stays_missing:
            missing = MissingApplication("", request.head, self._first_change(present, after=request.head))
            self.pending.put(application_id, pending._replace(queue=Queue.FIRST_TRY, due_at=now), missing)
        elif resends_left:
            # The wait starts only now, because a subscriber that was paused works off its old requests as it wakes.
            due_at = now + waits[-resends_left]
            pending = pending._replace(queue=Queue.RESEND, due_at=due_at, resends_up_to=request.head)
            self.pending.put(application_id, pending, None)
        else:
            self.pending.remove(application_id)

    def _settle_failed(self, entry: LogEntry, request: Send, outcome: Outcome, now: float, spread: float) -> None:
        application_id = entry.application_id
        cause = outcome.failures.get(application_id)
        if cause or entry.is_due(self.subscription, self.cursor):
            self._keep_as_missing(entry, now)  # One that it reports as failed may be half applied, even in a resend.
        missing = self.pending.missing.get(application_id)
        pending = self._pending_in_doubt(entry)._replace(queue=Queue.FIRST_TRY, due_at=_AT_ONCE)
        if outcome.may_land_late:
            pending = pending._replace(resends_left=len(self._limits.resend_waits))

        if outcome.error and len(request.entries) > 1:
            pending = pending._replace(max_count=math.ceil(len(request.entries) / _PARTS))
        elif outcome.error or cause:
            failures = pending.failures + 1
            wait = backoff(failures, outcome.retry_after, lambda low, high: low + spread * (high - low))
            pending = pending._replace(queue=Queue.RETRY, due_at=now + wait, failures=failures)
            if outcome.error:
                pending = pending._replace(max_count=1)
            if outcome.timed_out:
                pending = pending._replace(timeout_factor=doubled_timeout_factor(request.timeout_factor))
            if missing and not (outcome.result is Result.UNAVAILABLE and self.health.is_suspect):
                missing = missing._replace(cause=cause or outcome.cause or outcome.error or "")
        self.pending.put(application_id, pending, missing)

    def _pending_in_doubt(self, entry: LogEntry) -> Pending:
        """An application's pending value, with all resends if a request of the last leader may land late."""
        pending = self.pending.by_id.get(entry.application_id, Pending())
        if self.cursor.revision_at(entry.place) < self._takeover_revision:
            return pending._replace(resends_left=len(self._limits.resend_waits))
        return pending

    def _keep_as_missing(self, entry: LogEntry, now: float) -> None:
        """Note that the subscriber lacks an application, so that the cursor may pass it."""
        application_id = entry.application_id
        if application_id in self.pending.missing:
            return
        taken_up_to = max(self.cursor.revision_at(entry.place), self.subscription.start(application_id) or 0)
        missing = MissingApplication("", taken_up_to, self._first_change(entry, after=taken_up_to))
        pending = self._pending_in_doubt(entry)._replace(queue=Queue.FIRST_TRY, due_at=now)
        self.pending.put(application_id, pending, missing)

    def _first_change(self, entry: LogEntry, after: int) -> int:
        return min((revision for revision in entry.revisions if revision > after), default=self._log.head)

    def _restore_pending(self, saved: Progress, pending_ids: Iterable[str], now: float) -> None:
        """Times and counts are not saved. So retries and resends start from the beginning, and all get resends."""
        waits = self._limits.resend_waits
        resend = Pending(Queue.RESEND, now + waits[0], resends_left=len(waits), resends_up_to=self._log.head)
        for application_id in filter(self.subscription.covers, sorted(pending_ids)):
            self.pending.put(application_id, resend, None)
        for application_id in filter(self.subscription.covers, sorted(saved.missing)):
            missing = saved.missing[application_id]
            oldest_change = missing.oldest_change or self._first_change(self._log.entry(application_id), after=0)
            pending = Pending(resends_left=len(waits), failures=1 if missing.cause else 0)
            if missing.cause:
                pending = pending._replace(queue=Queue.RETRY)
            self.pending.put(application_id, pending, missing._replace(oldest_change=oldest_change))


def _is_same_but_for_binding(one: Subscription, other: Subscription) -> bool:
    """Whether no PUT lies between two versions of a subscription. A PUT changes at least the revision."""
    return replace(one, routing_binding=other.routing_binding) == other
