"""Runs each background task in exactly one worker of all nodes, its leader, and moves it when that one fails.

A worker leads a task for as long as it holds the task's lease, a claim in the store that lapses after one term unless
it is renewed. Status and logs also call a task a duty.

An offer is a second kind of lease, by which a node shows that it is fit to take a task over.
"""

import asyncio
import logging
import os
import signal
import time
from collections.abc import Callable, Coroutine, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from pfdf.delivery.leader_health import LeaderHealth
from pfdf.delivery.waiting import cancel_and_wait
from pfdf.errors import StoreUnavailable, Unavailable
from pfdf.store.change import Conflict
from pfdf.store.leases import Leases, current_leases

log = logging.getLogger(__name__)
T = TypeVar("T")
BackgroundTask = Callable[[], Coroutine[Any, Any, None]]

_RENEWALS_IN_A_TERM = 6
_TERMS_UNTIL_STUCK = 3  # A task that has not ended this long after it was cancelled never will.


async def run_background_tasks(
    leases: Leases, tasks: Mapping[str, BackgroundTask], health: Mapping[str, LeaderHealth]
) -> None:
    """Compete for each task's lease, and run the task while this worker has it. One that ends is started again.

    `health` has an entry for each task that sends what the store holds. This worker resigns from such a task when it
    is unfit and another node is fit, and its lease counts only once the store's replicas have it.
    """
    runner = _TaskRunner(leases, tasks, health)
    try:
        while tasks:
            with suppress(StoreUnavailable):
                await runner.renew_and_start()
            runner.cancel_lapsed()
            await asyncio.sleep(leases.term_seconds / _RENEWALS_IN_A_TERM)
    finally:
        await runner.stop()


@dataclass
class _RunningTask:
    """A background task that this worker has started."""

    task: asyncio.Task[None]
    cancelled_at: float | None = None
    is_resigning: bool = False

    def cancel(self) -> None:
        self.cancelled_at = time.monotonic()
        self.task.cancel()


class _TaskRunner:
    """Renews this worker's leases. It never waits for a task, nor for a thread that one could be using."""

    def __init__(self, leases: Leases, tasks: Mapping[str, BackgroundTask], health: Mapping[str, LeaderHealth]) -> None:
        self._leases = leases
        self._tasks = tasks
        self._health = health
        self._running: dict[str, _RunningTask] = {}
        self._leading: set[str] = set()  # It outlasts a task that has ended by itself, until the lease is lost.
        self._thread = ThreadPoolExecutor(1, "leases")

    async def renew_and_start(self) -> None:
        """Take or renew every lease that this worker wants, and start the tasks that it then leads."""
        self.cancel_lapsed()
        await self._clear_ended()
        reasons_to_resign = {name: health.reason_to_resign() for name, health in self._health.items()}
        wanted_tasks = [name for name in self._tasks if not self._is_ending(name)]
        wanted_offers = [self._offer(name) for name, reason in reasons_to_resign.items() if reason is None]
        for name in (*wanted_tasks, *wanted_offers):
            if name not in self._running:
                self._leases.forget(name)
        await self._in_thread(partial(self._leases.renew, [*wanted_tasks, *wanted_offers], self._health.keys()))

        for name in wanted_tasks:
            if name not in self._running and self._leases.holds(name):
                self._running[name] = _RunningTask(asyncio.create_task(_run_logged(name, self._tasks[name])))
                self._leading.add(name)
        for name, reason in reasons_to_resign.items():
            if reason:
                await self._resign(name, reason)

    def cancel_lapsed(self) -> None:
        """Cancel the tasks whose leases this worker has lost, and see that cancelled ones do end."""
        for name in [name for name in self._leading if not self._leases.holds(name)]:
            self._leading.remove(name)
            log.warning("this worker has lost the lease for %s: %s", name, self._leases.reason_for_loss(name))
        for name, running in self._running.items():
            if running.cancelled_at is None:
                if not self._leases.holds(name):
                    running.cancel()
            elif not running.task.done():
                self._insist_on_ending(name, running, time.monotonic() - running.cancelled_at)

    async def stop(self) -> None:
        """End all tasks, and release their leases so that another worker need not wait for them to lapse."""
        await cancel_and_wait(running.task for running in self._running.values())
        ended = [name for name, running in self._running.items() if running.task.done()]
        with suppress(StoreUnavailable):
            for name in (*ended, *map(self._offer, self._health)):
                await self._in_thread(partial(self._leases.release, name))

    def _is_ending(self, name: str) -> bool:
        return name in self._running and self._running[name].cancelled_at is not None

    async def _clear_ended(self) -> None:
        for name in [name for name, running in self._running.items() if running.task.done()]:
            ended = self._running.pop(name)
            if ended.is_resigning:
                await self._in_thread(partial(self._leases.release, name, to_other_nodes=True))

    def _insist_on_ending(self, name: str, running: _RunningTask, waited: float) -> None:
        if waited > _TERMS_UNTIL_STUCK * self._leases.term_seconds:
            log.error("a background task is stuck (the duty %s does not end), so this worker is replaced", name)
            running.cancelled_at = time.monotonic()
            os.kill(os.getpid(), signal.SIGTERM)
        elif waited > self._leases.term_seconds / 2:
            running.task.cancel()  # A library may have swallowed the first cancellation.

    async def _resign(self, name: str, reason: str) -> None:
        """Give a task up, if this worker runs it and another node offers to take it."""
        running = self._running.get(name)
        if running is None or running.cancelled_at is not None:
            return
        if await self._in_thread(partial(self._has_offer_from_another_node, name)):
            log.warning("the background task %s is left to another node, since %s", name, reason)
            self._health[name].resigned()
            self._leading.discard(name)
            running.is_resigning = True
            running.cancel()

    def _offer(self, name: str) -> str:
        """The name of a lease that only this node's workers compete for. It shows that the node could take the task."""
        return _offer_prefix(name) + self._leases.node

    def _has_offer_from_another_node(self, name: str) -> bool:
        offers = {lease for lease in current_leases(self._leases.store) if lease.startswith(_offer_prefix(name))}
        return bool(offers - {self._offer(name)})

    async def _in_thread(self, function: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, function)


def _offer_prefix(name: str) -> str:
    return f"present to take {name} on "


async def _run_logged(name: str, task: BackgroundTask) -> None:
    """Run a task, and log why it ended if it failed."""
    try:
        await task()
    except* (Unavailable, Conflict):
        log.debug("the background task %s pauses, for want of the store or of its lease", name)
    except* Exception:
        log.exception("the background task %s failed, and starts again", name)
