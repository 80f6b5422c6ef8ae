"""How much one subscriber is sent at a time, and how long it gets to answer."""

import math

MAX_BYTES = 1_000_000
MAX_TIMEOUT_FACTOR = 8
_CAUTIOUS_COUNT = 8
_SHRINK_DIVISOR = 4  # Each step down costs a whole time-out, so the steps are large.
_HEADROOM = 1.5  # A batch grows only so far that it should still be answered this many times faster than it must.
_MAX_GROWTH_DELAY = 1000  # answers


class BatchSizer:
    """Makes batches smaller when they get no answer, and larger again when they are answered quickly.

    Pass `cautious` to start small, if the subscriber may still be at work on what another worker sent it.
    """

    def __init__(self, largest_count: int, timeout: float, *, cautious: bool = False) -> None:
        self._largest_count = largest_count
        self._timeout = timeout
        self.max_count = min(largest_count, _CAUTIOUS_COUNT) if cautious else largest_count
        self.max_bytes = MAX_BYTES
        """A batch ends with the application that takes it past this."""
        self.timeout_factor = 1
        """By how much the time-out is multiplied. It rises for a subscriber that is slow even with one application."""
        self._has_just_grown = False
        self._growth_delay = 0  # How many answers must come between two steps of growth.
        self._answers_at_this_size = 0

    def record_no_answer(self, count: int, size: int, *, timed_out: bool) -> None:
        """Shrink after a batch got no answer. One application cannot be made smaller, so it gets more time."""
        if count > 1:
            self.max_count = max(1, count // _SHRINK_DIVISOR)
            self.max_bytes = max(1, size // _SHRINK_DIVISOR)
        elif timed_out:
            self.timeout_factor = doubled_timeout_factor(self.timeout_factor)
        if self._has_just_grown:
            # We have found the subscriber's limit. Try to pass it ever more rarely.
            self._growth_delay = min(_MAX_GROWTH_DELAY, 4 * self._growth_delay + 10)
        self._has_just_grown = False
        self._answers_at_this_size = 0

    def record_answer(self, count: int, size: int, seconds: float) -> None:
        """Adjust to a batch of `count` applications and `size` bytes that was taken in `seconds`."""
        headroom = self._timeout * self.timeout_factor / max(seconds, 1e-6)
        self._adjust_timeout(count, headroom)
        self._has_just_grown = False
        self._answers_at_this_size += 1
        was_full = count >= self.max_count or size >= self.max_bytes
        if was_full and headroom > _HEADROOM and self._answers_at_this_size > self._growth_delay:
            self._grow(min(2, headroom / _HEADROOM), size)

    def _adjust_timeout(self, count: int, headroom: float) -> None:
        """Allow more time if one application took over half of it, and less if a batch took under an eighth."""
        if count == 1 and headroom < 2:
            self.timeout_factor = doubled_timeout_factor(self.timeout_factor)
        elif headroom > 8:
            self.timeout_factor = max(1, self.timeout_factor // 2)

    def _grow(self, factor: float, last_size: int) -> None:
        self.max_count = min(self._largest_count, math.ceil(self.max_count * factor))
        self.max_bytes = min(MAX_BYTES, math.ceil(max(self.max_bytes, last_size) * factor))
        self._has_just_grown = True
        self._answers_at_this_size = 0


def doubled_timeout_factor(factor: int) -> int:
    """The factor to use after a request that cannot be made smaller has run out of time."""
    return min(MAX_TIMEOUT_FACTOR, 2 * factor)
