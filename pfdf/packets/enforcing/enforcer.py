"""Runs the engine beside the small SMF that follows the PFDF."""

import asyncio
import socket
from collections.abc import Iterator
from contextlib import contextmanager

from pfdf.client.smf import Subscriber
from pfdf.errors import SetupError
from pfdf.packets.enforcing.engine import Engine

_CANCEL_SECONDS = 5  # For the subscriber's request that is under way


@contextmanager
def only_enforcer_here() -> Iterator[None]:
    """Raise SetupError if another process enforces in this network namespace."""
    # An abstract socket belongs to a network namespace, as the table does.
    with socket.socket(socket.AF_UNIX) as lock:
        try:
            lock.bind("\0pfdf-enforce")
        except OSError:
            raise SetupError("another `pfdf enforce` is running here") from None
        yield


async def enforce_until(stop: asyncio.Event, engine: Engine, subscriber: Subscriber) -> None:
    """Follow the PFDF and enforce its PFDs, until the event is set or either of the two fails."""
    jobs = [subscriber.stay_subscribed(engine.earlier_ids), _run_once_in_sync(engine, subscriber), stop.wait()]
    ended, others = await asyncio.wait(map(asyncio.create_task, jobs), return_when=asyncio.FIRST_COMPLETED)
    engine.stop()
    for task in others:
        task.cancel()
    await asyncio.wait(others, timeout=_CANCEL_SECONDS)
    for task in ended:
        task.result()


async def _run_once_in_sync(engine: Engine, subscriber: Subscriber) -> None:
    """The table that an earlier run left stays as it is until the PFDF has answered for all that is in it."""
    await subscriber.in_sync.wait()
    await asyncio.to_thread(engine.run)
