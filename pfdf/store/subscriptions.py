"""Reads and writes SMFs' subscriptions (TS 29.551 clause 4.2.3), and what retrieval pulls remember.

An SMF that got a 503 repeats its request, and does not know the id of what the first one may have made. So a new
subscription is listed in the hash `unconfirmed` until just before its 201 is sent, and an equal request takes a listed
one over. Of two equal requests at once, only one can confirm it; the other then makes its own.

An SMF that sends an idempotency key needs none of that. Its subscription's id follows from the key, so a repeat finds
the subscription by its id.
"""

import logging
import time
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from pfdf.domain.subscription import Subscription, surplus_subscriptions
from pfdf.errors import Forbidden, NotFound, StoreUnavailable, TimedOutRequest, Unavailable
from pfdf.store import records
from pfdf.store.change import Change, commits_until, retry_on_conflict
from pfdf.store.keys import SUBSCRIPTION_COUNT
from pfdf.store.progress import delete_progress
from pfdf.store.store import Store

log = logging.getLogger(__name__)

ReadForAnswer = Callable[[Change], None]
"""Reads through the change what the answer will show, so that the write starts over if that changes meanwhile."""

# With at least this much room under the cap, a new subscription does not depend on the count. SMFs that subscribe at
# once then do not make each other start over.
_AMPLE_ROOM = 5000
_REPEAT_SECONDS = 3600  # For this long, an equal request takes over an unconfirmed subscription.
_RECENT_SECONDS = 60  # The SMF of a lost subscription that is younger than this may have got a 503 for it.
_PULL_MEMORY_SECONDS = 7 * 86400  # What a consumer has pulled is forgotten when it has pulled nothing for this long.


class Subscriptions:
    """All SMFs' subscriptions. There may be `max_count` in all, and of identical ones `max_identical` are kept."""

    def __init__(self, store: Store, max_count: int, max_identical: int) -> None:
        self._store = store
        self._keys = store.keys
        self._max_count = max_count
        self._max_identical = max_identical

    def create(
        self,
        consumer: str | None,
        edit: Callable[[Subscription], Subscription],
        read_for_answer: ReadForAnswer | None = None,
    ) -> Subscription:
        """Make a subscription, or take over the one that an equal request left unconfirmed, and return it.

        `edit` applies the request to a blank subscription, or to the one that is taken over.
        """
        requested = edit(Subscription(str(uuid.uuid4()), consumer=consumer))
        fingerprint = requested.fingerprint
        listed_until = int(time.time()) + _REPEAT_SECONDS

        def decide(change: Change) -> Subscription:
            if read_for_answer:
                read_for_answer(change)
            if unconfirmed := _read_unconfirmed(change, fingerprint):
                subscription = edit(unconfirmed)  # The changes that were due to it stay due.
            else:
                self._count_one_more(change)
                # Each attempt needs an id of its own, since another request may have taken over the last one's.
                subscription = replace(requested, id=str(uuid.uuid4()))
            change.put(subscription)
            change.command("HSET", self._keys.unconfirmed, fingerprint, _unconfirmed_entry(subscription, listed_until))
            return subscription

        def store_and_confirm() -> Subscription:
            subscription = self._store.write(decide, acknowledged=True)
            self._confirm(fingerprint, _unconfirmed_entry(subscription, listed_until))
            return subscription

        return retry_on_conflict(store_and_confirm)

    def create_once(
        self,
        idempotency_key: str,
        consumer: str | None,
        edit: Callable[[Subscription], Subscription],
        read_for_answer: ReadForAnswer | None = None,
    ) -> Subscription:
        """Like `create`, but return the subscription that an equal request with this key has made, if it still exists.

        A request that reuses a key for another consumer, URI, features or applications is no repeat, and gets its own.
        """
        requested = edit(Subscription("", consumer=consumer))
        subscription_id = self._id_for_key(idempotency_key, requested.fingerprint)

        def decide(change: Change) -> Subscription:
            if read_for_answer:
                read_for_answer(change)
            present = _read_subscription(change, subscription_id)
            if present is None:
                self._count_one_more(change)
                subscription = replace(requested, id=subscription_id)
            elif present.fingerprint == requested.fingerprint:
                subscription = edit(present)  # The changes that were due to it stay due.
            else:
                return present  # A PUT has changed it since, and a late repeat must not undo that.
            change.put(subscription)
            return subscription

        return self._store.write(decide, acknowledged=True)

    def update(
        self,
        subscription_id: str,
        edit: Callable[[Subscription], Subscription | None],
        read_for_answer: ReadForAnswer | None = None,
    ) -> Subscription:
        """Replace a subscription by what `edit` makes of it, or end it if that is None. Return it as it last stood."""

        def decide(change: Change) -> Subscription:
            old = _read_subscription(change, subscription_id)
            if old is None:
                raise no_such_subscription()
            new = edit(old)
            if read_for_answer:
                read_for_answer(change)
            if new is None:
                _delete_subscription(change, old)
                return old
            if new != old:
                change.put(new)
            return new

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
            except (Unavailable, TimedOutRequest):
                return

    def last_pulled(self, consumer: str, application_ids: Sequence[str]) -> dict[str, int]:
        """The revision of each of these applications that a retrieval pull last gave a consumer, where one did."""
        with self._store.connection.client() as client:
            revisions = client.hmget(self._keys.pulled(consumer), application_ids)
        return {
            application_id: int(revision)
            for application_id, revision in zip(application_ids, revisions, strict=True)
            if revision
        }

    def remember_pull(self, consumer: str, revisions: Mapping[str, int]) -> None:
        """Note which revision of each application, by id, a retrieval pull gives a consumer."""
        key = self._keys.pulled(consumer)
        fields_and_values: list[str | int] = []
        for application_id, revision in revisions.items():
            fields_and_values += (application_id, revision)

        def decide(change: Change) -> None:
            change.command("HSET", key, *fields_and_values)
            change.command("EXPIRE", key, _PULL_MEMORY_SECONDS)

        self._store.write(decide)

    def _id_for_key(self, idempotency_key: str, fingerprint: str) -> str:
        """A UUID that all nodes derive alike. It takes a secret, since whoever knows an id can use it."""
        secret = uuid.UUID(self._store.identity("idempotency_secret"))
        return str(uuid.uuid5(secret, f"{fingerprint} {idempotency_key}"))

    def _count_one_more(self, change: Change) -> None:
        """Add one to the number of subscriptions, or raise Forbidden if it is at the cap."""
        with self._store.connection.client() as client:
            stored_count = client.hget(self._keys.counts, SUBSCRIPTION_COUNT)
        room = self._max_count - int(stored_count or 0)
        if room <= 0:
            raise Forbidden("INSUFFICIENT_RESOURCES", f"This PFDF takes at most {self._max_count} subscriptions.")
        if room < _AMPLE_ROOM:
            change.expect(self._keys.counts, SUBSCRIPTION_COUNT, stored_count)
        change.command("HINCRBY", self._keys.counts, SUBSCRIPTION_COUNT, 1)

    def _confirm(self, fingerprint: str, entry: str) -> None:
        """Take a subscription off the list of unconfirmed ones. Raise Conflict if an equal request has taken it."""
        change = self._store.change()
        change.expect(self._keys.unconfirmed, fingerprint, entry.encode())
        change.command("HDEL", self._keys.unconfirmed, fingerprint)
        # The subscription exists, so the answer is 201 even if the store is away or the request has timed out by now.
        with suppress(StoreUnavailable), commits_until(None):
            change.commit()

    def _remove_unless_changed(self, surplus: Subscription) -> None:
        last_state = self.update(surplus.id, lambda present: None if present == surplus else present)
        if last_state == surplus:
            log.info("subscription %s is removed: newer ones for %s are identical", surplus.id, surplus.address)


