"""A write in the making: what it read, what it stores, and which indexes follow. It is applied whole or not at all."""

import random
import time
from collections.abc import Callable, Iterable
from hashlib import sha1
from typing import Any, NamedTuple, TypeVar

import orjson

from pfdf.domain.application import Application
from pfdf.errors import StoreFull, StoreUnavailable, TooFewReplicas, Unavailable
from pfdf.store import records
from pfdf.store.connection import Connection, Script
from pfdf.store.connection.blocking import size_of
from pfdf.store.connection.timeouts import travel_time
from pfdf.store.keys import FORMAT
from pfdf.store.log import PAGE, PAGE_BYTES

T = TypeVar("T")
_COMMIT, _MAKE_ROOM = Script("commit"), Script("room")
_LATE, _LOCKED = -2, -3
_WIDEST = 1000  # arguments of one command; Lua's stack takes under 8,000. Even, since HSET takes pairs.
_PATIENCE = 5.0  # seconds of losing to other writers


class Conflict(Exception):
    """Nothing was written, and trying again may help. As a rule, something that the write read has changed since."""

    def __init__(self, reason: str = "Too many writers are changing the same applications.") -> None:
        super().__init__(reason)


class Bounds(NamedTuple):
    log_length: int = 10_000
    history_length: int = 20
    replicas: int = 0
    """How many replicas must have a write before it counts."""
    history_bytes: int = 256_000_000


