"""The store as a whole: its format, this PFDF's identities, the plain reads and writes, and the shared rate limit."""

import uuid
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import orjson
import redis

from pfdf.domain.application import Application
from pfdf.errors import Problem, SetupError, StoreUnavailable
from pfdf.store import history_account, records
from pfdf.store.change import Change, WriteSettings, retry_on_conflict
from pfdf.store.connection import Connection, Script
from pfdf.store.connection.protocol import check_version
from pfdf.store.keys import FORMAT
from pfdf.store.log import revision_of

T = TypeVar("T")

_READS = Script("reads")
# A client that repeats a write after a 503 gets one of these if its first try was applied: the resource is gone, or has
# another ETag.
_STATUSES_AFTER_AN_APPLIED_TRY = (404, 412)

_PROBE = Script("probe")

_RATE = Script("rate")


class Store:
    """One PFDF's data in Redis. Every method blocks, and raises StoreUnavailable if the server cannot be used."""

    def __init__(self, connection: Connection, write_settings: WriteSettings) -> None:
        self.connection = connection
        self.keys = connection.keys
        self.write_settings = write_settings

    def open(self) -> None:
        """Prepare the store for use. A new one is marked with our format.

        Raises SetupError if the server is too old, or the data has a later format.
        """
        with self.connection.client() as client:
            check_version(client, self.keys.log)
        stored_format = int(self._set_default("format", str(FORMAT)))
        if stored_format > FORMAT:
            raise SetupError(f"the store has format {stored_format}, and this pfdf knows only {FORMAT}: upgrade pfdf")
        history_account.count_all_once(self.connection)

    def identity(self, name: str) -> str:
        """The UUID of this name, which the first node to ask makes and all nodes then share."""
        return self._set_default(name, str(uuid.uuid4()))

    def durability_risks(self) -> list[str]:
        """The ways in which an external server's settings could lose acknowledged writes, as warnings to log."""
        info = None
        fsync_policy = None
        with self.connection.client() as client:
            # Hosted servers often hide CONFIG, and an ACL may hide INFO too.
            with suppress(redis.ResponseError):
                info = client.info()
            with suppress(redis.ResponseError):
                fsync_policy = client.config_get("appendfsync").get("appendfsync")
        if info is None:
            return ["the store hides its settings: see that it has appendonly yes, appendfsync always and noeviction"]

        risks = []
        eviction_policy = info.get("maxmemory_policy", "noeviction")
        if eviction_policy != "noeviction":
            risks.append(f"the store evicts keys when full (maxmemory-policy {eviction_policy}): set it to noeviction")
        if not info.get("aof_enabled"):
            risks.append("the store does not persist each write, so a restart loses PFDs: set appendonly yes")
        elif fsync_policy not in ("always", None):  # Replicas do not help: WAIT does not wait for their disks.
            risks.append(f"a power cut can lose the store's last writes (appendfsync {fsync_policy}): set it to always")
        return risks

    def change(self) -> Change:
        """Begin a write that the caller commits itself, and that is not repeated after a Conflict."""
        return Change(self.connection, self.write_settings)

    def write(self, decide: Callable[[Change], T], *, acknowledged: bool = False) -> T:
        """Commit what `decide` puts into a change, and return its result.

        If something that it read has changed before the commit, `decide` is called again with a new change.
        Pass `acknowledged` if a client will be told that the write succeeded; see `Change.commit`.
        """

        def attempt() -> T:
            change = self.change()
            try:
                result = decide(change)
            except Problem as refusal:
                if acknowledged and refusal.status in _STATUSES_AFTER_AN_APPLIED_TRY:
                    # The client will take this as proof that its first try is safe, so the replicas must have that.
                    self.change().commit(acknowledged=True)
                raise
            change.commit(acknowledged=acknowledged)
            return result

        return retry_on_conflict(attempt)

    def read_together(self, *commands: tuple[str, ...]) -> list[Any]:
        """Run reading commands at one instant, and return their raw replies. Each has a name, a key and its arguments.

        This takes a script and not MULTI, because a full Redis refuses every command after MULTI, even a read.
        """
        keys = [key for _name, key, *_arguments in commands]
        commands_as_json = [orjson.dumps([name, *arguments]) for name, _key, *arguments in commands]
        replies: list[Any] = self.connection.run_script(_READS, keys, commands_as_json)
        return replies

    def revision(self) -> int:
        """The revision of the latest write, or 0 in an empty store."""
        with self.connection.client() as client:
            head = client.hget(self.keys.meta, "head")
        return revision_of(head or b"")

    def applications(self, ids: Sequence[str]) -> dict[str, Application]:
        """These applications by id, all read at one instant. Those that do not exist come without PFDs."""
        names = [records.APPLICATION + application_id for application_id in ids]
        with self.connection.client() as client:
            stored_records = client.hmget(self.keys.records, names)
        return {
            application_id: records.decode_application(application_id, record)
            for application_id, record in zip(ids, stored_records, strict=True)
        }

    def history(self, application_id: str) -> list[Application]:
        """An application's present version and its earlier ones, newest first."""
        name = records.APPLICATION + application_id
        current, earlier = self.read_together(
            ("HGET", self.keys.records, name),
            ("LRANGE", self.keys.history(name), "0", "-1"),
        )
        return [records.decode_application(application_id, record) for record in (current, *earlier) if record]

    def restate(self, application_ids: Iterable[str], after_revision: int) -> None:
        """Write applications again as they are, so that every subscriber is sent them whole, or their removal.

        The write gets a revision that is higher than `after_revision`, with which the caller passes over revisions that
        subscribers may have seen and that the store has lost.
        """

        def decide(change: Change) -> None:
            change.take_revision(after_revision)
            names = [records.APPLICATION + application_id for application_id in application_ids]
            for application in change.read(*names):
                change.put(application.restated())

        self.write(decide)

    def read_note(self, name: str) -> Any:
        """Read a note, or None if it is not set. A note is a short text about a peer, which all nodes share."""
        with self.connection.client() as client:
            text: bytes | None = client.hget(self.keys.notes, name)
        return None if text is None else text.decode()

    def set_note(self, name: str, value: str) -> None:
        self.write(lambda change: change.command("HSET", self.keys.notes, name, value))

    def take_note(self, name: str) -> str | None:
        """Remove a note and return it. Of several workers that try at once, only one gets it."""
        with self.connection.client() as client:
            text: bytes | None = client.hget(self.keys.notes, name)
            if not text:
                return None
            removed_count = client.hdel(self.keys.notes, name)
        return text.decode() if removed_count else None

    def _set_default(self, field: str, default: str) -> str:
        """Set a field of `meta` unless it has a value, and return the value that it then has."""
        with self.connection.client() as client:
            if not client.hexists(self.keys.meta, field):  # A full store refuses even an HSETNX that would do nothing.
                client.hsetnx(self.keys.meta, field, default)
            value: bytes = client.hget(self.keys.meta, field)
        return value.decode()


