"""Reads and writes AFs' transactions and their applications (TS 29.122 clause 4.4.10).

A write has three steps. `stored_state.py` reads what the request concerns, `pfdf.domain.provisioning` decides what is
to become of it, and this module puts the result into a Change, along with the indexes that say who owns what.
"""

import logging
import secrets
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import chain, islice

from pfdf.domain.application import Application, Stamp
from pfdf.domain.policy import Policy
from pfdf.domain.provisioning import Plan, RequestedChange, StoredState, plan_write
from pfdf.domain.reports import Deadline
from pfdf.domain.revisions import NEXT_REVISION
from pfdf.domain.transaction import Transaction
from pfdf.errors import Problem
from pfdf.store import records
from pfdf.store.change import Change, Conflict
from pfdf.store.keys import usage_fields
from pfdf.store.mirror.sync import MirrorSync
from pfdf.store.outbox import queue_message
from pfdf.store.store import Store
from pfdf.store.stored_state import StateReader, StateReading, Target

__all__ = ["Target", "Transactions"]

log = logging.getLogger(__name__)

# These keep one request from flooding the log.
_MAX_LOGGED_REFUSALS = 20
_MAX_LOGGED_ID_LENGTH = 200

# The field of the hash `counts` that says how often any AF has deleted all its transactions. A write that makes a
# transaction depends on it, so that a POST that is still on its way cannot land after such a deletion.
_DELETE_ALL_COUNT = "clearings"


