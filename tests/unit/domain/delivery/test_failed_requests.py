"""What the state machine does with requests that fail, hang or may land late."""

from dataclasses import replace

import pytest

from pfdf.domain.delivery.pending import Pending, Queue
from pfdf.domain.delivery.steps import GiveUp, Outcome, Result, Send, Wait
from pfdf.domain.delivery.subscriber import SubscriberState
from pfdf.domain.progress import Cursor, MissingApplication, Progress, place_of
from tests.unit.domain.delivery.driver import (
    ACCEPTED,
    EVERYTHING,
    IDLE,
    PUSHED,
    REFUSED,
    SHED,
    TIMED_OUT,
    UNAVAILABLE,
    UNREACHABLE,
    A,
    B,
    C,
    D,
    Driver,
    ids_of,
)


def reported(*application_ids):
    return Outcome(Result.ACCEPTED, failures=dict.fromkeys(application_ids, "INSUFFICIENT_RESOURCES"))


def numbered(count):
    return sorted(map(str, range(count)), key=place_of)


# Retries


def test_the_waits_of_a_failed_application_double_and_a_new_version_does_not_reset_them():
    driver = Driver()
    times = []
    for _ in range(4):
        driver.write(A)
        driver.send(REFUSED)
        times.append(driver.now)
    assert times == pytest.approx([100, 100.1, 100.3, 100.7])


@pytest.mark.parametrize(("spread", "due_at"), [(0, 100.05), (0.5, 100.075), (1, 100.1)])
def test_applications_that_are_reported_together_are_retried_together(spread, due_at):
    driver = Driver()
    driver.state = SubscriberState(
        EVERYTHING,
        driver.log,
        driver.limits,
        lambda low, high: low + spread * (high - low),
        driver.now,
        saved=Progress(),
    )
    driver.write(A, B, C)
    driver.send(reported(A, B))
    assert driver.drain() == [(due_at, *sorted([A, B]))]


def test_applications_that_were_refused_alone_are_retried_alone():
    driver = Driver()
    driver.write(A, B)
    for _ in range(3):
        driver.send(REFUSED)
    assert [ids for _, *ids in driver.drain()] == [[each] for each in sorted([A, B])]


def test_a_failed_request_is_split_into_sixteen_parts_that_leave_at_once():
    driver = Driver()
    driver.write(*numbered(48))
    driver.send(REFUSED)
    sent = driver.drain()
    assert [len(ids) for _, *ids in sent] == [1, *[3] * 15, 2]  # The first shows that the subscriber works.
    assert {time for time, *_ in sent} == {100}


def test_retries_wait_while_the_rest_of_the_budget_is_kept_for_first_tries():
    driver = Driver()
    driver.write(A)
    driver.send(reported(A))
    for application_id in numbered(11):
        driver.write(application_id)
        driver.send(reported(application_id))
    driver.now += 1
    assert driver.state.next_step(driver.now, 10**6) == Wait(103)
    driver.write(B)
    assert (driver.send(ACCEPTED), driver.now) == ([B], 101)


def test_a_pause_that_one_application_causes_does_not_keep_it_at_the_front():
    driver = Driver(max_count=1)
    driver.write(A, B)
    driver.send(replace(UNAVAILABLE, retry_after=10))
    assert driver.state.pending.by_id[A].due_at == 111
    assert driver.drain() == [(111, B), (111, A)]


@pytest.mark.parametrize(("ids", "outcome"), [([A, B], SHED), ([A], SHED)])
def test_a_request_that_an_overloaded_subscriber_turns_away_makes_nothing_pending(ids, outcome):
    driver = Driver()
    driver.write(*ids)
    driver.send(outcome)
    assert (driver.state.pending.by_id, driver.state.cursor) == ({}, Cursor())


def test_an_application_that_is_shed_again_lets_the_next_go_first():
    driver = Driver(max_count=1)
    driver.write(A, B)
    assert [driver.send(SHED) for _ in range(3)] == [[A], [A], [B]]


# What is saved