def write_error(store: Store) -> str | None:
    """Why a write would fail now; None if it would succeed.

    This tries a write that leaves nothing behind. It waits for the replicas, as a client's write does.
    """
    connection = store.connection
    keys = [store.keys.meta, store.keys.absent]
    try:
        is_full = connection.run_script(_PROBE, keys, [], replicas=store.write_settings.replicas)
        if is_full and not _could_make_room(connection):
            return "the store is full (used memory > 'maxmemory')"
    except StoreUnavailable as error:
        return error.reason
    return None


def _could_make_room(connection: Connection) -> bool:
    """Whether a full store has enough history for a write to make room by dropping it."""
    excess_bytes = 0  # If the server hides INFO, any history counts as enough.
    with connection.client() as client:
        history_bytes = int(client.hget(connection.keys.meta, "history_bytes") or 0)
        with suppress(redis.ResponseError):
            memory = client.info("memory")
            counted_bytes = memory["used_memory"] - memory.get("mem_not_counted_for_evict", 0)
            excess_bytes = max(0, counted_bytes - memory.get("maxmemory", 0))
    return history_bytes > excess_bytes


def count_request(store: Store, client: str, cost_seconds: float, allowance_seconds: float) -> float:
    """Count a request against the limit that all nodes share. Return how many seconds its client must wait, or 0.

    The allowance is measured in time. Each request uses up `cost_seconds` of it, which is one divided by the rate, and
    it grows back as time passes. So `allowance_seconds` decides how large a burst may be.
    """
    arguments = [cost_seconds * 1000, allowance_seconds * 1000]
    wait_milliseconds: int = store.connection.run_script(_RATE, [store.keys.rate(client)], arguments)
    return wait_milliseconds / 1000
