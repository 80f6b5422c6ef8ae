"""Delivery has its seven properties in the simulator."""

from tests.simulator.world import simulate

EVENTS = 60_000


def test_all_properties_hold_after_every_event():
    summary = simulate(first_seed=1, events=EVENTS)
    assert summary.violations == []
    exercised = ["deltas", "changes of leader", "outages of the store", "restarts of an SMF", "applications reported"]
    exercised += ["overloads", "checks", "requests, late", "requests, dropped as late"]
    assert [name for name in exercised if summary.counts[name] == 0] == []


def test_a_seed_always_gives_the_same_run():
    assert simulate(first_seed=7, events=1) == simulate(first_seed=7, events=1)