class Change:
    def __init__(self, connection: Connection, bounds: Bounds) -> None:
        self._connection, self._bounds = connection, bounds
        self.keys = keys = connection.keys
        fixed = (keys.meta, keys.records, keys.changed, keys.removed, keys.log)
        self._positions = {key: position for position, key in enumerate(fixed, 1)}
        self._checks: list[tuple[int, str, str]] = []
        self._puts: list[tuple[str, bool, bool, int]] = []
        self._contents: list[bytes] = []
        self._histories: list[list[str]] = []
        self._commands: list[tuple[Any, ...]] = []
        self._floor: int | None = None
        self._step = self._step_records = self._step_bytes = 0
        self.ancestor = b""
        """A head of the log from which the store must descend."""
        self.lock = ""
        """The name under which the writer has locked out all others, if it has."""

    def expect(self, key: str, field: str, value: bytes | None) -> None:
        """Makes the write depend on a hash field still having this value."""
        digest = "" if value is None else sha1(value, usedforsecurity=False).hexdigest()
        self._checks.append((self._position(key), field, digest))

    def read(self, *names: str) -> list[Any]:
        """The values of records, on which the write then depends."""
        with self._connection.client() as client:
            stored = client.hmget(self.keys.records, names) if names else []
        for name, record in zip(names, stored, strict=True):
            self.expect(self.keys.records, name, record)
        return list(map(records.decode, names, stored))

    def read_field(self, key: str, field: str) -> bytes | None:
        """A field of a hash, on which the write then depends."""
        with self._connection.client() as client:
            value: bytes | None = client.hget(key, field)
        self.expect(key, field, value)
        return value

    def put(self, value: records.Value, *, remember: bool = False) -> None:
        """With `remember`, the record that this one replaces goes into the history."""
        tombstone = isinstance(value, Application) and not value.pfds
        self._store(records.name_of(value), records.encode(value), tombstone, remember)

    def delete(self, value: records.Value) -> None:
        self._store(records.name_of(value), b"", tombstone=True, remember=False)

    def set_history(self, name: str, versions: Iterable[bytes]) -> None:
        """Newest first."""
        self._histories.append([name, *(version.decode() for version in versions)])

    def command(self, name: str, key: str, *arguments: str | int) -> None:
        """One with very many arguments is run in parts, which suits all that take so many."""
        for at in range(0, len(arguments) or 1, _WIDEST):
            self._commands.append((name, self._position(key), *map(str, arguments[at : at + _WIDEST])))

    def advance(self, beyond: int = 0) -> None:
        """Takes a revision even if no record changes."""
        self._floor = beyond

    def commit(self, *, acknowledged: bool = False, replicated: bool = False) -> int:
        """Returns the revision, or 0 if none was needed.

        A write that will be `acknowledged` to a client waits for the replicas. It does so even if it changes
        nothing, because it may be the repeat of one that they never got. One that is `replicated` only waits.
        """
        replicas = self._bounds.replicas if acknowledged or replicated else 0
        advance = bool(self._puts or (replicas and acknowledged)) or self._floor is not None
        if not (advance or self._commands):
            return 0
        plan = {
            "checks": self._checks,
            "ancestor": self.ancestor.decode(),
            "lock": self.lock,
            "puts": self._puts,
            "last_step": self._step,
            "histories": self._histories,
            "commands": self._commands,
            "advance": advance,
            "fits_when_full": self._fits_when_full(acknowledged),
            "floor": self._floor or 0,
            "nonce": str(random.getrandbits(48)),  # Tells apart two histories that reach the same revision.
            "format": FORMAT,
            "log_length": self._bounds.log_length,
            "history_length": self._bounds.history_length,
            "history_budget": self._bounds.history_bytes,
        }
        arguments = [orjson.dumps(plan), *self._contents]
        while True:
            try:
                return self._run(arguments, replicas, acknowledged)
            except StoreFull:
                if not self._connection.run(_MAKE_ROOM, [self.keys.meta], [2 * size_of(arguments) + 100_000]):
                    raise

    def _run(self, arguments: list[bytes], replicas: int, acknowledged: bool) -> int:
        """The store refuses it from the moment at which we could give up, so it cannot overtake a later write."""
        connection, timeout = self._connection, self._connection.timeouts.timeout
        travel = travel_time(size_of(arguments))
        seconds = timeout + (travel if travel > timeout / 10 else 0)
        deadline, began = connection.now() + int(seconds * 1000), time.monotonic()
        work = len(self._puts) + len(self._histories) + (len(self._checks) + len(self._commands)) // 4
        try:
            revision: int = connection.run(
                _COMMIT, list(self._positions), [deadline, *arguments], replicas=replicas, records=work
            )
        except (StoreFull, TooFewReplicas):
            raise
        except StoreUnavailable:
            if acknowledged:  # A connection that breaks tells us early, while the commit may still be on its way.
                time.sleep(max(0, began + timeout - time.monotonic()))
            raise
        if revision == _LATE:
            connection.forget_clock()
            raise Conflict("The store is too slow at present.")
        if revision < 0:
            raise Conflict("A restore is under way.") if revision == _LOCKED else Conflict
        return revision

    def _store(self, name: str, content: bytes, tombstone: bool, remember: bool) -> None:
        """A large write takes several revisions, since a page of the log cannot end within one."""
        if self._step_records >= PAGE or self._step_bytes >= PAGE_BYTES:
            self._step, self._step_records, self._step_bytes = self._step + 1, 0, 0
        self._step_records += 1
        self._step_bytes += len(content)
        self._puts.append((name, tombstone, remember, self._step))
        self._contents.append(content)

    def _fits_when_full(self, acknowledged: bool) -> bool:
        """Removals do, and a client's write that changes no application."""
        substance = records.APPLICATION, records.SUBSCRIPTION
        grows = any(name.startswith(substance) and not tombstone for name, tombstone, *_ in self._puts)
        return not grows and (acknowledged or any(tombstone for _, tombstone, *_ in self._puts))

    def _position(self, key: str) -> int:
        return self._positions.setdefault(key, len(self._positions) + 1)


def retrying(attempt: Callable[[], T]) -> T:
    """Repeats a read-decide-write until no other writer gets in between."""
    deadline = None
    pause = 0.002
    while True:
        try:
            return attempt()
        except Conflict as conflict:
            deadline = deadline or time.monotonic() + _PATIENCE
            if time.monotonic() > deadline:
                raise Unavailable(str(conflict)) from None
            time.sleep(random.uniform(0, pause))
            pause = min(pause * 2, 0.05)
