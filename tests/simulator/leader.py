"""A simulated worker that delivers. It drives the real state machines, and builds the real bodies."""

import math
from functools import partial

from pfdf.delivery.bodies import NotificationBodies
from pfdf.delivery.channel import outcome_of
from pfdf.delivery.dispatcher import log_entry
from pfdf.delivery.saver import LISTED_COUNT, take_update
from pfdf.delivery.smf import outcome_of_answer
from pfdf.domain.delivery.change_log import ChangeLog
from pfdf.domain.delivery.steps import GiveUp, Wait
from pfdf.domain.delivery.subscriber import DeliveryLimits, SubscriberState
from pfdf.domain.features import SmfFeature
from pfdf.errors import Unreachable
from tests.simulator.smf import RESEND_WAITS, TIMEOUT, Exchange

LEASE_SECONDS = 6
SAVE_DELAY_SECONDS = 0.1


class Leader:
    """One term of leadership. Once `is_running` is False, it hears no more answers."""

    def __init__(self, world):
        self.world = world
        self.is_running = True
        self.sure_from = world.now + (1.5 * TIMEOUT if world.store.is_open else 0)
        self.log = ChangeLog()
        self.log.extend(map(log_entry, world.mirror.applications.values()), world.revision)
        self.bodies = NotificationBodies()
        self.saved_names = set()
        self.wake_at = {}
        self.is_save_planned = False
        # For each SMF whose state has changed since the last save, the applications that were sent or written.
        self.unsaved = {name: set(world.applications) for name in world.subscriptions}

        limits = DeliveryLimits(world.max_count, TIMEOUT, RESEND_WAITS, world.give_up_after)
        store = world.store
        self.states = {
            name: SubscriberState(
                subscription,
                self.log,
                limits,
                world.chance.uniform,
                world.now,
                saved=store.subscriber(subscription).progress,
                pending_ids=store.pending.get(name, ()),
                after_takeover=store.is_open,
            )
            for name, subscription in world.subscriptions.items()
        }
        store.is_open = True

    def log_changed(self, application_ids):
        if not self.is_running:
            return
        records = self.world.mirror.applications
        self.log.extend([log_entry(records[each]) for each in application_ids], self.world.revision)
        for name in self.states:
            self.unsaved.setdefault(name, set()).update(application_ids)
        self.step_all()

    def subscription_changed(self, subscription):
        if self.is_running:
            self.log.extend([], self.world.revision)
            self.states[subscription.id].subscription_changed(subscription, self.world.now)
            self.unsaved[subscription.id] = set(self.world.applications)
            self.step(subscription.id)

    def step_all(self):
        for name in self.states:
            self.step(name)

    def step(self, name):
        """Do all that a subscriber's state machine asks for now."""
        if not self.is_running:
            return
        self.unsaved.setdefault(name, set())
        self.save_soon()
        state = self.states[name]
        while state.has_work:
            step = state.next_step(self.world.now, self.world.max_bytes)
            if isinstance(step, Wait):
                self._wake_at(name, step.until)
                return
            if isinstance(step, GiveUp):  # The subscription stays, as it does when the store is away at that moment.
                self.world.witnesses[name].check_patient(step)
            elif step.is_check:
                self._save_and_send(name, step, self._body(step))
            else:
                self._send(name, step, self._body(step))

    def _wake_at(self, name, time):
        if time < math.inf and self.wake_at.get(name) != time:
            self.wake_at[name] = time
            self.world.at(time, self._timer_ends, name)

    def _timer_ends(self, name):
        if self.wake_at.get(name) == self.world.now:
            del self.wake_at[name]
            self.step(name)

    def _body(self, request):
        records = [self.world.mirror.applications.get(entry.application_id) for entry in request.entries]
        return self.bodies.body(request, records, frozenset()).content

    def _save_and_send(self, name, request, body):
        if self.is_running and self.world.store.is_away:
            self.world.after(SAVE_DELAY_SECONDS, self._save_and_send, name, request, body)
        elif self.is_running:
            self.world.counts["checks"] += 1
            self.unsaved.setdefault(name, set())
            self.save()
            self._send(name, request, body)

    def _send(self, name, request, body):
        world = self.world
        world.counts["deltas"] += b"partialFlag" in body
        exchange = Exchange(
            ids=[entry.application_id for entry in request.entries],
            removed_ids={entry.application_id for entry in request.entries if not entry.size},
            body=body,
            is_push=SmfFeature.NotificationPush in request.subscription.features and world.chance.random() < 0.5,
            timeout=TIMEOUT * request.timeout_factor,
            sent_at=world.now,
            revision=request.head,
            has_waited_for_store=world.now > request.started_at,
        )
        world.smfs[name].receive(exchange, partial(self._request_ended, name, request, exchange))
        world.witnesses[name].sent(exchange)

    def _request_ended(self, name, request, exchange):
        if not self.is_running:
            return
        self.world.witnesses[name].ended(exchange)
        self.states[name].request_ended(request, outcome_of_exchange(request, exchange), self.world.now)
        self.unsaved.setdefault(name, set()).update(exchange.ids)
        self.step(name)

    def expire(self, tombstones):
        """Let the log forget these removals, as the real leader does just before the store does."""
        removals = list(map(log_entry, tombstones))
        for name, state in self.states.items():
            state.removals_expire(removals, self.world.now)
            self.unsaved.setdefault(name, set()).update(tombstone.id for tombstone in tombstones)
        for removal in removals:
            self.log.forget(removal)
        self.save()
        self.step_all()

    def save_soon(self):
        if self.is_running and not self.is_save_planned:
            self.is_save_planned = True
            self.world.after(SAVE_DELAY_SECONDS, self._save_as_planned)

    def _save_as_planned(self):
        self.is_save_planned = False
        if self.world.store.is_away:
            self.save_soon()
        elif self.is_running:
            self.save()

    def save(self):
        world = self.world
        for name, touched_ids in self.unsaved.items():
            witness = world.witnesses[name]
            update = take_update(self.states[name], LISTED_COUNT, is_whole=name not in self.saved_names)
            self.saved_names.add(name)
            witness.check_cheap(world.store.save(name, update), len(touched_ids))
            witness.check_complete()
            witness.check_lag(world.store.oldest_missing_revision(world.subscriptions[name]))
        self.unsaved = {}
        if self.is_running and world.now >= self.sure_from:
            world.store.fresh_at = world.now

    def stop(self, is_orderly):
        self.is_running = False
        if is_orderly:
            for state in self.states.values():
                for request in list(state.under_way):
                    state.request_abandoned(request, self.world.now)
            self.unsaved = {name: set(self.world.applications) for name in self.states}
            self.save()
            self.world.store.is_open = any(state.after_takeover for state in self.states.values())


def outcome_of_exchange(request, exchange):
    answer = exchange.answer
    if isinstance(answer, Unreachable):
        return outcome_of(answer)
    return outcome_of_answer(answer, request, exchange.overloads, was_push=exchange.is_push)
