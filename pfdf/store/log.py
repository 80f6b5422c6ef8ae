"""Reads the change log page by page while it changes. The caller does the I/O, blocking or not."""

from typing import Any

from pfdf.store import records
from pfdf.store.connection import Script
from pfdf.store.keys import Keys

CHANGES = Script("changes")
PAGE, PAGE_BYTES = 1000, 256_000  # A page ends with the revision that takes it past either.


class LogReading:
    """From after a head, or from the start. Run CHANGES with `keys` and `arguments`, and `take` the reply."""

    def __init__(self, keys: Keys, head: bytes = b"") -> None:
        self.keys = [keys.meta, keys.records, keys.changed, keys.log]
        self.head, self.pruned = head, 0
        self.state = "more"
        """Ends as `done`; or as `behind` or `rewound`, and then what was taken is of no use."""
        self._after = revision_of(head)
        self._needed_after = self._after if head else None

    @property
    def arguments(self) -> list[Any]:
        return [self.head, self._after, PAGE, "" if self._needed_after is None else self._needed_after, PAGE_BYTES]

    def take(self, reply: list[bytes]) -> list[tuple[str, bytes]]:
        """The names and records of a page."""
        state, self.head, pruned, *page = reply
        self.state, self.pruned = state.decode(), int(pruned)
        if page:
            self._after = records.split(page[-1])[0]
        # A reading from the start can do without the tombstones of what was gone before it began.
        start = revision_of(self.head) if self._needed_after is None else self._needed_after
        self._needed_after = max(start, self._after)
        return [(name.decode(), record) for name, record in zip(page[::2], page[1::2], strict=True)]


def revision_of(head: bytes) -> int:
    return int(head.partition(b"-")[0] or 0)