class Transactions:
    """All AFs' transactions. `tombstone_time` says for how many seconds removals are remembered.

    A worker passes its `mirror_sync`, which spares most writes a read.
    """

    def __init__(
        self, store: Store, policy: Policy, tombstone_time: float, mirror_sync: MirrorSync | None = None
    ) -> None:
        self._store = store
        self._mirror_sync = mirror_sync
        self._keys = store.keys
        self._policy = policy
        self._tombstone_seconds = tombstone_time
        self._reader = StateReader(store, policy)

    def stamp(self, author: str) -> Stamp:
        """The stamp for a change that `author` makes now: who makes it, and which removed PFDs it may forget."""
        forget_removals_before = int((time.time() - self._tombstone_seconds) * 1000)
        return Stamp(author, forget_removals_before)

    def read(self, target: Target) -> StoredState:
        """Read a part of a transaction. Raise NotFound if the AF has no such transaction."""
        return self._reader.read(target).state

    def of(self, af: str, external_ids: Collection[str] | None = None) -> Iterator[StoredState]:
        """Read an AF's transactions, oldest first.

        With `external_ids`, read only the transactions that own some of these applications, and only these of theirs.
        """
        if external_ids is None:
            return (reading.state for reading in self._reader.read_all(af))
        readings = self._reader.read_each(self._targets_that_own(af, external_ids))
        # A transaction may have given up its applications between the two reads.
        return (reading.state for reading in readings if reading.state.owned)

    def write(
        self, target: Target, edit: Callable[[StoredState], RequestedChange], author: str, link: str = ""
    ) -> Plan:
        """Carry out the change that `edit` asks for, as far as it is allowed, and return the outcome.

        `edit` is given the present state, and is called again if another writer gets in between. `link` is the
        transaction's URI, which a test notification names.
        """

        def decide(change: Change) -> Plan:
            if target.new:
                change.read_field(self._keys.counts, _DELETE_ALL_COUNT)
            reading = self._reader.read(target)
            return self._add_to_change(change, reading, edit(reading.state), author, link)

        outcome = self._write_from_mirror(target, edit, author, link)
        if outcome is None:
            outcome = self._store.write(decide, acknowledged=True)
        _log_refusals(target.af, outcome.reports.reasons)
        return outcome

    def delete_all(self, af: str, author: str) -> None:
        """Delete all of an AF's transactions and their applications, in one write."""

        def decide(change: Change) -> None:
            for reading in self._reader.read_all(af):
                remove_everything = RequestedChange(reading.state.transaction, {}, exclusive=True)
                self._add_to_change(change, reading, remove_everything, author, link="")
            change.allow_when_full()
            change.command("HINCRBY", self._keys.counts, _DELETE_ALL_COUNT, 1)

        self._store.write(decide, acknowledged=True)

    def _write_from_mirror(
        self, target: Target, edit: Callable[[StoredState], RequestedChange], author: str, link: str
    ) -> Plan | None:
        """Try a write without reading the store first. Return None, having written nothing, if that does not work out.

        It takes the present state from the mirror, which may be out of date. Only a commit proves that it was not, so
        an error or a refusal counts for nothing here, and must be decided again from the store.
        """
        if self._mirror_sync is None or self._mirror_sync.failure_reason:
            return None
        change = self._store.change()
        try:
            reading = self._reader.guess(target, self._mirror_sync.mirror)
            if reading is None:
                return None
            requested = edit(reading.state)._replace(conditional=True)  # So that the commit checks all of the guess.
            outcome = self._add_to_change(change, reading, requested, author, link)
        except Problem:
            return None
        if outcome.refused:
            return None
        try:
            change.commit(acknowledged=True)
        except Conflict:
            return None
        return outcome

    def _targets_that_own(self, af: str, external_ids: Collection[str]) -> list[Target]:
        """Find which of an AF's transactions own these applications. Give a target for each, oldest first."""
        # With `new`, no transaction needs to exist, so this reads just the applications.
        applications_alone = Target(af, transaction_id="", external_ids=external_ids, new=True)
        ids_by_transaction: dict[str, list[str]] = {}
        for external_id, application in self.read(applications_alone).applications.items():
            owner = application.owner
            if owner and owner.af == af and owner.external_id == external_id:
                ids_by_transaction.setdefault(owner.transaction, []).append(external_id)
        return [Target(af, transaction_id, ids) for transaction_id, ids in sorted(ids_by_transaction.items())]

    def _add_to_change(
        self, change: Change, reading: StateReading, requested: RequestedChange, author: str, link: str
    ) -> Plan:
        """Decide what becomes of one transaction, and put all that follows from it into `change`."""
        before = reading.state
        outcome = plan_write(before, requested, self._policy, self.stamp(author))
        if outcome.refused:
            return outcome
        changed = {
            external_id: application
            for external_id, application in outcome.after.applications.items()
            if application is not before.applications[external_id]  # An unchanged one is the very same object.
        }

        if requested.conditional:
            # An application that joins the transaction meanwhile is noticed too: see `_must_store`.
            self._depend_on(change, reading, before.applications.keys())
        else:
            self._depend_on(change, reading, changed.keys() | requested.datas.keys())
        _put_applications(change, before, changed)
        _update_usage(change, before, outcome.after)

        transaction = outcome.after.transaction
        if transaction.size == 0:  # It ends with its last application.
            _delete_transaction(change, transaction)
            return outcome
        if transaction.channel_to_test not in (None, before.transaction.channel_to_test):
            test_notification = {"subscription": link}  # TS 29.122 clause 5.2.5.3
            transaction = queue_message(change, transaction, test_notification)
        if transaction.wants_reports:
            self._put_deadlines(change, before, changed)
        if _must_store(transaction, before, requested, changed):
            _put_transaction(change, transaction)
        return outcome

    def _depend_on(self, change: Change, reading: StateReading, external_ids: Collection[str]) -> None:
        """Make the change fail if the transaction or any of these applications has changed since it was read."""
        keys = self._keys
        state = reading.state
        change.expect(keys.records, records.name_of(state.transaction), reading.transaction_record)
        for external_id in external_ids:
            record_name = records.name_of(state.applications[external_id])
            change.expect(keys.owners, external_id, reading.owner_entries[external_id])
            change.expect(keys.records, record_name, reading.application_records[external_id])

        # Without a quota the counts decide nothing, and the AF's writes need not take turns.
        af = state.transaction.af
        if self._policy.limits(af).has_quota:
            for field, count in zip(usage_fields(af), reading.usage_counts, strict=True):
                change.expect(keys.counts, field, count)

    def _put_deadlines(self, change: Change, before: StoredState, changed: Mapping[str, Application]) -> None:
        """Store when to see whether the SMFs have the changed PFDs: one deadline for each allowed delay."""
        external_ids_by_delay: dict[int, dict[str, str]] = {}
        for external_id, application in changed.items():
            owner = application.owner or before.applications[external_id].owner  # A removed one has lost its owner.
            # NEXT_REVISION is the placeholder for this write's number. An application has it only if its PFDs change.
            if owner and application.revision == NEXT_REVISION:
                delay = self._policy.default_allowed_delay if owner.allowed_delay is None else owner.allowed_delay
                external_ids_by_delay.setdefault(delay, {})[application.id] = external_id
        for delay, external_ids in external_ids_by_delay.items():
            deadline_id = secrets.token_hex(12)
            change.put(Deadline(deadline_id, before.transaction.id, delay, external_ids))


