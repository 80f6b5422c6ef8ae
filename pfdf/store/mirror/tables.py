"""The mirror: one worker's copy of all records of the store. `MirrorSync` keeps it current.

`pfdf.store.records` describes the records' bytes. A tombstone is the record that is left when something is removed.
A revision is the rising number of a write. The change log is the store's list of records by their last change.
"""

import threading
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import orjson

from pfdf.domain.application import Application, Owner
from pfdf.domain.fetching import View
from pfdf.domain.reports import Deadline, Message
from pfdf.domain.revisions import timestamp
from pfdf.domain.subscription import Subscription
from pfdf.domain.transaction import Transaction
from pfdf.store import records

_NO_TAG = None, b""
_KIND_LENGTH = len(records.APPLICATION)  # A record's name is its kind, such as "a:", and then its id.


@dataclass(slots=True, init=False, repr=False, eq=False)
class MirrorEntry:
    """One application in the mirror, or its tombstone, kept as the bytes that the store holds.

    Every worker has an entry for every application. Bytes take a fraction of the memory of decoded PFDs, so all that
    Fetch does not need is decoded only on demand, and not kept.
    """

    id: str
    header: bytes
    """The record's first line: `written_revision`, a space, and bookkeeping as JSON."""
    body: bytes
    """The very bytes of a plain Fetch answer. Empty in a tombstone."""
    written_revision: int
    """The revision that wrote this record. In the bookkeeping, 0 stands for it."""
    revision: int
    """The revision that last changed a PFD. It is older than `written_revision` if only bookkeeping changed since."""
    rendering: Any
    """What `fetcher.py` has derived from `body`, or None. It fills in this and the next two."""
    entity_tag: tuple[View | None, bytes]
    """The view in which the application was last fetched alone, and its ETag in that view."""
    body_digest: str
    """The slow part of making a tag, which serves for every view. It is empty until it is first needed."""
    may_be_outdated: bool
    """Whether a write has started from this entry. Later ones then read the store, until a new entry takes its place.

    The writer's own thread sets it. It only saves a try that would probably fail, so nothing is lost if it is wrong.
    """
    _timestamp: str

    def __init__(self, application_id: str, record: bytes) -> None:
        self.id = application_id
        self.header, _, self.body = record.partition(b"\n")
        self.written_revision, bookkeeping = records.split(self.header)
        self.revision = orjson.loads(bookkeeping)["revisions"][-1] or self.written_revision
        self.rendering = None
        self.entity_tag = _NO_TAG
        self.body_digest = ""
        self.may_be_outdated = False
        self._timestamp = ""

    @property
    def timestamp(self) -> str:
        """`revision` as a pfdTimestamp. It is kept, since an SMF that polls asks about it again and again."""
        if not self._timestamp:
            self._timestamp = timestamp(self.revision)
        return self._timestamp

    @property
    def revisions(self) -> list[int]:
        """The latest revisions that changed any PFD, oldest first. A delta can start from these."""
        _, bookkeeping = records.split(self.header)
        return [revision or self.written_revision for revision in orjson.loads(bookkeeping)["revisions"]]

    @property
    def owner(self) -> Owner | None:
        """Who provisioned the application. This is much quicker than decoding all of it."""
        _, bookkeeping = records.split(self.header)
        owner_fields = orjson.loads(bookkeeping)["owner"]
        return Owner(*owner_fields) if owner_fields else None

    @property
    def record(self) -> bytes:
        """The whole record, as the store holds it."""
        return self.header + b"\n" + self.body

    def application(self) -> Application:
        """Decode the whole application, with its PFDs."""
        return records.decode_application(self.id, self.record)


class MirrorUpdate(NamedTuple):
    """What has just changed in the mirror, as its listeners are told."""

    ids: dict[str, list[str]]
    """The ids of the records that changed, by their kind, such as `records.APPLICATION`."""
    reloaded: bool = False
    """Whether a new `Mirror` has taken the old one's place. Then `ids` is empty, and any record may have changed."""
    rewound: bool = False
    """Whether the reason for reloading is that the store has lost its latest writes, as it may in a failover."""

    def concerns(self, *kinds: str) -> bool:
        """Whether a record of any of these kinds may have changed."""
        return self.reloaded or any(kind in self.ids for kind in kinds)


