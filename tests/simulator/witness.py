"""Checks the seven properties of delivery for one SMF, at each event that could break one.

It sees the writes, the requests and their answers, what the SMF holds, the AF's reports, and what the store holds.
It sees nothing of the state machine.
"""

import math
from collections import Counter, defaultdict

from tests.simulator.smf import QUICK_SECONDS, TIMEOUT

FIRST_FAILURES = 20
KEPT_FOR_FIRST_TRIES = 8
SECONDS_FOR_A_FAILURE = 3
LONGEST_RETRY_WAIT = 30
DISOWNED_SECONDS = 5
BYTES_OF_A_SAVE = 2000  # for each SMF, besides what the applications take that were sent or written since the last
BYTES_FOR_AN_APPLICATION = 150
# Each of a few applications may hang. The next request then leaves a little later, and beside the one that hangs.
ISOLATION_SECONDS = 1.5 * TIMEOUT


class Witness:
    """The record of one SMF's subscription, and the checks on it."""

    def __init__(self, world, smf):
        self.world = world
        self.smf = smf
        self.unacknowledged = defaultdict(list)  # For each application, its changes that no answer has acknowledged.
        self.applied_up_to = {}  # For each application, the latest revision that may have reached the SMF.
        self.acknowledged = {}  # For each revision and application, when and to which leader it was acknowledged.
        self.ever_taken = set()
        self.has_reported_a_failure = False
        self.last_sent = {}
        self.last_taken_at = world.now
        self.offered_since_taking = set()
        self.last_fault = None
        self.disowned_since = None
        self.begin_term()

    def begin_term(self):
        """Forget what only a leader's memory can hold: turns, waits, the budget and the overloads."""
        self.under_way = set()
        self.failures_in_a_row = 0
        self.due_at = dict.fromkeys(self.unacknowledged, self.world.now)  # When each is owed its next try.
        self.waits_until = {}  # For each application that has failed, when its own wait ends at the latest.
        self.tries_while_due = defaultdict(Counter)
        self.try_began_at = dict.fromkeys(self.unacknowledged, 0)
        self.refill_budget()
        self.newest_oci_timestamp = 0
        self.silent_until = 0

    def refill_budget(self):
        self.budget = FIRST_FAILURES
        self.budget_at = self.world.now

    def fail(self, name_of_property, words):
        self.world.violations.append(f"not {name_of_property}: {self.smf.name} {words} (at {self.world.now:.2f})")

    @property
    def subscription(self):
        return self.world.subscriptions[self.smf.name]

    # Events

    def written(self, application_id, revision):
        if not self.subscription.covers(application_id):
            return
        self.unacknowledged[application_id].append(revision)
        self.due_at.setdefault(application_id, max(self.world.now, self.waits_until.get(application_id, 0)))
        if self.smf.name == "steady" and application_id not in self.smf.poison:
            seconds = ISOLATION_SECONDS + QUICK_SECONDS * len(self.unacknowledged)
            self.world.after(seconds, self._check_isolated, application_id, revision, self.world.now)

    def expired(self, application_id):
        """A removal that expires before it is sent goes to the end of the queue."""
        self.tries_while_due.pop(application_id, None)

    def resubscribed(self):
        """A PUT makes all that was failing due at once."""
        self.refill_budget()
        self.tries_while_due.clear()

    def sent(self, exchange):
        if both := self.under_way.intersection(exchange.ids):
            self.fail("complete", f"is sent {min(both)} in two requests at once")
        self.under_way.update(exchange.ids)
        self.last_sent |= dict.fromkeys(exchange.ids, self.world.now)
        self.offered_since_taking.update(exchange.ids)
        self._check_polite(exchange)
        exchange.holds_back_retries = self.budget < KEPT_FOR_FIRST_TRIES + len(self.under_way)
        if exchange.fault != "unreachable":
            for application_id in exchange.ids:
                self.due_at.pop(application_id, None)
                self.tries_while_due.pop(application_id, None)

    def applied(self, exchange, failed_ids):
        revision = self.world.revision if exchange.is_push else exchange.revision
        for application_id in set(exchange.ids).difference(failed_ids):
            self.applied_up_to[application_id] = max(revision, self.applied_up_to.get(application_id, 0))
        self.check_complete()

    def ended(self, exchange):
        """Take in an ending that has reached the leader."""
        now = self.world.now
        self.under_way.difference_update(exchange.ids)
        self._check_fair(exchange)
        self.last_fault = exchange.fault
        self.has_reported_a_failure |= exchange.answer_reports_failures
        if exchange.revision < self.subscription.revision:
            pass  # It left before a PUT, so it says nothing about the subscription as it is.
        elif exchange.fault != "disowned":
            self.disowned_since = None
        elif self.disowned_since is None:
            self.disowned_since = now
        for oci in exchange.overloads:
            self._note_overload(oci)

        self.failures_in_a_row = 0 if exchange.taken_ids else self.failures_in_a_row + 1
        if self.failures_in_a_row == 2:  # What it took before may now be sent once out of turn, as a check.
            self.try_began_at |= dict.fromkeys(self.ever_taken, 0)
        if exchange.taken_ids:
            self.last_taken_at = now
            self.offered_since_taking = set(self.under_way)
            self.refill_budget()
        for application_id in exchange.taken_ids:
            self._acknowledge(application_id, exchange.revision)
        if exchange.fault != "unreachable":
            for application_id in set(exchange.ids).difference(exchange.taken_ids):
                self.waits_until[application_id] = now + LONGEST_RETRY_WAIT
                if application_id in self.unacknowledged:
                    self.due_at[application_id] = now + LONGEST_RETRY_WAIT
                    self.tries_while_due.pop(application_id, None)

    def _acknowledge(self, application_id, up_to):
        self.ever_taken.add(application_id)
        self.waits_until.pop(application_id, None)
        if application_id not in self.smf.held and application_id not in self.world.mirror.applications:
            self.due_at.pop(application_id, None)  # It has taken a removal, and a later one has expired meanwhile.
        revisions = self.unacknowledged.pop(application_id, [])
        for revision in revisions:
            if revision <= up_to:
                self.acknowledged[revision, application_id] = self.world.now, self.world.leader
            else:
                self.unacknowledged[application_id].append(revision)

    def _note_overload(self, oci):
        if oci.timestamp > self.newest_oci_timestamp:
            self.world.counts["overloads"] += 1
            self.newest_oci_timestamp = oci.timestamp
            self.silent_until = self.world.now + oci.validity_seconds if oci.metric == 100 else 0

    # The properties

    def check_complete(self):
        """Whatever the SMF has wrong, the store says that it is to be sent. So no crash can make us forget it."""
        held, pfds = self.smf.held, self.world.pfds
        wrong_ids = [each for each in pfds if held.get(each, {}) != pfds[each]]
        for application_id in filter(self.subscription.covers, wrong_ids):
            if not self.world.store.owes(self.subscription, application_id):
                self.fail("complete", f"differs from Fetch in {application_id}, and the store does not know")

    def _check_fair(self, exchange):
        """A due application is tried before any other is tried more than twice.

        A request for several applications that fails is split, and its parts are still the same try. So is the repeat
        of one that an overloaded SMF turned away, and a new leader's repeat of what the last may have been sending.
        An application that has failed is not due during its own wait, nor while the budget is kept for first tries.
        """
        if exchange.fault == "unreachable" or self.smf.name in self.world.store.cut_short:
            return  # What an older node has not seen as missing comes only as a resend.
        if exchange.fault == "shed" or (len(exchange.ids) > 1 and not exchange.taken_ids):
            self.try_began_at = dict.fromkeys(exchange.ids, exchange.sent_at) | self.try_began_at
            return
        for tried_id in exchange.ids:
            began_at = self.try_began_at.pop(tried_id, exchange.sent_at)
            if self.unacknowledged.get(tried_id, [math.inf])[0] <= exchange.revision:
                self._count_try(tried_id, began_at, exchange)

    def _count_try(self, tried_id, began_at, exchange):
        for due_id, due_at in self.due_at.items():
            is_held_back = exchange.holds_back_retries and due_id in self.waits_until
            if due_at < began_at and not is_held_back and due_id not in self.under_way and due_id not in exchange.ids:
                self.tries_while_due[due_id][tried_id] += 1
                if self.tries_while_due[due_id][tried_id] > 2:
                    self.fail("fair", f"is sent {tried_id} three times while {due_id} is due")

    def _check_isolated(self, application_id, revision, written_at):
        """An SMF that takes all but a few applications gets a change of another in little more than a time-out."""
        is_lacking = revision in self.unacknowledged.get(application_id, ())
        if is_lacking and self.world.is_undisturbed_since(written_at):
            self.fail("isolated", f"still lacks {application_id}, which others have held up")

    def _check_polite(self, exchange):
        """While the SMF takes nothing, the requests to it are bounded by time alone. It gets the pauses it asks for."""
        now = self.world.now
        self.budget = min(FIRST_FAILURES, self.budget + (now - self.budget_at) / SECONDS_FOR_A_FAILURE) - 1
        self.budget_at = now
        if self.budget < -0.001:
            self.fail("polite", "is sent too many requests while it takes nothing")
        if now < self.silent_until and not exchange.has_waited_for_store:
            self.fail("polite", "is sent a request, though it has asked for none")

    def check_reports(self, deadline, due_at, reported_ids):
        """The AF is told of each change that the SMF still lacks, and of none that it took in time.

        A leader that crashes takes its knowledge with it. Only an SMF that takes the change again can then prove it.
        Removals expire within seconds here, and what has expired cannot be judged.
        A cursor has few marks, so with a large backlog it may forget that a change was taken.
        """
        world = self.world
        for application_id in filter(self.subscription.covers, deadline.external_ids):
            if world.forgotten_up_to.get(application_id, 0) >= deadline.revision:
                continue
            if application_id not in reported_ids:
                is_lacking = self.applied_up_to.get(application_id, 0) < deadline.revision
                if is_lacking and self.smf.name not in world.store.cut_short:
                    self.fail("truthful", f"lacks {application_id}, and the AF gets no report")
                continue
            taken_at, leader = self.acknowledged.get((deadline.revision, application_id), (due_at, None))
            fits_cursor = not world.is_large or self.smf.name == "steady"
            is_known = leader is world.leader and leader.is_running and fits_cursor
            can_prove = self.smf.name == "steady" and not world.counts["older leaders"]
            if taken_at < due_at and (is_known or can_prove):
                self.fail("truthful", f"took {application_id} in time, and the AF gets a report")

    def check_lag(self, shown_revision):
        """The oldest change that the status shows as missing is no later than one that has not reached the SMF.

        Just after a save, it is also no earlier than the oldest that the SMF has not acknowledged.
        """
        if self.subscription.replay or self.world.counts["older leaders"]:
            return  # The lag then counts from the `immRep`, or from each application's last change.
        lacking = [
            revision
            for application_id, revisions in self.unacknowledged.items()
            if not shown_revision or revisions[0] < shown_revision
            for revision in self.world.listed_changes(application_id)
            if revision >= revisions[0] and revision > self.applied_up_to.get(application_id, 0)
        ]
        if lacking and not 0 < (shown_revision or 0) <= min(lacking):
            self.fail("truthful", f"lacks revision {min(lacking)}, but its lag counts from {shown_revision}")
        oldest = min((revisions[0] for revisions in self.unacknowledged.values()), default=self.world.revision + 1)
        may_have_lost_some = self.has_reported_a_failure or self.world.counts["changes of leader"]
        if shown_revision and shown_revision < oldest and not may_have_lost_some:
            self.fail("truthful", f"has revision {shown_revision}, but its lag counts from that")

    def check_patient(self, step):
        """A subscription ends only if the SMF takes nothing, not even an application that it took before."""
        now = self.world.now
        self.world.counts["subscriptions disowned" if step.is_disowned else "subscribers given up"] += 1
        if step.is_disowned and now < (self.disowned_since or now) + DISOWNED_SECONDS:
            self.fail("patient", "is given up, though it has not disowned its subscription for five seconds")
        if self.world.counts["changes of leader"] or self.subscription.replay:
            return  # A crash may have lost the news that it took something.
        if not step.is_disowned and now <= self.last_taken_at + self.world.give_up_after:
            self.fail("patient", "is given up, though it has taken something lately")
        if self.last_fault == "shed" and self.smf.last_oci.metric:
            self.fail("patient", "is given up, though it is only overloaded")
        held_ids = {each for each in self.ever_taken if self.world.fetch(each) and each not in self.unacknowledged}
        is_reached = self.last_fault != "unreachable"
        if is_reached and self.smf.name == "steady" and held_ids and held_ids.isdisjoint(self.offered_since_taking):
            self.fail("patient", "is given up, and was not tried with an application that it took before")

    def check_cheap(self, saved_bytes, touched_count):
        """A save takes bytes for the applications that were sent or written since the last, and not for the backlog."""
        if saved_bytes > BYTES_OF_A_SAVE + BYTES_FOR_AN_APPLICATION * touched_count:
            self.fail("cheap", f"costs the store {saved_bytes} bytes for {touched_count} applications")
