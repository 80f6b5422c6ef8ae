"""The background task that keeps the store's account of history correct, and history within its budget.

The store counts the bytes of each application's earlier versions, to keep them all within a budget. A node of an older
release writes history without counting it, so whatever has changed must be checked.

The changes are found in the mirror, the worker's copy in memory of all records, by their revision: the number of a
write, which rises with each.
"""

import asyncio

from pfdf.service import Service
from pfdf.store import history_account, records

_CHECK_INTERVAL_SECONDS = 2


async def keep_history_account(service: Service) -> None:
    """Have the store check the history of each application that has changed, until cancelled."""
    store = service.store
    checked_revision = 0  # So the first round checks all applications.
    while True:
        mirror = service.mirror_sync.mirror
        head_revision = mirror.revision
        record_names = [records.APPLICATION + entry.id for entry in mirror.written_after(checked_revision)]
        await asyncio.to_thread(
            history_account.correct, store.connection, store.write_settings.history_bytes, record_names
        )
        checked_revision = head_revision
        await asyncio.sleep(_CHECK_INTERVAL_SECONDS)
