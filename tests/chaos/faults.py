"""The faults. Each is done to one target, and lasts until all is as it was."""

import os
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from tests.support.links import Shape
from tests.support.server import eventually, paused


class Fault(NamedTuple):
    inflict: Callable
    target: str
    """`process`, `link`, `smf` or `store`. Faults never share a target, so one store server is always whole."""
    delays: bool = False
    """Whether a notification may land late by it."""


def some_time(chance):
    """As a rule beyond the time-outs, and sometimes beyond a lease of the default length."""
    return chance.uniform(6.5, 7.5) if chance.random() < 0.1 else chance.uniform(0.5, 3.5)


def kill_worker(world, name, chance):
    with suppress(ProcessLookupError):
        os.kill(chance.choice(eventually(world.nodes[name].workers)), signal.SIGKILL)
    time.sleep(0.5)


def kill_node(world, name, chance):
    world.nodes[name].kill()
    time.sleep(chance.uniform(0, 1))

    def started():
        with suppress(AssertionError):  # It exits if the store is away.
            return world.nodes[name].start()
        world.nodes[name].kill()
        return False

    eventually(started, 120)


def pause(count, world, name, chance):
    workers = eventually(world.nodes[name].workers)
    with suppress(ProcessLookupError), paused(*chance.sample(workers, min(count, len(workers)))):
        time.sleep(some_time(chance))


def shape(world, hosts, how, seconds):
    world.network.troubles.append(trouble := (hosts, how))
    time.sleep(seconds)
    world.network.troubles[:] = [each for each in world.network.troubles if each is not trouble]


def shape_link(make, world, name, chance):
    shape(world, {name}, make(chance), some_time(chance))


def set_mood(mood, world, name, chance):
    world.smfs[name].mood = mood
    time.sleep(2 + some_time(chance))
    world.smfs[name].mood = None


def to_the_store(inflict):
    def and_wait(world, _, chance):
        inflict(world, world.stores, chance)
        eventually(lambda: time.sleep(0.1) or world.stores.settled(), 120)

    return Fault(and_wait, "store")


def restart_a_server(world, stores, chance):
    victim = chance.choice(stores.servers)
    victim.kill()
    victim.start()


def kill_the_primary(world, stores, chance):
    victim = stores.primary()
    victim.kill()
    eventually(lambda: stores.primary() is not victim, 120)
    victim.start()


def pause_a_server(world, stores, chance):
    with paused(chance.choice(stores.servers).process.pid):
        time.sleep(some_time(chance))


def partition(world, stores, chance):
    """The primary is in the minority, with a Sentinel and a node. In a Cluster, its bus stays whole."""
    minority = {stores.primary().folder.name, f"s{chance.randrange(3)}", chance.choice(list(world.nodes))}
    shape(world, minority, Shape(cut=True), chance.uniform(2, 6))


FAULTS = {
    "worker killed": Fault(kill_worker, "process", delays=True),
    "node killed": Fault(kill_node, "process", delays=True),
    "worker paused": Fault(partial(pause, 1), "process", delays=True),
    "node paused": Fault(partial(pause, 2), "process", delays=True),
    "link delayed": Fault(partial(shape_link, lambda chance: Shape(delay=chance.uniform(0.05, 1.5))), "link"),
    "link slow": Fault(partial(shape_link, lambda chance: Shape(rate=chance.uniform(1000, 20_000))), "link"),
    "link black-holed": Fault(partial(shape_link, lambda _: Shape(cut=True)), "link"),
    "SMF slow": Fault(partial(set_mood, "slow"), "smf", delays=True),
    "SMF late": Fault(partial(set_mood, "late"), "smf", delays=True),
    "store restarted": to_the_store(restart_a_server),
    "store paused": to_the_store(pause_a_server),
    "primary killed": to_the_store(kill_the_primary),
    "failover": to_the_store(lambda world, stores, chance: stores.force_failover()),
    "partition": to_the_store(partition),
}