class Mirror:
    """All records of the store, in a table for each kind, by id.

    Only the event loop changes it. Another thread may look up single ids, but must hold `lock` to iterate.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.head = b""
        """The id, `<revision>-<random number>`, of the write up to which the mirror is complete. Empty until loaded.

        `MirrorSync` sets this and `revision` once it has applied all changes. `apply` does not.
        """
        self.revision = 0
        """The revision of that head."""
        self.applications: OrderedDict[str, MirrorEntry] = OrderedDict()
        """In the order in which they were written, oldest first. Unlike the other tables, it keeps tombstones."""
        self.bodies: dict[str, bytes] = {}
        """The `body` of each application that has PFDs. A Fetch of many finds them here without a Python loop."""
        self.transactions: dict[str, Transaction] = {}
        self.transaction_records: dict[str, bytes] = {}
        """The stored bytes of each of `transactions`, on which a write that starts from the mirror depends."""
        self.subscriptions: dict[str, Subscription] = {}
        self.deadlines: dict[str, Deadline] = {}
        self.messages: dict[str, Message] = {}
        self._tombstone_revisions: OrderedDict[str, int] = OrderedDict()  # By application id, oldest first.

    @property
    def live_count(self) -> int:
        """How many applications have PFDs, and so are not tombstones."""
        return len(self.bodies)

    def apply(self, changes: Iterable[tuple[str, bytes]]) -> MirrorUpdate:
        """Take in pairs of a record's name and its new bytes, in the order of the change log."""
        tables: dict[str, dict[str, Any]] = {
            records.TRANSACTION: self.transactions,
            records.SUBSCRIPTION: self.subscriptions,
            records.DEADLINE: self.deadlines,
            records.MESSAGE: self.messages,
        }
        changed_ids: dict[str, list[str]] = {}
        with self.lock:
            for name, record in changes:
                kind = name[:_KIND_LENGTH]
                record_id = name[_KIND_LENGTH:]
                changed_ids.setdefault(kind, []).append(record_id)
                if kind == records.APPLICATION:
                    self._put_application(MirrorEntry(record_id, record))
                elif value := records.decode(name, record):
                    tables[kind][record_id] = value
                else:  # A tombstone
                    tables[kind].pop(record_id, None)
                if kind == records.TRANSACTION:
                    self._keep_transaction_record(record_id, record)
        return MirrorUpdate(changed_ids)

    def _keep_transaction_record(self, transaction_id: str, record: bytes) -> None:
        if records.is_tombstone(record):
            self.transaction_records.pop(transaction_id, None)
        else:
            self.transaction_records[transaction_id] = record

    def _put_application(self, entry: MirrorEntry) -> None:
        self.applications[entry.id] = entry
        self.applications.move_to_end(entry.id)
        self._tombstone_revisions.pop(entry.id, None)
        if entry.body:
            self.bodies[entry.id] = entry.body
        else:
            self.bodies.pop(entry.id, None)
            self._tombstone_revisions[entry.id] = entry.written_revision

    def drop_tombstones_before(self, pruned_revision: int) -> None:
        """Drop the tombstones that the store has dropped. It may still hold some of `pruned_revision` itself."""
        with self.lock:
            while self._tombstone_revisions:
                application_id, revision = next(iter(self._tombstone_revisions.items()))
                if revision >= pruned_revision:
                    break
                del self._tombstone_revisions[application_id]
                del self.applications[application_id]

    def live_entries(self) -> list[MirrorEntry]:
        """The applications that have PFDs, in no certain order. This takes the lock itself."""
        with self.lock:
            # The plain dict's iterator is much faster than that of OrderedDict.
            return [entry for entry in dict.values(self.applications) if entry.body]

    def written_after(self, revision: int) -> Iterator[MirrorEntry]:
        """Yield the applications and tombstones that were written after a revision, newest first."""
        for entry in reversed(self.applications.values()):
            if entry.written_revision <= revision:
                return
            yield entry

    def next_message(self, transaction_id: str) -> Message | None:
        """The first of the messages that wait to be sent to a transaction's AF, if there are any."""
        messages = (message for message in self.messages.values() if message.transaction == transaction_id)
        return min(messages, key=lambda message: message.sequence, default=None)

    def differing_application_ids(self, other: "Mirror") -> set[str]:
        """The applications of which the two mirrors have different records, or of which only one has a record."""
        in_only_one = self._application_fingerprints() ^ other._application_fingerprints()
        return {application_id for application_id, _header, _body_hash in in_only_one}

    def _application_fingerprints(self) -> set[tuple[str, bytes, int]]:
        return {(entry.id, entry.header, hash(entry.body)) for entry in self.applications.values()}
