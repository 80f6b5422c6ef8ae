"""Leases, by which one worker among all nodes holds a duty, and the writes that only a holder may make."""

import os
import secrets
import socket
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress

from pfdf.store.change import Change, Conflict
from pfdf.store.connection import Script
from pfdf.store.store import Store

TERM = 6.0  # seconds. With a look every second, a dead holder's duty moves within seven.
_LEASES = Script("leases")


class Leases:
    def __init__(self, store: Store) -> None:
        self._store, self._keys = store, store.keys
        self.holder = f"{socket.gethostname()}/{os.getpid()}/{secrets.token_hex(3)}"
        self._until: dict[str, float] = {}

    def renew(self, duties: Sequence[str]) -> None:
        asked = time.monotonic()
        left = self._store.connection.run(_LEASES, [self._keys.leases], [self.holder, int(TERM * 1000), *duties])
        self._until = {duty: asked + milliseconds / 1000 for duty, milliseconds in zip(duties, left, strict=True)}

    def holds(self, duty: str) -> bool:
        """By our own clock, so a worker that was frozen knows that it has lost the duty before it acts."""
        return time.monotonic() < self._until.get(duty, 0)

    def release(self, duty: str) -> None:
        self._until.pop(duty, None)
        change = self.fenced(duty)
        change.command("HDEL", self._keys.leases, duty, f"{duty}:until")
        with suppress(Conflict):
            change.commit()

    def fenced(self, duty: str) -> Change:
        """A change that fails with Conflict unless we still hold the duty."""
        change = self._store.change()
        change.expect(self._keys.leases, duty, self.holder.encode())
        return change

    def save_progress(self, duty: str, progress: Mapping[str, bytes | None]) -> None:
        change = self.fenced(duty)
        for key, stored in progress.items():
            change.command("HDEL", self._keys.progress, key)  # Coming first, it lets the rest into a full store.
            if stored:
                change.command("HSET", self._keys.progress, key, stored.decode())
        change.commit()


def holders(store: Store) -> dict[str, str]:
    """Who holds each duty."""
    with store.connection.client() as client:
        leases = {key.decode(): value.decode() for key, value in client.hgetall(store.keys.leases).items()}
        now = client.time()[0] * 1000
    return {duty: holder for duty, holder in leases.items() if int(leases.get(f"{duty}:until", 0)) > now}


def void_leases(store: Store) -> None:
    """For a store that no other node can be using: its holders are dead, so nobody need wait for them."""
    with store.connection.client() as client:
        client.delete(store.keys.leases)
