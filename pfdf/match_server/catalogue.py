"""The match server's copy of all applications, which follows the store's change log, and its index.

The change log is the store's list of records by their last change, and is read in pages. A revision is the number of a
write, which rises with each. A head is the id of what was the store's latest write at some moment.
"""

import time

import orjson

from pfdf.matching.index import Index
from pfdf.matching.pfds import Pfds
from pfdf.store import records
from pfdf.store.connection import Connection
from pfdf.store.log import READ_LOG_PAGE, LogReader

# An index only grows, so each change of an application leaves stale entries in it. It is built anew once it has taken
# in twice as many applications as there are, and this many more, which spares a small catalogue frequent rebuilding.
_TOLERATED_STALE_APPLICATIONS = 1000


class IndexedCatalogue:
    """All applications as of one head of the change log. Indexing is slow, so it is done apart, a little at a time."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._head = b""
        """How far the log has been read. It is empty if the next reading must begin at the start."""
        self.bodies: dict[str, bytes] = {}
        """The JSON of each application, as Fetch returns it. That takes far less memory than decoded PFDs."""
        self.revision = 0
        """The revision of the last change of an application."""
        self.index = Index[str]()
        self.unindexed_ids: set[str] = set()
        """The applications whose last change the index lacks."""
        self._indexed_count = 0
        """How often an application has been added to the present index, counting each of its changes."""

    @property
    def is_loaded(self) -> bool:
        """Whether the store has been read, so that there is something to answer from."""
        return bool(self._head) or bool(self.bodies)

    def pfds_of(self, application_id: str) -> Pfds:
        """Return an application's PFDs. There are none if it has been removed."""
        body = self.bodies.get(application_id)
        if body is None:
            return {}
        return {pfd["pfdId"]: pfd for pfd in orjson.loads(body)["pfds"]}

    def catch_up(self) -> None:
        """Apply all changes since the last call. They reach the index only through `index_for`.

        Raises StoreUnavailable, and then leaves the applications alone.
        """
        reading, changes = self._read_log()
        while reading.state != "done":
            # The log has been trimmed past our head, or the store has lost its latest writes, as in a failover. Either
            # way, everything has to be read anew.
            self._head = b""
            reading, changes = self._read_log()
        if not self._head:
            self.bodies = {}
            self.revision = 0
        for name, record in changes:
            if name.startswith(records.APPLICATION):
                self._apply(name.removeprefix(records.APPLICATION), record)
        self._head = reading.head

        if self._indexed_count > 2 * len(self.bodies) + _TOLERATED_STALE_APPLICATIONS:
            self.index = Index()
            self.unindexed_ids = set(self.bodies)
            self._indexed_count = 0

    def index_for(self, seconds: float) -> None:
        """Add applications to the index, until it lacks none or the time is up."""
        deadline = time.monotonic() + seconds
        while self.unindexed_ids and time.monotonic() < deadline:
            application_id = self.unindexed_ids.pop()
            self.index.add(application_id, self.pfds_of(application_id))
            self._indexed_count += 1

    def _read_log(self) -> tuple[LogReader, list[tuple[str, bytes]]]:
        """Read all pages after our head. Return the ended reading, and the name and the record of each change."""
        reading = LogReader(self._connection.keys, self._head)
        changes: list[tuple[str, bytes]] = []
        while reading.state == "more":
            page = self._connection.run_script(READ_LOG_PAGE, reading.keys, reading.arguments)
            changes += reading.take_page(page)
        return reading, changes

    def _apply(self, application_id: str, record: bytes) -> None:
        """Take in an application's record: a line that begins with its revision, and its body unless it was removed."""
        first_line, _, body = record.partition(b"\n")
        self.revision, _ = records.split(first_line)
        self.unindexed_ids.add(application_id)
        if body:
            self.bodies[application_id] = body
        else:
            self.bodies.pop(application_id, None)
