"""The delivery state machine of one subscriber, step by step. The simulator covers their combinations."""

from dataclasses import replace

import pytest

from pfdf.domain.delivery.overload import OVERLOADED
from pfdf.domain.delivery.pending import Queue
from pfdf.domain.delivery.steps import GiveUp, Outcome, Result, Send
from tests.unit.domain.delivery.driver import (
    ACCEPTED,
    DISOWNED,
    IDLE,
    PUSHED,
    REFUSED,
    TIMED_OUT,
    UNAVAILABLE,
    UNREACHABLE,
    A,
    B,
    C,
    D,
    Driver,
    ids_of,
    with_oci,
)


def test_a_backlog_is_sent_in_the_order_of_its_places_and_leaves_nothing_pending():
    driver = Driver(max_count=2)
    driver.write(C, B)
    driver.write(A)
    assert driver.state.has_work
    assert [driver.send(ACCEPTED), driver.send(ACCEPTED)] == [[B, A], [C]]  # Within a request, the oldest comes first.
    assert (driver.state.has_work, driver.next_step(), driver.state.cursor.revision) == (False, IDLE, 3)


def test_a_request_ends_with_the_application_that_fills_the_share_of_bytes():
    driver = Driver()
    driver.write(A, B, C, D, size=100)
    assert set(driver.send(ACCEPTED, max_bytes=150)) == {A, B}


def test_a_delta_starts_from_what_was_sent_at_the_applications_own_place():
    driver = Driver(max_count=1)
    driver.write(B)
    driver.send(ACCEPTED)
    driver.write(A, B, C)
    assert driver.send(ACCEPTED) == [A]
    driver.write(A, B)
    bases = []
    while isinstance(request := driver.next_step(), Send):
        bases += [(entry.application_id, request.delta_base(entry)) for entry in request.entries]
        driver.end(request, ACCEPTED)
    assert bases == [(B, 2), (C, None), (A, 3)]


def test_a_refused_request_is_split_until_the_application_at_fault_is_alone():
    driver = Driver()
    driver.write(*"abcdefgh")
    taken = []
    while len(taken) < 7:
        ids = ids_of(request := driver.next_step())
        driver.end(request, REFUSED if "c" in ids else ACCEPTED)
        taken += [] if "c" in ids else ids
    driver.send(REFUSED)
    progress = driver.state.progress()
    assert (sorted(taken), progress.failed_applications()) == (list("abdefgh"), {"c": "SYSTEM_FAILURE"})
    assert (progress.failing_since, driver.now < 102) == (None, True)


def test_resends_follow_each_wait_from_the_moment_that_the_subscriber_answers():
    driver = Driver()
    driver.write("a")
    driver.send(TIMED_OUT)
    driver.now = 1000
    driver.send(ACCEPTED)
    assert driver.state.pending.by_id["a"].queue is Queue.RESEND
    times = [(driver.send(ACCEPTED), driver.now) for _ in range(2)]
    assert (times, driver.next_step()) == ([(["a"], 1015), (["a"], 1315)], IDLE)


def test_a_push_of_a_new_version_does_not_count_as_the_last_resend():
    """The subscriber may fetch the new version from a node that is out of date."""
    driver = Driver()
    driver.write("a")
    for outcome in (TIMED_OUT, ACCEPTED, ACCEPTED):
        driver.send(outcome)
    driver.now = 1000  # The last resend is overdue.
    driver.write("a")
    driver.send(ACCEPTED)
    times = [(driver.send(PUSHED), driver.now) for _ in range(3)]
    assert (times, driver.next_step()) == ([(["a"], 1000), (["a"], 1015), (["a"], 1315)], IDLE)


def test_a_subscriber_that_is_unreachable_keeps_its_backlog_in_the_log():
    driver = Driver()
    driver.write(A, B, C)
    assert [set(driver.send(UNREACHABLE)) for _ in range(3)] == [{A, B, C}, {A}, {A}]
    assert driver.state.pending.by_id == {}


def test_a_subscriber_that_hangs_makes_applications_pending_only_as_time_passes():
    driver = Driver(max_count=1)
    driver.write(*map(str, range(1000)))
    while driver.now < 700:
        driver.send(TIMED_OUT)
    assert 12 < len(driver.state.pending.by_id) < 100


