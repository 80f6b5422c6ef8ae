"""Spans: half-open intervals of numbers or of text, and a sweep that finds the items whose spans meet.

A span is a pair of its start, which it includes, and its end, which it does not. So `(80, 81)` is the port 80, and
`("/v", "/w")` is every path that begins with `/v`.

Spans are plain tuples, because `pfdf check` makes and sorts millions of them. So `span[0]` is the start and `span[1]`
the end.

In a sweep, `ours` are to be compared with `theirs`. If `theirs` is None, `ours` are to be compared with one another.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import combinations, product
from operator import itemgetter
from typing import Generic, TypeVar

Bound = TypeVar("Bound", int, str)
Span = tuple[Bound, Bound]

_start_of = itemgetter(0)

Item = TypeVar("Item")
Dimension = Callable[[Item], Span[Bound]]
"""Gives an item's span in one dimension, such as that of its addresses or that of its ports."""
GroupPair = tuple[Sequence[Item], Sequence[Item] | None]
"""Some items that are ours, and some that are theirs."""

_MAX_UNSORTED_PAIRS = 16  # So few pairs are quicker to compare than to sort.
_OURS = 0
_THEIRS = 1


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


def groups_that_may_meet(
    ours: Sequence[Item], theirs: Sequence[Item] | None, dimensions: Sequence[Dimension[Item, Bound]]
) -> Iterator[GroupPair[Item]]:
    """Yield pairs of groups, such that any two items that meet in all dimensions are in one such pair.

    Small groups are yielded without being swept, so the caller must still compare the items.

    Items that have the very same span in the first dimension form a group. A sweep visits the groups in the order of
    their starts, and keeps a list of those that are still open, which means that they have not ended yet. A group meets
    exactly those that are open when it starts:

        A  (0, 10)   ──────────
        B  (2, 4)      ──             A is open, so B meets A.
        C  (6, 12)         ──────     B has ended and A is open, so C meets A.

    Each pair of groups that meet, and each group by itself, is then swept in the same way in the next dimension. So a
    thousand rules for one address, each with a port of its own, cost one more sort and not half a million comparisons.
    """
    partner_count = len(ours) - 1 if theirs is None else len(theirs)
    pair_count = len(ours) * partner_count
    if pair_count == 0:
        return
    if not dimensions or pair_count <= _MAX_UNSORTED_PAIRS:
        yield ours, theirs
    elif theirs is None:
        yield from _sweep_one_side(ours, dimensions[0], dimensions[1:])
    else:
        yield from _sweep_two_sides(ours, theirs, dimensions[0], dimensions[1:])


def item_pairs(ours: Sequence[Item], theirs: Sequence[Item] | None) -> Iterator[tuple[Item, Item]]:
    """Return every pair of items that a pair of groups stands for."""
    return combinations(ours, 2) if theirs is None else product(ours, theirs)


def _sweep_one_side(
    items: Sequence[Item], dimension: Dimension[Item, Bound], later_dimensions: Sequence[Dimension[Item, Bound]]
) -> Iterator[GroupPair[Item]]:
    groups = _group_by_span(items, dimension)
    open_spans: list[Span[Bound]] = []
    for span in sorted(groups):
        group = groups[span]
        if len(group) > 1:
            yield from groups_that_may_meet(group, None, later_dimensions)
        start = span[0]
        open_spans = [open_span for open_span in open_spans if open_span[1] > start]
        for open_span in open_spans:
            yield from groups_that_may_meet(groups[open_span], group, later_dimensions)
        open_spans.append(span)


def _sweep_two_sides(
    ours: Sequence[Item],
    theirs: Sequence[Item],
    dimension: Dimension[Item, Bound],
    later_dimensions: Sequence[Dimension[Item, Bound]],
) -> Iterator[GroupPair[Item]]:
    """Sweep both sides at once. Each has its own open spans, and a group meets only those of the other side."""
    groups = {_OURS: _group_by_span(ours, dimension), _THEIRS: _group_by_span(theirs, dimension)}
    open_spans: dict[int, list[Span[Bound]]] = {_OURS: [], _THEIRS: []}
    spans_with_sides = [(span, side) for side in groups for span in groups[side]]
    for span, side in sorted(spans_with_sides):
        other_side = _THEIRS if side == _OURS else _OURS
        start = span[0]
        open_spans[other_side] = [open_span for open_span in open_spans[other_side] if open_span[1] > start]
        for open_span in open_spans[other_side]:
            yield from groups_that_may_meet(groups[other_side][open_span], groups[side][span], later_dimensions)
        open_spans[side].append(span)


def _group_by_span(items: Sequence[Item], dimension: Dimension[Item, Bound]) -> dict[Span[Bound], list[Item]]:
    groups: dict[Span[Bound], list[Item]] = {}
    for item in items:
        groups.setdefault(dimension(item), []).append(item)
    return groups
