"""Tells the age of a revision, which is the number of a write, even after the store's clock has been wrong.

A revision is the store's time in milliseconds, but only while that clock is right: after one write with a clock that
ran ahead, all revisions lie in the future. So each worker notes when it saw revisions arrive. It believes a revision's
own time only if that fits, and otherwise goes by the time of arrival.
"""

from bisect import bisect_left
from operator import attrgetter
from typing import NamedTuple

_TOLERANCE_SECONDS = 0.25  # Times that differ by less count as the same, since no two clocks agree exactly.
_MAX_SPANS = 4096  # Bounds the memory. While the store's clock is right, one span is enough.


class _ArrivalSpan(NamedTuple):
    """A run of revisions that arrived between two readings of the monotonic clock. It begins after the span before."""

    last_revision: int
    earliest: float
    latest: float
    clock_offset: float
    """The time of day minus the monotonic clock, in seconds."""

    def is_believable(self, revision: int) -> bool:
        """Whether the revision's own time lies within this span."""
        own_time = revision / 1000 - self.clock_offset
        return self.earliest - _TOLERANCE_SECONDS <= own_time <= self.latest + _TOLERANCE_SECONDS

    @property
    def ends_believably(self) -> bool:
        return self.is_believable(self.last_revision)

    def time_of(self, revision: int) -> float:
        """When one of this span's revisions was written, by the monotonic clock. In doubt, as late as possible."""
        if self.is_believable(revision):
            return revision / 1000 - self.clock_offset
        return self.latest


class Timeline:
    """When the revisions arrived at this worker.

    Times are seconds of the monotonic clock. One thread adds to the timeline, and any thread may ask it. It needs no
    lock, because a list of spans never shrinks: it is replaced by a new one, and each reader keeps the one it took.
    """

    def __init__(self) -> None:
        self._spans: list[_ArrivalSpan] = []

    def record_arrival(self, revision: int, earliest: float, latest: float, time_of_day: float) -> None:
        """Note that the revisions since the last call, up to this one, arrived between `earliest` and `latest`.

        `time_of_day` is the moment `latest` in seconds since 1970.
        """
        new_span = _ArrivalSpan(revision, earliest, latest, clock_offset=time_of_day - latest)
        if not self._spans:
            self._spans.append(new_span)
            return

        last_span = self._spans[-1]
        is_same_offset = abs(new_span.clock_offset - last_span.clock_offset) < _TOLERANCE_SECONDS
        if last_span.ends_believably and new_span.ends_believably and is_same_offset:
            # The clocks agree, so each revision tells its own time, and one span serves for them all.
            self._spans[-1] = last_span._replace(last_revision=revision, latest=latest)
        elif latest < last_span.latest + _TOLERANCE_SECONDS:
            # These came so soon after the last ones that they count as having come with them.
            self._spans[-1] = last_span._replace(last_revision=revision)
        elif len(self._spans) < _MAX_SPANS:
            self._spans.append(new_span)
        else:
            # Every other span of the older half is dropped. Its revisions then count as part of the next one.
            older_half = self._spans[: _MAX_SPANS // 2]
            newer_half = self._spans[_MAX_SPANS // 2 :]
            self._spans = [*older_half[1::2], *newer_half, new_span]

    def age_seconds(self, revision: int, now: float) -> float:
        """How many seconds ago a revision was written; 0 if it has not arrived yet."""
        spans = self._spans
        index = bisect_left(spans, revision, key=attrgetter("last_revision"))
        if index == len(spans):
            return 0
        return now - spans[index].time_of(revision)

    def last_revision_before(self, moment: float) -> int:
        """The last revision that was written before `moment`; 0 if none is known to be that old."""
        spans = self._spans
        index = bisect_left(spans, moment, key=attrgetter("latest"))
        last_of_earlier_spans = spans[index - 1].last_revision if index > 0 else 0
        if index == len(spans):
            return last_of_earlier_spans

        # This span had not ended by then. Its revisions can be told apart only by their own times.
        span = spans[index]
        if not span.ends_believably:
            return last_of_earlier_spans
        revision_at_moment = int((moment + span.clock_offset) * 1000)
        return max(last_of_earlier_spans, min(span.last_revision, revision_at_moment))
