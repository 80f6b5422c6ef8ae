"""The state machine that decides what to send to one subscriber, and when.

Its state is a cursor into the change log and one map of pending applications. Events and the time go in through the
methods, which move the state on; `next_step` says what to do. It does no I/O and reads no clock.

A subscriber is an SMF or the UDR, which pfdf keeps up to date alike. The change log lists the applications by their
last change, and the cursor marks how far through it the subscriber has been. An application is pending if the cursor
has passed it, but it must be sent again. A delta holds only the PFDs that changed. The leader is the one worker of all
nodes that runs the deliveries.

Invariants:

1. Nothing is forgotten. For each application that the subscription covers, the subscriber has taken the last change,
   or that change is ahead of the cursor, or the application is pending.
2. One request is under way at a time, and it carries the applications as they were when it was made.
3. No answer is not "no". After a request that may still land, its applications stay pending until the subscriber has
   taken them, and has then taken them again after each of the resend waits.
4. A delta builds only on what the subscriber is known to hold. A pending application is always sent whole.
5. One application's failure holds up no other. The cursor moves past it, and once it has failed alone it is sent
   alone. The log and the pending map take turns.
6. Sending ends. Once nothing changes and the subscriber takes what it is sent, the pending map empties.
7. `progress()` claims a change as missing only if the subscriber has not been seen to take it.
8. An overloaded subscriber is sent nothing during the pauses that it asks for, and is not given up for its overload.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from pfdf.domain.backoff import Jitter
from pfdf.domain.delivery.batch import take_batch
from pfdf.domain.delivery.batch_sizer import BatchSizer
from pfdf.domain.delivery.change_log import ChangeLog, LogEntry, is_due
from pfdf.domain.delivery.health import DISOWNED_SECONDS, SubscriberHealth
from pfdf.domain.delivery.overload import OVERLOADED, OverloadControl
from pfdf.domain.delivery.pending import Pending, PendingMap, PendingReason
from pfdf.domain.delivery.steps import GiveUp, Outcome, Result, Send, Step, Wait
from pfdf.domain.delivery.transitions import EndedRequest, as_missing
from pfdf.domain.progress import Cursor, LogPosition, MissingApplication, Progress
from pfdf.domain.subscription import Subscription

# A failing subscriber may be failing only for its applications' sake, so it is tried with different ones. Such a try
# is a probe. Each application that fails becomes pending. So once this many are pending, only one probe in a round of
# this many tries another application, and the rest repeat the last one.
_PROBES_IN_A_ROUND = 12
# In each round, this probe carries an application that the subscriber has taken before, if nothing new is due.
_CONTROL_PROBE = 3
_SHOWN_ID_LENGTH = 80


@dataclass(frozen=True, slots=True)
class DeliveryLimits:
    """The settings that hold for one kind of subscriber. Times are in seconds."""

    max_count: int
    """The most applications in one request."""
    timeout: float
    resend_waits: Sequence[float]
    """The wait before each resend of an application that the subscriber has taken. See invariant 3."""
    give_up_after: float
    """A subscriber that has been failing for longer than this loses its subscription."""


class SubscriberState:
    """Decides what to send to one subscriber, one request at a time.

    `saved` and `resend_ids` are what the last leader stored. Pass `after_takeover` if that leader stopped without
    saving. Its last requests may still arrive, so all that is due or pending now is also sent again later.
    """

    def __init__(
        self,
        subscription: Subscription,
        log: ChangeLog,
        limits: DeliveryLimits,
        jitter: Jitter,
        now: float,
        *,
        saved: Progress | None = None,
        resend_ids: Iterable[str] = (),
        after_takeover: bool = False,
    ) -> None:
        saved = saved or Progress()
        self.subscription = subscription
        self._log = log
        self._limits = limits
        self._jitter = jitter

        self.cursor = saved.cursor if saved.replay == subscription.replay else Cursor(saved.cursor.revision)
        self.pending = PendingMap()
        self.health = SubscriberHealth(saved, jitter)
        self._overload = OverloadControl()
        self.is_overloaded = saved.last_error == OVERLOADED
        """True while we hold back because the subscriber is overloaded. A new leader learns that anew."""
        self.last_error = None if self.is_overloaded else saved.last_error
        self._last_cause = saved.last_cause
        self.after_takeover = after_takeover
        """True until the backlog that was found at the takeover has been sent."""
        # What an earlier leader sent may be from a past that the store has lost, and no delta fits that.
        self._trusted_after = max(saved.cursor.revision, log.head) if saved.cursor.revision else 0

        self._sizer = BatchSizer(limits.max_count, limits.timeout, cautious=after_takeover or self.health.is_down)
        self._max_retry_count = limits.max_count  # A refusal halves it, to find the application that is at fault.
        self._last_request: Send | None = None
        self._expired_while_sending: list[LogEntry] | None = None  # None while no request is under way.
        self._give_up: GiveUp | None = None  # The next step, if the last request has shown that it is time.
        self._restore_pending(saved, set(resend_ids), now)

    # What to do

    def next_step(self, now: float, max_bytes: int) -> Step:
        """What to do now. `max_bytes` is this subscriber's share of the bytes in flight.

        After a `Send`, call `request_ended` before asking again.
        """
        if give_up := self._give_up:
            self._give_up = None
            return give_up
        if now < self._paused_until:
            return Wait(self._paused_until)
        self.is_overloaded = False

        if request := self._choose_request(now, max_bytes):
            self._last_request = request
            self._expired_while_sending = []
            return request

        due_at = self.pending.next_due_at()
        return Wait(None if due_at is None else max(due_at, self.health.paused_until))

    def progress(self) -> Progress:
        """The state to save. With the pending map's resends, it is enough for another leader to go on."""
        missing = {
            application_id: MissingApplication(pending.cause, pending.missing_since)
            for application_id, pending in self.pending.missing.items()
        }
        return Progress(
            cursor=self.cursor,
            missing=missing,
            replay=self.subscription.replay,
            trusted_after=self._trusted_after,
            failing_since=self.health.failing_since,
            last_error=OVERLOADED if self.is_overloaded else self.last_error,
            last_cause=self._last_cause,
        )

    @property
    def is_up_to_date(self) -> bool:
        """Whether the cursor is at the end of the log and nothing is pending. `next_step` then has no work to do."""
        return self.cursor.revision >= self._log.head and not self.pending.by_id

    @property
    def _paused_until(self) -> float:
        """Until when nothing at all is sent."""
        return max(self.health.all_paused_until, self._overload.paused_until)

    # Events

    def request_ended(self, outcome: Outcome, now: float) -> None:
        """Take in the outcome of the last `Send`."""
        request = self._end_request(outcome, now)
        if outcome.result is Result.ACCEPTED:
            self._record_success(request, outcome, now)
        elif _is_same_but_for_binding(request.subscription, self.subscription):
            self._record_failure(request, outcome, now)  # A failure before a PUT says nothing about the time after it.
        if request.subscription.notify_uri == self.subscription.notify_uri:
            self._overload.request_ended(outcome.overloads, request.started_at, now)
            is_paused_after_success = outcome.result is Result.ACCEPTED and now < self._overload.paused_until
            self.is_overloaded = outcome.is_shed or is_paused_after_success

    def request_abandoned(self, now: float) -> None:
        """Take in that we stopped waiting for the last `Send`. That is no fault of the subscriber's."""
        self._end_request(Outcome(Result.NO_ANSWER), now)

    def subscription_changed(self, subscription: Subscription, now: float) -> None:
        """Take in a PUT of the subscription. Whatever was failing is tried again at once.

        A new binding that came in an answer is no PUT, and changes nothing else.
        """
        if _is_same_but_for_binding(subscription, self.subscription):
            self.subscription = subscription
            return
        if subscription.notify_uri != self.subscription.notify_uri:
            self._overload = OverloadControl()
            self._sizer = BatchSizer(self._limits.max_count, self._limits.timeout)
        if subscription.replay != self.subscription.replay:
            self.cursor = Cursor(self.cursor.revision)
        self.subscription = subscription
        self.health.reset()
        self._give_up = None
        self._drop_uncovered()
        for application_id, pending in list(self.pending.missing.items()):
            self.pending.put(application_id, pending._replace(due_at=now))

    def removals_expire(self, removals: Iterable[LogEntry], now: float) -> bool:
        """Take in that the log will forget these removals. Return whether any was still due, and so is pending now."""
        due_removals = [removal for removal in removals if is_due(removal, self.subscription, self.cursor)]
        for removal in due_removals:
            application_id = removal.application_id
            pending = as_missing(application_id, self.pending.by_id.get(application_id), self.cursor)
            resends_left = len(self._limits.resend_waits) if self.after_takeover else pending.resends_left
            self.pending.put(application_id, Pending(now, PendingReason.REMOVED, resends_left, pending.missing_since))
        if self._expired_while_sending is not None:
            self._expired_while_sending += due_removals
        return bool(due_removals)

    # Choosing a request

    def _choose_request(self, now: float, max_bytes: int) -> Send | None:
        """The next request, from the log or from the pending map. When both have one, they take turns."""
        from_log = self._request(self._log.backlog(self.subscription, self.cursor), now, max_bytes, is_retry=False)
        if from_log is None:
            self._complete_backlog(self._log.head)
        if not self.pending.by_id and self.health.failing_since is None:
            return from_log  # This is the usual case: there is nothing to retry, and no need for a probe.

        is_turn_of_log = self._last_request is None or self._last_request.is_retry
        if now < self.health.paused_until:
            return from_log
        if probe_id := self._probe(has_backlog=from_log is not None):
            due_ids: Iterable[str] = [probe_id]
        elif from_log and is_turn_of_log:
            return from_log
        else:
            due_ids = self.pending.due(now)

        due_entries: Iterator[LogEntry] = map(self._log.entry, due_ids)
        if from_log:
            due_entries = filter(self._is_behind_cursor, due_entries)
        return self._request(due_entries, now, max_bytes, is_retry=True) or from_log

    def _probe(self, *, has_backlog: bool) -> str | None:
        """The application to try a failing subscriber with, if it is not simply the next that is due."""
        if self.health.failing_since is None or self._last_request is None:
            return None
        place_in_round = self.health.failures % _PROBES_IN_A_ROUND
        if place_in_round == _CONTROL_PROBE and not has_backlog:
            # If the subscriber takes this one, it works, and the failures so far were the applications' own.
            delivered_ids = (entry.application_id for entry in self._log.delivered(self.subscription, self.cursor))
            return next((each for each in delivered_ids if each not in self.pending.by_id), None)

        has_tried_many = min(self.health.failures, len(self.pending.missing)) >= _PROBES_IN_A_ROUND
        last_id = self._last_request.entries[0].application_id
        if self.health.is_down and has_tried_many and place_in_round != 0 and last_id in self.pending.missing:
            return last_id
        return None

    def _is_behind_cursor(self, entry: LogEntry) -> bool:
        """Whether the cursor is known to have passed a pending application's last change.

        A retry never overtakes the cursor, because reports take all that is ahead of the cursor as not delivered.
        """
        return not entry.is_forgotten and not is_due(entry, self.subscription, self.cursor)

    def _request(self, candidates: Iterator[LogEntry], now: float, max_bytes: int, *, is_retry: bool) -> Send | None:
        """A request with as many of the first candidates as fit; None if there are none."""
        max_count = 1 if self.health.is_down else self._sizer.max_count
        if is_retry:
            max_count = min(max_count, self._max_retry_count)
        batch = take_batch(candidates, self.pending.by_id, max_count, min(max_bytes, self._sizer.max_bytes))
        if not batch.entries:
            return None
        timeout_factors = [pending.timeout_factor for pending in batch.pending.values()]
        return Send(
            subscription=self.subscription,
            entries=batch.entries,
            size=batch.size,
            pending=batch.pending,
            is_retry=is_retry,
            completes_revision=self._log.head if batch.is_last and not is_retry else None,
            cursor_revision=self.cursor.revision,
            trusted_after=self._trusted_after,
            timeout_factor=max([self._sizer.timeout_factor, *timeout_factors]),
            started_at=now,
        )

    # Taking in an outcome

    def _end_request(self, outcome: Outcome, now: float) -> Send:
        """Move the cursor past the applications of the request under way, and keep as pending those that need it."""
        request = self._last_request
        assert request is not None and self._expired_while_sending is not None, "no request is under way"
        expired = self._expired_while_sending
        self._expired_while_sending = None

        # A subscriber that is unavailable has seen none of the applications, so they just stay where they are.
        if outcome.result is not Result.UNAVAILABLE or outcome.may_land_late:
            if request.pending or expired or self.after_takeover or not outcome.is_plain_success:
                self._update_pending(request, outcome, now)
            self._advance_cursor(request, outcome)
        self.removals_expire(expired, now)  # The request held older versions, so it did not deliver these.
        return request

    def _update_pending(self, request: Send, outcome: Outcome, now: float) -> None:
        ended = EndedRequest(
            request,
            outcome,
            cursor=self.cursor,
            resend_waits=self._limits.resend_waits,
            after_takeover=self.after_takeover,
            spread=self._jitter(0, 1),
            now=now,
        )
        for entry in request.entries:
            application_id = entry.application_id
            if not self.subscription.covers(application_id):
                continue
            if pending := ended.pending_after(entry):
                self.pending.put(application_id, pending)
            else:
                self.pending.remove(application_id)

    def _advance_cursor(self, request: Send, outcome: Outcome) -> None:
        if request.subscription.replay != self.subscription.replay:
            return  # A new `immRep` has started the backlog again.
        if request.completes_revision is not None:
            self._complete_backlog(request.completes_revision)
            return
        if not request.is_retry:
            last = request.entries[-1]
            self.cursor = self.cursor._replace(bookmark=LogPosition(last.revision, last.application_id))
        if outcome.result is Result.ACCEPTED and self.cursor.bookmark:
            newest = max(request.entries) if request.is_retry else request.entries[-1]  # The log is in order.
            accepted_revision = max(self.cursor.accepted_revision, newest.revision)
            self.cursor = self.cursor._replace(accepted_revision=accepted_revision)

    def _complete_backlog(self, head: int) -> None:
        self.cursor = Cursor(head)
        self.after_takeover = False

    def _record_success(self, request: Send, outcome: Outcome, now: float) -> None:
        self.health.reset()
        self._sizer.record_answer(len(request.entries), request.size, now - request.started_at)
        if request.is_retry:
            self._max_retry_count = min(self._limits.max_count, 2 * self._max_retry_count)
        if outcome.was_push:
            self._trusted_after = self._log.head  # We cannot tell which version it will fetch.
        self._last_cause = None
        for application_id, cause in outcome.failures.items():
            self.last_error = f"{application_id[:_SHOWN_ID_LENGTH]} failed: {cause}"
        if not self.pending.missing:
            self.last_error = None

    def _record_failure(self, request: Send, outcome: Outcome, now: float) -> None:
        count = len(request.entries)
        if outcome.result is Result.NO_ANSWER or outcome.timed_out:
            self._sizer.record_no_answer(count, request.size, timed_out=outcome.timed_out)
        elif outcome.result is Result.REFUSED and count > 1:
            self._max_retry_count = min(self._max_retry_count, count // 2)
        elif outcome.result is Result.UNAVAILABLE:
            self._trusted_after = max(self._trusted_after, self.cursor.revision)  # It may be restarting.
        self.last_error = outcome.error
        self._last_cause = outcome.cause

        if self.health.record_failure(request, outcome, now):
            self._give_up = self._reason_to_give_up(request, now)

    def _reason_to_give_up(self, request: Send, now: float) -> GiveUp | None:
        """The step that ends the subscription, if that is due after this request has failed."""
        disowned_since = self.health.disowned_since
        # The start of the request counts, since a slow answer may say what was true seconds ago.
        if disowned_since is not None and request.started_at >= disowned_since + DISOWNED_SECONDS:
            return GiveUp(now - disowned_since, is_disowned=True)
        failing_since = self.health.failing_since
        if failing_since is not None and now - failing_since > self._limits.give_up_after:
            return GiveUp(now - failing_since)
        return None

    # Starting from what was saved

    def _restore_pending(self, saved: Progress, resend_ids: set[str], now: float) -> None:
        """The times and counts of the pending map are not saved, so retries and resends start from the beginning."""
        waits = self._limits.resend_waits
        for application_id, missing in saved.missing.items():
            needs_resends = self.after_takeover or application_id in resend_ids
            resends_left = len(waits) if needs_resends else 0
            pending = Pending(now, PendingReason.FAILED, resends_left, missing.since_revision, missing.cause)
            self.pending.put(application_id, pending)
        for application_id in sorted(resend_ids - saved.missing.keys()):
            self.pending.put(application_id, Pending(now + waits[0], PendingReason.UNCONFIRMED, len(waits)))
        self._drop_uncovered()

    def _drop_uncovered(self) -> None:
        for application_id in list(self.pending.by_id):
            if not self.subscription.covers(application_id):
                self.pending.remove(application_id)


def _is_same_but_for_binding(one: Subscription, other: Subscription) -> bool:
    """Whether no PUT lies between two versions of a subscription. A PUT changes at least the revision."""
    return replace(one, routing_binding=other.routing_binding) == other
