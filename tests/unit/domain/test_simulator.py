"""The delivery state machine passes the simulator, and the simulator finds bugs that are planted in it."""

import inspect
import sys
import textwrap

import pytest

from pfdf.domain.delivery import transitions
from pfdf.domain.delivery.health import SubscriberHealth
from pfdf.domain.delivery.steps import Send
from pfdf.domain.delivery.subscriber import SubscriberState
from pfdf.domain.delivery.transitions import EndedRequest
from tests.simulator.world import simulate

EVENTS = 40_000

# For each bug: the class or module, its function, the text that is replaced, the new text, and the violation expected.
PLANTED_BUGS = {
    "no resend after a request that got no answer": (
        EndedRequest,
        "_after_failure",
        "if self._may_be_undone:",
        "if False:",
        "differs from Fetch",
    ),
    "an expired removal is forgotten": (
        SubscriberState,
        "removals_expire",
        "for removal in due_removals:",
        "for removal in []:",
        "differs from Fetch",
    ),
    "a new leader trusts one that crashed": (
        SubscriberState,
        "__init__",
        "self.after_takeover = after_takeover",
        "self.after_takeover = False",
        "differs from Fetch",
    ),
    "a delta is sent for a pending application": (
        Send,
        "delta_base",
        " or entry.application_id in self.pending",
        "",
        "differs from Fetch",
    ),
    "a slow application loses its extra time": (
        EndedRequest,
        "_unconfirmed",
        "if before is None:",
        "if True:",
        "sending does not stop",
    ),
    "earlier changes count as missing too": (
        transitions,
        "as_missing",
        "cursor.first_unsent_revision(application_id)",
        "0",
        "a false report",
    ),
    "one application's failure is its subscriber's": (
        SubscriberHealth,
        "record_failure",
        "self.failing_since is not None or not is_nothing_new",
        "True",
        "sending does not stop",
    ),
    "an overload is not obeyed": (
        SubscriberState,
        "request_ended",
        "outcome.overloads, ",
        "(), ",
        "has asked for none",
    ),
    "an overloaded subscriber counts as failing": (
        SubscriberHealth,
        "record_failure",
        "if outcome.is_shed:",
        "if False:",
        "only overloaded",
    ),
    "a success does not end a disowning": (
        SubscriberHealth,
        "reset",
        "self.disowned_since = None",
        "pass",
        "has not disowned",
    ),
}


def test_every_smf_ends_up_right_sending_stops_and_no_report_is_false():
    summary = simulate(first_seed=1, events=EVENTS)
    assert summary.violations == []
    exercised = ["deltas", "changes of leader", "restarts of an SMF", "applications reported", "requests, late"]
    exercised += ["overloads", "subscriptions disowned", "requests, dropped as late"]
    assert [name for name in exercised if summary.counts[name] == 0] == []


def test_a_seed_always_gives_the_same_run():
    assert simulate(first_seed=7, events=1) == simulate(first_seed=7, events=1)


@pytest.mark.parametrize("bug", PLANTED_BUGS)
def test_a_planted_bug_is_found(monkeypatch, bug):
    owner, function_name, right_text, wrong_text, expected = PLANTED_BUGS[bug]
    function = getattr(owner, function_name)
    source = textwrap.dedent(inspect.getsource(function))
    assert source.count(right_text) == 1
    defined = {}
    exec(source.replace(right_text, wrong_text), vars(sys.modules[function.__module__]), defined)
    monkeypatch.setattr(owner, function_name, defined[function_name])

    violations = simulate(first_seed=1, events=10 * EVENTS).violations
    assert any(expected in violation for violation in violations), violations
