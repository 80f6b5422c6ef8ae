"""Reads and writes AFs' transactions, with the indexes that say who owns what."""

import logging
import secrets
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any

import orjson

from pfdf.domain.application import Application, Stamp
from pfdf.domain.policy import Policy
from pfdf.domain.provisioning import Plan, RequestedChange, StoredState, Usage, plan
from pfdf.domain.reports import MAX_MESSAGES, Deadline, enqueue
from pfdf.domain.revisions import NEXT
from pfdf.domain.transaction import Transaction
from pfdf.errors import NotFound
from pfdf.store import records
from pfdf.store.change import Change
from pfdf.store.connection import Script
from pfdf.store.connection.blocking import LARGE
from pfdf.store.store import Store

_HOLDINGS = Script("holdings")
log = logging.getLogger(__name__)
_LOGGED = 20  # refusals of one write
_MANY, _SMALL = 200, 50  # transactions in a round trip, and the most applications of each
_CLEARINGS = "clearings"  # A POST depends on it, so one that is still on its way fails once all were deleted.


@dataclass(frozen=True)
class Target:
    """The part of a transaction that a request concerns."""

    af: str
    transaction_id: str
    external_ids: Collection[str] = ()
    whole: bool = False
    """Also all applications that the transaction has."""
    new: bool = False

    @classmethod
    def for_new(cls, af: str, external_ids: Collection[str]) -> "Target":
        """The id sorts by age."""
        return cls(af, f"{time.time_ns() // 1000:014x}{secrets.token_hex(7)}", external_ids, new=True)


@dataclass(frozen=True)
class _Reading:
    holdings: StoredState
    transaction: bytes | None
    counts: list[bytes | None]
    entries: dict[str, tuple[bytes | None, bytes | None]]
    """By external id: what the owners index and the record held."""


