"""Spans: half-open intervals of numbers or of text.

A span is a pair of its start, which it includes, and its end, which it does not. So `(80, 81)` is the port 80, and
`("/v", "/w")` is every path that begins with `/v`.

Spans are plain tuples, because `pfdf check` makes and sorts millions of them. So `span[0]` is the start and `span[1]`
the end.
"""

from bisect import bisect_right
from collections.abc import Iterable
from operator import itemgetter
from typing import Generic, TypeVar

Bound = TypeVar("Bound", int, str)
Span = tuple[Bound, Bound]

_start_of = itemgetter(0)


def spans_meet(one: Span[Bound], other: Span[Bound]) -> bool:
    """Whether two spans have something in common."""
    return one[0] < other[1] and other[0] < one[1]


def is_within(inner: Span[Bound], outer: Span[Bound]) -> bool:
    return outer[0] <= inner[0] and inner[1] <= outer[1]


class SpanUnion(Generic[Bound]):
    """All that lies in any of some spans.

    Spans that meet or touch are merged: `(1, 3)`, `(3, 5)` and `(7, 9)` become `(1, 5)` and `(7, 9)`.
    """

    def __init__(self, spans: Iterable[Span[Bound]]) -> None:
        self.spans: list[Span[Bound]] = []
        """The merged spans, in order, with a gap between any two."""
        for start, end in sorted(spans):
            if self.spans and start <= self.spans[-1][1]:
                last_start, last_end = self.spans[-1]
                self.spans[-1] = (last_start, max(last_end, end))
            else:
                self.spans.append((start, end))

    def covers(self, span: Span[Bound]) -> bool:
        """Whether all of a span lies in the union. Only the last merged span that starts no later can hold it."""
        count_starting_no_later = bisect_right(self.spans, span[0], key=_start_of)
        return count_starting_no_later > 0 and is_within(span, self.spans[count_starting_no_later - 1])
