"""Reads and writes SMFs' subscriptions, their progress, and what retrieval pulls remember."""

import logging
import time
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from pfdf.domain.subscription import Subscription, surplus_subscriptions
from pfdf.errors import Forbidden, NotFound, StoreUnavailable, Unavailable
from pfdf.store import records
from pfdf.store.change import Change, retrying
from pfdf.store.progress import delete_progress
from pfdf.store.store import Store

log = logging.getLogger(__name__)
Edit = Callable[[Subscription], Subscription | None]
Shown = Callable[[Change], None] | None
"""Reads what the answer will show, so that a change between that and the commit makes the write start over."""
COUNT = "subscriptions"
_ROOM = 5000  # With this much left under the cap, SMFs that subscribe at once need not take turns.
_REPEAT_TIME, _JUST_NOW = 3600, 60  # seconds within which an equal request counts as a repeat
_PULL_MEMORY = 7 * 86400  # seconds since a consumer's last pull


class Subscriptions:
    def __init__(self, store: Store, most: int, max_identical: int) -> None:
        self._store = store
        self._keys = store.keys
        self._most = most
        self._max_identical = max_identical

    def create(
        self, consumer: str | None, edit: Callable[[Subscription], Subscription], shown: Shown = None
    ) -> Subscription:
        """An SMF that got a 503 repeats its request, and does not know the id of what the first one may have made.

        So a subscription is noted as unconfirmed until just before its 201, and an equal request takes it over.
        Of two equal requests at once, only one can confirm it; the other makes its own.
        """
        keys, wanted = self._keys, edit(Subscription(str(uuid.uuid4()), consumer=consumer))
        mark, until = wanted.fingerprint, int(time.time()) + _REPEAT_TIME

        def decide(change: Change) -> Subscription:
            if shown:
                shown(change)
            left, _, ends = (change.read_field(keys.unconfirmed, mark) or b" 0").decode().partition(" ")
            old = int(ends) > time.time() and change.read(records.SUBSCRIPTION + left)[0]
            if old and old.fingerprint == mark:
                subscription = edit(old)  # What was due to it stays due.
            else:
                self._count_one_more(change)
                subscription = replace(wanted, id=str(uuid.uuid4()))
            change.put(subscription)
            change.command("HSET", keys.unconfirmed, mark, f"{subscription.id} {until}")
            return subscription

        def attempt() -> Subscription:
            subscription, confirmation = self._store.write(decide, acknowledged=True), self._store.change()
            confirmation.expect(keys.unconfirmed, mark, f"{subscription.id} {until}".encode())
            confirmation.command("HDEL", keys.unconfirmed, mark)
            with suppress(StoreUnavailable):  # It exists, so the answer is 201 all the same.
                confirmation.commit()
            return subscription

        return retrying(attempt)

    def _count_one_more(self, change: Change) -> None:
        with self._store.connection.client() as client:
            count = client.hget(self._keys.counts, COUNT)
        if int(count or 0) >= self._most:
            raise Forbidden("INSUFFICIENT_RESOURCES", f"This PFDF takes at most {self._most} subscriptions.")
        if int(count or 0) + _ROOM > self._most:
            change.expect(self._keys.counts, COUNT, count)
        change.command("HINCRBY", self._keys.counts, COUNT, 1)

    def update(self, subscription_id: str, edit: Edit, shown: Shown = None) -> Subscription:
        """Ends the subscription if `edit` gives None. Returns it as it last stood."""

        def decide(change: Change) -> Subscription:
            old: Subscription | None = change.read(records.SUBSCRIPTION + subscription_id)[0]
            if old is None:
                raise no_such_subscription()
            new = edit(old)
            if shown:
                shown(change)
            if new is None:
                change.delete(old)
                delete_progress(change, old.id)
                if old.id.encode() in (change.read_field(self._keys.unconfirmed, old.fingerprint) or b""):
                    change.command("HDEL", self._keys.unconfirmed, old.fingerprint)
                change.command("HINCRBY", self._keys.counts, COUNT, -1)
            elif new != old:
                change.put(new)
            return new or old

        return self._store.write(decide, acknowledged=True)

    def remove(self, subscription_id: str) -> Subscription:
        """End a subscription, whoever made it, and return it."""
        return self.update(subscription_id, lambda _: None)

    def remove_surplus(self, subscriptions: Iterable[Subscription]) -> None:
        """Of each set of identical ones among these, end all but the newest few. What fails is left for next time."""
        for surplus in surplus_subscriptions(subscriptions, self._max_identical):
            try:
                self._remove_unless_changed(surplus)
            except NotFound:
                continue
            except Unavailable:
                return

    def _remove_unless_changed(self, surplus: Subscription) -> None:
        if self.update(surplus.id, lambda present: None if present == surplus else present) == surplus:
            log.info("subscription %s is removed: newer ones for %s are identical", surplus.id, surplus.address)

    def last_pulled(self, consumer: str, application_ids: Sequence[str]) -> dict[str, int]:
        with self._store.connection.client() as client:
            stored = client.hmget(self._keys.pulled(consumer), application_ids)
        return {key: int(value) for key, value in zip(application_ids, stored, strict=True) if value}

    def remember_pull(self, consumer: str, revisions: Mapping[str, int]) -> None:
        def decide(change: Change) -> None:
            change.command("HSET", self._keys.pulled(consumer), *(word for pair in revisions.items() for word in pair))
            change.command("EXPIRE", self._keys.pulled(consumer), _PULL_MEMORY)

        self._store.write(decide)


def reinstate(store: Store, lost: Sequence[Subscription]) -> None:
    """Puts back what a store that went back in time has lost of subscriptions, unless their SMFs have acted since."""

    def decide(change: Change) -> None:
        for each in lost:
            name = records.name_of(each)
            record = change.read_field(store.keys.records, name)
            if record is None:
                change.command("HINCRBY", store.keys.counts, COUNT, 1)
                if each.revision / 1000 > time.time() - _JUST_NOW:  # Its SMF may have got a 503.
                    mark = f"{each.id} {int(time.time()) + _JUST_NOW}"
                    change.command("HSET", store.keys.unconfirmed, each.fingerprint, mark)
            if record is None or ((present := records.decode(name, record)) and present.revision < each.revision):
                change.put(each)

    store.write(decide)


def no_such_subscription() -> NotFound:
    return NotFound("There is no such subscription.", "SUBSCRIPTION_NOT_FOUND")