@pytest.mark.parametrize("outcome", [UNREACHABLE, UNAVAILABLE, TIMED_OUT])
def test_a_subscriber_that_stays_down_is_given_up(outcome):
    driver = Driver(give_up_after=100)
    driver.write("a")
    while isinstance(step := driver.next_step(), Send) and driver.now < 1000:
        driver.end(step, outcome)
    assert isinstance(step, GiveUp)
    assert 100 < step.failing_seconds <= 130


def test_a_removal_that_expires_during_a_request_is_still_sent():
    driver = Driver()
    driver.write("a")
    request = driver.next_step()
    driver.write("a", size=0)
    removal = driver.log.entry("a")
    assert driver.state.removals_expire([removal], driver.now)
    driver.log.forget(removal)
    driver.end(request, ACCEPTED)
    assert [(entry.application_id, entry.size) for entry in driver.next_step().entries] == [("a", 0)]


def test_a_new_leader_goes_on_from_the_bookmark():
    driver = Driver(max_count=2)
    driver.write(A, B, C)
    driver.send(ACCEPTED)
    driver.state = driver.new_state(saved=driver.state.progress(), after_takeover=True)
    assert driver.send(ACCEPTED) == [C]
    assert driver.state.pending.by_id.keys() == {C}


def run_with_poison(driver, poisons, outcome, seconds):
    """Let time pass with a subscriber that takes all but some applications. Return the steps that were taken."""
    steps, until = [], driver.now + seconds
    while driver.now < until:
        steps.append(step := driver.next_step())
        if isinstance(step, Send):
            is_poisoned = any(entry.application_id in poisons for entry in step.entries)
            driver.end(step, outcome if is_poisoned else ACCEPTED)
    return steps


@pytest.mark.parametrize(("poisons", "outcome"), [("x", TIMED_OUT), ("xy", TIMED_OUT), ("uvwxyz", REFUSED)])
def test_applications_that_fail_last_before_a_long_quiet_are_not_the_subscribers_failure(poisons, outcome):
    driver = Driver(give_up_after=1000)
    driver.write("good")
    driver.send(ACCEPTED)
    driver.write(*poisons)
    steps = run_with_poison(driver, poisons, outcome, seconds=3000)
    assert (any(isinstance(step, GiveUp) for step in steps), driver.state.health.failing_since) == (False, None)
    driver.write("new")
    written_at = driver.now
    while ids_of(request := driver.next_step()) != ["new"]:  # A retry that is due now may go first.
        driver.end(request, outcome)
    assert driver.now == written_at


def test_a_subscriber_that_takes_nothing_stays_failing_under_a_new_leader_and_is_given_up():
    driver, everything = Driver(give_up_after=1000), "abcdefgh"
    driver.write(*everything)
    run_with_poison(driver, everything, REFUSED, seconds=500)
    saved = driver.state.progress()
    driver.state = driver.new_state(saved=saved)
    steps = run_with_poison(driver, everything, REFUSED, seconds=600)
    assert driver.state.health.failing_since == saved.failing_since < 110
    assert any(isinstance(step, GiveUp) for step in steps)
    assert len(steps) < 50


def test_a_change_counts_as_lacking_though_a_failed_request_has_moved_the_cursor_past_it():
    driver = Driver(max_count=1)
    for application_id in "xyx":
        driver.write(application_id)
    for _ in range(3):
        driver.send(TIMED_OUT)
        assert driver.state.progress().lacks_change("x", 2)


def pause_after(driver, outcome):
    """How long after a request with this outcome a new change could be sent."""
    driver.write("a")
    driver.send(outcome)
    step = driver.state.next_step(driver.now, 10**6)
    return 0 if step == IDLE else step.until - driver.now


@pytest.mark.parametrize(("metric", "pause"), [(0, 0), (20, 0.25), (50, 1), (90, 9), (99, 60), (100, 60)])
def test_the_pause_of_an_overload_follows_its_metric_and_never_outlasts_it(metric, pause):
    assert pause_after(Driver(), with_oci(ACCEPTED, metric)) == pause


def test_an_overload_lasts_until_a_newer_oci_of_its_scope_ends_it():
    driver = Driver()
    assert pause_after(driver, with_oci(ACCEPTED, 50, timestamp=5)) == 1
    assert pause_after(driver, ACCEPTED) == 1
    assert pause_after(driver, with_oci(ACCEPTED, 0, timestamp=4)) == 1
    assert pause_after(driver, with_oci(ACCEPTED, 0, timestamp=5)) == 1
    assert pause_after(driver, with_oci(ACCEPTED, 0, timestamp=6, nf_set="set2")) == 1
    assert pause_after(driver, with_oci(ACCEPTED, 0, timestamp=6)) == 0


