"""Runs each background duty in exactly one worker of all nodes, and moves it when that worker dies or is hindered."""

import asyncio
import logging
import os
import signal
import time
from collections.abc import Callable, Coroutine, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeVar

from pfdf.errors import StoreUnavailable, Unavailable, Unreachable
from pfdf.store.change import Conflict
from pfdf.store.leases import Leases, holders

log = logging.getLogger(__name__)
T = TypeVar("T")
Duty = Callable[[], Coroutine[Any, Any, None]]


class Fitness(Protocol):
    """Of this worker, for a duty that sends what the store holds."""

    def hindrance(self) -> str | None:
        """Why another node might do the duty better."""

    def gave_way(self) -> None: ...


@dataclass
class _Work:
    task: asyncio.Task[None]
    cancelled_at: float | None = None
    giving_way: bool = False

    def end(self) -> None:
        if self.cancelled_at is None:
            self.cancelled_at = time.monotonic()
            self.task.cancel()


async def run_duties(leases: Leases, duties: Mapping[str, Duty], fitness: Mapping[str, Fitness] = {}) -> None:
    """A duty runs until it is cancelled. One that fails starts again from what the store holds."""
    runner = _Runner(leases, duties, fitness)
    try:
        while duties:
            with suppress(StoreUnavailable):
                await runner.look()
            runner.end_lapsed()
            await asyncio.sleep(leases.term / 6)
    finally:
        await runner.stop()


class _Runner:
    """It never waits for a duty, nor for a thread that one could be using."""

    def __init__(self, leases: Leases, duties: Mapping[str, Duty], fitness: Mapping[str, Fitness]) -> None:
        self._leases, self._duties, self._fitness = leases, duties, fitness
        self._work: dict[str, _Work] = {}
        self._thread = ThreadPoolExecutor(1, "leases")

    async def look(self) -> None:
        leases = self._leases
        self.end_lapsed()
        for name in [name for name, work in self._work.items() if work.task.done()]:
            if self._work.pop(name).giving_way:
                await self._call(partial(leases.release, name, to_other_nodes=True))
        hindrances = {name: each.hindrance() for name, each in self._fitness.items()}
        wanted = [name for name in self._duties if name not in self._work or self._work[name].cancelled_at is None]
        wanted += [self._offer(name) for name, hindrance in hindrances.items() if not hindrance]
        for name in wanted:
            if name not in self._work:
                leases.forget(name)
        await self._call(partial(leases.renew, wanted, self._fitness.keys()))
        for name in wanted:
            if name in self._duties and name not in self._work and leases.holds(name):
                self._work[name] = _Work(asyncio.create_task(_logged(name, self._duties[name])))
        for name, hindrance in hindrances.items():
            work = self._work.get(name)
            if hindrance and work and work.cancelled_at is None and await self._call(partial(self._offered, name)):
                log.warning("the duty %s is left to another node, since %s", name, hindrance)
                self._fitness[name].gave_way()
                work.giving_way = True
                work.end()

    def end_lapsed(self) -> None:
        term = self._leases.term
        for name, work in self._work.items():
            if not self._leases.holds(name):
                work.end()
            if work.cancelled_at is not None and not work.task.done():
                waited = time.monotonic() - work.cancelled_at
                if waited > 3 * term:
                    log.error("the duty %s does not end, so this worker is replaced", name)
                    work.cancelled_at = time.monotonic()
                    os.kill(os.getpid(), signal.SIGTERM)
                elif waited > term / 2:
                    work.task.cancel()

    async def stop(self) -> None:
        await cancel(work.task for work in self._work.values())
        ended = [name for name, work in self._work.items() if work.task.done()]
        with suppress(StoreUnavailable):
            for name in (*ended, *map(self._offer, self._fitness)):
                await self._call(partial(self._leases.release, name))

    def _offer(self, name: str) -> str:
        """A lease that only this node's workers compete for. It shows that the node could take the duty."""
        return f"present to take {name} on {self._leases.node}"

    def _offered(self, name: str) -> bool:
        offers = (each for each in holders(self._leases.store) if each.startswith(f"present to take {name} on "))
        return any(each != self._offer(name) for each in offers)

    async def _call(self, function: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, function)


async def cancel(tasks: Iterable[asyncio.Task[Any]]) -> None:
    """Returns once they have all ended, or after four seconds. A cancellation can get lost, so it is repeated."""
    ending = set(tasks)
    for _ in range(2):
        for task in ending:
            task.cancel()
        if ending:
            ended, ending = await asyncio.wait(ending, timeout=2)
            await asyncio.gather(*ended, return_exceptions=True)


async def woken(event: asyncio.Event, within: float | None) -> None:
    """Returns when the event is set or the time is up, and clears the event."""
    if within is None:
        await event.wait()
    else:
        with suppress(TimeoutError):
            async with asyncio.timeout(within):
                await event.wait()
    event.clear()


def as_unreachable(error: Exception, *, first: bool) -> Unreachable:
    """Makes a fault of ours in dealing with one peer that peer's failure, with a traceback the first time."""
    if isinstance(error, Unreachable):
        return error
    if first:
        log.error("a delivery failed unexpectedly", exc_info=error)
    return Unreachable(f"an internal error ({type(error).__name__})")


async def _logged(name: str, duty: Duty) -> None:
    try:
        await duty()
    except* (Unavailable, Conflict):
        log.debug("the duty %s pauses, for want of the store or of its lease", name)
    except* Exception:
        log.exception("the duty %s failed, and starts again", name)
