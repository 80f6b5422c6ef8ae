"""Writes the messages that wait to be sent to AFs: reports and test notifications (TS 29.122 clause 5.2.5).

A write for an AF that wants reports stores a Deadline. When that falls due, it is replaced by a Message if some SMF
lacks the change. A Message stays in the store until the AF has acknowledged it, or it is given up.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

from pfdf.domain.reports import MAX_QUEUED_MESSAGES, Deadline, Message, enqueue
from pfdf.domain.transaction import Transaction
from pfdf.generated import af
from pfdf.store import records
from pfdf.store.change import Change
from pfdf.store.store import Store


def queue_message(change: Change, transaction: Transaction, body: object) -> Transaction:
    """Add to a change a message for the transaction's AF. In a queue that is full, the oldest message gives way.

    Return the transaction with its new sequence number, which the caller must store.
    """
    transaction, message = enqueue(transaction, body)
    change.put(message)
    if message.sequence > MAX_QUEUED_MESSAGES:
        oldest = replace(message, sequence=message.sequence - MAX_QUEUED_MESSAGES)
        change.delete(oldest)
    return transaction


def settle_deadlines(store: Store, reports: Mapping[str, list[af.PfdReport]]) -> None:
    """End deadlines, and in the same write queue the reports that they led to. `reports` is by deadline id."""

    def decide(change: Change) -> None:
        bodies_by_transaction: dict[str, list[list[af.PfdReport]]] = {}
        deadlines: list[Deadline | None] = change.read(*(records.DEADLINE + deadline_id for deadline_id in reports))
        for deadline in deadlines:
            if deadline is None:  # It has been settled already.
                continue
            change.delete(deadline)
            if body := reports[deadline.id]:
                bodies_by_transaction.setdefault(deadline.transaction, []).append(body)
        _queue_reports(change, bodies_by_transaction)

    store.write(decide)


def discard_messages(store: Store, messages: Iterable[Message]) -> None:
    """Delete messages that have been acknowledged or given up."""
    change = store.change()
    for message in messages:
        change.delete(message)
    change.commit()


def store_redirect(store: Store, transaction_id: str, old_uri: str, new_uri: str) -> None:
    """Store the destination that an AF named in a 308, unless the AF has provisioned another one meanwhile."""

    def decide(change: Change) -> None:
        (transaction,) = change.read(records.TRANSACTION + transaction_id)
        if transaction and transaction.destination == old_uri:
            change.put(replace(transaction, destination=new_uri))

    store.write(decide)


def _queue_reports(change: Change, bodies_by_transaction: Mapping[str, list[list[af.PfdReport]]]) -> None:
    """Queue one message for each body, for those of the transactions that still exist."""
    names = [records.TRANSACTION + transaction_id for transaction_id in bodies_by_transaction]
    for transaction in change.read(*names):
        if transaction is None:
            continue
        for body in bodies_by_transaction[transaction.id]:
            transaction = queue_message(change, transaction, body)
        change.put(transaction)
