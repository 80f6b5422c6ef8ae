"""Records whether a peer works: in the log when that changes, and in the store for `pfdf status` on any node."""

import asyncio
import json
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import TypedDict

from pfdf.domain.revisions import timestamp
from pfdf.errors import StoreUnavailable, Unreachable
from pfdf.store.store import Store

log = logging.getLogger(__name__)


class HealthNote(TypedDict):
    """A peer's health as the store keeps it, in a note: a small named text that all workers can read."""

    error: str | None
    """Why the last call failed; None if it worked."""
    since: str
    """When this result was recorded, as an RFC 3339 timestamp."""


class PeerHealth:
    """Tracks how this worker's calls to one peer go. `name` is the peer's name in logs and in `pfdf status`."""

    def __init__(self, store: Store, name: str) -> None:
        self.failing = False
        """Whether the last result that this object recorded was a failure."""
        self._store = store
        self._name = name
        self._last_stored: HealthNote | None = None

    @asynccontextmanager
    async def recording(self) -> AsyncIterator[None]:
        """Record a failure if the block raises Unreachable, and a success if it ends normally."""
        try:
            yield
        except Unreachable as error:
            await self.record(str(error))
            raise
        await self.record(None)

    async def record(self, error: str | None) -> None:
        """Record why a call failed, or with None that it worked. A result like the one before is not written again."""
        if error and not self.failing:
            log.warning("%s fails, and will be retried: %s", self._name, error)
        elif self.failing and not error:
            log.info("%s works again", self._name)
        self.failing = bool(error)

        if self._last_stored is None or self._last_stored["error"] != error:
            now_milliseconds = int(time.time() * 1000)
            note = HealthNote(error=error, since=timestamp(now_milliseconds))
            with suppress(StoreUnavailable):  # It is tried again with the next result.
                await asyncio.to_thread(self._store.set_note, _note_name(self._name), json.dumps(note))
                self._last_stored = note


def last_known_health(store: Store, name: str) -> HealthNote | None:
    """Read what any worker last recorded about a peer. Returns None if none has tried that peer yet."""
    stored = store.read_note(_note_name(name))
    if not stored:
        return None
    note: HealthNote = json.loads(stored)
    return note


def _note_name(peer_name: str) -> str:
    return f"health:{peer_name}"
