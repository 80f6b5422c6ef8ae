"""Makes the store hold what a snapshot holds, as one ordinary write.

Time never goes back by it: every application gets a new revision, so running nodes, subscribers and holders of
timestamps all learn of the restored state as they would of any change. Subscriptions that the store has
stay as they are, since their SMFs rely on them.
"""

from collections import Counter
from dataclasses import replace

from pfdf.domain.application import Application
from pfdf.domain.callbacks import without_secrets
from pfdf.domain.progress import Cursor
from pfdf.domain.revisions import NEXT
from pfdf.store import records
from pfdf.store.backup import Snapshot, is_tombstone, take_snapshot
from pfdf.store.change import Change
from pfdf.store.lock import locked
from pfdf.store.progress import decode_progress, encode_summary
from pfdf.store.store import Store
from pfdf.store.subscriptions import COUNT
from pfdf.store.transactions import count_fields

AUTHOR = "restore"


def restore(store: Store, wanted: Snapshot) -> None:
    def decide(change: Change) -> None:
        change.lock = lock
        change.read_field(store.keys.meta, "head")
        present = take_snapshot(store)
        kept = {records.name_of(each) for each in present.values(records.SUBSCRIPTION)}
        change.advance(wanted.revision)
        _clear(change, present, wanted)
        _put_records(change, present, wanted, kept)
        _put_indexes(change, wanted, len(kept.union(map(records.name_of, wanted.values(records.SUBSCRIPTION)))))
        _put_state(change, present, wanted)

    with locked(store) as lock:
        store.write(decide, acknowledged=True)


def as_copy(snapshot: Snapshot) -> Snapshot:
    """A snapshot without all that would make a PFDF reach the outside as the one that was backed up.

    That is: subscriptions with their progress, AFs' notification channels, deadlines and waiting reports, our
    identities, and the notes of what we have registered at peers.
    """
    kept = {name: record for name, record in snapshot.records.items() if name.startswith(records.APPLICATION)}
    for transaction in snapshot.values(records.TRANSACTION):
        name = records.name_of(transaction)
        revision, _ = records.split(snapshot.records[name])
        silent = replace(transaction, destination=None, test_requested=None, socket_secret=None)
        kept[name] = b"%d %b" % (revision, records.encode(silent))
    return replace(snapshot, records=kept, state={name: {} for name in snapshot.state})


def notified_addresses(present: Snapshot, wanted: Snapshot) -> list[str]:
    """The SMFs and AFs that a PFDF will call once `wanted` has been restored over `present`."""
    subscriptions = {
        subscription.id: subscription
        for snapshot in (wanted, present)  # Where both have a subscription, the store's stays.
        for subscription in snapshot.values(records.SUBSCRIPTION)
    }
    addresses = {subscription.address for subscription in subscriptions.values()}
    for transaction in wanted.values(records.TRANSACTION):
        if transaction.channel and not transaction.socket_secret:
            addresses.add(without_secrets(transaction.channel))
    return sorted(addresses)


def _clear(change: Change, present: Snapshot, wanted: Snapshot) -> None:
    keys = change.keys
    for key in (keys.owners, keys.counts, keys.notes):
        change.command("DEL", key)
    for transaction in present.values(records.TRANSACTION):
        change.command("DEL", keys.members(transaction.id))
        change.command("DEL", keys.transactions(transaction.af))
    for name, record in present.records.items():
        if name in wanted.records:
            continue
        if name.startswith(records.APPLICATION):  # Even a tombstone, of which a restored subscriber may not know.
            change.put(Application(name[2:], revisions=(NEXT,), author=AUTHOR), remember=not is_tombstone(record))
        elif not (is_tombstone(record) or name.startswith(records.SUBSCRIPTION)):
            change.delete(records.decode(name, record))
    # An SMF may have got an application that it subscribed to by name after the backup, from a store that is gone.
    named = {records.APPLICATION + key for each in wanted.values(records.SUBSCRIPTION) for key in each.named}
    for name in named - wanted.records.keys() - present.records.keys():
        change.put(Application(name[2:], revisions=(NEXT,), author=AUTHOR))


def _put_records(change: Change, present: Snapshot, wanted: Snapshot, kept: set[str]) -> None:
    for name, record in wanted.records.items():
        value = records.decode(name, record)
        if isinstance(value, Application):
            change.put(value.restated())
            if wanted.histories.get(name) or present.histories.get(name):
                change.set_history(name, wanted.histories.get(name, ()))
        elif name in kept:
            continue
        elif value:
            change.put(value)
        elif name in present.records and not is_tombstone(present.records[name]):
            change.delete(records.decode(name, present.records[name]))


def _put_indexes(change: Change, wanted: Snapshot, subscriptions: int) -> None:
    keys = change.keys
    counts = Counter({COUNT: subscriptions})
    for transaction in wanted.values(records.TRANSACTION):
        change.command("SADD", keys.transactions(transaction.af), transaction.id)
    for application in wanted.values(records.APPLICATION):
        if owner := application.owner:
            change.command("HSET", keys.owners, owner.external_id, application.id)
            change.command("SADD", keys.members(owner.transaction), owner.external_id)
            counts.update(dict(zip(count_fields(owner.af), (1, len(application.provisioned)), strict=True)))
    for field, count in counts.items():
        change.command("HSET", keys.counts, field, count)


def _put_state(change: Change, present: Snapshot, wanted: Snapshot) -> None:
    """A cursor may have moved on while the backup was taken; it goes back to the backup's instant."""
    for name in ("meta", "notes"):
        for field, value in wanted.state[name].items():
            change.command("HSET", getattr(change.keys, name), field, value)
    for key, stored in wanted.state["progress"].items():
        if key not in present.state["progress"]:
            progress = decode_progress(stored.encode())
            cursor = Cursor(min(progress.cursor.revision, wanted.revision))
            summary = encode_summary(replace(progress, cursor=cursor, failing_since=None))
            change.command("HSETNX", change.keys.progress, key, summary.decode())
