"""Writes on the way from a deadline to an acknowledged message."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from pfdf.domain.reports import Message
from pfdf.generated import af
from pfdf.store import records
from pfdf.store.change import Change
from pfdf.store.store import Store
from pfdf.store.transactions import queue


def settle(store: Store, reports: Mapping[str, "list[af.PfdReport]"]) -> None:
    """Ends deadlines, given by id, and in the same step queues the reports that they led to."""

    def decide(change: Change) -> None:
        pending: dict[str, list[object]] = {}
        for deadline in filter(None, change.read(*(records.DEADLINE + key for key in reports))):
            change.delete(deadline)
            if reports[deadline.id]:
                pending.setdefault(deadline.transaction, []).append(reports[deadline.id])
        for transaction in filter(None, change.read(*(records.TRANSACTION + key for key in pending))):
            for body in pending[transaction.id]:
                transaction = queue(change, transaction, body)
            change.put(transaction)

    store.write(decide)


def discard(store: Store, messages: Iterable[Message]) -> None:
    change = store.change()
    for message in messages:
        change.delete(message)
    change.commit()


def redirect(store: Store, transaction_id: str, old: str, new: str) -> None:
    """Follows an AF's 308, unless the AF has named another destination meanwhile."""

    def decide(change: Change) -> None:
        (transaction,) = change.read(records.TRANSACTION + transaction_id)
        if transaction and transaction.destination == old:
            change.put(replace(transaction, destination=new))

    store.write(decide)