def _put_applications(change: Change, before: StoredState, changed: Mapping[str, Application]) -> None:
    """Store the changed applications, given by external id, and bring the indexes of their owners up to date."""
    released_ids = []
    claimed_ids = {}  # The internal id for each external id.
    for external_id, application in changed.items():
        has_earlier_version = bool(before.applications[external_id].revisions)
        change.put(application, keep_history=has_earlier_version)
        if application.owner is None:
            released_ids.append(external_id)
        elif not before.owns(external_id):
            claimed_ids[external_id] = application.id

    members_key = change.keys.members(before.transaction.id)
    if released_ids:
        change.command("HDEL", change.keys.owners, *released_ids)
        change.command("SREM", members_key, *released_ids)
    if claimed_ids:
        change.command("HSET", change.keys.owners, *chain.from_iterable(claimed_ids.items()))
        change.command("SADD", members_key, *claimed_ids)


def _update_usage(change: Change, before: StoredState, after: StoredState) -> None:
    """Adjust the AF's counts by the difference, since its other transactions may be changing them too."""
    fields = usage_fields(after.transaction.af)
    for field, old_count, new_count in zip(fields, before.usage, after.usage, strict=True):
        if new_count != old_count:
            change.command("HINCRBY", change.keys.counts, field, new_count - old_count)


def _put_transaction(change: Change, transaction: Transaction) -> None:
    change.put(transaction)
    change.command("SADD", change.keys.transactions(transaction.af), transaction.id)


def _delete_transaction(change: Change, transaction: Transaction) -> None:
    change.delete(transaction)
    change.command("SREM", change.keys.transactions(transaction.af), transaction.id)


def _must_store(
    transaction: Transaction, before: StoredState, requested: RequestedChange, changed_ids: Collection[str]
) -> bool:
    """Whether a write must store the transaction's record.

    Every write to a transaction depends on that record. So storing it, even unchanged, makes those under way fail.
    """
    if transaction != before.transaction:
        return True
    # A write of the whole transaction that is under way does not know of an application that joins it now.
    if any(not before.owns(external_id) for external_id in changed_ids):
        return True
    # The answer may say that an application is as it was, or that there are no others. An earlier write that the AF
    # gave up on could still be on its way to undo that.
    confirms_unchanged = not changed_ids or len(changed_ids) < len(requested.datas)
    return confirms_unchanged or requested.exclusive


def _log_refusals(af: str, reasons: Mapping[str, str]) -> None:
    """Log why applications were refused. `reasons` is by external id."""
    short_af = af[:_MAX_LOGGED_ID_LENGTH]
    for external_id, reason in islice(reasons.items(), _MAX_LOGGED_REFUSALS):
        log.warning(
            "refused the application %s of the AF %s: %s", external_id[:_MAX_LOGGED_ID_LENGTH], short_af, reason
        )
    if len(reasons) > _MAX_LOGGED_REFUSALS:
        log.warning("refused %d more applications of the AF %s", len(reasons) - _MAX_LOGGED_REFUSALS, short_af)
