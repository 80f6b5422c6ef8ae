"""A simulated worker that delivers. It drives the real state machines, and builds the real bodies."""

from dataclasses import replace
from functools import partial

from pfdf.delivery import smf as channel
from pfdf.delivery.bodies import NotificationBodies
from pfdf.delivery.channel import outcome_of
from pfdf.delivery.dispatcher import log_entry
from pfdf.domain.delivery.change_log import ChangeLog
from pfdf.domain.delivery.steps import GiveUp, Send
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
        self.began_at = world.now
        self.log = ChangeLog()
        self.log.extend(map(log_entry, world.mirror.applications.values()), world.revision)
        self.bodies = NotificationBodies()
        self.under_way = {}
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
                saved=store.progress.get(name),
                resend_ids=store.resends.get(name, ()),
                after_takeover=store.is_open,
            )
            for name, subscription in world.subscriptions.items()
        }
        store.is_open = True

    @property
    def has_had_time(self):
        """Whether it has led for long enough to have tried each SMF."""
        return self.is_running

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
        """Do what a subscriber's state machine asks for, unless it has a request under way."""
        if not self.is_running or name in self.under_way:
            return
        self.unsaved.setdefault(name, set())
        self.save_soon()
        step = self.states[name].next_step(self.world.now, self.world.max_bytes)
        if isinstance(step, Send):
            self._send(name, step)
        elif isinstance(step, GiveUp):
            self.world.witnesses[name].check_patient(step)
            self.step(name)  # The subscription stays, as it does when the store is away at that moment.
        elif step.until is not None and self.wake_at.get(name) != step.until:
            self.wake_at[name] = step.until
            self.world.at(step.until, self._timer_ends, name)

    def _timer_ends(self, name):
        self.wake_at.pop(name, None)
        self.step(name)

    def _send(self, name, request):
        world = self.world
        records = [world.mirror.applications.get(entry.application_id) for entry in request.entries]
        body = self.bodies.body(request, records, frozenset()).content
        world.counts["deltas"] += b"partialFlag" in body
        exchange = Exchange(
            ids=[entry.application_id for entry in request.entries],
            removed_ids={entry.application_id for entry in request.entries if not entry.size},
            body=body,
            is_push=SmfFeature.NotificationPush in request.subscription.features and world.chance.random() < 0.5,
            timeout=TIMEOUT * request.timeout_factor,
            sent_at=world.now,
            revision=world.revision,
        )
        self.under_way[name] = request
        world.smfs[name].receive(exchange, partial(self._request_ended, name, request, exchange))
        world.witnesses[name].sent(exchange)

    def _request_ended(self, name, request, exchange):
        if not self.is_running:
            return
        del self.under_way[name]
        self.world.witnesses[name].ended(exchange)
        self.states[name].request_ended(outcome_of_exchange(request, exchange), self.world.now)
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
            witness.check_cheap(world.store.save(name, self.states[name]), len(touched_ids))
            witness.check_complete(world.applications)
            witness.check_lag(world.store.oldest_missing_revision(world.subscriptions[name]))
        self.unsaved = {}

    def stop(self, is_orderly):
        self.is_running = False
        if is_orderly:
            for name in sorted(self.under_way):
                self.states[name].request_abandoned(self.world.now)
            self.unsaved = {name: set(self.world.applications) for name in self.states}
            self.save()
            self.world.store.is_open = any(state.after_takeover for state in self.states.values())


def outcome_of_exchange(request, exchange):
    answer = exchange.answer
    if isinstance(answer, Unreachable):
        return outcome_of(answer)
    if answer.ok:
        callback = channel._PUSH if exchange.is_push else channel._NOTIFICATION
        outcome = channel._outcome_of_success(answer, request, callback)
    else:
        outcome = channel._outcome_of_error(answer, says_overloaded=any(oci.metric for oci in exchange.overloads))
    return replace(outcome, overloads=exchange.overloads)
