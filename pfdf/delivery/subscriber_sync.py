"""Does what one subscriber's state machine asks for. `Dispatcher` implements `Leader`."""

import asyncio
import logging
import math
from collections.abc import Coroutine, Sequence
from typing import Any, Protocol

from pfdf.delivery.channel import Channel, describe_internal_error, outcome_of
from pfdf.delivery.leader_health import LeaderHealth
from pfdf.domain.delivery.steps import GiveUp, Outcome, Result, Send
from pfdf.domain.delivery.subscriber import SubscriberState
from pfdf.errors import Rejected, Unreachable
from pfdf.store.mirror import MirrorEntry

log = logging.getLogger(__name__)


class Leader(Protocol):
    """What all subscribers share in the worker that delivers."""

    health: LeaderHealth

    def now(self) -> float:
        """The time of day, from a clock that never jumps."""

    def may_send(self) -> bool:
        """Whether this worker is still the leader."""

    def share_of_bytes(self) -> int:
        """How many bytes one request may hold."""

    def wake(self, sync: "SubscriberSync") -> None:
        """Give a subscriber a turn soon."""

    def start_task(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Run something until it ends, or this term of leadership does."""

    def applications_of(self, request: Send) -> list[MirrorEntry | None]:
        """The present record of each application of a request; None for one whose removal is no longer on record."""

    async def wait_for_replicas(self) -> None:
        """Return once no failover can undo what this worker has read from the store."""

    def state_changed(self, state: SubscriberState, *, delivered: bool = False) -> None:
        """Have a subscriber's state saved soon. `delivered` says that it has just taken something."""

    async def save_now(self) -> None:
        """Return once all states that have changed are saved."""

    def lease_lapsed_during(self, request: Send, applications: Sequence[MirrorEntry | None]) -> None:
        """Note a request of which the next leader cannot know when it lands."""

    async def give_up(self, state: SubscriberState, step: GiveUp) -> None:
        """Remove the subscription of a subscriber that has been failing for too long, or that disowns it."""


class SubscriberSync:
    """Sends one subscriber the changes that it lacks. It has a task only for each request that is under way."""

    def __init__(self, state: SubscriberState, channel: Channel, leader: Leader) -> None:
        self.state = state
        self._channel = channel
        self._leader = leader
        self._tasks: dict[Send, asyncio.Task[None]] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._unanswered_since: float | None = None

    def take_turn(self) -> bool:
        """Start all that the state machine asks for now. Return whether that was anything."""
        leader = self._leader
        state = self.state
        before = state.cursor, state.is_overloaded
        now = leader.now()
        has_started = False
        wake_at = math.inf
        while state.has_work:
            step = state.next_step(now, leader.share_of_bytes())
            if isinstance(step, Send):
                self._tasks[step] = leader.start_task(self._deliver(step, leader.applications_of(step)))
            elif isinstance(step, GiveUp):
                leader.start_task(leader.give_up(state, step))
            else:
                wake_at = step.until
                break
            has_started = True
        if (state.cursor, state.is_overloaded) != before:
            leader.state_changed(state)
        self._wake_after(wake_at - now)
        return has_started

    def stop(self) -> None:
        """End the requests that are under way, and ask for no more turns."""
        self._wake_after(math.inf)
        for task in self._tasks.values():
            task.cancel()

    def _wake_after(self, seconds: float) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
        if seconds < math.inf:
            self._timer = asyncio.get_running_loop().call_later(seconds, self._leader.wake, self)

    async def _deliver(self, request: Send, applications: Sequence[MirrorEntry | None]) -> None:
        """Send a request, and tell the state machine how it ended."""
        leader = self._leader
        if request.is_check:
            leader.state_changed(self.state)
            await leader.save_now()
        await leader.wait_for_replicas()
        if not leader.may_send():
            return
        try:
            outcome = await self._send(request, applications)
        except asyncio.CancelledError:
            self.state.request_abandoned(request, leader.now())
            leader.state_changed(self.state)
            raise
        finally:
            del self._tasks[request]
            if not leader.may_send():
                leader.lease_lapsed_during(request, applications)

        was_failing = self.state.health.failing_since is not None
        had_error = self.state.last_error is not None
        self.state.request_ended(request, outcome, leader.now())
        self._log_change_of_health(was_failing, had_error)
        took_some = outcome.result is Result.ACCEPTED and len(outcome.failures) < len(request.entries)
        leader.state_changed(self.state, delivered=took_some)
        if self.state.has_work:
            leader.wake(self)

    async def _send(self, request: Send, applications: Sequence[MirrorEntry | None]) -> Outcome:
        """Make the request. No exception leaves here, since its traceback would keep the body in memory."""
        health = self._leader.health
        unanswered_since = self._unanswered_since or health.now()  # An answer to another request may clear the field.
        self._unanswered_since = unanswered_since
        try:
            outcome = await self._channel.send(request, applications)
        except Rejected as error:
            outcome = outcome_of(error)
        except Unreachable as error:
            health.record_no_answer(unanswered_since)
            return outcome_of(error)
        except Exception as error:
            return Outcome(Result.REFUSED, describe_internal_error(error, log_traceback=not self.state.last_error))
        if outcome.result is Result.NO_ANSWER:  # Only a proxy has answered.
            health.record_no_answer(unanswered_since)
            return outcome
        self._unanswered_since = None
        health.record_answer()
        return outcome

    def _log_change_of_health(self, was_failing: bool, had_error: bool) -> None:
        """Log when trouble begins and when it ends, and not at each retry."""
        name = self.state.subscription.id
        error = self.state.last_error
        is_failing = self.state.health.failing_since is not None
        if is_failing and not was_failing:
            log.warning("subscriber %s cannot be notified, and will be retried: %s", name, error)
        elif was_failing and not is_failing:
            log.info("subscriber %s answers again", name)
        elif error and not had_error:
            log.warning("subscriber %s did not take all that it was sent, and will be retried: %s", name, error)
        elif had_error and not error:
            log.info("subscriber %s has taken all that had failed", name)