def test_the_progress_says_what_is_missing_since_when_and_why():
    driver = Driver()
    driver.write(A)
    driver.send(ACCEPTED)
    driver.write(A)
    driver.write(A)
    driver.now = 110
    driver.send(Outcome(Result.NO_ANSWER, "it answered 504", "TARGET_NF_NOT_REACHABLE"))
    assert driver.state.progress() == Progress(
        cursor=Cursor(4),
        missing={A: MissingApplication("TARGET_NF_NOT_REACHABLE", taken_up_to=2, oldest_change=3)},
        missing_count=1,
        oldest_missing_change=3,
        failing_since=110,
        last_taken_at=100,
        last_error="it answered 504",
        last_cause="TARGET_NF_NOT_REACHABLE",
    )
    driver.send(ACCEPTED)
    assert driver.state.progress() == Progress(Cursor(4), last_taken_at=driver.now)


def test_the_progress_lists_as_many_missing_applications_as_are_asked_for():
    driver = Driver()
    driver.write(A, B, C)
    driver.send(REFUSED)
    progress = driver.state.progress(2)
    assert (list(progress.missing.values()), progress.missing_count) == ([MissingApplication("", 1, 2)] * 2, 3)


@pytest.mark.parametrize(
    ("outcome", "causes"),
    [(TIMED_OUT, {A: "no answer"}), (reported(A), {A: "INSUFFICIENT_RESOURCES"}), (UNAVAILABLE, {})],
)
def test_an_application_gets_the_blame_unless_the_whole_subscriber_may_be_unavailable(outcome, causes):
    driver = Driver()
    driver.write(A)
    driver.send(outcome)
    assert driver.state.progress().failed_applications() == causes


def test_the_last_error_stays_while_an_application_is_missing():
    driver, long_id = Driver(), "x" * 100
    driver.write(long_id)
    driver.send(reported(long_id))
    assert driver.state.progress().last_taken_at is None
    driver.write(B)
    assert driver.send(ACCEPTED) == [B]
    assert driver.state.progress().last_error == f"{'x' * 80} failed: INSUFFICIENT_RESOURCES"


@pytest.mark.parametrize(
    ("outcome", "trusted_after"),
    [(PUSHED, 2), (UNAVAILABLE, 2), (UNREACHABLE, 2), (REFUSED, 0), (SHED, 0), (ACCEPTED, 0)],
)
def test_no_delta_builds_on_a_push_or_on_what_a_restart_may_have_lost(outcome, trusted_after):
    driver = Driver()
    driver.write(A)
    driver.send(outcome)
    driver.write(B)
    assert (driver.state.progress().trusted_after, driver.next_step().trusted_after) == (trusted_after, trusted_after)


# Requests that take long


def test_a_request_that_is_overdue_is_passed_after_ever_longer_waits():
    driver = Driver(max_count=1)
    driver.write(*numbered(8))
    times = [driver.next_step().started_at for _ in range(8)]
    assert times == [100, 100.25, 100.75, 101.75, 103.75, 107.75, 112.75, 117.75]


@pytest.mark.parametrize(("count", "is_passed"), [(16, True), (17, False)])
def test_only_a_small_request_is_passed(count, is_passed):
    driver = Driver()
    driver.write(*numbered(count))
    driver.next_step()
    driver.write(A)
    assert isinstance(driver.next_step(), Send) == is_passed


def test_a_new_version_waits_for_the_request_that_has_the_old_one():
    driver = Driver()
    driver.write(A)
    slow = driver.next_step()
    driver.write(A)
    driver.write(A, B)
    assert driver.drain() == [(100.25, B)]
    driver.end(slow, ACCEPTED)
    assert driver.state.progress().missing == {A: MissingApplication("", taken_up_to=2, oldest_change=3)}
    assert driver.drain() == [(100.25, A)]


def test_a_slow_answer_gives_the_next_request_more_time():
    driver = Driver()
    driver.write(A)
    request = driver.next_step()
    driver.now += 4
    driver.end(request, ACCEPTED)
    driver.write(B)
    assert driver.next_step().timeout_factor == 2


