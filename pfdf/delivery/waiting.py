"""Bounded waits for events and tasks."""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

_CANCEL_ATTEMPTS = 2
_SECONDS_FOR_EACH_ATTEMPT = 2


async def wait_for_event(event: asyncio.Event, seconds: float | None) -> None:
    """Return when the event is set or the time is up, and clear the event."""
    if seconds is None:
        await event.wait()
    else:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await event.wait()
    event.clear()


async def cancel_and_wait(tasks: Iterable[asyncio.Task[Any]]) -> None:
    """Cancel tasks, and return once they have ended or after four seconds.

    A library may swallow a cancellation, so it is repeated.
    """
    running = set(tasks)
    for _ in range(_CANCEL_ATTEMPTS):
        if not running:
            return
        for task in running:
            task.cancel()
        ended, running = await asyncio.wait(running, timeout=_SECONDS_FOR_EACH_ATTEMPT)
        await asyncio.gather(*ended, return_exceptions=True)
