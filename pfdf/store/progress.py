"""What the holder of the delivery duty keeps in the store, so that its successor can go on."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from pfdf.store.change import Change
from pfdf.store.leases import Leases
from pfdf.store.store import Store

DELIVERY = "delivery"
_SENDING, _DELIVERED = "sending", "delivered"  # in meta


class Unsaved(NamedTuple):
    """Of one follower. Without `progress` it is gone."""

    progress: bytes | None
    doubts: Mapping[str, bool] = {}
    """Whether each application is in doubt now."""


class ProgressBook:
    def __init__(self, leases: Leases) -> None:
        self._leases, self._store, self._keys = leases, leases.store, leases.store.keys

    def open(self) -> bool:
        """Whether the last holder ended without closing, so that what it was sending is unknown."""
        change = self._change(b"")
        left_open = change.read_field(self._keys.meta, _SENDING) is not None
        change.command("HSET", self._keys.meta, _SENDING, self._leases.holder)
        change.commit()
        return left_open

    def doubts(self, followers: Collection[str]) -> dict[str, list[str]]:
        with self._store.connection.client() as client:
            pipeline = client.pipeline(transaction=False)
            for key in followers:
                pipeline.smembers(self._keys.doubts(key))
            found = pipeline.execute()
        return {key: [each.decode() for each in ids] for key, ids in zip(followers, found, strict=True)}

    def save(self, head: bytes, unsaved: Mapping[str, Unsaved], *, delivered: bool, closing: bool) -> None:
        """Cursors up to `head` mean nothing in a store that went back in time, so that refuses them."""
        keys, change = self._keys, self._change(head)
        for key, (progress, doubts) in unsaved.items():
            if progress is None:
                change.command("HDEL", keys.progress, key)
                change.command("DEL", keys.doubts(key))
            for name, wanted in (("SADD", True), ("SREM", False)):
                if ids := [each for each, doubted in doubts.items() if doubted == wanted]:
                    change.command(name, keys.doubts(key), *ids)
        if pairs := [word for key, each in unsaved.items() if each.progress for word in (key, each.progress.decode())]:
            change.command("HSET", keys.progress, *pairs)
        if delivered:
            change.command("HSET", keys.meta, _DELIVERED, self._store.connection.now())
        if closing:
            change.command("HDEL", keys.meta, _SENDING)
        change.commit()

    def await_replicas(self, head: bytes) -> None:
        """Returns once they have everything up to `head`."""
        change = self._change(head)
        change.command("HSET", self._keys.meta, _SENDING, self._leases.holder)  # WAIT needs a write to wait for.
        change.commit(replicated=True)

    def _change(self, head: bytes) -> Change:
        change = self._leases.fenced(DELIVERY)
        change.ancestor = head
        change.command("HDEL", self._keys.meta, "")  # Coming first, it lets the rest into a full store.
        return change


def seconds_since_delivery(store: Store) -> float | None:
    """Since any follower last took something; None if none ever has."""
    with store.connection.client() as client:
        stored = client.hget(store.keys.meta, _DELIVERED)
    seconds = stored and (store.connection.now() - int(stored)) / 1000
    return None if seconds is None or seconds < -1 else seconds  # A time in the future is of a clock that was wrong.