def test_an_application_that_times_out_again_gets_more_time_for_itself_alone():
    driver = Driver()
    driver.write(A)
    driver.send(TIMED_OUT)
    driver.write(B)
    assert (driver.send(ACCEPTED), driver.send(TIMED_OUT)) == ([B], [A])
    driver.write(C)
    requests = [driver.next_step() for _ in range(2)]
    assert [(ids_of(request), request.timeout_factor) for request in requests] == [([C], 1), ([A], 4)]


@pytest.mark.parametrize("outcome", [TIMED_OUT, Outcome(Result.NO_ANSWER, "connection reset")])
def test_batches_are_smaller_after_one_got_no_answer(outcome):
    driver = Driver()
    driver.write(*numbered(8))
    driver.send(outcome)
    driver.write(A, B, C, D)
    for _ in range(8):
        driver.send(reported(*numbered(8)))
    assert len(driver.send(ACCEPTED)) == 2


# Resends


@pytest.mark.parametrize("outcome", [PUSHED, replace(ACCEPTED, was_repeated=True)])
def test_an_application_that_was_taken_in_doubt_is_resent_twice(outcome):
    driver = Driver()
    driver.write(A)
    driver.send(outcome)
    assert driver.state.progress().missing == {}
    assert [(driver.send(PUSHED), driver.now) for _ in range(2)] == [([A], 115), ([A], 415)]
    assert driver.next_step() == IDLE


def test_a_removal_in_a_push_needs_no_resend():
    driver = Driver()
    driver.write(A, size=0)
    driver.send(PUSHED)
    assert driver.drain() == []


def test_a_change_between_two_resends_is_sent_whole_and_moves_neither():
    driver = Driver()
    driver.write(A)
    driver.send(replace(ACCEPTED, was_repeated=True))
    driver.now = 110
    driver.write(A)
    request = driver.next_step()
    assert request.delta_base(request.entries[0]) is None
    driver.end(request, ACCEPTED)
    assert driver.drain() == [(115, A), (415, A)]


@pytest.mark.parametrize(
    ("outcome", "missing"), [(REFUSED, {}), (reported(A), {A: MissingApplication("INSUFFICIENT_RESOURCES", 2, 2)})]
)
def test_a_failed_resend_leaves_an_application_missing_only_if_it_may_be_half_applied(outcome, missing):
    driver = Driver()
    driver.write(A)
    driver.send(PUSHED)
    driver.send(outcome)
    assert driver.state.progress().missing == missing
    assert driver.drain() == [(115.1, A), (130.1, A), (430.1, A)]


def test_resends_take_turns_with_the_passes():
    driver = Driver(max_count=1)
    driver.write(A, B)
    for _ in range(2):
        driver.send(PUSHED)
    driver.now = 200
    assert driver.send(ACCEPTED) == [A]
    driver.write(C)
    assert [driver.send(ACCEPTED) for _ in range(2)] == [[C], [B]]


def test_an_abandoned_request_is_sent_again_and_is_no_failure():
    driver = Driver()
    driver.write(A)
    driver.state.request_abandoned(driver.next_step(), driver.now)
    assert driver.state.progress() == Progress(Cursor(2), {A: MissingApplication("", 1, 2)}, 1, 2)
    assert driver.drain() == [(100, A), (115, A), (415, A)]


# Checks


def test_a_failing_subscriber_is_checked_once_with_each_of_four_applications_that_it_has_taken():
    driver = Driver()
    driver.write(*"abcde")
    driver.send(ACCEPTED)
    driver.write(*numbered(20))
    checks = []
    for _ in range(9):
        request = driver.next_step()
        if request.is_check:
            assert (request.size, ids_of(request)[0] in driver.state.pending.by_id) == (10, True)
            checks += ids_of(request)
        driver.end(request, UNAVAILABLE)
    assert checks == list("abcd")


