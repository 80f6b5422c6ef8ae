"""How old a revision is.

A revision is the store's time, but only while that clock is right: after one write with a clock that ran ahead, all
revisions lie in the future. So a revision's own time counts only if it fits when this worker saw it come.
"""

from bisect import bisect_left
from operator import attrgetter
from typing import NamedTuple

_SLACK = 0.25  # seconds
_MOST = 4096  # spans


class _Span(NamedTuple):
    """The revisions up to `last` came between two readings of the monotonic clock."""

    last: int
    earliest: float
    latest: float
    offset: float
    """From the monotonic clock to the time of day."""

    def fits(self, revision: int) -> bool:
        return self.earliest - _SLACK <= revision / 1000 - self.offset <= self.latest + _SLACK

    def time_of(self, revision: int) -> float:
        return revision / 1000 - self.offset if self.fits(revision) else self.latest


class Timeline:
    """Times are of the monotonic clock. One thread adds to it; any may ask."""

    def __init__(self) -> None:
        self._spans: list[_Span] = []

    def reached(self, revision: int, earliest: float, latest: float, time_of_day: float) -> None:
        """The revisions up to this one, since the last call, came between these two times."""
        span, spans = _Span(revision, earliest, latest, time_of_day - latest), self._spans
        last = spans[-1] if spans else None
        if last and last.fits(last.last) and span.fits(revision) and abs(span.offset - last.offset) < _SLACK:
            spans[-1] = last._replace(last=revision, latest=latest)
        elif last and latest < last.latest + _SLACK:
            spans[-1] = last._replace(last=revision)
        elif len(spans) < _MOST:
            spans.append(span)
        else:  # The older half gets coarser.
            self._spans = [*spans[1 : _MOST // 2 : 2], *spans[_MOST // 2 :], span]

    def age(self, revision: int, now: float) -> float:
        spans = self._spans
        at = bisect_left(spans, revision, key=attrgetter("last"))
        return now - spans[at].time_of(revision) if at < len(spans) else 0

    def last_before(self, moment: float) -> int:
        """The revision up to which all are older than that."""
        spans = self._spans
        at = bisect_left(spans, moment, key=attrgetter("latest"))
        settled = spans[at - 1].last if at else 0
        if at == len(spans) or not spans[at].fits(spans[at].last):
            return settled
        return max(settled, min(spans[at].last, int((moment + spans[at].offset) * 1000)))
