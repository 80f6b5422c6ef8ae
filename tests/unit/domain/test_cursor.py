"""Places, and the cursor that says what has been sent at each."""

import random

import pytest

from pfdf.domain.progress import LAST_PLACE, MAX_MARKS, Cursor, Mark, place_of


def test_the_place_of_an_application_never_changes():
    """Stored cursors depend on it."""
    assert place_of("video") == 2765047811258573566


def test_a_whole_pass_leaves_one_revision_for_all_places():
    assert Cursor(3).moved(0, LAST_PLACE, 7) == Cursor(7)


def test_a_move_covers_its_last_place_but_not_the_place_that_it_starts_after():
    cursor = Cursor(3).moved(10, 20, 7)
    assert [cursor.revision_at(place) for place in (1, 10, 11, 20, 21, LAST_PLACE)] == [3, 3, 7, 7, 3, 3]
    assert cursor.revision == 3


def test_a_cursor_never_moves_back():
    assert Cursor(7).moved(0, LAST_PLACE, 3) == Cursor(7)
    cursor = Cursor(3).moved(10, 20, 7).moved(0, 30, 5)
    assert [cursor.revision_at(place) for place in (10, 20, 30, 31)] == [5, 7, 5, 3]


def test_neighbours_with_the_same_revision_share_a_mark():
    cursor = Cursor(3).moved(0, 10, 7).moved(10, 20, 7)
    assert list(cursor.stretches()) == [(0, Mark(20, 7)), (20, Mark(LAST_PLACE, 3))]
    assert cursor.moved(20, LAST_PLACE, 7) == Cursor(7)


def test_an_application_is_judged_at_its_own_place():
    place = place_of("video")
    cursor = Cursor(3).moved(place - 1, place, 7)
    assert (cursor.revision_for("video"), cursor.revision_for("voice")) == (7, 3)


def test_the_bookmark_stays_through_moves_until_the_pass_ends():
    cursor = Cursor(3).moved(0, 10, 7).going_on_after(10).moved(50, 60, 8)
    assert cursor.bookmark == 10
    assert cursor.going_on_after(LAST_PLACE) == cursor._replace(bookmark=0)


def test_a_cursor_without_marks_has_no_bookmark():
    assert Cursor(3).going_on_after(10) == Cursor(3)
    assert Cursor(3).moved(0, 10, 7).going_on_after(10).moved(10, LAST_PLACE, 7) == Cursor(7)


@pytest.mark.parametrize("seed", range(5))
def test_joined_marks_never_claim_more_than_was_sent(seed):
    chance = random.Random(seed)
    cursor, sent, most_marks = Cursor(1), dict.fromkeys(range(1, 210), 1), 0
    for revision in range(2, 150):
        after_place = chance.randrange(200)
        last_place = after_place + chance.randint(1, 5)
        cursor = cursor.moved(after_place, last_place, revision)
        sent |= dict.fromkeys(range(after_place + 1, last_place + 1), revision)
        assert all(cursor.revision <= cursor.revision_at(place) <= sent[place] for place in sent)
        most_marks = max(most_marks, len(cursor.marks))
    assert most_marks == MAX_MARKS


def test_old_marks_are_joined_before_recent_ones():
    cursor = Cursor(1)
    revisions = [*range(10, 10 + MAX_MARKS), 1000, 1001]
    for place, revision in enumerate(revisions, start=1):
        cursor = cursor.moved(place - 1, place, revision)
    assert [cursor.revision_at(MAX_MARKS + 1), cursor.revision_at(MAX_MARKS + 2)] == [1000, 1001]