@pytest.mark.parametrize(("outcome", "check_count"), [(TIMED_OUT, 2), (Outcome(Result.UNREACHABLE, "refused"), 0)])
def test_a_subscriber_that_can_be_reached_must_fail_its_checks_before_it_is_given_up(outcome, check_count):
    driver = Driver(give_up_after=0.01)
    driver.write(A, B)
    driver.send(ACCEPTED)
    driver.write(C)
    requests = []
    while not isinstance(step := driver.next_step(), GiveUp):
        requests.append(step)
        driver.end(step, outcome)
    assert sum(request.is_check for request in requests) == check_count


def test_a_subscriber_is_not_given_up_before_it_has_failed_a_check():
    driver = Driver(give_up_after=0.01)
    driver.write(A)
    driver.send(ACCEPTED)
    driver.write(B)
    assert [driver.send(UNAVAILABLE) for _ in range(3)] == [[B], [B], [A]]
    assert isinstance(driver.next_step(), GiveUp)
    assert isinstance(driver.next_step(), Send)  # The subscription stays if the store is away.


# Rounds


def test_a_retry_that_falls_due_during_a_pass_goes_after_it_and_before_the_next():
    driver = Driver(max_count=1)
    driver.write(A, B, C, D)
    driver.send(REFUSED)
    sent = []
    for _ in range(5):
        request = driver.next_step()
        driver.now += 1
        driver.write(B)
        driver.end(request, ACCEPTED)
        sent += ids_of(request)
    assert sent == [B, C, D, A, B]


def test_a_retry_that_overtakes_the_pass_is_not_sent_again_by_it():
    driver = Driver()
    driver.write(A)
    driver.send(REFUSED)
    retry = driver.next_step()
    driver.write(A)
    driver.end(retry, REFUSED)
    driver.now += 1
    driver.write(B)
    assert driver.send(ACCEPTED) == [B]
    driver.write(A, C)
    assert driver.send(ACCEPTED) == [A]
    cursor, place = driver.state.cursor, place_of(A)
    assert [cursor.revision_at(each) for each in (place - 1, place, place + 1)] == [4, 5, 4]
    assert driver.drain() == [(101.1, C)]


def test_the_next_pass_begins_at_once_if_nothing_is_left_of_this_one():
    driver = Driver(max_count=1)
    driver.write(A, B, size=0)
    driver.send(ACCEPTED)
    driver.put(others=None, named={A: 1})
    driver.write(A)
    request = driver.next_step()
    assert (ids_of(request), request.started_at) == ([A], 100)


def test_a_request_that_ends_late_does_not_take_the_pass_back():
    driver = Driver(max_count=1)
    driver.write(A, B, C, D)
    slow = driver.next_step()
    driver.send(ACCEPTED)
    driver.write(B)
    driver.end(slow, ACCEPTED)
    assert [ids for _, *ids in driver.drain()] == [[C], [D], [B]]


def test_a_removal_that_expires_waits_for_the_next_round():
    driver = Driver(max_count=1)
    driver.write(A, B, C, size=0)
    driver.send(ACCEPTED)
    driver.state.removals_expire([driver.log.entry(B)], driver.now)
    assert driver.drain() == [(100, C), (100, B)]


def test_a_retry_that_is_outdated_when_it_is_taken_starts_afresh():
    driver = Driver()
    driver.write(A)
    driver.send(REFUSED)
    retry = driver.next_step()
    driver.now = 101
    driver.write(A)
    driver.end(retry, ACCEPTED)
    assert driver.state.pending.by_id[A] == Pending(Queue.FIRST_TRY, due_at=101, max_count=1)


def test_retries_that_fail_together_are_split_at_once_and_then_go_alone():
    driver = Driver()
    driver.write(A, B, C)
    driver.send(reported(A, B))
    driver.send(REFUSED)
    assert {driver.state.pending.by_id[each] for each in (A, B)} == {Pending(Queue.FIRST_TRY, failures=1, max_count=1)}


def test_an_application_that_was_refused_alone_shares_no_request():
    driver = Driver()
    for application_id in (A, B):
        driver.write(application_id)
        driver.send(REFUSED)
    driver.write(C)
    driver.send(ACCEPTED)
    driver.now += 1
    assert [len(ids) for _, *ids in driver.drain()] == [1, 1]
