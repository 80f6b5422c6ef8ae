"""How batches shrink and grow, and how long a request may take."""

import pytest

from pfdf.domain.delivery.batch_sizer import MAX_BYTES, BatchSizer
from tests.unit.domain.delivery.driver import (
    request_for,
)


def limits(sizer):
    return sizer.max_count, sizer.max_bytes, sizer.timeout_factor


def shrunk_sizer():
    sizer = BatchSizer(1000, timeout=6)
    sizer.record_no_answer(request_for(40, size=100), timed_out=True)
    return sizer


def answers_until_growth(sizer):
    before = sizer.max_count
    request = request_for(before)
    for answers in range(1, 2000):
        sizer.record_answer(request, 0)
        if sizer.max_count > before:
            return answers
    return None


def test_batches_start_at_their_largest_unless_caution_is_asked_for():
    assert limits(BatchSizer(1000, 6)) == (1000, MAX_BYTES, 1)
    assert [BatchSizer(count, 6, cautious=True).max_count for count in (3, 1000)] == [3, 8]


@pytest.mark.parametrize(("count", "size", "expected"), [(41, 101, (10, 1035, 1)), (2, 0, (1, 1, 1))])
def test_a_batch_without_an_answer_shrinks_to_a_quarter(count, size, expected):
    sizer = BatchSizer(1000, 6)
    sizer.record_no_answer(request_for(count, size), timed_out=True)
    assert limits(sizer) == expected


@pytest.mark.parametrize(("timed_out", "expected"), [(True, [2, 4, 8, 8]), (False, [1, 1, 1, 1])])
def test_a_lone_application_gets_more_time_after_a_time_out(timed_out, expected):
    sizer = BatchSizer(1000, 6)
    for factor in expected:
        sizer.record_no_answer(request_for(1), timed_out=timed_out)
        assert limits(sizer) == (1000, MAX_BYTES, factor)


@pytest.mark.parametrize(("count", "seconds", "factor"), [(1, 2.9, 1), (1, 3, 2), (1, 10, 4), (1, 99, 8), (2, 10, 1)])
def test_the_time_out_becomes_twice_what_a_lone_application_took(count, seconds, factor):
    sizer = BatchSizer(1000, 6)
    sizer.record_answer(request_for(count), seconds)
    assert sizer.timeout_factor == factor


@pytest.mark.parametrize(
    ("count", "size", "seconds", "expected"),
    [
        (10, 10, 0, (20, 2000)),
        (10, 10, 2.5, (16, 1600)),
        (10, 10, 4, (10, 1000)),
        (10, 10, 5, (10, 1000)),
        (9, 10, 0, (10, 1000)),
        (2, 500, 0, (20, 2000)),
        (2, 800, 0, (20, 3200)),
        (1, 1000, 5, (16, 1600)),
    ],
)
def test_a_full_batch_grows_as_far_as_its_answer_leaves_time(count, size, seconds, expected):
    sizer = shrunk_sizer()
    sizer.record_answer(request_for(count, size), seconds)
    assert (sizer.max_count, sizer.max_bytes) == expected


def test_batches_do_not_grow_past_their_largest():
    sizer = BatchSizer(10, 0.5, cautious=True)
    sizer.record_answer(request_for(8), 0)
    assert limits(sizer) == (10, MAX_BYTES, 1)


def test_growth_is_tried_ever_more_rarely_once_it_has_failed():
    sizer = shrunk_sizer()
    answers = []
    for _ in range(7):
        answers.append(answers_until_growth(sizer))
        for _ in range(2):  # Only the first of these follows a growth.
            sizer.record_no_answer(request_for(40), timed_out=True)
    assert answers == [1, 11, 51, 211, 851, 1001, 1001]


def test_each_step_of_growth_waits_for_its_own_answers():
    sizer = shrunk_sizer()
    answers_until_growth(sizer)
    sizer.record_no_answer(request_for(20), timed_out=True)
    assert [answers_until_growth(sizer) for _ in range(2)] == [11, 11]


def test_a_request_is_overdue_after_a_time_that_suits_its_size_and_the_last_answer():
    sizer = BatchSizer(1000, 20)
    assert [sizer.usual_seconds(request_for(size=size)) for size in (10, 300_000)] == [1, 3]
    sizer.record_answer(request_for(), 0.5)
    assert sizer.usual_seconds(request_for()) == 2