class Transactions:
    def __init__(self, store: Store, policy: Policy, tombstone_time: float) -> None:
        self._store, self._keys, self._policy, self._tombstone_time = (store, store.keys, policy, tombstone_time)

    def stamp(self, author: str) -> Stamp:
        return Stamp(author, int((time.time() - self._tombstone_time) * 1000))

    def read(self, target: Target) -> StoredState:
        return self._read(target).holdings

    def of(self, af: str, external_ids: Collection[str] | None = None) -> Iterator[StoredState]:
        """An AF's transactions, oldest first; or only those with some of these applications, and only with these."""
        if external_ids is None:
            return (reading.holdings for reading in self._read_all(af))
        found = self._read(Target(af, "", external_ids, new=True)).holdings.applications
        wanted: dict[str, list[str]] = {}
        for key, application in found.items():
            if (owner := application.owner) and (owner.af, owner.external_id) == (af, key):
                wanted.setdefault(owner.transaction, []).append(key)
        readings = self._read_each([Target(af, *item) for item in sorted(wanted.items())])
        return (reading.holdings for reading in readings if reading.holdings.owned)

    def write(
        self, target: Target, edit: Callable[[StoredState], RequestedChange], author: str, link: str = ""
    ) -> Plan:
        """Carries out what `edit` makes of the present state. `link` is the transaction's URI."""

        def decide(change: Change) -> Plan:
            if target.new:
                change.read_field(self._keys.counts, _CLEARINGS)
            return self._apply(change, self._read(target), edit, author, link)

        result = self._store.write(decide, acknowledged=True)
        for key, reason in islice(result.reports.reasons.items(), _LOGGED):
            log.warning("refused the application %s of the AF %s: %s", key[:200], target.af[:200], reason)
        if (more := len(result.reports.reasons) - _LOGGED) > 0:
            log.warning("refused %d more applications of the AF %s", more, target.af[:200])
        return result

    def delete_all(self, af: str, author: str) -> None:
        def decide(change: Change) -> None:
            for reading in self._read_all(af):
                self._apply(
                    change, reading, lambda held: RequestedChange(held.transaction, {}, exclusive=True), author, ""
                )
            change.command("HDEL", self._keys.counts, "")  # Coming first, it lets the rest into a full store.
            change.command("HINCRBY", self._keys.counts, _CLEARINGS, 1)

        self._store.write(decide, acknowledged=True)

    def _read_all(self, af: str) -> Iterator[_Reading]:
        with self._store.connection.client() as client:
            ids = sorted(client.smembers(self._keys.transactions(af)))
        return self._read_each([Target(af, key.decode(), whole=True) for key in ids])

    def _read_each(self, targets: list[Target]) -> Iterator[_Reading]:
        """Each at an instant of its own. Small ones come many to a round trip."""
        for at in range(0, len(targets), _MANY):
            page = targets[at : at + _MANY]
            calls = [self._holdings_call(target, _SMALL) for target in page]
            for target, found in zip(page, self._store.connection.run_each(_HOLDINGS, calls), strict=True):
                with suppress(NotFound):  # It ended since we learnt its id.
                    yield self._read(target, found)

    def _read(self, target: Target, found: list[Any] | int = 0) -> _Reading:
        """A large transaction is read at a second try, once the other workers know that this will take a while."""
        while isinstance(found, int):
            call, size = self._holdings_call(target, found + LARGE), max(found, len(target.external_ids))
            found = self._store.connection.run(_HOLDINGS, *call, records=size)
        name, (stored, *found) = records.TRANSACTION + target.transaction_id, found
        transaction = Transaction(target.transaction_id, target.af) if target.new else records.decode(name, stored)
        if transaction is None or transaction.af != target.af:
            raise NotFound("This AF has no such transaction.")
        applications, entries = {}, {}
        for at in range(2, len(found), 4):
            external_id, owned, internal_id, record = found[at : at + 4]
            applications[external_id.decode()] = records.decode_application(internal_id.decode(), record)
            entries[external_id.decode()] = owned, record
        usage = Usage(*(int(count or 0) for count in found[:2]))
        return _Reading(StoredState(transaction, applications, usage), stored, found[:2], entries)

    def _holdings_call(self, target: Target, members: int) -> tuple[list[str], list[Any]]:
        keys, pairs = self._keys, [(key, self._policy.internal_id(key)) for key in target.external_ids]
        name, members = records.TRANSACTION + target.transaction_id, members if target.whole else 0
        return (
            [keys.records, keys.owners, keys.counts, keys.members(target.transaction_id)],
            [name, *count_fields(target.af), members, orjson.dumps(pairs)],
        )

    def _apply(
        self, change: Change, reading: _Reading, edit: Callable[[StoredState], RequestedChange], author: str, link: str
    ) -> Plan:
        before = reading.holdings
        wish = edit(before)
        result = plan(before, wish, self._policy, self.stamp(author))
        if result.refused:
            return result
        changed = {key: new for key, new in result.after.applications.items() if new is not before.applications[key]}
        self._depend(change, reading, changed.keys() | wish.datas.keys())
        self._put_applications(change, before, changed)
        for field, was, now in zip(count_fields(wish.transaction.af), before.usage, result.after.usage, strict=True):
            if now != was:
                change.command("HINCRBY", self._keys.counts, field, now - was)

        transaction = result.after.transaction
        if transaction.size and transaction.channel_to_test not in (None, before.transaction.channel_to_test):
            transaction = queue(change, transaction, {"subscription": link})
        if transaction.size and transaction.wants_reports:
            self._put_deadlines(change, before, changed)
        if not transaction.size:
            change.delete(transaction)
            change.command("SREM", self._keys.transactions(transaction.af), transaction.id)
        # A write of the whole transaction depends on its record, so that must change with its membership.
        elif (
            transaction != before.transaction
            or any(not before.owns(key) for key in changed)
            or _confirms_something(wish, changed)
        ):
            change.put(transaction)
            change.command("SADD", self._keys.transactions(transaction.af), transaction.id)
        return result

    def _depend(self, change: Change, reading: _Reading, external_ids: Collection[str]) -> None:
        keys, transaction = self._keys, reading.holdings.transaction
        change.expect(keys.records, records.name_of(transaction), reading.transaction)
        for key in external_ids:
            owned, record = reading.entries[key]
            change.expect(keys.owners, key, owned)
            change.expect(keys.records, records.name_of(reading.holdings.applications[key]), record)
        if self._policy.limits(transaction.af).has_quota:
            for field, count in zip(count_fields(transaction.af), reading.counts, strict=True):
                change.expect(keys.counts, field, count)

    def _put_applications(self, change: Change, before: StoredState, changed: dict[str, Application]) -> None:
        members, released, claimed = self._keys.members(before.transaction.id), [], {}
        for key, application in changed.items():
            change.put(application, remember=bool(before.applications[key].revisions))
            if application.owner is None:
                released.append(key)
            elif not before.owns(key):
                claimed[key] = application.id
        if released:
            change.command("HDEL", self._keys.owners, *released)
            change.command("SREM", members, *released)
        if claimed:
            change.command("HSET", self._keys.owners, *chain.from_iterable(claimed.items()))
            change.command("SADD", members, *claimed)

    def _put_deadlines(self, change: Change, before: StoredState, changed: dict[str, Application]) -> None:
        by_delay: dict[int, dict[str, str]] = {}
        for key, application in changed.items():
            owner = application.owner or before.applications[key].owner
            if owner and application.revision == NEXT:
                delay = self._policy.default_allowed_delay if owner.allowed_delay is None else owner.allowed_delay
                by_delay.setdefault(delay, {})[application.id] = key
        for delay, external_ids in by_delay.items():
            change.put(Deadline(secrets.token_hex(12), before.transaction.id, delay, external_ids))


def _confirms_something(wish: RequestedChange, changed: Collection[str]) -> bool:
    """Whether the answer says of any application that it is as it was, or that there are no others.

    An earlier write that the AF gave up on could still be on its way to undo that. It depends on the transaction's
    record, so storing that anew makes it fail.
    """
    return wish.exclusive or len(changed) < len(wish.datas) or not changed


def queue(change: Change, transaction: Transaction, body: Any) -> Transaction:
    """Queues a message for the AF. The caller must store the transaction returned."""
    transaction, message = enqueue(transaction, body)
    change.put(message)
    if message.sequence > MAX_MESSAGES:
        change.delete(replace(message, sequence=message.sequence - MAX_MESSAGES))
    return transaction


def count_fields(af: str) -> tuple[str, str]:
    return f"applications:{af}", f"pfds:{af}"
