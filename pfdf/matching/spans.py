"""Half-open intervals of numbers or of text, and the sweep that finds those that meet."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import itemgetter
from typing import Any, TypeVar

T = TypeVar("T")
Span = tuple[Any, Any]
_FEW = 16  # pairs, which are quicker to compare than to sort


def meet(one: Span, other: Span) -> bool:
    return bool(one[0] < other[1] and other[0] < one[1])


def within(inner: Span, outer: Span) -> bool:
    return bool(outer[0] <= inner[0] and inner[1] <= outer[1])


class Union:
    def __init__(self, spans: Iterable[Span]) -> None:
        self.spans: list[Span] = []
        for low, high in sorted(spans):
            if self.spans and low <= self.spans[-1][1]:
                self.spans[-1] = self.spans[-1][0], max(high, self.spans[-1][1])
            else:
                self.spans.append((low, high))

    def covers(self, span: Span) -> bool:
        at = bisect_right(self.spans, span[0], key=itemgetter(0))
        return at > 0 and within(span, self.spans[at - 1])


def meetings(
    ours: Sequence[T], theirs: Sequence[T] | None, dimensions: Sequence[Callable[[T], Span]]
) -> Iterator[tuple[Sequence[T], Sequence[T] | None]]:
    """Pairs of groups, such that any two items that meet in all dimensions are in one such pair.

    None stands for the first group once more. Small groups are not sorted out, so the caller must still compare.
    """
    if not (size := len(ours) * (len(ours) - 1 if theirs is None else len(theirs))):
        return
    if not dimensions or size <= _FEW:
        yield ours, theirs
        return
    groups: list[dict[Span, list[T]]] = [{}, {}]
    for side, items in enumerate((ours, theirs or ())):
        for item in items:
            groups[side].setdefault(dimensions[0](item), []).append(item)
    still_open: list[list[Span]] = [[], []]
    for span, side in sorted([(each, number) for number, group in enumerate(groups) for each in group]):
        group, facing = groups[side][span], 0 if theirs is None else 1 - side
        if theirs is None and len(group) > 1:
            yield from meetings(group, None, dimensions[1:])
        still_open[facing] = [other for other in still_open[facing] if other[1] > span[0]]
        for other in still_open[facing]:
            yield from meetings(groups[facing][other], group, dimensions[1:])
        still_open[side].append(span)
