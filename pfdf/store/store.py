"""The store as a whole: its format, our identities, and plain reads and writes."""

import uuid
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import redis

from pfdf.domain.application import Application
from pfdf.errors import SetupError
from pfdf.store import history_account, records
from pfdf.store.change import Bounds, Change, retrying
from pfdf.store.connection import Connection
from pfdf.store.keys import FORMAT
from pfdf.store.log import revision_of

T = TypeVar("T")


class Store:
    def __init__(self, connection: Connection, bounds: Bounds) -> None:
        self.connection, self.keys, self.bounds = connection, connection.keys, bounds

    def change(self) -> Change:
        return Change(self.connection, self.bounds)

    def write(self, decide: Callable[[Change], T], *, acknowledged: bool = False) -> T:
        """Commits what `decide` puts into a change, and calls it again if what it read has changed since."""

        def attempt() -> T:
            change = self.change()
            result = decide(change)
            change.commit(acknowledged=acknowledged)
            return result

        return retrying(attempt)

    def open(self) -> None:
        """Marks a new store with our format, and refuses one that a later pfdf wrote."""
        found = int(self._once("format", str(FORMAT)))
        if found > FORMAT:
            raise SetupError(f"the store has format {found}, and this pfdf knows only {FORMAT}: upgrade pfdf")
        history_account.count_all_once(self.connection, self.bounds.history_bytes)

    def identity(self, name: str) -> str:
        """A UUID that is made once and then shared by all nodes."""
        return self._once(name, str(uuid.uuid4()))

    def _once(self, field: str, value: str) -> str:
        with self.connection.client() as client:
            if not client.hexists(self.keys.meta, field):  # A full store refuses even a write that would do nothing.
                client.hsetnx(self.keys.meta, field, value)
            return str(client.hget(self.keys.meta, field).decode())

    def risks(self) -> list[str]:
        """How an external server's settings could lose acknowledged writes."""
        info, fsync, risks = None, None, []
        with self.connection.client() as client:
            with suppress(redis.ResponseError):  # Hosted servers often hide CONFIG, and an ACL may hide both.
                info = client.info()
            with suppress(redis.ResponseError):
                fsync = client.config_get("appendfsync").get("appendfsync")
        if info is None:
            return ["the store hides its settings: see that it has appendonly yes, appendfsync always and noeviction"]
        if (policy := info.get("maxmemory_policy", "noeviction")) != "noeviction":
            risks.append(f"the store evicts keys when full (maxmemory-policy {policy}): set it to noeviction")
        if not info.get("aof_enabled"):
            risks.append("the store does not persist each write, so a restart loses PFDs: set appendonly yes")
        elif fsync not in ("always", None):  # Replicas do not help: WAIT does not wait for their disks.
            risks.append(f"a power cut can lose the store's last writes (appendfsync {fsync}): set it to always")
        return risks

    def revision(self) -> int:
        with self.connection.client() as client:
            return revision_of(client.hget(self.keys.meta, "head") or b"")

    def applications(self, ids: Sequence[str]) -> dict[str, Application]:
        """Each of them at one instant; those that do not exist come without PFDs."""
        with self.connection.client() as client:
            stored = client.hmget(self.keys.records, [records.APPLICATION + key for key in ids])
        return dict(zip(ids, map(records.decode_application, ids, stored), strict=True))

    def history(self, application_id: str) -> list[Application]:
        """An application as it is and as it was, newest first."""
        name = records.APPLICATION + application_id
        with self.connection.client() as client:
            pipeline = client.pipeline().hget(self.keys.records, name).lrange(self.keys.history(name), 0, -1)
            current, earlier = pipeline.execute()
        return [records.decode_application(application_id, record) for record in (current, *earlier) if record]

    def restate(self, application_ids: Iterable[str], beyond: int) -> None:
        """Logs applications anew, so that every follower gets them whole, or their removal."""

        def decide(change: Change) -> None:
            change.advance(beyond)
            for application in change.read(*(records.APPLICATION + key for key in application_ids)):
                change.put(application.restated())

        self.write(decide)

    def note(self, name: str) -> Any:
        with self.connection.client() as client:
            stored = client.hget(self.keys.notes, name)
        return stored and stored.decode()

    def set_note(self, name: str, value: str) -> None:
        self.write(lambda change: change.command("HSET", self.keys.notes, name, value))

    def take_note(self, name: str) -> Any:
        """Removes a note. Of those who try at once, only one gets it."""
        with self.connection.client() as client:
            stored = client.hget(self.keys.notes, name)
            return stored.decode() if stored and client.hdel(self.keys.notes, name) else None
