"""A worker's copy of all records. `MirrorSync` keeps it current."""

import threading
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import orjson

from pfdf.domain.application import Application, Owner
from pfdf.domain.reports import Deadline, Message
from pfdf.domain.revisions import timestamp
from pfdf.domain.subscription import Subscription
from pfdf.domain.transaction import Transaction
from pfdf.store import records


class Entry:
    """An application as stored bytes, which take a fraction of the memory of decoded PFDs."""

    __slots__ = ("_timestamp", "body", "head", "id", "rendered", "revision", "written")

    def __init__(self, application_id: str, record: bytes) -> None:
        self.id = application_id
        self.head, _, self.body = record.partition(b"\n")
        self.written, bookkeeping = records.split(self.head)
        self.revision: int = orjson.loads(bookkeeping)["revisions"][-1] or self.written
        self._timestamp = ""
        self.rendered: Any = None  # for the fast lane, so that what it derives ends with the entry

    @property
    def timestamp(self) -> str:
        """Kept, since a polling SMF asks about it again and again."""
        if not self._timestamp:
            self._timestamp = timestamp(self.revision)
        return self._timestamp

    @property
    def revisions(self) -> list[int]:
        return [each or self.written for each in orjson.loads(records.split(self.head)[1])["revisions"]]

    @property
    def owner(self) -> Owner | None:
        """Who provisioned the application. This is much quicker than decoding all of it."""
        stored = orjson.loads(records.split(self.head)[1])["owner"]
        return Owner(*stored) if stored else None

    def application(self) -> Application:
        return records.decode_application(self.id, self.head + b"\n" + self.body)


class Update(NamedTuple):
    """The ids of the records that changed, by kind; `reloaded` if any others may have too."""

    ids: dict[str, list[str]]
    reloaded: bool = False
    rewound: bool = False
    """The store went back in time."""

    def concerns(self, *kinds: str) -> bool:
        return self.reloaded or any(kind in self.ids for kind in kinds)


class Mirror:
    """Only the event loop changes it. A thread may look up single ids, and holds `lock` to iterate."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.head, self.revision = b"", 0
        self.applications: OrderedDict[str, Entry] = OrderedDict()  # oldest write first, with tombstones
        self.live = 0
        self.transactions: dict[str, Transaction] = {}
        self.subscriptions: dict[str, Subscription] = {}
        self.deadlines: dict[str, Deadline] = {}
        self.messages: dict[str, Message] = {}
        self._tombstones: OrderedDict[str, int] = OrderedDict()

    def apply(self, changes: Iterable[tuple[str, bytes]]) -> Update:
        tables: dict[str, dict[str, Any]] = {
            records.TRANSACTION: self.transactions,
            records.SUBSCRIPTION: self.subscriptions,
            records.DEADLINE: self.deadlines,
            records.MESSAGE: self.messages,
        }
        ids: dict[str, list[str]] = {}
        with self.lock:
            for name, record in changes:
                kind, key = name[:2], name[2:]
                ids.setdefault(kind, []).append(key)
                if kind == records.APPLICATION:
                    self._put(Entry(key, record))
                elif value := records.decode(name, record):
                    tables[kind][key] = value
                else:
                    tables[kind].pop(key, None)
        return Update(ids)

    def _put(self, entry: Entry) -> None:
        self.applications[entry.id] = entry
        self.applications.move_to_end(entry.id)
        self._tombstones.pop(entry.id, None)
        if not entry.body:
            self._tombstones[entry.id] = entry.written
        self.live = len(self.applications) - len(self._tombstones)

    def prune(self, before: int) -> None:
        """Drops the tombstones that the store has dropped. It may still hold some of the revision `before` itself."""
        with self.lock:
            while self._tombstones and next(iter(self._tombstones.values())) < before:
                del self.applications[self._tombstones.popitem(last=False)[0]]

    def live_entries(self) -> list[Entry]:
        with self.lock:
            return [entry for entry in dict.values(self.applications) if entry.body]

    def written_after(self, revision: int) -> Iterator[Entry]:
        """Newest first."""
        for entry in reversed(self.applications.values()):
            if entry.written <= revision:
                return
            yield entry

    def application(self, application_id: str) -> Application:
        entry = self.applications.get(application_id)
        return entry.application() if entry else Application(application_id)

    def next_message(self, transaction_id: str) -> Message | None:
        waiting = (message for message in self.messages.values() if message.transaction == transaction_id)
        return min(waiting, key=lambda message: message.sequence, default=None)

    def differences(self, other: "Mirror") -> set[str]:
        """The applications of which the two have different records."""
        ours, theirs = ({(e.id, e.head, hash(e.body)) for e in m.applications.values()} for m in (self, other))
        return {key for key, *_ in ours ^ theirs}
