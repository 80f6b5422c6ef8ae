"""The loop that does what one subscriber's state machine asks for.

A subscriber is an SMF or the UDR, which pfdf keeps up to date alike. The leader is the one worker of all nodes that
runs the deliveries. It stays so while it holds the lease, a time-limited claim in the store. `Dispatcher` implements
`Leader`.
"""

import asyncio
import logging
from collections.abc import Sequence
from typing import Protocol

from pfdf.delivery.channel import Channel, describe_internal_error, outcome_of
from pfdf.delivery.leader_health import LeaderHealth
from pfdf.delivery.waiting import wait_for_event
from pfdf.domain.delivery.steps import GiveUp, Outcome, Result, Send, Wait
from pfdf.domain.delivery.subscriber import SubscriberState
from pfdf.errors import Rejected, Unreachable
from pfdf.store.mirror import MirrorEntry

log = logging.getLogger(__name__)


class Leader(Protocol):
    """What the loops of all subscribers share in the worker that delivers."""

    health: LeaderHealth

    def now(self) -> float:
        """The time of day, from a clock that never jumps."""

    def may_send(self) -> bool:
        """Whether this worker is still the leader."""

    def share_of_bytes(self) -> int:
        """How many bytes one subscriber may have in flight."""

    async def wait_for_turn(self) -> None:
        """Return when it is this subscriber's turn to use the event loop."""

    def applications_of(self, request: Send) -> list[MirrorEntry | None]:
        """The present record of each application of a request; None for one whose removal is no longer on record."""

    async def wait_for_replicas(self) -> None:
        """Return once no failover can undo what this worker has read from the store."""

    def state_changed(self, state: SubscriberState, *, delivered: bool = False) -> None:
        """Have a subscriber's state saved soon. `delivered` says that it has just taken something."""

    def lease_lapsed_during(self, request: Send, applications: Sequence[MirrorEntry | None]) -> None:
        """Note a request of which the next leader cannot know when it lands."""

    async def give_up(self, state: SubscriberState, step: GiveUp) -> None:
        """Remove the subscription of a subscriber that has been failing for too long, or that disowns it."""


class SubscriberSync:
    """Sends one subscriber the changes that it lacks, one request at a time."""

    def __init__(self, state: SubscriberState, channel: Channel, leader: Leader) -> None:
        self.state = state
        self._channel = channel
        self._leader = leader
        self._woken = asyncio.Event()
        self._unanswered_since: float | None = None

    def wake(self) -> None:
        """Have the loop look again, since the log or the subscription has changed."""
        self._woken.set()

    async def run(self) -> None:
        """Work until this worker is no longer the leader."""
        leader = self._leader
        while leader.may_send():
            if not self.state.is_up_to_date:  # Turns spread out the work, and an up-to-date subscriber has none.
                await leader.wait_for_turn()
            self._woken.clear()
            cursor = self.state.cursor
            was_overloaded = self.state.is_overloaded
            match self.state.next_step(leader.now(), leader.share_of_bytes()):
                case Send() as request:
                    await self._deliver(request)
                case GiveUp() as step:
                    await leader.give_up(self.state, step)
                case Wait(until):
                    if self.state.cursor != cursor or self.state.is_overloaded != was_overloaded:
                        leader.state_changed(self.state)
                    await wait_for_event(self._woken, None if until is None else until - leader.now())

    async def _deliver(self, request: Send) -> None:
        """Send a request, and tell the state machine how it ended."""
        leader = self._leader
        applications = leader.applications_of(request)
        await leader.wait_for_replicas()
        if not leader.may_send():
            return
        try:
            outcome = await self._send(request, applications)
        except asyncio.CancelledError:
            self.state.request_abandoned(leader.now())
            leader.state_changed(self.state)
            raise
        finally:
            if not leader.may_send():
                leader.lease_lapsed_during(request, applications)

        was_failing = self.state.health.failing_since is not None
        had_error = self.state.last_error is not None
        self.state.request_ended(outcome, leader.now())
        self._log_change_of_health(was_failing, had_error)
        took_some = outcome.result is Result.ACCEPTED and len(outcome.failures) < len(request.entries)
        leader.state_changed(self.state, delivered=took_some)

    async def _send(self, request: Send, applications: Sequence[MirrorEntry | None]) -> Outcome:
        """Make the request. No exception leaves here, since its traceback would keep the body in memory."""
        health = self._leader.health
        self._unanswered_since = self._unanswered_since or health.now()
        try:
            outcome = await self._channel.send(request, applications)
        except Rejected as error:
            outcome = outcome_of(error)
        except Unreachable as error:
            health.record_no_answer(self._unanswered_since)
            return outcome_of(error)
        except Exception as error:
            return Outcome(Result.REFUSED, describe_internal_error(error, log_traceback=not self.state.last_error))
        if outcome.result is Result.NO_ANSWER:  # Only a proxy has answered.
            health.record_no_answer(self._unanswered_since)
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
