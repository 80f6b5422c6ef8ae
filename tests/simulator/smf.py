"""A simulated SMF, with the network between it and the leader."""

import json
from dataclasses import replace
from functools import partial

from pfdf.domain.delivery.steps import Outcome, Result
from pfdf.domain.features import SmfFeature
from pfdf.domain.headers.oci import Oci, Scope

TIMEOUT = 5
RESEND_WAITS = (15, 60)
SLOW_SECONDS = 6  # for each slow application, which is more than the time-out
STALE_SECONDS = 10  # A node that is cut off may give out a version that was replaced this recently.
FAULTS = [
    "request lost",
    "answer lost",
    "late",
    "late and repeated",
    "refused",
    "reported",
    "unavailable",
    "dropped as late",
    "disowned",
]
MOODS = ["well", "flaky", "flaky", "hung", "down", "overloaded", "disowning"]
SCOPE = Scope(frozenset({("nf-set", "set1")}))


class Smf:
    """Holds PFDs, and applies notifications as TS 29.551 clause 4.2.4.2 says.

    It refuses any request that has one of its `poison` applications, and takes long over its `slow` ones.
    Its `mood` is "well", "flaky" (any of the FAULTS), "hung", "down", "overloaded" or "disowning".
    A `steady` one is always well.
    """

    def __init__(self, world, name, features, *, steady=False):
        self.world = world
        self.name = name
        self.features = features
        self.steady = steady
        self.mood = "well"
        self.held = {}
        self.poison = set()
        self.slow = set()
        self.last_sent = {}  # For each application, when a request with it last left.
        self.last_oci = None

    def receive(self, request, body, answer):
        """Take a request that leaves the leader now. `answer(seconds, outcome)` says how it ends for the leader."""
        chance = self.world.chance
        live_ids = {entry.application_id for entry in request.entries if entry.size}
        self.last_sent |= dict.fromkeys(live_ids, self.world.now)
        timeout = TIMEOUT * request.timeout_factor
        seconds = chance.uniform(0.001, 0.05) + SLOW_SECONDS * len(live_ids & self.slow)
        no_answer = Outcome(Result.NO_ANSWER, "no answer", timed_out=True)
        is_push = SmfFeature.NotificationPush in self.features and chance.random() < 0.5
        fault = {"hung": "request lost", "down": "unavailable", "disowning": "disowned"}.get(self.mood)
        if self.mood == "overloaded":
            answer = partial(self._answer_with_oci, answer)
            fault = chance.choice([None, "unavailable"])
        if self.mood == "flaky" and chance.random() < 0.5:
            fault = chance.choice(FAULTS)
        self.world.counts[f"requests, {fault or 'no fault'}"] += 1

        if fault == "unavailable":
            answer(0.001, Outcome(Result.UNAVAILABLE, "refused", retry_after=chance.choice([0, 0, 20])))
        elif fault == "dropped as late":
            answer(0.01, Outcome(Result.UNAVAILABLE, "it answered 504", "TIMED_OUT_REQUEST", timed_out=True))
        elif fault == "disowned":
            answer(0.01, Outcome(Result.UNAVAILABLE, "it answered 404", "SUBSCRIPTION_NOT_FOUND", is_disowned=True))
        elif fault == "request lost":
            answer(timeout, no_answer)
        elif fault == "refused" or live_ids & self.poison:
            answer(0.01, Outcome(Result.REFUSED, "it answered 500", "SYSTEM_FAILURE"))
        elif fault == "late":
            self._land_late(timeout, body, is_push)
            answer(timeout, no_answer)
        elif fault == "answer lost" or seconds > timeout:
            self.world.after(min(seconds, timeout + 1), self.apply, body, is_push)
            answer(timeout, no_answer)
        else:
            if fault == "late and repeated":
                self._land_late(0, body, is_push)
            spoil_one = fault == "reported" and not is_push
            self.world.after(seconds, self._apply_and_answer, body, is_push, spoil_one, fault, answer)

    def _answer_with_oci(self, answer, seconds, outcome):
        """Add overload control information to an answer: sometimes the last again, and otherwise a newer one."""
        chance = self.world.chance
        if outcome.result is not Result.NO_ANSWER:
            if self.last_oci is None or chance.random() < 0.5:
                self.last_oci = Oci(self.world.now, chance.choice([2, 40]), chance.choice([0, 30, 90, 100, 100]), SCOPE)
            is_shed = outcome.result is Result.UNAVAILABLE and not outcome.is_disowned and self.last_oci.metric > 0
            outcome = replace(outcome, overloads=[self.last_oci], is_shed=is_shed)
        answer(seconds, outcome)

    def _land_late(self, earliest, body, is_push):
        """As late as the product allows: just before the last resend could leave."""
        self.world.after(self.world.chance.uniform(earliest, sum(RESEND_WAITS) - 1), self._apply_late, body, is_push)
        if self.world.chance.random() < self.world.crashes_at_late_requests:
            self.world.after(0, self.world.change_the_leader)  # Then the next leader knows nothing of this request.

    def _apply_late(self, body, is_push):
        self.apply(body, is_push)
        if self.world.leader.is_idle(self.name):
            self.world.check_belief(self.name)

    def _apply_and_answer(self, body, is_push, spoil_one, fault, answer):
        failures = self.apply(body, is_push)
        if spoil_one:
            application_id = self.world.chance.choice(json.loads(body))["applicationId"]
            self.held[application_id] = {"half": {"pfdId": "half", "urls": ["applied"]}}
            failures[application_id] = "INSUFFICIENT_RESOURCES"
        was_repeated = fault == "late and repeated"
        answer(0, Outcome(Result.ACCEPTED, failures=failures, was_push=is_push, was_repeated=was_repeated))

    def apply(self, body, is_push):
        """Apply a request. Return the cause for each application that could not be applied."""
        failures = {}
        for entry in json.loads(body):
            application_id = entry["applicationId"]
            pfds = {pfd["pfdId"]: pfd for pfd in entry.get("pfds", ())}
            if entry.get("removalFlag"):
                self.held.pop(application_id, None)
            elif is_push:
                self.fetch(application_id, may_be_stale=self.mood == "flaky")
            elif not entry.get("partialFlag"):
                self.held[application_id] = pfds
            elif application_id in self.held:
                merged = self.held[application_id] | pfds
                self.held[application_id] = {pfd_id: pfd for pfd_id, pfd in merged.items() if len(pfd) > 1}
            else:
                failures[application_id] = "SYSTEM_FAILURE"
        return failures

    def fetch(self, application_id, may_be_stale=False):
        """Replace what it holds of an application with what Fetch returns."""
        pfds = self.world.fetch(application_id)
        replaced_at, previous_pfds = self.world.previous.get(application_id, (0, None))
        if may_be_stale and previous_pfds and self.world.now - replaced_at < STALE_SECONDS:
            pfds = previous_pfds
        if pfds:
            self.held[application_id] = pfds
        else:
            self.held.pop(application_id, None)
