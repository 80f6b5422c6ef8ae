"""Reads the StoredState that an AF's request concerns: one transaction and some applications, all at one instant.

`lua/stored_state.lua` does the reading in the store. An application's external id is the one that its AF uses, and its
internal id the one that SMFs use. A transaction's members are the applications that it owns.
"""

import secrets
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import orjson

from pfdf.domain.policy import Policy
from pfdf.domain.provisioning import StoredState, Usage
from pfdf.domain.transaction import Transaction
from pfdf.errors import NotFound
from pfdf.store import records
from pfdf.store.connection import Script
from pfdf.store.connection.blocking import LONG_JOB_RECORDS
from pfdf.store.keys import usage_fields
from pfdf.store.mirror import Mirror
from pfdf.store.store import Store

_READ_STATE = Script("stored_state")
_VALUES_PER_APPLICATION = 4  # in the script's reply

# Transactions are read in batches, one round trip for each. These two bound how long a batch keeps the store busy.
_TRANSACTIONS_PER_BATCH = 200
_MAX_APPLICATIONS_IN_BATCHED_READ = 50  # A transaction with more is read on its own.

_ScriptReply = list[Any] | int
"""The values that the script has read; or, if the transaction has more applications than it may read, their number."""


@dataclass(frozen=True)
class Target:
    """The part of an AF's transaction that a request concerns."""

    af: str
    transaction_id: str
    external_ids: Collection[str] = ()
    """The applications that the request names, whoever owns them."""
    whole: bool = False
    """Whether it also concerns all applications that the transaction has."""
    new: bool = False
    """Whether the transaction is yet to be made. If so, the reading has a blank one, and never raises NotFound."""

    @classmethod
    def for_new(cls, af: str, external_ids: Collection[str]) -> "Target":
        """The target of a request that makes a transaction. Its id starts with the time, so that ids sort by age."""
        microseconds = time.time_ns() // 1000
        transaction_id = f"{microseconds:014x}{secrets.token_hex(7)}"
        return cls(af, transaction_id, external_ids, new=True)


@dataclass(frozen=True)
class StateReading:
    """A StoredState and the stored bytes from which it was made. A write succeeds only if those are still the same."""

    state: StoredState
    transaction_record: bytes | None
    usage_counts: Sequence[bytes | None]
    """The values of the AF's `usage_fields`."""
    owner_entries: dict[str, bytes | None]
    """By external id, the internal id that the hash `owners` gives for it, or None if no AF owns it."""
    application_records: dict[str, bytes | None]
    """The applications' records, by external id."""


class _ScriptCall(NamedTuple):
    """The KEYS and ARGV of one run of the script."""

    keys: list[str]
    arguments: list[str | int | bytes]


