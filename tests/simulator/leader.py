"""A simulated worker that delivers. It drives the real state machines, and builds the real bodies."""

from copy import deepcopy
from functools import partial

from pfdf.delivery.bodies import NotificationBodies
from pfdf.delivery.dispatcher import log_entry
from pfdf.domain.delivery.change_log import ChangeLog
from pfdf.domain.delivery.steps import GiveUp, Result, Send
from pfdf.domain.delivery.subscriber import DeliveryLimits, SubscriberState
from pfdf.store.progress import decode_progress, encode_details, encode_summary
from tests.simulator.smf import RESEND_WAITS, TIMEOUT

GIVE_UP_AFTER = 400


class SavedState:
    """What the store holds for the next leader, in the bytes that it would hold."""

    def __init__(self):
        self.summaries = {}
        self.details = {}
        self.resends = {}
        self.is_open = False
        self.acknowledged = {}
        """Not in the real store: for each SMF and application, the latest revision that the leader saw it take."""

    def progress(self, name):
        return decode_progress(self.summaries[name], self.details.get(name)) if name in self.summaries else None


class Leader:
    """One term of leadership. Once `is_running` is False, it hears no more answers."""

    def __init__(self, world):
        self.world = world
        self.is_running = True
        self.log = ChangeLog()
        self.log.extend(map(log_entry, world.records.values()), world.revision)
        self.bodies = NotificationBodies()
        self.acknowledged = deepcopy(world.saved.acknowledged)
        self.states = {}
        self.sending = set()
        self.wake_at = {}
        # What this leader has heard from each SMF, kept apart from the state machines so as to check them.
        self.newest_oci_timestamp = {}
        self.silent_until = {}
        self.disowned_since = {}

        limits = DeliveryLimits(world.max_count, TIMEOUT, RESEND_WAITS, GIVE_UP_AFTER)
        saved = world.saved
        for name, subscription in world.subscriptions.items():
            self.states[name] = SubscriberState(
                subscription,
                self.log,
                limits,
                world.chance.uniform,
                world.now,
                saved=saved.progress(name),
                resend_ids=saved.resends.get(name, ()),
                after_takeover=saved.is_open,
            )
        saved.is_open = True

    def wake_all(self):
        for name in self.states:
            self.step(name)

    def step(self, name):
        """Do what a subscriber's state machine asks for, unless it has a request under way."""
        if not self.is_running or name in self.sending:
            return
        step = self.states[name].next_step(self.world.now, self.world.max_bytes)
        if isinstance(step, Send):
            self._send(name, step)
        elif isinstance(step, GiveUp):
            self.world.check_giving_up(name, step)
            self.step(name)  # The subscription stays, as it does when the store is away at that moment.
        else:
            if self.is_idle(name):
                self.world.check_belief(name)
            if step.until is not None and self.wake_at.get(name) != step.until:
                self.wake_at[name] = step.until
                self.world.at(step.until, self._timer_ends, name)

    def is_idle(self, name):
        """Whether this leader has sent a subscriber all of the log, and has no request under way."""
        return self.is_running and name not in self.sending and self.states[name].cursor.revision == self.log.head

    def _timer_ends(self, name):
        self.wake_at.pop(name, None)
        self.step(name)

    def _send(self, name, request):
        if self.world.now < self.silent_until.get(name, 0):
            self.world.violations.append(f"{name} is sent a request, though it has asked for none")
        self.sending.add(name)
        records = [self.world.records.get(entry.application_id) for entry in request.entries]
        body = self.bodies.body(request, records, frozenset()).content
        self.world.counts["deltas"] += b"partialFlag" in body
        self.world.smfs[name].receive(request, body, partial(self._answer_after, name, request, self.log.head))

    def _answer_after(self, name, request, head, seconds, outcome):
        self.world.after(seconds, self._request_ended, name, request, head, outcome)

    def _request_ended(self, name, request, head, outcome):
        if not self.is_running:
            return
        self.sending.remove(name)
        self.states[name].request_ended(outcome, self.world.now)
        self._note_answer(name, outcome)
        has_restarted = request.subscription is not self.states[name].subscription
        if outcome.result is Result.ACCEPTED and not has_restarted:
            for entry in request.entries:
                if entry.application_id not in outcome.failures:
                    self.acknowledged.setdefault(name, {})[entry.application_id] = head
        self.step(name)

    def _note_answer(self, name, outcome):
        now = self.world.now
        if outcome.is_disowned:
            self.disowned_since.setdefault(name, now)
        else:
            self.disowned_since.pop(name, None)
        for oci in outcome.overloads:
            if oci.timestamp > self.newest_oci_timestamp.get(name, 0):
                self.world.counts["overloads"] += 1
                self.newest_oci_timestamp[name] = oci.timestamp
                self.silent_until[name] = now + oci.validity_seconds if oci.metric == 100 else 0
        if outcome.is_shed and self.states[name].health.failing_since is not None:
            self.world.violations.append(f"{name} counts as failing, though it is only overloaded")

    def expire(self, tombstones):
        """Let the log forget these removals, as the real leader does just before the store does."""
        removals = list(map(log_entry, tombstones))
        for state in self.states.values():
            state.removals_expire(removals, self.world.now)
        for removal in removals:
            self.log.forget(removal)
        self.wake_all()

    def save(self):
        saved = self.world.saved
        for name, state in self.states.items():
            progress = state.progress()
            saved.summaries[name] = encode_summary(progress)
            saved.details[name] = encode_details(progress, saved.summaries[name])
            resends = saved.resends.setdefault(name, set())
            for application_id, is_needed in state.pending.take_unsaved_resends().items():
                (resends.add if is_needed else resends.discard)(application_id)
        saved.acknowledged = {name: dict(revisions) for name, revisions in self.acknowledged.items()}

    def crash(self):
        self.is_running = False

    def hand_over(self):
        """Stop in good order."""
        self.is_running = False
        for name in sorted(self.sending):
            self.states[name].request_abandoned(self.world.now)
        self.save()
        self.world.saved.is_open = any(state.after_takeover for state in self.states.values())
