"""How much one follower is sent at a time, and how long it is given. What did not fit its time is made smaller."""

import math

MAX_BYTES = 1_000_000
MAX_STRETCH = 8


class Pace:
    """One that is `wary` starts small: the follower may still be at work on what another worker sent it."""

    def __init__(self, most: int, timeout: float, *, wary: bool = False) -> None:
        self._most, self._timeout = most, timeout
        self.count, self.size = min(most, 8) if wary else most, MAX_BYTES
        """A batch ends with the application that reaches either."""
        self.stretch = 1
        """The time-out is multiplied by this."""
        self._just_grown = False
        self._rest = self._rested = 0  # successes before the next growth

    def stretch_after(self, failures: int) -> int:
        """For an application that has failed that often by itself, however quickly others are taken."""
        return min(MAX_STRETCH, max(self.stretch, 1 << min(failures, 8)))

    def unanswered(self, count: int, size: int, *, timed_out: bool) -> None:
        """One application cannot be made smaller, so it gets more time."""
        if count > 1:
            self.count, self.size = max(1, count // 4), max(1, size // 4)
        elif timed_out:
            self.stretch = min(MAX_STRETCH, 2 * self.stretch)
        if self._just_grown:  # There is a limit here, which is not worth hitting often.
            self._rest = min(1000, 4 * self._rest + 10)
        self._just_grown, self._rested = False, 0

    def answered(self, count: int, size: int, seconds: float) -> None:
        room = self._timeout * self.stretch / max(seconds, 1e-6)
        self._just_grown = False
        if room < 2 and count == 1:
            self.stretch = min(MAX_STRETCH, 2 * self.stretch)
        elif room > 8:
            self.stretch = max(1, self.stretch // 2)
        self._rested += 1
        if (count >= self.count or size >= self.size) and room > 1.5 and self._rested > self._rest:
            factor = min(2, room / 1.5)
            self.count = min(self._most, math.ceil(self.count * factor))
            self.size = min(MAX_BYTES, math.ceil(max(self.size, size) * factor))
            self._just_grown, self._rested = True, 0
