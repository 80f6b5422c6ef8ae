"""How much one subscriber is sent at a time, and how long it gets to answer."""

import math

from pfdf.domain.delivery.steps import Send

MAX_BYTES = 1_000_000
MAX_TIMEOUT_FACTOR = 8
_CAUTIOUS_COUNT = 8
_SHRINK_DIVISOR = 4  # Each step down costs a whole time-out, so the steps are large.
_HEADROOM = 1.5  # A batch grows only so far that it should still be answered this many times faster than it must.
_MAX_GROWTH_DELAY = 1000  # answers

# A request is overdue once it has taken longer than each of these allows.
_USUAL_SHARE_OF_TIMEOUT = 1 / 20
_USUAL_BYTES_A_SECOND = 100_000
_USUAL_MULTIPLE_OF_LAST_ANSWER = 4


class BatchSizer:
    """Makes batches smaller when they get no answer, and larger again when they are answered quickly.

    Pass `cautious` to start small, if the subscriber may still be at work on what another worker sent it.
    """

    def __init__(self, largest_count: int, timeout: float, *, cautious: bool = False) -> None:
        self._largest_count = largest_count
        self._timeout = timeout
        self.max_count = min(largest_count, _CAUTIOUS_COUNT) if cautious else largest_count
        self.max_bytes = MAX_BYTES
        self.timeout_factor = 1
        """By how much the time-out is multiplied. It rises for a subscriber that is slow even with one application."""
        self._last_answer_seconds = 0.0
        self._has_just_grown = False
        self._growth_delay = 0  # How many answers must come between two steps of growth.
        self._answers_at_this_size = 0

    def usual_seconds(self, request: Send) -> float:
        """After how long a request is overdue."""
        return max(
            self._timeout * _USUAL_SHARE_OF_TIMEOUT,
            request.size / _USUAL_BYTES_A_SECOND,
            self._last_answer_seconds * _USUAL_MULTIPLE_OF_LAST_ANSWER,
        )

    def record_no_answer(self, request: Send, *, timed_out: bool) -> None:
        """Shrink after a batch got no answer. One application cannot be made smaller, so it gets more time."""
        if len(request.entries) > 1:
            self.max_count = max(1, len(request.entries) // _SHRINK_DIVISOR)
            self.max_bytes = max(1, request.size // _SHRINK_DIVISOR)
        elif timed_out:
            self.timeout_factor = doubled_timeout_factor(self.timeout_factor)
        if self._has_just_grown:
            # We have found the subscriber's limit. Try to pass it ever more rarely.
            self._growth_delay = min(_MAX_GROWTH_DELAY, 4 * self._growth_delay + 10)
        self._has_just_grown = False
        self._answers_at_this_size = 0

    def record_answer(self, request: Send, seconds: float) -> None:
        """Adjust to a batch that was taken in `seconds`."""
        self._last_answer_seconds = seconds
        needed_factor = 1 + int(2 * seconds / self._timeout)  # With this, the answer would have taken under half.
        highest_factor = MAX_TIMEOUT_FACTOR if len(request.entries) == 1 else self.timeout_factor
        self.timeout_factor = min(needed_factor, highest_factor)

        self._answers_at_this_size += 1
        growth = min(2, self._timeout * self.timeout_factor / max(seconds, 1e-6) / _HEADROOM)
        was_full = len(request.entries) >= self.max_count or request.size >= self.max_bytes
        self._has_just_grown = was_full and growth > 1 and self._answers_at_this_size > self._growth_delay
        if self._has_just_grown:
            self.max_count = min(self._largest_count, math.ceil(self.max_count * growth))
            self.max_bytes = min(MAX_BYTES, math.ceil(max(self.max_bytes, request.size) * growth))
            self._answers_at_this_size = 0


def doubled_timeout_factor(factor: int) -> int:
    """The factor to use after a request that cannot be made smaller has run out of time."""
    return min(MAX_TIMEOUT_FACTOR, 2 * factor)
