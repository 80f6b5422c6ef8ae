"""A resource that we keep at a peer: made once, checked now and then, and made again if the peer has lost it."""

import asyncio
import json
import time
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from pfdf.errors import Unreachable
from pfdf.peers.peer import Peer
from pfdf.store.store import Store


class RemoteResource:
    """Its URI is noted in the store under `name`, for whichever worker comes next."""

    def __init__(self, store: Store, peer: Peer, name: str, check_every: float) -> None:
        self._store, self._peer, self._name, self._check_every = store, peer, name, check_every
        self._confirmed: tuple[str, float] = "", 0.0

    async def stands(self, collection: str, body: Any, id_member: str | None = None) -> bool:
        """Brings the resource in line with `body`. False if there is none, or none any more."""
        uri = await asyncio.to_thread(self._store.note, self._name)
        if uri and uri.rpartition("/")[0] != collection:
            await self.abandon()
            return False
        state = json.dumps([uri, body])
        if uri and (state != self._confirmed[0] or time.monotonic() > self._confirmed[1]):
            own_id = {id_member: uri.rpartition("/")[2]} if id_member else {}
            if (await self._peer.call("PUT", uri, body | own_id, also=[404], needs_body=False)).status == 404:
                return False
            self._confirmed = state, time.monotonic() + self._check_every
        return bool(uri)

    async def create(self, collection: str, body: Any) -> Any:
        """Returns the peer's answer. Only the id is taken from `Location`, so that our token goes nowhere else."""
        answer = await self._peer.call("POST", collection, body)
        if not answer.location:
            raise Unreachable(f"it answered {answer.status} without a Location")
        uri = f"{collection}/{urlsplit(answer.location).path.rstrip('/').rpartition('/')[2]}"
        await asyncio.to_thread(self._store.set_note, self._name, uri)
        self._confirmed = json.dumps([uri, body]), time.monotonic() + self._check_every
        return answer.json()

    async def delete(self) -> None:
        """If that fails the note stays, so the resource is taken up again rather than made twice."""
        if uri := await asyncio.to_thread(self._store.take_note, self._name):
            try:
                await self._peer.call("DELETE", uri, also=[404], needs_body=False)
            except Unreachable:
                await asyncio.to_thread(self._store.set_note, self._name, uri)
                raise

    async def abandon(self) -> None:
        """For a peer that we no longer use, and that may be gone: one try to delete it."""
        with suppress(Unreachable):
            await self.delete()
        await asyncio.to_thread(self._store.take_note, self._name)
