"""The counters behind the metrics, in memory that all workers of one gunicorn master share.

The memory is a table with one row for each worker and one column for each counter. A worker adds only to its own row,
so none needs a lock. A counter's value is the sum of its column.
"""

import mmap

_MAX_ROWS = 1024  # Twice the most workers, as old and new ones overlap in a reload, and some to spare.
_MAX_COLUMNS = 2048
_BYTES_IN_A_CELL = 8  # a C double


class Counters:
    """The shared table. It is made, and its columns are reserved, before the workers are forked."""

    def __init__(self) -> None:
        memory = mmap.mmap(-1, _BYTES_IN_A_CELL * _MAX_COLUMNS * (_MAX_ROWS + 1))
        self._cells = memoryview(memory).cast("d")
        self._is_row_used = self._row(_MAX_ROWS)  # One more row has a flag for each of the others.
        self._reserved_columns = 0
        self.row = self._row(0)
        """This worker's row. Only its event loop may add to it."""
        self._is_row_used[0] = 1

    def reserve(self, count: int) -> int:
        """Reserve that many adjacent columns, and return the first."""
        first_column = self._reserved_columns
        self._reserved_columns += count
        assert self._reserved_columns <= _MAX_COLUMNS
        return first_column

    def use_row(self, number: int) -> None:
        """Make a row this worker's. `gunicorn_conf.py` chooses the number, and calls this in each new worker.

        A worker that replaces a dead one takes over its row, so no count is lost.
        """
        self.row = self._row(number)
        self._is_row_used[number] = 1

    def totals(self) -> list[float]:
        """The sum of each reserved column."""
        used_rows = self._used_rows()
        return [sum(row[column] for row in used_rows) for column in range(self._reserved_columns)]

    def total(self, column: int) -> float:
        """The sum of one column."""
        return sum(row[column] for row in self._used_rows())

    def _used_rows(self) -> "list[memoryview[float]]":
        return [self._row(number) for number in range(_MAX_ROWS) if self._is_row_used[number]]

    def _row(self, number: int) -> "memoryview[float]":
        return self._cells[number * _MAX_COLUMNS : (number + 1) * _MAX_COLUMNS]


class ProcessorUse:
    """How much processor time the workers use at present. Each worker sets its value instead of adding to it."""

    def __init__(self, counters: Counters) -> None:
        self._counters = counters
        self._busy_cores_column = counters.reserve(1)
        self._is_measured_column = counters.reserve(1)

    def set_own(self, busy_cores: float) -> None:
        """State this worker's use. With 0.5, it has lately used half of one core."""
        self._counters.row[self._busy_cores_column] = busy_cores
        self._counters.row[self._is_measured_column] = 1

    def clear_own(self) -> None:
        """Take this worker out of the sums, as it ends."""
        self._counters.row[self._busy_cores_column] = 0
        self._counters.row[self._is_measured_column] = 0

    def busy_cores(self) -> float:
        """The use of all workers together."""
        return self._counters.total(self._busy_cores_column)

    def worker_count(self) -> int:
        """How many workers have stated their use."""
        return int(self._counters.total(self._is_measured_column))


class DeliveryCounters:
    """Counts attempts to deliver, by whom they were for and how they ended."""

    LABELS = tuple((receiver, outcome) for receiver in ("smf", "udr", "af") for outcome in ("delivered", "failed"))
    """The receiver and the outcome that each of its columns counts, in the order of the columns."""

    def __init__(self, counters: Counters) -> None:
        self._counters = counters
        self.first_column = counters.reserve(len(self.LABELS))
        """The first of its columns. `web/metrics.py` finds the sums in `Counters.totals()` from this index on."""

    def count(self, receiver: str, *, delivered: bool) -> None:
        """Count one attempt. `receiver` is `smf`, `udr` or `af`."""
        outcome = "delivered" if delivered else "failed"
        self._counters.row[self.first_column + self.LABELS.index((receiver, outcome))] += 1