class StateReader:
    """Reads transactions with their applications. `policy` says which internal id a new external id would get."""

    def __init__(self, store: Store, policy: Policy) -> None:
        self._connection = store.connection
        self._keys = store.keys
        self._policy = policy

    def read(self, target: Target) -> StateReading:
        """Read one target. Raise NotFound if its AF has no such transaction."""
        return self._read_alone(target, member_count=0)

    def guess(self, target: Target, mirror: Mirror) -> StateReading | None:
        """Read a target for a write from a worker's mirror, which needs no round trip but may be out of date.

        Return None unless the target is some applications that its transaction has, and its AF has no quota. The mirror
        lacks the indexes and counts that any other target needs. Raise NotFound as `read` does.

        It marks the mirror's entries as possibly outdated, so that further writes read the store until the mirror has
        replaced them.
        """
        if target.whole or target.new or self._policy.limits(target.af).has_quota:
            return None
        # The values are put as the script would give them. Without a quota, the AF's two counts do not matter.
        reply: list[Any] = [mirror.transaction_records.get(target.transaction_id), None, None]
        for external_id in set(target.external_ids):
            entry = mirror.applications.get(self._policy.internal_id(external_id))
            if entry is None or entry.may_be_outdated:
                return None
            entry.may_be_outdated = True  # The caller is about to write it.
            internal_id = entry.id.encode()
            owner_entry = internal_id  # This is what the hash `owners` has for an application that is owned.
            reply += [external_id.encode(), owner_entry, internal_id, entry.record]
        reading = _decode_reply(target, reply)
        return reading if all(map(reading.state.owns, target.external_ids)) else None

    def read_all(self, af: str) -> Iterator[StateReading]:
        """Read all of an AF's transactions whole, oldest first."""
        with self._connection.client() as client:
            transaction_ids = sorted(client.smembers(self._keys.transactions(af)))
        return self.read_each([Target(af, transaction_id.decode(), whole=True) for transaction_id in transaction_ids])

    def read_each(self, targets: Sequence[Target]) -> Iterator[StateReading]:
        """Read many targets, each at an instant of its own. Those whose transactions have ended are left out."""
        for start in range(0, len(targets), _TRANSACTIONS_PER_BATCH):
            batch = targets[start : start + _TRANSACTIONS_PER_BATCH]
            calls = [self._script_call(target, _MAX_APPLICATIONS_IN_BATCHED_READ) for target in batch]
            replies: list[_ScriptReply] = self._connection.run_script_for_each(_READ_STATE, calls)
            for target, reply in zip(batch, replies, strict=True):
                with suppress(NotFound):
                    if isinstance(reply, int):
                        yield self._read_alone(target, member_count=reply)
                    else:
                        yield _decode_reply(target, reply)

    def _read_alone(self, target: Target, member_count: int) -> StateReading:
        """Read a target whose transaction has `member_count` applications, as far as we know.

        If it has far more, the script only says how many. The next try then tells the connection the true size, and the
        connection warns the other workers that the store will be busy for a while.
        """
        while True:
            call = self._script_call(target, max_members=member_count + LONG_JOB_RECORDS)
            record_count = max(member_count, len(target.external_ids))
            # A whole transaction may have megabytes, so it shares its round trip with no other request.
            reply: _ScriptReply = self._connection.run_script(
                _READ_STATE, call.keys, call.arguments, records=record_count, batched=not target.whole
            )
            if not isinstance(reply, int):
                return _decode_reply(target, reply)
            member_count = reply

    def _script_call(self, target: Target, max_members: int) -> _ScriptCall:
        keys = self._keys
        id_pairs = [(external_id, self._policy.internal_id(external_id)) for external_id in target.external_ids]
        return _ScriptCall(
            keys=[keys.records, keys.owners, keys.counts, keys.members(target.transaction_id)],
            arguments=[
                records.TRANSACTION + target.transaction_id,
                *usage_fields(target.af),
                max_members if target.whole else 0,  # With 0, it reads only the applications in `id_pairs`.
                orjson.dumps(id_pairs),
            ],
        )


def _decode_reply(target: Target, reply: list[Any]) -> StateReading:
    transaction_record, application_count, pfd_count, *application_values = reply
    transaction = _decode_transaction(target, transaction_record)
    usage = Usage(int(application_count or 0), int(pfd_count or 0))

    applications = {}
    owner_entries = {}
    application_records = {}
    for start in range(0, len(application_values), _VALUES_PER_APPLICATION):
        encoded_id, owner_entry, internal_id, record = application_values[start : start + _VALUES_PER_APPLICATION]
        external_id = encoded_id.decode()
        applications[external_id] = records.decode_application(internal_id.decode(), record)
        owner_entries[external_id] = owner_entry
        application_records[external_id] = record

    return StateReading(
        state=StoredState(transaction, applications, usage),
        transaction_record=transaction_record,
        usage_counts=(application_count, pfd_count),
        owner_entries=owner_entries,
        application_records=application_records,
    )


def _decode_transaction(target: Target, record: bytes | None) -> Transaction:
    if target.new:
        return Transaction(target.transaction_id, target.af)
    transaction: Transaction | None = records.decode(records.TRANSACTION + target.transaction_id, record)
    if transaction is None or transaction.af != target.af:
        raise NotFound("This AF has no such transaction.")
    return transaction
