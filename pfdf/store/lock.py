"""Locks all other writers out while a restore runs.

A restore depends on everything in the store, so without the lock it would lose to every other write. The lock is two
fields of the hash `meta`, and `lua/commit.lua` refuses any change that lacks its token and would take a revision, as
all do that store records. Changes of plain commands alone, such as those in this module, still get through.
"""

import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pfdf.errors import Problem
from pfdf.store.change import RESTORE_UNDER_WAY, Change, Conflict
from pfdf.store.store import Store

_LOCKED_BY = "locked_by"  # The token of the lock's owner.
_LOCKED_UNTIL = "locked_until"  # In milliseconds, by the store's clock.

_TERM_MILLISECONDS = 5000  # For this long, the lock outlives a process that dies with it.
_RENEWAL_SECONDS = 1.0  # Several renewals in a row may fail before the lock lapses.


@contextmanager
def write_lock(store: Store) -> Iterator[str]:
    """Take the lock, and keep it for the block. Yield the token that the caller's changes need as `lock_token`."""
    token = secrets.token_hex(8)
    finished = threading.Event()

    def keep_renewing() -> None:
        while not finished.wait(_RENEWAL_SECONDS):
            with suppress(Problem):
                _take_or_renew(store, token)

    _take_or_renew(store, token)
    renewer = threading.Thread(target=keep_renewing)
    renewer.start()
    try:
        yield token
    finally:
        finished.set()
        renewer.join()
        _release(store, token)


def _take_or_renew(store: Store, token: str) -> None:
    meta = store.keys.meta

    def decide(change: Change) -> None:
        owner = change.read_field(meta, _LOCKED_BY)
        locked_until = int(change.read_field(meta, _LOCKED_UNTIL) or 0)
        now = store.connection.now_milliseconds()
        # A lock that seems to run for far longer than a term dates from before the store's clock was set back.
        is_locked = 0 < locked_until - now <= 2 * _TERM_MILLISECONDS
        if is_locked and owner != token.encode():
            raise Conflict(RESTORE_UNDER_WAY)
        change.allow_when_full()
        change.command("HSET", meta, _LOCKED_BY, token, _LOCKED_UNTIL, now + _TERM_MILLISECONDS)

    store.write(decide)


def _release(store: Store, token: str) -> None:
    """Remove the lock if it is still ours. If that fails, it lapses at the end of its term."""
    change = store.change()
    change.expect(store.keys.meta, _LOCKED_BY, token.encode())
    change.command("HDEL", store.keys.meta, _LOCKED_BY, _LOCKED_UNTIL)
    with suppress(Problem, Conflict):
        change.commit()