def reinstate_subscriptions(store: Store, lost: Sequence[Subscription]) -> None:
    """Put back the subscriptions, or their latest versions, that the store has lost, as it may in a failover.

    One that its SMF has since changed or ended is left as it is.
    """

    def decide(change: Change) -> None:
        for subscription in lost:
            name = records.name_of(subscription)
            record = change.read_field(store.keys.records, name)
            if record is None:
                _create_again(change, subscription)
                continue
            present: Subscription | None = records.decode(name, record)
            if present and present.revision < subscription.revision:
                change.put(subscription)

    store.write(decide)


def no_such_subscription() -> NotFound:
    """The error for a subscription id that is unknown, or that the caller may not see."""
    return NotFound("There is no such subscription.", "SUBSCRIPTION_NOT_FOUND")


def _read_subscription(change: Change, subscription_id: str) -> Subscription | None:
    subscription: Subscription | None = change.read(records.SUBSCRIPTION + subscription_id)[0]
    return subscription


def _unconfirmed_entry(subscription: Subscription, listed_until: int) -> str:
    """The value in the hash `unconfirmed`. `listed_until` is in seconds since 1970."""
    return f"{subscription.id} {listed_until}"


def _read_unconfirmed(change: Change, fingerprint: str) -> Subscription | None:
    """The subscription that a request with this fingerprint may take over, if there is one."""
    entry = change.read_field(change.keys.unconfirmed, fingerprint)
    if not entry:
        return None
    subscription_id, _, listed_until = entry.decode().partition(" ")
    if int(listed_until) <= time.time():
        return None
    subscription = _read_subscription(change, subscription_id)
    if subscription is None or subscription.fingerprint != fingerprint:  # It has been ended or changed since.
        return None
    return subscription


def _delete_subscription(change: Change, subscription: Subscription) -> None:
    keys = change.keys
    change.delete(subscription)
    delete_progress(change, subscription.id)
    unconfirmed_entry = change.read_field(keys.unconfirmed, subscription.fingerprint)
    if unconfirmed_entry and subscription.id.encode() in unconfirmed_entry:
        change.command("HDEL", keys.unconfirmed, subscription.fingerprint)
    change.command("HINCRBY", keys.counts, SUBSCRIPTION_COUNT, -1)


def _create_again(change: Change, subscription: Subscription) -> None:
    """Store a subscription of which the store has no trace. A recent one is listed as unconfirmed for a short while."""
    change.command("HINCRBY", change.keys.counts, SUBSCRIPTION_COUNT, 1)
    now = time.time()
    written_at = subscription.revision / 1000  # A write's revision is about its time in milliseconds.
    if written_at > now - _RECENT_SECONDS:
        entry = _unconfirmed_entry(subscription, int(now) + _RECENT_SECONDS)
        change.command("HSET", change.keys.unconfirmed, subscription.fingerprint, entry)
    change.put(subscription)
