"""Counters in memory that all workers of a node share. Each worker adds to its own row, so none needs a lock."""

import mmap

_ROWS = 1024  # twice the most workers, as old and new ones overlap in a reload, and some to spare
_WIDTH = 2048


class Counters:
    """Made, and its cells reserved, before the workers are forked. A successor carries on in a dead worker's row."""

    def __init__(self) -> None:
        self._cells = memoryview(mmap.mmap(-1, 8 * _WIDTH * (_ROWS + 1))).cast("d")
        self._reserved = 0
        self.row = self._row(0)
        """Only the event loop may add to it."""

    def reserve(self, count: int) -> int:
        """The first of that many new cells."""
        self._reserved += count
        assert self._reserved <= _WIDTH
        return self._reserved - count

    def use_row(self, number: int) -> None:
        self.row = self._row(number)
        self._cells[_WIDTH * _ROWS + number] = 1

    def totals(self) -> list[float]:
        used = (number for number in range(_ROWS) if not number or self._cells[_WIDTH * _ROWS + number])
        return list(map(sum, zip(*(self._row(number)[: self._reserved] for number in used), strict=True)))

    def _row(self, number: int) -> "memoryview[float]":
        return self._cells[number * _WIDTH : (number + 1) * _WIDTH]


class Outcomes:
    """Counts deliveries by who they were for and how they ended."""

    LABELS = tuple((to, outcome) for to in ("smf", "udr", "af") for outcome in ("delivered", "failed"))

    def __init__(self, counters: Counters) -> None:
        self._counters, self.first = counters, counters.reserve(len(self.LABELS))

    def count(self, to: str, *, delivered: bool) -> None:
        self._counters.row[self.first + self.LABELS.index((to, "delivered" if delivered else "failed"))] += 1
