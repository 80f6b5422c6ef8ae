"""Finds out whether the store takes writes, by trying one that leaves nothing behind."""

from contextlib import suppress

import redis

from pfdf.errors import StoreUnavailable
from pfdf.store.connection import Connection, Script
from pfdf.store.store import Store

_PROBE = Script("probe")


def write_error(store: Store) -> str | None:
    """Why a write would fail now; None if it would succeed. This waits for the replicas, as a client's write does."""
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
