"""The analyst's copy of the applications, and its index."""

import time
from collections.abc import Mapping
from typing import Any

import orjson

from pfdf.matching.index import Index
from pfdf.store import records
from pfdf.store.connection import Connection
from pfdf.store.log import CHANGES, LogReading


class Catalogue:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self.bodies: dict[str, bytes] = {}
        self.head = b""
        self.revision = 0
        """That of the last change of an application."""
        self.index = Index[str]()
        self.unindexed: set[str] = set()
        self._indexed = 0

    def pfds(self, application_id: str) -> Mapping[str, Any]:
        body = self.bodies.get(application_id)
        return {pfd["pfdId"]: pfd for pfd in orjson.loads(body)["pfds"]} if body else {}

    def catch_up(self) -> None:
        reading, changes = LogReading(self._connection.keys, self.head), list[tuple[str, bytes]]()
        while reading.state == "more":
            changes += reading.take(self._connection.run(CHANGES, reading.keys, reading.arguments))
        if reading.state != "done":
            self.head = b""
            return self.catch_up()
        if not self.head:
            self.bodies, self.revision = {}, 0
        for name, record in changes:
            if name.startswith(records.APPLICATION):
                bookkeeping, _, self.bodies[name[2:]] = record.partition(b"\n")
                self.revision = records.split(bookkeeping)[0]
                self.unindexed.add(name[2:])
                if not self.bodies[name[2:]]:
                    del self.bodies[name[2:]]
        self.head = reading.head
        if self._indexed > 2 * len(self.bodies) + 1000:  # Most of the index is outdated by now.
            self.index, self.unindexed, self._indexed = Index(), set(self.bodies), 0
        return None

    def index_for(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        while self.unindexed and time.monotonic() < until:
            self.index.add(key := self.unindexed.pop(), self.pfds(key))
            self._indexed += 1
