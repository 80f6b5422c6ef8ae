"""Bounds the tombstones by age and by number.

A tombstone stays in the change log for a while, so that the mirrors and the subscribers learn of the removal.
"""

from collections.abc import Sequence

from pfdf.store import records
from pfdf.store.change import Change
from pfdf.store.store import Store

_MAX_BATCH = 1000  # Dropping this many in one write does not keep the store busy for long.
_NEEDS_ROOM = "full"  # The field of `meta` that `lua/room.lua` sets when a full store has no history left to drop.


def find_expired(store: Store, up_to_revision: int, max_count: int) -> list[records.NameAndRecord]:
    """Find the next batch of tombstones to drop, oldest first.

    They are those written up to and including `up_to_revision`, or as many as must go to leave `max_count`, if that is
    more. If there are none and a write has found the store full, one batch may go whatever its age. This call then
    clears the store's request for room.
    """
    keys = store.keys
    with store.connection.client() as client:
        too_old = client.zcount(keys.removed, 0, up_to_revision)
        too_many = client.zcard(keys.removed) - max_count
        batch_size = min(_MAX_BATCH, max(too_old, too_many))
        if batch_size == 0:
            if not client.hexists(keys.meta, _NEEDS_ROOM):
                return []
            if not client.hdel(keys.meta, _NEEDS_ROOM):  # Someone else has made room since.
                return []
            batch_size = _MAX_BATCH
        oldest = client.zrange(keys.removed, 0, batch_size - 1, withscores=True)
        if not oldest:
            return []
        stored_records = client.hmget(keys.records, [name for name, _revision in oldest])

    return [
        (name.decode(), record)
        for (name, revision), record in zip(oldest, stored_records, strict=True)
        if record and record.startswith(b"%d " % revision)  # Otherwise it was written again between the two reads.
    ]


def drop(change: Change, tombstones: Sequence[records.NameAndRecord]) -> None:
    """Drop these tombstones, given oldest first, with their histories, and commit the change.

    A mirror that has not seen them all must then load everything again.
    """
    keys = change.keys
    for name, record in tombstones:
        change.expect(keys.records, name, record)
        change.command("HDEL", keys.records, name)
        change.command("ZREM", keys.changed, name)
        change.command("ZREM", keys.removed, name)
        change.set_history(name, ())

    _name, newest_record = tombstones[-1]
    newest_revision, _content = records.split(newest_record)
    change.command("HSET", keys.meta, "pruned", newest_revision)
    change.commit()
