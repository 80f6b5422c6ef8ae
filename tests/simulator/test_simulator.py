"""Delivery has its seven properties in the simulator, and the simulator finds bugs that are planted in it."""

import inspect
import sys
import textwrap
from collections.abc import Callable
from typing import NamedTuple

import pytest

from pfdf.domain.delivery.health import SubscriberHealth
from pfdf.domain.delivery.pending import PendingMap
from pfdf.domain.delivery.steps import Send
from pfdf.domain.delivery.subscriber import SubscriberState
from tests.simulator.world import simulate

EVENTS = 60_000


class Bug(NamedTuple):
    method: Callable
    right_text: str
    wrong_text: str
    violation: str
    """Words of the violation that it must cause."""
    first_seed: int = 1
    """A seed that shows it. After a change to delivery or to the simulator, it may take some of the next."""


PLANTED_BUGS = {
    # Complete
    "no resend after a request that got no answer": Bug(
        SubscriberState._settle_failed, "outcome.may_land_late", "False", "differs from Fetch", first_seed=4
    ),
    "an expired removal is forgotten": Bug(
        SubscriberState.removals_expire, "for removal in due_removals:", "for removal in []:", "differs from Fetch"
    ),
    "a new leader trusts one that crashed": Bug(
        SubscriberState.__init__, "log.head if after_takeover else 0", "0", "differs from Fetch", first_seed=31
    ),
    "a delta is sent for a pending application": Bug(
        Send.delta_base, "entry.application_id not in self.pending and ", "", "differs from Fetch", first_seed=27
    ),
    # Fair
    "each request begins the pass anew": Bug(
        SubscriberState._settle, "going_on_after(request.last_place)", "going_on_after(0)", "not fair", first_seed=3
    ),
    # Isolated
    "a request that hangs holds up the next": Bug(
        SubscriberState._overdue_at, "last.last_place and len(last.entries) > _PARTS", "True", "not isolated"
    ),
    # Polite
    "a failure costs no token": Bug(
        SubscriberHealth.record_failure, "earned) - outcome.tries", "earned)", "too many requests"
    ),
    "a slow application gets no extra time": Bug(
        SubscriberState._request, "max(timeout_factor, its_pending.timeout_factor)", "1", "sending does not stop"
    ),
    "one application's failure is its subscriber's": Bug(
        SubscriberHealth.record_failure,
        "self._is_explained(request, outcome)",
        "False",
        "sending does not stop",
        first_seed=10,
    ),
    "an overload is not obeyed": Bug(
        SubscriberState.request_ended, "outcome.overloads, ", "(), ", "has asked for none", first_seed=4
    ),
    # Truthful
    "earlier changes count as missing too": Bug(
        SubscriberState._keep_as_missing,
        '("", taken_up_to,',
        '("", 0,',
        "in time, and the AF gets a report",
        first_seed=3,
    ),
    "a missing change counts as taken": Bug(
        SubscriberState._keep_as_missing, '("", taken_up_to,', '("", entry.revision,', "the AF gets no report"
    ),
    "the lag counts from the newest change": Bug(
        SubscriberState._first_change, "min(", "max(", "its lag counts from", first_seed=3
    ),
    # Patient
    "a failing subscriber is never checked": Bug(
        SubscriberState._unchecked_ids,
        "for each in few_ids",
        "for each in []",
        "was not tried with an application that it took before",
        first_seed=77,
    ),
    "an overloaded subscriber counts as failing": Bug(
        SubscriberHealth.record_failure,
        "if outcome.is_shed or outcome.result",
        "if outcome.result",
        "only overloaded",
        first_seed=10,
    ),
    "a success does not end a disowning": Bug(
        SubscriberState._record_success,
        "self.health = SubscriberHealth(now)",
        "old, self.health = self.health, SubscriberHealth(now); self.health._disowned_since = old._disowned_since",
        "has not disowned",
        first_seed=7,
    ),
    # Cheap
    "a change to one pending application saves them all": Bug(
        PendingMap._set_missing,
        "self.unsaved_ids.add(application_id)",
        "self.unsaved_ids.update(self.by_id, [application_id])",
        "not cheap",
        first_seed=31,
    ),
}


def plant(bug, monkeypatch):
    source = textwrap.dedent(inspect.getsource(bug.method))
    assert source.count(bug.right_text) == 1, "The method has changed, so this bug must be planted in another way."
    names = vars(sys.modules[bug.method.__module__])
    defined = {}
    exec(source.replace(bug.right_text, bug.wrong_text), names, defined)
    class_name, method_name = bug.method.__qualname__.split(".")
    monkeypatch.setattr(names[class_name], method_name, defined[method_name])


def test_all_properties_hold_after_every_event():
    summary = simulate(first_seed=1, events=EVENTS)
    assert summary.violations == []
    exercised = ["deltas", "changes of leader", "outages of the store", "restarts of an SMF", "applications reported"]
    exercised += ["overloads", "checks", "requests, late", "requests, dropped as late"]
    assert [name for name in exercised if summary.counts[name] == 0] == []


def test_a_seed_always_gives_the_same_run():
    assert simulate(first_seed=7, events=1) == simulate(first_seed=7, events=1)


@pytest.mark.parametrize("bug", PLANTED_BUGS.values(), ids=PLANTED_BUGS)
def test_a_planted_bug_is_found(monkeypatch, bug):
    plant(bug, monkeypatch)
    assert simulate(bug.first_seed, 10 * EVENTS, looking_for=bug.violation).violations
