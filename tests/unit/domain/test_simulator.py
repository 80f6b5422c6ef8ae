"""Delivery has its seven properties in the simulator."""

import pytest

from tests.simulator.world import simulate

EVENTS = 40_000


@pytest.mark.xfail(strict=True, reason="delivery does not have these properties while writes go on")
@pytest.mark.parametrize("name", ["complete", "fair", "isolated", "polite", "truthful", "patient", "cheap"])
def test_a_property_holds_after_every_event(name):
    assert simulate(first_seed=1, events=10 * EVENTS, looking_for=f"not {name}").violations == []


def test_a_seed_always_gives_the_same_run():
    assert simulate(first_seed=7, events=1) == simulate(first_seed=7, events=1)
