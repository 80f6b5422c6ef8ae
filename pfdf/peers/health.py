"""Whether a peer works: logged when that changes, and kept in the store for `pfdf status` on any node."""

import asyncio
import json
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from pfdf.domain.revisions import timestamp
from pfdf.errors import StoreUnavailable, Unreachable
from pfdf.store.store import Store

log = logging.getLogger(__name__)


class Health:
    def __init__(self, store: Store, name: str) -> None:
        self._store, self._name = store, name
        self.failing = False
        self._stored: tuple[str | None] | None = None

    @asynccontextmanager
    async def watching(self) -> AsyncIterator[None]:
        try:
            yield
        except Unreachable as error:
            await self.note(str(error))
            raise
        await self.note(None)

    async def note(self, error: str | None) -> None:
        if error and not self.failing:
            log.warning("%s fails, and will be retried: %s", self._name, error)
        elif self.failing and not error:
            log.info("%s works again", self._name)
        self.failing = bool(error)
        if self._stored != (error,):
            state = json.dumps({"error": error, "since": timestamp(int(time.time() * 1000))})
            with suppress(StoreUnavailable):
                await asyncio.to_thread(self._store.set_note, f"health:{self._name}", state)
                self._stored = (error,)


def last_known(store: Store, name: str) -> dict[str, Any] | None:
    """`error` and `since`; None if nobody has tried the peer yet."""
    state: dict[str, Any] | None = json.loads(store.note(f"health:{name}") or "null")
    return state
