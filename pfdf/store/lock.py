"""Locks all other writers out, for a write that must depend on everything."""

import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pfdf.errors import Problem
from pfdf.store.change import Change, Conflict
from pfdf.store.store import Store

_TERM = 5.0  # seconds, for which the lock outlives a holder that dies


@contextmanager
def locked(store: Store) -> Iterator[str]:
    """Gives the name that the holder's changes must carry as their `lock`."""
    name, meta, done = secrets.token_hex(8), store.keys.meta, threading.Event()

    def take(change: Change) -> None:
        owner, until = change.read_field(meta, "locked_by"), int(change.read_field(meta, "locked_until") or 0)
        now = store.connection.now()
        if owner != name.encode() and 0 < until - now <= 2000 * _TERM:
            raise Conflict("A restore is under way.")
        change.command("HDEL", meta, "locked_by")  # Coming first, it lets the rest into a full store.
        change.command("HSET", meta, "locked_by", name, "locked_until", now + int(_TERM * 1000))

    def keep() -> None:
        while not done.wait(_TERM / 5):
            with suppress(Problem):
                store.write(take)

    store.write(take)
    keeper = threading.Thread(target=keep)
    keeper.start()
    try:
        yield name
    finally:
        done.set()
        keeper.join()
        change = store.change()
        change.expect(meta, "locked_by", name.encode())
        change.command("HDEL", meta, "locked_by", "locked_until")
        with suppress(Problem, Conflict):
            change.commit()
