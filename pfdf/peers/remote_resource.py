"""A resource that we keep at a peer: made once, checked now and then, and made again if the peer has lost it."""

import asyncio
import json
import time
from collections.abc import Collection, Mapping
from contextlib import suppress
from urllib.parse import urlsplit

from pfdf.errors import Unreachable
from pfdf.outbound.messages import Answer
from pfdf.peers.client import PeerClient
from pfdf.store.store import Store


class RemoteResource:
    """One member of a collection at a peer, such as our subscription at the NWDAF.

    Its URI is kept in the note `note_name`, a small named text in the store, so that a worker that takes over goes on
    with it. `check_seconds` after the peer last accepted it, `refresh` sends it again to learn if it is still there.
    `missing_statuses` are those with which the peer says that it is not.
    """

    def __init__(
        self,
        store: Store,
        peer: PeerClient,
        note_name: str,
        check_seconds: float,
        missing_statuses: Collection[int] = (404,),
    ) -> None:
        self._store = store
        self._peer = peer
        self._note_name = note_name
        self._check_seconds = check_seconds
        self._missing_statuses = missing_statuses
        self._confirmed_state = ""  # the URI and body that the peer last accepted, as `_state` gives them
        self._check_again_at = 0.0

    async def refresh(self, collection_uri: str, body: Mapping[str, object], id_member: str | None = None) -> bool:
        """Bring the resource in line with `body`, and return whether it exists. If not, the caller should create it.

        This sends a PUT only if the body has changed or a check is due, so it can be called often. If the peer wants
        the resource's id in the body of a PUT, `id_member` names the member for it. A resource that was made in
        another collection than `collection_uri` is abandoned, and counts as missing.
        """
        uri = await asyncio.to_thread(self._store.read_note, self._note_name)
        if not uri:
            return False
        noted_collection_uri, _, resource_id = uri.rpartition("/")
        if noted_collection_uri != collection_uri:  # The settings name another peer than they did.
            await self.abandon()
            return False
        if _state(uri, body) == self._confirmed_state and time.monotonic() <= self._check_again_at:
            return True

        replacement = dict(body)
        if id_member:
            replacement[id_member] = resource_id
        answer = await self._peer.call(
            "PUT", uri, replacement, expected_errors=self._missing_statuses, needs_body=False
        )
        if answer.status in self._missing_statuses:
            return False
        self._record_confirmed(uri, body)
        return True

    async def create(self, collection_uri: str, body: Mapping[str, object]) -> Answer:
        """Create the resource with a POST, and return the peer's answer."""
        answer = await self._peer.call("POST", collection_uri, body)
        if not answer.location:
            raise Unreachable(f"it answered {answer.status} without a Location")
        # Only the id is taken from `Location`, so that our token goes to no other host than the configured one.
        _, _, resource_id = urlsplit(answer.location).path.rstrip("/").rpartition("/")
        uri = f"{collection_uri}/{resource_id}"
        await asyncio.to_thread(self._store.set_note, self._note_name, uri)
        self._record_confirmed(uri, body)
        return answer

    async def adopt(self, uri: str, body: Mapping[str, object]) -> None:
        """Take over a resource that the peer already has, and replace it with `body`."""
        await self._peer.call("PUT", uri, body, needs_body=False)
        await asyncio.to_thread(self._store.set_note, self._note_name, uri)

    async def delete(self) -> None:
        """Delete the resource, if there is one. If that fails its URI is kept, so that it is not created twice."""
        uri = await asyncio.to_thread(self._store.take_note, self._note_name)
        if not uri:
            return
        try:
            await self._peer.call("DELETE", uri, expected_errors=[404], needs_body=False)
        except Unreachable:
            await asyncio.to_thread(self._store.set_note, self._note_name, uri)
            raise

    async def abandon(self) -> None:
        """Try once to delete the resource, and forget it either way. This is for a peer that may be gone for good."""
        with suppress(Unreachable):
            await self.delete()
        await asyncio.to_thread(self._store.take_note, self._note_name)

    def _record_confirmed(self, uri: str, body: Mapping[str, object]) -> None:
        self._confirmed_state = _state(uri, body)
        self._check_again_at = time.monotonic() + self._check_seconds


def _state(uri: str, body: Mapping[str, object]) -> str:
    """Join a resource's URI and body into one text, to compare with later ones."""
    return json.dumps([uri, body])