def test_a_repeated_oci_does_not_start_its_time_anew():
    driver = Driver()
    assert [pause_after(driver, with_oci(ACCEPTED, 100)) for _ in range(2)] == [60, 0]


def test_after_an_overload_the_subscriber_gets_all_changes_together():
    driver = Driver()
    pause_after(driver, with_oci(ACCEPTED, 100))
    driver.write("b")
    driver.write("c")
    assert driver.state.progress().last_error == OVERLOADED
    assert (driver.send(ACCEPTED), driver.now, driver.state.progress().last_error) == (["b", "c"], 160, None)


def test_a_subscriber_that_sheds_requests_is_never_failing_and_is_tried_ever_more_rarely():
    driver = Driver(give_up_after=100)
    driver.write(*"abcd")
    for _ in range(100):
        driver.send(with_oci(replace(UNAVAILABLE, is_shed=True), 100))
    assert (driver.state.health.failing_since, driver.now > 500) == (None, True)


@pytest.mark.parametrize("error", [UNREACHABLE, UNAVAILABLE, REFUSED])
def test_any_other_error_counts_as_a_failure_though_it_has_overload_information(error):
    driver = Driver()
    driver.write(*"abcd")
    for _ in range(10):
        driver.send(with_oci(error, 5))
    assert driver.state.health.failing_since is not None


@pytest.mark.parametrize("outcome", [DISOWNED, replace(DISOWNED, was_repeated=True), with_oci(DISOWNED, 10)])
def test_a_subscription_ends_once_it_has_been_disowned_for_five_seconds(outcome):
    driver = Driver()
    driver.write("a")
    while isinstance(step := driver.next_step(), Send) and driver.now < 1000:
        driver.end(step, outcome)
    assert (step.is_disowned, driver.state.progress().failed_applications()) == (True, {})
    assert 5 <= step.failing_seconds < 7  # It takes the next retry to show it.


def test_a_success_starts_the_count_of_a_disowning_anew():
    driver = Driver()
    for _ in range(10):
        driver.write("a")
        for outcome in (DISOWNED, DISOWNED, ACCEPTED):
            driver.send(outcome)
        driver.now += 10
    assert driver.next_step() == IDLE


def test_a_request_that_was_dropped_as_late_gets_more_time_and_no_resend():
    driver = Driver()
    driver.write("a")
    driver.send(Outcome(Result.UNAVAILABLE, "it answered 504", "TIMED_OUT_REQUEST", timed_out=True))
    request = driver.next_step()
    driver.end(request, ACCEPTED)
    assert (request.timeout_factor, driver.next_step()) == (2, IDLE)


def test_a_binding_from_an_answer_hastens_no_retry_and_hides_no_failure():
    driver = Driver()
    driver.write("a")
    request = driver.next_step()
    driver.state.subscription_changed(replace(driver.subscription, routing_binding="bl=nf-set; nfset=1"), driver.now)
    driver.end(request, replace(UNAVAILABLE, retry_after=10))
    driver.state.subscription_changed(replace(driver.subscription, routing_binding="bl=nf-set; nfset=2"), driver.now)
    assert (driver.next_step().subscription.routing_binding, driver.now) == ("bl=nf-set; nfset=2", 111)


def test_an_application_that_leaves_a_subscription_during_a_request_is_not_sent_again():
    driver = Driver()
    driver.write("dropped")
    request = driver.next_step()
    driver.state.subscription_changed(replace(driver.subscription, others=None, named={"other": 1}), driver.now)
    driver.end(request, REFUSED)
    assert not driver.state.pending.by_id
    assert driver.next_step() == IDLE


def test_a_failed_application_is_not_sent_again_once_it_has_left_the_subscription():
    driver = Driver()
    driver.write("dropped")
    driver.send(REFUSED)
    assert "dropped" in driver.state.pending.by_id
    driver.state.subscription_changed(replace(driver.subscription, others=None, named={"other": 1}), driver.now)
    assert not driver.state.pending.by_id
    assert driver.next_step() == IDLE


def test_there_is_work_unless_the_request_under_way_has_all_that_is_due():
    driver = Driver(max_count=1)
    driver.write(A)
    request = driver.next_step()
    assert not driver.state.has_work
    driver.write(A, B)
    assert driver.state.has_work
    driver.end(request, ACCEPTED)
    request = driver.next_step()
    assert driver.state.has_work
    driver.end(request, ACCEPTED)
    driver.send(REFUSED)
    assert driver.state.has_work
