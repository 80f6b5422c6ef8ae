"""Picks the applications for one request.

A pending application is one that was already tried or passed over, and must be sent to the subscriber again.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from pfdf.domain.delivery.change_log import LogEntry
from pfdf.domain.delivery.pending import Pending


@dataclass(frozen=True, slots=True)
class Batch:
    """The applications that fit into one request."""

    entries: list[LogEntry]
    size: int
    """The bytes of all of them."""
    pending: dict[str, Pending]
    """Those of them that are pending."""
    is_last: bool
    """No candidate was left over."""


def take_batch(candidates: Iterable[LogEntry], pending: Mapping[str, Pending], max_count: int, max_bytes: int) -> Batch:
    """Take candidates in order, up to `max_count`, and up to the one that takes the batch to `max_bytes`.

    An application that must be sent alone ends the batch before it, or makes a batch of its own.
    """
    entries: list[LogEntry] = []
    pending_in_batch: dict[str, Pending] = {}
    size = 0
    for entry in candidates:
        if len(entries) >= max_count or size >= max_bytes:
            return Batch(entries, size, pending_in_batch, is_last=False)
        if state := pending.get(entry.application_id):
            if state.send_alone and entries:
                return Batch(entries, size, pending_in_batch, is_last=False)
            if state.send_alone:
                max_count = 1
            pending_in_batch[entry.application_id] = state
        entries.append(entry)
        size += entry.size
    return Batch(entries, size, pending_in_batch, is_last=True)
