"""Bounds the tombstones by age and by number."""

from collections.abc import Sequence

from pfdf.store.change import Change
from pfdf.store.store import Store

_BATCH = 1000


def expired(store: Store, before: int, most: int) -> list[tuple[str, bytes]]:
    """The names and records of the oldest tombstones: those from before a revision, and those beyond `most`.

    If a write found the store full and no history to drop, any are fit to go.
    """
    keys = store.keys
    with store.connection.client() as client:
        count = min(_BATCH, max(client.zcount(keys.removed, 0, before), client.zcard(keys.removed) - most))
        if not count and not (client.hexists(keys.meta, "full") and client.hdel(keys.meta, "full")):
            return []
        oldest = client.zrange(keys.removed, 0, (count or _BATCH) - 1, withscores=True)
        stored = client.hmget(keys.records, [name for name, _ in oldest]) if oldest else []
    return [
        (name.decode(), record)
        for (name, revision), record in zip(oldest, stored, strict=True)
        if record and record.startswith(b"%d " % revision)  # Otherwise it came back between the two reads.
    ]


def forget(change: Change, tombstones: Sequence[tuple[str, bytes]]) -> None:
    """Drops tombstones, oldest first, with their history. A replica that has not seen them all must start over."""
    keys = change.keys
    for name, record in tombstones:
        change.expect(keys.records, name, record)
        change.command("HDEL", keys.records, name)
        change.command("ZREM", keys.changed, name)
        change.command("ZREM", keys.removed, name)
        change.set_history(name, ())
    change.command("HSET", keys.meta, "pruned", tombstones[-1][1].partition(b" ")[0].decode())
    change.commit()
