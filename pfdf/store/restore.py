"""Makes the store hold what a backup holds, as one ordinary write.

A restore never brings back old revisions. Every application gets a new one, and what is removed leaves a tombstone. So
running nodes, subscribers and SMFs that pull with a timestamp all learn of the restored state as they would of any
change. The subscriptions that the store has stay as they are, since their SMFs rely on them.

Throughout, `present` is a snapshot of the store before the restore, and `backup` is the snapshot to restore.
"""

import secrets
import threading
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from pfdf.domain.application import Application
from pfdf.domain.callbacks import without_secrets
from pfdf.domain.progress import Cursor
from pfdf.domain.revisions import NEXT_REVISION
from pfdf.errors import Problem
from pfdf.store import records
from pfdf.store.backup import Snapshot, take_snapshot
from pfdf.store.change import RESTORE_UNDER_WAY, Change, Conflict
from pfdf.store.keys import SUBSCRIPTION_COUNT, usage_fields
from pfdf.store.progress import decode_progress, encode_summary
from pfdf.store.store import Store

_AUTHOR = "restore"  # Who an application's history says has removed it.

_LOCKED_BY = "locked_by"  # The token of the lock's owner.
_LOCKED_UNTIL = "locked_until"  # In milliseconds, by the store's clock.

_LOCK_TERM_MILLISECONDS = 5000  # For this long, the lock outlives a process that dies with it.
_LOCK_RENEWAL_SECONDS = 1.0  # Several renewals in a row may fail before the lock lapses.


def restore(store: Store, backup: Snapshot) -> None:
    """Replace what the store holds by a backup. Other writers are locked out meanwhile."""
    with write_lock(store) as lock_token:

        def decide(change: Change) -> None:
            change.lock_token = lock_token
            change.read_field(store.keys.meta, "head")  # Should the lock lapse, any other write makes us start over.
            _add_to_change(change, take_snapshot(store), backup)

        store.write(decide, acknowledged=True)


def as_copy(snapshot: Snapshot) -> Snapshot:
    """Strip a snapshot of all that would make a PFDF act towards others as the one that was backed up.

    That is: subscriptions with their progress, AFs' notification channels, deadlines and waiting reports, the PFDF's
    identities, and the notes of what it has registered at peers.
    """
    kept_records = {name: record for name, record in snapshot.records.items() if name.startswith(records.APPLICATION)}
    for transaction in snapshot.values(records.TRANSACTION):
        name = records.name_of(transaction)
        revision, _ = records.split(snapshot.records[name])
        without_channel = replace(transaction, destination=None, test_requested=None, socket_secret=None)
        kept_records[name] = b"%d %b" % (revision, records.encode(without_channel))
    return replace(snapshot, records=kept_records, state={name: {} for name in snapshot.state})


def notified_addresses(present: Snapshot, backup: Snapshot) -> list[str]:
    """The addresses of the SMFs and AFs that a PFDF will call once `backup` has been restored over `present`."""
    subscriptions = {subscription.id: subscription for subscription in backup.values(records.SUBSCRIPTION)}
    for subscription in present.values(records.SUBSCRIPTION):
        subscriptions[subscription.id] = subscription  # Where both have a subscription, the store's stays.

    addresses = {subscription.address for subscription in subscriptions.values()}
    for transaction in backup.values(records.TRANSACTION):
        if transaction.channel and not transaction.socket_secret:  # An AF opens its WebSocket itself.
            addresses.add(without_secrets(transaction.channel))
    return sorted(addresses)


def _add_to_change(change: Change, present: Snapshot, backup: Snapshot) -> None:
    """Put the whole restore into one change."""
    kept_subscriptions = _subscription_names(present)
    subscription_count = len(kept_subscriptions | _subscription_names(backup))

    change.take_revision(backup.revision)
    _delete_indexes_and_notes(change, present)
    _remove_records_not_in_backup(change, present, backup)
    _remove_unknown_named_applications(change, present, backup)
    _put_records(change, present, backup, kept_subscriptions)
    _put_indexes(change, backup, subscription_count)
    _put_identities_and_notes(change, backup)
    _put_progress(change, present, backup)


def _subscription_names(snapshot: Snapshot) -> set[str]:
    """The names of the records of a snapshot's live subscriptions."""
    return {records.name_of(subscription) for subscription in snapshot.values(records.SUBSCRIPTION)}


def _delete_indexes_and_notes(change: Change, present: Snapshot) -> None:
    keys = change.keys
    for key in (keys.owners, keys.counts, keys.notes):
        change.command("DEL", key)
    for transaction in present.values(records.TRANSACTION):
        change.command("DEL", keys.members(transaction.id))
        change.command("DEL", keys.transactions(transaction.af))


def _remove_records_not_in_backup(change: Change, present: Snapshot, backup: Snapshot) -> None:
    """Remove all that only the store has, except its subscriptions."""
    for name, record in present.records.items():
        if name in backup.records or name.startswith(records.SUBSCRIPTION):
            continue
        is_live = not records.is_tombstone(record)
        if name.startswith(records.APPLICATION):
            # Even a tombstone is written again, since a subscriber from the backup may not know of the removal.
            change.put(_removed_application(name), keep_history=is_live)
        elif is_live:
            change.delete(records.decode(name, record))


