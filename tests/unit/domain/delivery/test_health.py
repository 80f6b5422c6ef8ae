"""A subscriber's budget of failures, its pauses, and when it counts as failing."""

import math
from dataclasses import replace

import pytest

from pfdf.domain.delivery.health import SubscriberHealth
from pfdf.domain.delivery.steps import GiveUp, Outcome, Result
from tests.unit.domain.delivery.driver import (
    DISOWNED,
    REFUSED,
    SHED,
    TIMED_OUT,
    UNAVAILABLE,
    UNREACHABLE,
    request_for,
)

REPORTED = Outcome(Result.ACCEPTED, failures={"0": "INSUFFICIENT_RESOURCES"})


def fail(health, outcome, now=100.0, times=1, **request):
    for _ in range(times):
        health.record_failure(request_for(**{"started_at": now, **request}), outcome, now, lambda _, high: high)
    return health


def after(outcome, **options):
    return fail(SubscriberHealth(100), outcome, **options)


def first_try_at(health, under_way=0):
    return health.ready_at(under_way, is_retry=False)


def test_twenty_requests_may_fail_at_once_and_then_one_in_three_seconds():
    assert [first_try_at(after(REFUSED, times=times)) for times in (19, 20, 21)] == [100, 103, 106]


def test_requests_under_way_count_as_if_they_had_failed():
    assert first_try_at(after(REFUSED, times=20), under_way=3) == 112
    assert [first_try_at(SubscriberHealth(100), under_way) for under_way in (19, 20)] == [100, math.inf]


def test_retries_leave_tokens_for_first_tries_but_do_not_wait_for_all_of_them():
    times = [after(REFUSED, times=times).ready_at(0, is_retry=True) for times in (11, 12, 13, 20)]
    assert times == [100, 103, 106, 106]


def test_time_gives_tokens_back_up_to_the_budget():
    assert first_try_at(fail(after(REFUSED, times=20), REFUSED, now=130, times=10)) == 133
    assert first_try_at(after(REFUSED, now=1000, times=20)) == 1003


@pytest.mark.parametrize(("failing_seconds", "wait"), [(60, 3), (200, 10), (900, 30)])
def test_a_subscriber_that_has_long_been_failing_has_one_token_and_earns_the_next_slowly(failing_seconds, wait):
    health = SubscriberHealth(1000, failing_since=1000 - failing_seconds)
    assert (health.is_suspect, first_try_at(health)) == (True, 1000)
    assert first_try_at(fail(health, REFUSED, now=1000)) == 1000 + wait


def test_the_pause_of_an_unreachable_subscriber_doubles():
    assert [first_try_at(after(UNREACHABLE, times=times)) for times in (1, 2, 3)] == [100.1, 100.2, 100.4]


def test_a_pause_that_was_asked_for_is_not_cut_short_by_a_later_failure():
    assert first_try_at(fail(after(replace(UNAVAILABLE, retry_after=10)), UNREACHABLE)) == 111


@pytest.mark.parametrize(
    ("outcome", "options", "is_suspect", "failing_since"),
    [
        (TIMED_OUT, {}, True, 100),
        (REFUSED, {"times": 2}, True, None),
        (REFUSED, {"times": 3}, True, 100),
        (REFUSED, {"times": 3, "count": 2}, True, None),
        (REPORTED, {"times": 3}, False, None),
        (SHED, {}, False, None),
        (SHED, {"times": 2, "failures": 1}, True, None),
        (TIMED_OUT, {"failures": 1}, False, None),
        (TIMED_OUT, {"failures": 1, "count": 2}, True, 100),
        (UNREACHABLE, {"failures": 1}, True, 100),
        (TIMED_OUT, {"started_at": 99}, False, None),  # It has taken a later request.
        (replace(UNAVAILABLE, retry_after=1), {"started_at": 99}, True, 100),
    ],
)
def test_only_failures_that_no_application_explains_count_against_the_subscriber(
    outcome, options, is_suspect, failing_since
):
    health = after(outcome, **options)
    assert (health.is_suspect, health.failing_since) == (is_suspect, failing_since)


def test_refusals_of_one_application_do_not_add_up():
    assert fail(after(REFUSED), REFUSED, times=5, failures=1).failing_since is None


def test_failing_counts_from_the_first_failure_until_the_subscriber_shows_that_it_works():
    assert fail(after(TIMED_OUT), TIMED_OUT, now=200).failing_since == 100
    assert [fail(after(TIMED_OUT), outcome).failing_since for outcome in (SHED, REPORTED)] == [None, None]


def test_a_failing_subscriber_that_can_be_reached_is_checked_after_two_requests():
    assert not after(UNREACHABLE, times=2).wants_check()
    assert not after(REFUSED, times=2).wants_check()
    health = SubscriberHealth(100)
    assert [fail(health, TIMED_OUT).wants_check() for _ in range(2)] == [False, True]


def test_each_try_of_the_http_client_spends_a_token():
    assert first_try_at(after(Outcome(Result.NO_ANSWER, "it broke", tries=3), times=7)) == 106


def reason(health, started_at):
    return health.reason_to_give_up(request_for(started_at=started_at), 50)


def test_a_subscriber_is_given_up_for_a_request_that_began_after_its_time_was_up():
    assert [reason(after(TIMED_OUT), started_at) for started_at in (150, 151)] == [None, GiveUp(51)]
    assert [reason(after(DISOWNED), started_at) for started_at in (104, 105)] == [None, GiveUp(5, is_disowned=True)]
    assert reason(after(REFUSED), 1000) is None


def test_another_answer_ends_a_disowning():
    assert reason(fail(after(DISOWNED), UNAVAILABLE), 110) is None
