"""How long to wait before trying a peer again."""

import random
from collections.abc import Callable

FIRST_WAIT_SECONDS = 0.1
LONGEST_WAIT_SECONDS = 30.0
_MAX_DOUBLINGS = 16  # This is far past the longest wait, and keeps the power from overflowing.

Jitter = Callable[[float, float], float]
"""Picks a number between two bounds, as `random.uniform` does."""


def backoff(failures: int, retry_after: float = 0, jitter: Jitter = random.uniform) -> float:
    """The seconds to wait after that many failures in a row, and never less than the peer's `retry_after`.

    The wait doubles with each failure. The jitter keeps peers that failed together from being retried together.
    """
    doubled = FIRST_WAIT_SECONDS * 2.0 ** min(failures - 1, _MAX_DOUBLINGS)
    our_wait = min(LONGEST_WAIT_SECONDS, doubled) * jitter(0.5, 1)
    requested_wait = retry_after * jitter(1, 1.1)
    return max(our_wait, requested_wait)