def _remove_unknown_named_applications(change: Change, present: Snapshot, backup: Snapshot) -> None:
    """Write a removal for each application that a restored subscription names, and that neither snapshot knows.

    Its SMF may have got that application after the backup was taken, from a store that is gone.
    """
    names: set[str] = set()
    for subscription in backup.values(records.SUBSCRIPTION):
        names.update(records.APPLICATION + application_id for application_id in subscription.named)
    for name in names - backup.records.keys() - present.records.keys():
        change.put(_removed_application(name))


def _removed_application(record_name: str) -> Application:
    """An application without PFDs, which is stored as a tombstone. NEXT_REVISION stands for the restore's revision."""
    application_id = record_name.removeprefix(records.APPLICATION)
    return Application(application_id, revisions=(NEXT_REVISION,), author=_AUTHOR)


def _put_records(change: Change, present: Snapshot, backup: Snapshot, kept_subscriptions: Collection[str]) -> None:
    """Store the backup's records and histories, except where the store keeps its own subscription of that name."""
    for name, record in backup.records.items():
        if name in kept_subscriptions:
            continue
        value = records.decode(name, record)
        if isinstance(value, Application):
            change.put(value.restated())
            if backup.histories.get(name) or present.histories.get(name):
                change.set_history(name, backup.histories.get(name, ()))
        elif value is not None:
            change.put(value)
        elif name in present.records and not records.is_tombstone(present.records[name]):
            # The backup has a tombstone of what the store still has.
            change.delete(records.decode(name, present.records[name]))


def _put_indexes(change: Change, backup: Snapshot, subscription_count: int) -> None:
    """Build the indexes and the counts anew from the backup's records."""
    keys = change.keys
    for transaction in backup.values(records.TRANSACTION):
        change.command("SADD", keys.transactions(transaction.af), transaction.id)

    counts = Counter({SUBSCRIPTION_COUNT: subscription_count})
    for application in backup.values(records.APPLICATION):
        owner = application.owner
        if owner is None:  # It has only an NWDAF's PFDs.
            continue
        change.command("HSET", keys.owners, owner.external_id, application.id)
        change.command("SADD", keys.members(owner.transaction), owner.external_id)
        fields = usage_fields(owner.af)
        counts[fields.applications] += 1
        counts[fields.pfds] += len(application.provisioned)
    for field, count in counts.items():
        change.command("HSET", keys.counts, field, count)


def _put_identities_and_notes(change: Change, backup: Snapshot) -> None:
    for name, identity in backup.state["meta"].items():
        change.command("HSET", change.keys.meta, name, identity)
    for name, note in backup.state["notes"].items():
        change.command("HSET", change.keys.notes, name, note)


def _put_progress(change: Change, present: Snapshot, backup: Snapshot) -> None:
    """Store the backup's progress for those subscribers of which the store has none."""
    for subscription_id, stored_summary in backup.state["progress"].items():
        if subscription_id in present.state["progress"]:
            continue
        progress = decode_progress(stored_summary.encode())
        # The cursor says up to which revision the subscriber has been sent changes. It was read after the records,
        # and may have moved past them, so it goes back to the backup's revision.
        cursor = Cursor(min(progress.cursor.revision, backup.revision))
        summary = encode_summary(replace(progress, cursor=cursor, failing_since=None))
        change.command("HSETNX", change.keys.progress, subscription_id, summary.decode())


@contextmanager
def write_lock(store: Store) -> Iterator[str]:
    """Lock all other writers out for the block. Yield the token that the caller's changes need as `lock_token`.

    A restore depends on everything in the store, so without the lock it would lose to every other write. The lock is
    two fields of the hash `meta`, and `lua/commit.lua` refuses any change that lacks its token and would take a
    revision. Changes of plain commands alone, such as those that keep the lock, still get through.
    """
    token = secrets.token_hex(8)
    finished = threading.Event()

    def keep_renewing() -> None:
        while not finished.wait(_LOCK_RENEWAL_SECONDS):
            with suppress(Problem):
                _take_or_renew_lock(store, token)

    _take_or_renew_lock(store, token)
    renewer = threading.Thread(target=keep_renewing)
    renewer.start()
    try:
        yield token
    finally:
        finished.set()
        renewer.join()
        _release_lock(store, token)


def _take_or_renew_lock(store: Store, token: str) -> None:
    meta = store.keys.meta

    def decide(change: Change) -> None:
        owner = change.read_field(meta, _LOCKED_BY)
        locked_until = int(change.read_field(meta, _LOCKED_UNTIL) or 0)
        now = store.connection.now_milliseconds()
        # A lock that seems to run for far longer than a term dates from before the store's clock was set back.
        is_locked = 0 < locked_until - now <= 2 * _LOCK_TERM_MILLISECONDS
        if is_locked and owner != token.encode():
            raise Conflict(RESTORE_UNDER_WAY)
        change.allow_when_full()
        change.command("HSET", meta, _LOCKED_BY, token, _LOCKED_UNTIL, now + _LOCK_TERM_MILLISECONDS)

    store.write(decide)


def _release_lock(store: Store, token: str) -> None:
    """Remove the lock if it is still ours. If that fails, it lapses at the end of its term."""
    change = store.change()
    change.expect(store.keys.meta, _LOCKED_BY, token.encode())
    change.command("HDEL", store.keys.meta, _LOCKED_BY, _LOCKED_UNTIL)
    with suppress(Problem, Conflict):
        change.commit()
