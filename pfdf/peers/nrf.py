"""Our registration at the NRF (TS 29.510 clause 5.2.2)."""

import asyncio
import json
import time
from typing import Any

from pfdf.errors import Unreachable
from pfdf.outbound.messages import Answer
from pfdf.peers.discovery import discover_udr
from pfdf.peers.peer import NoToken, Peer
from pfdf.peers.presence import Endpoint, endpoints
from pfdf.peers.profile import PROPOSED_HEARTBEAT, agrees, own_profile, seated
from pfdf.service import Service

__all__ = ["Registration", "discover_udr"]
_NOTE = "NRF"


class Registration:
    """What is registered is noted in the store, so a worker that takes over goes on with heartbeats."""

    def __init__(self, service: Service) -> None:
        self._service, self._store, self._peer = service, service.store, Peer(service, "NRF", "nnrf-nfm")
        self._uri = f"{service.settings.nrf_url}/nnrf-nfm/v1/nf-instances/{service.identity.instance_id}"
        self._beat_at = self._confirm_at = 0.0

    async def keep(self) -> None:
        self._beat_at = self._confirm_at = 0.0
        await self._peer.keep(self._step)

    async def withdraw(self) -> None:
        if await asyncio.to_thread(self._store.take_note, _NOTE):
            await self._peer.call("DELETE", self._uri, also=[404], needs_body=False)

    async def _step(self) -> float:
        """It looks each second whether nodes have come or gone, and otherwise waits for the next heartbeat."""
        noted = json.loads(await asyncio.to_thread(self._store.note, _NOTE) or "{}")
        present = await asyncio.to_thread(endpoints, self._service, "NRF")
        places = seated([Endpoint(*each) for each in noted.get("places", ())], present)
        profile, began = own_profile(self._service, places), time.monotonic()
        registered = noted["profile"] if noted.get("uri") == self._uri else None
        if profile != registered or began >= self._beat_at:
            self._beat_at = 0.0
            answer = await self._update(registered, profile) if registered else None
            if answer is None or profile != registered:
                self._confirm_at = 0.0
            answer = answer or await self._peer.call("PUT", self._uri, profile)
            granted = answer.json().get("heartBeatTimer") if isinstance(answer.json(), dict) else None
            period = granted if isinstance(granted, int) and granted > 0 else noted.get("period", PROPOSED_HEARTBEAT)
            note = json.dumps({"uri": self._uri, "profile": profile, "period": period, "places": places})
            if json.loads(note) != noted:
                await asyncio.to_thread(self._store.set_note, _NOTE, note)
            if began >= self._confirm_at:
                await self._confirm(profile)
                self._confirm_at = began + self._service.settings.peer_check_time
            self._beat_at = began + 0.9 * period  # Each beat must arrive within the period.
        return min(1, self._beat_at - time.monotonic())

    async def _update(self, old: dict[str, Any], new: dict[str, Any]) -> Answer | None:
        """A heartbeat, with whatever changed. None if we must register again.

        free5GC's NRF, once it has forgotten us, wants a token here and gives us none. Its PUT needs no token.
        """
        patch = [
            {"op": "replace", "path": "/nfStatus", "value": "REGISTERED"},
            *({"op": "add", "path": f"/{name}", "value": new[name]} for name in new if old.get(name) != new[name]),
            *({"op": "remove", "path": f"/{name}"} for name in old.keys() - new.keys()),
        ]
        refused = [401, 404, 400, 403, 500, 501] if len(patch) > 1 else [401, 404]
        try:
            answer = await self._peer.call(
                "PATCH", self._uri, patch, media_type="application/json-patch+json", also=refused, needs_body=False
            )
        except NoToken as error:
            if error.retry_after:
                raise
            return None
        return answer if answer.ok else None

    async def _confirm(self, profile: dict[str, Any]) -> None:
        """Open5GS's NRF accepts a PATCH that it ignores, and a PUT adds services but drops none."""
        for remedy in (["PUT"], ["DELETE", "PUT"], []):
            held = await self._peer.call("GET", self._uri, also=[400, 403, 404, 405, 501])
            if not held.ok or agrees(held.json(), profile):  # Not every NRF shows an instance its own profile.
                return
            if "DELETE" in remedy:
                await self._peer.call("DELETE", self._uri, also=[404], needs_body=False)
            if "PUT" in remedy:
                await self._peer.call("PUT", self._uri, profile)
        raise Unreachable("it accepts our profile, but holds other addresses for us")
