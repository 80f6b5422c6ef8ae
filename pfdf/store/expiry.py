"""The time at which the client of a write stops waiting, after which the write must not be applied.

A client that has given up may send its next write to another node. If the first landed after that, it would undo it.
So `Change.commit` hands this time to the store, which checks it in the same atomic step as the write.

The time belongs to the thread that serves the request. It thus reaches every commit, and no handler has to pass it on.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pfdf.errors import TimedOutRequest

_expires_at: ContextVar[float] = ContextVar("expires_at", default=math.inf)


@contextmanager
def commits_until(expires_at: float | None) -> Iterator[None]:
    """Within this context, a commit after that time raises TimedOutRequest. So does entering it after that time.

    The time is in seconds since 1970, by this node's clock. None sets no limit.
    """
    token = _expires_at.set(math.inf if expires_at is None else expires_at)
    try:
        seconds_left()
        yield
    finally:
        _expires_at.reset(token)


def seconds_left() -> float:
    """For how long the client still waits, which may be infinite. Raise TimedOutRequest if it has stopped."""
    seconds = _expires_at.get() - time.time()
    if seconds <= 0:
        raise TimedOutRequest
    return seconds
