"""Runs each background duty in exactly one worker of all nodes, and moves it when that worker dies."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Iterable, Mapping
from contextlib import suppress
from typing import Any

from pfdf.errors import StoreUnavailable, Unavailable, Unreachable
from pfdf.store.change import Conflict
from pfdf.store.leases import Leases

log = logging.getLogger(__name__)
Duty = Callable[[], Coroutine[Any, Any, None]]


async def run_duties(leases: Leases, duties: Mapping[str, Duty]) -> None:
    """A duty runs until it is cancelled. One that fails starts again from what the store holds."""
    running: dict[str, asyncio.Task[None]] = {}

    async def end_lapsed() -> None:
        await cancel(
            [running.pop(name) for name, task in list(running.items()) if task.done() or not leases.holds(name)]
        )

    try:
        while duties:
            await end_lapsed()  # Before renewing: another worker may have held the duty in between.
            with suppress(StoreUnavailable):
                await asyncio.to_thread(leases.renew, list(duties))
            await end_lapsed()
            for name, duty in duties.items():
                if name not in running and leases.holds(name):
                    running[name] = asyncio.create_task(_logged(name, duty))
            await asyncio.sleep(1)
    finally:
        await cancel(running.values())
        for name in running:
            with suppress(StoreUnavailable):
                await asyncio.to_thread(leases.release, name)


async def cancel(tasks: Iterable[asyncio.Task[Any]]) -> None:
    """Returns once they have all ended."""
    ending = list(tasks)
    for task in ending:
        task.cancel()
    await asyncio.gather(*ending, return_exceptions=True)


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
