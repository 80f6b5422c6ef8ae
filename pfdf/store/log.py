"""Reads the change log page by page, while writes go on.

The change log lists every record once, under its revision: the rising number of the write that last stored it, which
is about the store's time in milliseconds. A removal is listed as a tombstone, a record that marks it and that is
dropped after a while.

A head is the id of one write, `<revision>-<random number>`, and the store's head is that of its latest. A store may go
back in time: lose its latest writes, by a failover or because old files were put back. If it then reaches the same
revision again, the random number still gives it another head.
"""

from typing import Literal, cast

from pfdf.store import records
from pfdf.store.connection import Script
from pfdf.store.keys import Keys

READ_LOG_PAGE = Script("changes")

# A page ends with the revision that takes it past either limit, so that no read keeps the store or a slow link busy.
PAGE_RECORDS = 1000
PAGE_BYTES = 256_000

LogState = Literal["more", "done", "behind", "rewound"]
"""Where a reader stands.

- more: there is another page to read.
- done: it has read everything up to its `head`.
- behind: the store has dropped tombstones or heads that the reader needs.
- rewound: the store has gone back in time, and has lost the head that the reader last saw.

After the last two, what was read is of no use, and the caller must read from the start.
"""


class LogReader:
    """One pass through the change log, from after `head` or, without one, from the start.

    It does no I/O, so it serves both blocking and asynchronous callers:

        while reader.state == "more":
            reply = connection.run_script(READ_LOG_PAGE, reader.keys, reader.arguments)
            page = reader.take_page(reply)
    """

    def __init__(self, keys: Keys, head: bytes = b"") -> None:
        self.keys = [keys.meta, keys.records, keys.changed, keys.log]
        self.state: LogState = "more"
        self.head = head
        """The store's head at the time of the latest page."""
        self.pruned_revision = 0
        """The revision of the last tombstone that the store had dropped by then."""
        self._read_up_to = revision_of(head)
        # The revision after which the reader must see every tombstone. A reader from the start has None here until
        # its first page.
        self._tombstones_needed_after = self._read_up_to if head else None

    @property
    def arguments(self) -> list[bytes | str | int]:
        """The script's arguments for the next page."""
        tombstones_needed_after = "" if self._tombstones_needed_after is None else self._tombstones_needed_after
        return [self.head, self._read_up_to, PAGE_RECORDS, tombstones_needed_after, PAGE_BYTES]

    def take_page(self, reply: list[bytes]) -> list[records.NameAndRecord]:
        """Move on past the page that the script has returned, and give its names and records, oldest first."""
        state, head, pruned_revision, *names_and_records = reply
        names = names_and_records[::2]
        page_records = names_and_records[1::2]

        self.state = cast(LogState, state.decode())
        self.head = head
        self.pruned_revision = int(pruned_revision)
        if page_records:
            self._read_up_to, _ = records.split(page_records[-1])
        if self._tombstones_needed_after is None:
            # A reader from the start can do without the tombstones of what was gone before it began.
            self._tombstones_needed_after = revision_of(head)
        self._tombstones_needed_after = max(self._tombstones_needed_after, self._read_up_to)
        return [(name.decode(), record) for name, record in zip(names, page_records, strict=True)]


def revision_of(head: bytes) -> int:
    """The revision in a head, or 0 if the head is empty."""
    revision, _, _nonce = head.partition(b"-")
    return int(revision) if revision else 0
