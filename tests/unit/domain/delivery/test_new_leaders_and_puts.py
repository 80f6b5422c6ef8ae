"""What the state machine makes of saved progress, and of a change to its subscription."""

from dataclasses import replace

import pytest

from pfdf.domain.delivery.overload import OVERLOADED
from pfdf.domain.progress import Cursor, MissingApplication, Progress
from tests.unit.domain.delivery.driver import (
    ACCEPTED,
    IDLE,
    PUSHED,
    REFUSED,
    TIMED_OUT,
    UNAVAILABLE,
    A,
    B,
    C,
    Driver,
    with_oci,
)


def test_a_new_leader_shows_what_the_last_one_saved_and_trusts_nothing_that_it_sent():
    driver = Driver()
    driver.write(A)
    driver.write(B)
    saved = Progress(
        Cursor(2),
        {A: MissingApplication("cause", 1, 2)},
        1,
        2,
        failing_since=50,
        last_taken_at=40,
        last_error="error",
        last_cause="cause",
    )
    assert driver.new_state(saved).progress() == replace(saved, trusted_after=3)


def test_a_new_leader_learns_of_an_overload_anew():
    driver = Driver()
    driver.state = driver.new_state(Progress(Cursor(1), last_error=OVERLOADED))
    assert driver.state.progress().last_error == OVERLOADED
    assert (driver.next_step(), driver.state.progress().last_error) == (IDLE, None)


def test_a_new_leader_sends_what_is_missing_with_failed_applications_last_and_resends_all_that_was_pending():
    driver = Driver()
    driver.write(*"abc")
    missing = {"a": MissingApplication("cause", 1, 2), "b": MissingApplication("", 1, 2)}
    driver.state = driver.new_state(Progress(Cursor(2), missing), pending_ids="abc")
    assert driver.drain() == [(100, "b"), (100, "a"), (115, *"abc"), (415, *"abc")]


def test_a_new_leader_knows_which_applications_have_failed_before():
    driver = Driver()
    driver.write(A, B)
    driver.state = driver.new_state(Progress(Cursor(2), {A: MissingApplication(), B: MissingApplication("cause")}))
    assert [driver.next_step().has_only_failed_applications for _ in range(2)] == [False, True]


def test_a_new_leader_finds_the_oldest_change_if_an_older_node_has_not_saved_it():
    driver = Driver()
    for _ in range(3):
        driver.write(A, B)
    saved = Progress(Cursor(4), {A: MissingApplication(), B: MissingApplication("", 2, 3)})
    assert [each.oldest_change for each in map(driver.new_state(saved).progress().missing.get, (A, B))] == [2, 3]


def test_a_restored_resend_may_be_a_push():
    driver = Driver()
    driver.write(A)
    driver.state = driver.new_state(Progress(Cursor(2)), pending_ids=[A])
    assert [(driver.send(PUSHED), driver.now) for _ in range(2)] == [([A], 115), ([A], 415)]
    assert driver.next_step() == IDLE


def test_a_new_leader_drops_what_the_subscription_no_longer_covers():
    driver = Driver()
    driver.put(others=None, named={A: 1})
    assert driver.new_state(Progress(missing={B: MissingApplication()}), pending_ids=[B, C]).pending.by_id == {}


def test_after_a_takeover_only_what_was_due_then_is_resent():
    driver = Driver()
    driver.write(A)
    driver.state = driver.new_state(after_takeover=True)
    driver.send(ACCEPTED)
    driver.write(B)
    assert driver.drain() == [(100, B), (115, A), (415, A)]


@pytest.mark.parametrize(
    ("options", "counts"),
    [({}, [30]), ({"after_takeover": True}, [8, 16]), ({"saved": Progress(failing_since=90)}, [1, 8])],
)
def test_a_new_leader_starts_small_if_the_subscriber_may_be_busy(options, counts):
    driver = Driver()
    driver.write(*map(str, range(30)))
    driver.state = driver.new_state(**options)
    assert [len(driver.send(ACCEPTED)) for _ in counts] == counts


def test_after_a_put_what_was_failing_is_tried_at_once():
    driver = Driver(give_up_after=1)
    driver.write(A)
    for _ in range(2):
        driver.send(replace(UNAVAILABLE, retry_after=10))
    put_at = driver.now
    driver.put()
    assert (driver.state.progress().failing_since, list(driver.state.progress().missing)) == (None, [A])
    assert driver.drain() == [(put_at, A)]


@pytest.mark.parametrize(("notify_uri", "sent_at", "timeout_factor"), [("http://smf", 160, 2), ("http://new", 100, 1)])
def test_only_a_put_of_a_new_address_ends_an_overload_and_the_extra_time(notify_uri, sent_at, timeout_factor):
    driver = Driver()
    driver.write(B)
    driver.send(with_oci(TIMED_OUT, 100))
    driver.put(notify_uri=notify_uri, others=None, named={A: 1})
    driver.write(A)
    request = driver.next_step()
    assert (driver.now, request.timeout_factor) == (sent_at, timeout_factor)
    driver.end(request, ACCEPTED)


def test_a_failure_from_before_a_put_counts_against_neither_the_subscriber_nor_the_application():
    driver = Driver()
    driver.write(A)
    request = driver.next_step()
    driver.put(notify_uri="http://new")
    driver.end(request, with_oci(REFUSED, 100))
    assert (driver.state.progress().last_error, driver.state.progress().failed_applications()) == (None, {})
    assert driver.drain() == [(100, A)]


def test_the_rest_of_a_failed_request_is_kept_when_some_have_left_the_subscription():
    driver = Driver()
    driver.write(*"abc")
    request = driver.next_step()
    driver.put(others=None, named={"b": 1})
    driver.end(request, REFUSED)
    assert driver.drain() == [(100, "b")]


def test_a_retry_from_before_a_request_for_all_pfds_does_not_count():
    driver = Driver()
    driver.write(A)
    driver.send(REFUSED)
    retry = driver.next_step()
    driver.put(replay=3)
    assert driver.next_step() == IDLE
    driver.end(retry, ACCEPTED)
    assert [ids for _, *ids in driver.drain()] == [[A]]


def test_a_removal_that_was_sent_may_expire():
    driver = Driver()
    driver.write(A, size=0)
    driver.send(ACCEPTED)
    assert not driver.state.removals_expire([driver.log.entry(A)], driver.now)
    assert driver.drain() == []


def test_a_put_keeps_what_is_pending_of_an_application_that_it_still_names():
    driver = Driver()
    driver.write(A)
    driver.send(REFUSED)
    driver.put(others=None, named={A: 1})
    assert driver.drain() == [(100, A)]


def test_changes_from_before_an_application_was_named_are_not_missing():
    driver = Driver()
    driver.write(A)
    driver.put(others=None, named={A: 3})
    driver.write(A)
    driver.send(REFUSED)
    assert driver.state.progress().missing == {A: MissingApplication("SYSTEM_FAILURE", taken_up_to=3, oldest_change=4)}
