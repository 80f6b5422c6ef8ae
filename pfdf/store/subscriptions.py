"""Reads and writes SMFs' subscriptions, their progress, and what retrieval pulls remember."""

import uuid
from collections.abc import Callable, Mapping, Sequence

from pfdf.domain.subscription import Progress, Subscription
from pfdf.errors import Forbidden, NotFound
from pfdf.store import records
from pfdf.store.change import Change
from pfdf.store.store import Store

Edit = Callable[[Subscription], Subscription | None]
COUNT = "subscriptions"
_ROOM = 5000  # With this much left under the cap, SMFs that subscribe at once need not take turns.
_PULL_MEMORY = 7 * 86400  # seconds since a consumer's last pull


class Subscriptions:
    def __init__(self, store: Store, most: int) -> None:
        self._store, self._keys, self._most = store, store.keys, most

    def create(self, consumer: str | None, edit: Callable[[Subscription], Subscription]) -> Subscription:
        subscription = edit(Subscription(str(uuid.uuid4()), consumer=consumer))

        def decide(change: Change) -> None:
            with self._store.connection.client() as client:
                count = client.hget(self._keys.counts, COUNT)
            if int(count or 0) >= self._most:
                raise Forbidden("INSUFFICIENT_RESOURCES", f"This PFDF takes at most {self._most} subscriptions.")
            if int(count or 0) + _ROOM > self._most:
                change.expect(self._keys.counts, COUNT, count)
            change.put(subscription)
            change.command("HINCRBY", self._keys.counts, COUNT, 1)

        self._store.write(decide, acknowledged=True)
        return subscription

    def update(self, subscription_id: str, edit: Edit) -> Subscription:
        """Ends the subscription if `edit` gives None. Returns it as it last stood."""

        def decide(change: Change) -> Subscription:
            old: Subscription | None = change.read(records.SUBSCRIPTION + subscription_id)[0]
            if old is None:
                raise no_such_subscription()
            new = edit(old)
            if new is None:
                change.delete(old)
                change.command("HDEL", self._keys.progress, old.id)
                change.command("HINCRBY", self._keys.counts, COUNT, -1)
            elif new != old:
                change.put(new)
            return new or old

        return self._store.write(decide, acknowledged=True)

    def progress(self) -> dict[str, Progress]:
        with self._store.connection.client(bulky=True) as client:
            stored = client.hgetall(self._keys.progress)
        return {key.decode(): records.decode_progress(value) for key, value in stored.items()}

    def last_pulled(self, consumer: str, application_ids: Sequence[str]) -> dict[str, int]:
        with self._store.connection.client() as client:
            stored = client.hmget(self._keys.pulled(consumer), application_ids)
        return {key: int(value) for key, value in zip(application_ids, stored, strict=True) if value}

    def remember_pull(self, consumer: str, revisions: Mapping[str, int]) -> None:
        key = self._keys.pulled(consumer)
        with self._store.connection.client() as client:
            client.pipeline().hset(key, mapping=revisions).expire(key, _PULL_MEMORY).execute()


def no_such_subscription() -> NotFound:
    return NotFound("There is no such subscription.", "SUBSCRIPTION_NOT_FOUND")
