"""The log that all subscribers share, and the batches that are taken from it."""

import random
from dataclasses import replace

import pytest

from pfdf.domain.delivery.change_log import Batch, ChangeLog, LogEntry, take_batch
from pfdf.domain.delivery.pending import Pending
from pfdf.domain.progress import LAST_PLACE, Cursor, place_of
from pfdf.domain.subscription import Subscription
from tests.unit.domain.delivery.driver import (
    EVERYTHING,
)


def entry_at(place, revision=2, size=10):
    return LogEntry(revision, f"app{place}", place, size)


def log_of(*entries):
    log = ChangeLog()
    log.extend(entries, max(entry.revision for entry in entries))
    return log


def places(entries):
    return [entry.place for entry in entries]


@pytest.mark.parametrize(
    ("max_count", "max_bytes", "pending", "count", "last_place"),
    [
        (3, 30, {}, 3, LAST_PLACE),
        (2, 30, {}, 2, 2),
        (3, 20, {}, 2, 2),
        (3, 1, {}, 1, 1),
        (3, 30, {"app1": Pending(max_count=2)}, 2, 2),
        (3, 30, {"app2": Pending(max_count=1)}, 1, 1),
        (2, 30, {"app1": Pending()}, 2, 2),
    ],
)
def test_a_batch_ends_at_the_first_of_its_limits(max_count, max_bytes, pending, count, last_place):
    entries = [entry_at(1), entry_at(2), entry_at(3)]
    assert take_batch(entries, max_count, max_bytes, pending) == Batch(entries[:count], 10 * count, last_place)


def test_a_new_log_is_empty_and_an_unknown_application_counts_as_removed_long_ago():
    log = ChangeLog()
    assert (log.head, log.entry("a")) == (0, LogEntry(0, "a", place_of("a"), 0))


def test_a_forgotten_removal_is_no_longer_due_unless_the_application_has_come_back():
    removals = [entry_at(1, size=0), entry_at(2, size=0)]
    log = log_of(*removals)
    log.extend([entry_at(2, revision=3)], 3)
    assert places(log.next_batch(EVERYTHING, Cursor(), 10, 100).entries) == [1, 2]
    for removal in removals:
        log.forget(removal)
    assert places(log.next_batch(EVERYTHING, Cursor(), 10, 100).entries) == [2]


def test_subscribers_that_lack_the_same_changes_share_a_batch():
    log = log_of(entry_at(1, revision=2), entry_at(2, revision=5), entry_at(3, revision=5))
    first = log.next_batch(EVERYTHING, Cursor(2), 10, 100)
    in_a_pass = Cursor(2).moved(0, 2, 5).going_on_after(2)
    second = log.next_batch(EVERYTHING, in_a_pass, 10, 100)
    assert log.next_batch(replace(EVERYTHING, others=3), Cursor(), 10, 100) is first
    assert log.next_batch(EVERYTHING, in_a_pass, 10, 100) is second


def test_shared_batches_do_not_pile_up():
    log = log_of(entry_at(1))
    first = log.next_batch(EVERYTHING, Cursor(), 1, 100)
    for max_count in range(2, 202):
        log.next_batch(EVERYTHING, Cursor(), max_count, 100)
    assert log.next_batch(EVERYTHING, Cursor(), 1, 100) is not first


def random_subscriber(chance):
    def revision():
        return chance.choice([1, 10, 38, 39])

    named = {f"app{place}": revision() for place in chance.sample(range(1, 41), chance.choice([0, 0, 0, 4]))}
    others = None if named and chance.random() < 0.7 else revision()
    cursor = Cursor(revision())
    for _ in range(chance.randrange(3)):
        cursor = cursor.moved(*sorted(chance.sample([0, 10, 20, LAST_PLACE], 2)), revision())
    subscription = Subscription("id", named=named, others=others, replay=chance.choice([None, None, revision()]))
    return subscription, cursor.going_on_after(chance.choice([0, 10, 20]))


def test_every_shortcut_gives_what_a_walk_through_all_places_would():
    chance = random.Random(1)
    revisions = chance.sample(range(1, 41), 40)
    entries = [entry_at(place, revision, chance.choice([0, 9, 9])) for place, revision in enumerate(revisions, 1)]
    log = log_of(*entries)
    for _ in range(200):
        subscription, cursor = random_subscriber(chance)
        due = [entry for entry in entries if entry.place > cursor.bookmark and entry.is_due(subscription, cursor)]
        assert list(log.rest_of_pass(subscription, cursor)) == due
        room = chance.choice([(3, 1000), (100, 1000), (100, 20)])
        assert log.next_batch(subscription, cursor, *room) == take_batch(due, *room, {})


@pytest.mark.parametrize(
    ("changes", "cursor", "expected"),
    [
        ({"others": 2}, Cursor(5), {2, 4}),
        ({"others": 2}, Cursor(2), set()),
        ({"others": 2}, Cursor(2).moved(0, 3, 6), {2}),
        ({"others": 4, "replay": 4}, Cursor(4), {1, 2}),
        ({"others": None, "named": {"app1": 2, "app2": 2, "app3": 2, "app5": 2}}, Cursor(5), {2}),
    ],
)
def test_the_passed_applications_are_the_live_ones_that_were_sent(changes, cursor, expected):
    log = log_of(entry_at(1, 2), entry_at(2, 3), entry_at(3, 4, size=0), entry_at(4, 5), entry_at(5, 6))
    assert set(places(log.passed(replace(EVERYTHING, **changes), cursor))) == expected


def test_a_replay_makes_unchanged_applications_due_but_no_old_removal():
    subscription = replace(EVERYTHING, replay=5)
    assert [entry_at(1, size=size).is_due(subscription, Cursor(4)) for size in (0, 1)] == [False, True]


def test_a_replay_has_even_the_oldest_application_of_a_small_log():
    log = log_of(entry_at(1))
    assert places(log.rest_of_pass(replace(EVERYTHING, others=3, replay=3), Cursor(2))) == [1]
