"""A write in the making: what it read, what it stores, and which indexes follow. It is applied whole or not at all."""

import random
import time
from collections.abc import Callable
from hashlib import sha1
from typing import Any, NamedTuple, TypeVar

import orjson

from pfdf.domain.application import Application
from pfdf.errors import Unavailable
from pfdf.store import records
from pfdf.store.connection import Connection, Script
from pfdf.store.keys import FORMAT

T = TypeVar("T")
_COMMIT = Script("commit")
_BULK = 500  # records or commands
_PATIENCE = 5.0  # seconds of losing to other writers


class Conflict(Exception):
    """Something that the write had read has changed since."""


class Bounds(NamedTuple):
    log_length: int = 10_000
    history_length: int = 20
    replicas: int = 0
    """How many replicas must have a write before it counts."""


class Change:
    def __init__(self, connection: Connection, bounds: Bounds) -> None:
        self._connection, self._bounds = connection, bounds
        self.keys = keys = connection.keys
        fixed = (keys.meta, keys.records, keys.changed, keys.removed, keys.log)
        self._positions = {key: position for position, key in enumerate(fixed, 1)}
        self._checks: list[tuple[int, str, str]] = []
        self._puts: list[tuple[str, bool, int]] = []
        self._contents: list[bytes] = []
        self._commands: list[tuple[Any, ...]] = []
        self._floor: int | None = None

    def expect(self, key: str, field: str, value: bytes | None) -> None:
        """Makes the write depend on a hash field still having this value."""
        digest = "" if value is None else sha1(value, usedforsecurity=False).hexdigest()
        self._checks.append((self._position(key), field, digest))

    def read(self, *names: str) -> list[Any]:
        """The values of records, on which the write then depends."""
        with self._connection.client(bulky=len(names) > _BULK) as client:
            stored = client.hmget(self.keys.records, names) if names else []
        for name, record in zip(names, stored, strict=True):
            self.expect(self.keys.records, name, record)
        return list(map(records.decode, names, stored))

    def put(self, value: records.Value, *, remember: bool = False) -> None:
        """With `remember`, the record that this one replaces goes into the history."""
        name = records.name_of(value)
        tombstone = isinstance(value, Application) and not value.pfds
        self._puts.append((name, tombstone, self._position(self.keys.history(name)) if remember else 0))
        self._contents.append(records.encode(value))

    def delete(self, value: records.Value) -> None:
        self._puts.append((records.name_of(value), True, 0))
        self._contents.append(b"")

    def command(self, name: str, key: str, *arguments: str | int) -> None:
        self._commands.append((name, self._position(key), *map(str, arguments)))

    def advance(self, beyond: int = 0) -> None:
        """Takes a revision even if no record changes."""
        self._floor = beyond

    def commit(self, *, acknowledged: bool = False) -> int:
        """Returns the revision, or 0 if none was needed.

        A write that will be `acknowledged` to a client waits for the replicas. It does so even if it changes
        nothing, because it may be the repeat of one that they never got.
        """
        replicas = self._bounds.replicas if acknowledged else 0
        advance = bool(self._puts or replicas) or self._floor is not None
        if not (advance or self._commands):
            return 0
        plan = {
            "checks": self._checks,
            "puts": self._puts,
            "commands": self._commands,
            "advance": advance,
            "only_removes": self._only_removes(),
            "floor": self._floor or 0,
            "nonce": str(random.getrandbits(48)),  # Tells apart two histories that reach the same revision.
            "format": FORMAT,
            "log_length": self._bounds.log_length,
            "history_length": self._bounds.history_length,
        }
        bulky = len(self._puts) + len(self._commands) > _BULK or sum(map(len, self._contents)) > 1_000_000
        arguments = [orjson.dumps(plan), *self._contents]
        revision: int = self._connection.run(_COMMIT, list(self._positions), arguments, bulky=bulky, replicas=replicas)
        if revision < 0:
            raise Conflict
        return revision

    def _only_removes(self) -> bool:
        substance = records.APPLICATION, records.SUBSCRIPTION
        grows = any(name.startswith(substance) and not tombstone for name, tombstone, _ in self._puts)
        return not grows and any(tombstone for _, tombstone, _ in self._puts)

    def _position(self, key: str) -> int:
        return self._positions.setdefault(key, len(self._positions) + 1)


def retrying(attempt: Callable[[], T]) -> T:
    """Repeats a read-decide-write until no other writer gets in between."""
    deadline = time.monotonic() + _PATIENCE
    pause = 0.002
    while True:
        try:
            return attempt()
        except Conflict:
            if time.monotonic() > deadline:
                raise Unavailable("Too many writers are changing the same applications.") from None
            time.sleep(random.uniform(0, pause))
            pause = min(pause * 2, 0.05)
