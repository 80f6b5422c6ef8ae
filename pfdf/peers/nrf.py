"""Keeps the PFDF registered at the NRF, with heartbeats (TS 29.510 clause 5.2.2).

One registration stands for all our nodes, each of which is a gunicorn master with its workers. One worker of them all
runs `maintain` at a time. What it has registered is kept in a note, a small named text in the store.
"""

import asyncio
import json
import time
from typing import TypedDict

from pfdf.errors import Unreachable
from pfdf.outbound.messages import Answer
from pfdf.peers.client import REGISTRATION_SCOPE, NoToken, PeerClient
from pfdf.peers.load import instance_load
from pfdf.peers.presence import NodeEndpoint, live_endpoints
from pfdf.peers.profile import PROPOSED_HEARTBEAT_SECONDS, NfProfile, in_stable_order, own_profile, points_at_our_nodes
from pfdf.service import Service

_NAME = "NRF"  # of the peer, of the registry, and of the note in the store
_POLL_SECONDS = 1  # between looks at the store for nodes that have come or gone
_USED_SHARE_OF_HEARTBEAT_PERIOD = 0.9  # Each heartbeat must arrive within the period, so it leaves early.
_AT_ONCE = 0.0  # A time by the monotonic clock that is always past, so whatever is due then is due now.

# With these the NRF may have lost our registration. free5GC's then answers 401, as it checks the token first.
_FORGOTTEN_STATUSES = 401, 404
# An NRF that cannot patch a member may still take a whole profile. One such member is `load`, if the profile was
# registered without it by a node of an older release.
_PATCH_REFUSED_STATUSES = 400, 403, 409, 500, 501
_PROFILE_NOT_SHOWN_STATUSES = 400, 403, 404, 405, 501  # Not every NRF shows an instance its own profile.


class _RegistrationNote(TypedDict, total=False):
    """What the store keeps about the registration. It is empty while there is none."""

    uri: str
    profile: NfProfile
    """Without `load`, which changes all the time and is added to each request."""
    period: int
    """The seconds between heartbeats."""
    places: list[NodeEndpoint]
    """The nodes' endpoints, in the order of their service ids in the profile: `pfd-1`, `pfd-2` and so on."""


def instance_uri(service: Service) -> str:
    """The URI of our profile at the NRF."""
    return f"{service.settings.nrf_url}/nnrf-nfm/v1/nf-instances/{service.identity.instance_id}"


class NrfRegistration:
    """The one registration of all our nodes at the NRF.

    What is registered is noted in the store, so a worker that takes over goes on with heartbeats.
    """

    def __init__(self, service: Service) -> None:
        self._service = service
        self._store = service.store
        self._peer = PeerClient(service, _NAME, REGISTRATION_SCOPE)
        self._uri = instance_uri(service)
        self._heartbeat_due_at = _AT_ONCE
        self._verification_due_at = _AT_ONCE

    async def maintain(self) -> None:
        """Register and stay registered. This is a background task, and runs until it is cancelled."""
        self._heartbeat_due_at = _AT_ONCE
        self._verification_due_at = _AT_ONCE
        await self._peer.repeat_forever(self._update_if_due)

    async def withdraw(self) -> None:
        """Deregister. Of several nodes that stop at once, only the one that removes the note from the store does so."""
        if await asyncio.to_thread(self._store.take_note, _NAME):
            await self._delete_profile()

    async def _update_if_due(self) -> float:
        """Call the NRF if the profile has changed or a heartbeat is due. Returns the seconds until the next look."""
        note = await self._read_note()
        live = await asyncio.to_thread(live_endpoints, self._service, _NAME)
        endpoints = in_stable_order(note.get("places", []), live)
        profile = own_profile(self._service, endpoints)
        registered_profile = note["profile"] if note.get("uri") == self._uri else None

        started_at = time.monotonic()
        if profile != registered_profile or started_at >= self._heartbeat_due_at:
            self._heartbeat_due_at = _AT_ONCE  # If a step below fails, the next look tries again.
            answer = await self._patch_or_register(registered_profile, profile)
            period = _granted_heartbeat_seconds(answer) or note.get("period", PROPOSED_HEARTBEAT_SECONDS)
            new_note = _RegistrationNote(uri=self._uri, profile=profile, period=period, places=endpoints)
            if new_note != note:
                await asyncio.to_thread(self._store.set_note, _NAME, json.dumps(new_note))
            if started_at >= self._verification_due_at:
                await self._verify_and_repair(profile)
                self._verification_due_at = started_at + self._service.settings.peer_check_time
            self._heartbeat_due_at = started_at + _USED_SHARE_OF_HEARTBEAT_PERIOD * period
        return min(_POLL_SECONDS, self._heartbeat_due_at - time.monotonic())

    async def _read_note(self) -> _RegistrationNote:
        stored = await asyncio.to_thread(self._store.read_note, _NAME)
        if not stored:
            return {}
        note: _RegistrationNote = json.loads(stored)
        note["places"] = [NodeEndpoint(*fields) for fields in note.get("places", [])]  # JSON has made lists of them.
        return note

    async def _patch_or_register(self, registered_profile: NfProfile | None, profile: NfProfile) -> Answer:
        """Patch the registration if the NRF still has it, and otherwise register anew.

        `registered_profile` is None if nothing is registered at our URI. After anything but a plain heartbeat, this
        makes the verification of the NRF's copy due at once.
        """
        answer = None
        if registered_profile:
            answer = await self._patch_profile(registered_profile, profile)
        if answer is None or profile != registered_profile:
            self._verification_due_at = _AT_ONCE
        if answer is None:
            answer = await self._put_profile(profile)
        return answer

    async def _patch_profile(self, old: NfProfile, new: NfProfile) -> Answer | None:
        """Send a heartbeat, together with whatever has changed. Returns None if we must register again."""
        # An `add` would work whether or not the NRF holds a load, but Open5GS's NRF logs an error for each.
        heartbeat = [
            {"op": "replace", "path": "/nfStatus", "value": "REGISTERED"},
            {"op": "replace", "path": "/load", "value": await self._load()},
        ]
        changes = _json_patch(old, new)
        reasons_to_register = [*_FORGOTTEN_STATUSES, *_PATCH_REFUSED_STATUSES]
        try:
            answer = await self._peer.call(
                "PATCH",
                self._uri,
                [*heartbeat, *changes],
                media_type="application/json-patch+json",
                expected_errors=reasons_to_register,
                needs_body=False,
            )
        except NoToken as error:
            if error.retry_after:  # The NRF is only busy.
                raise
            # free5GC's NRF, once it has forgotten us, wants a token for a PATCH and gives us none. Its PUT needs none.
            return None
        return answer if answer.ok else None

    async def _verify_and_repair(self, profile: NfProfile) -> None:
        """Read our profile back from the NRF, and register anew if it is wrong. Raises Unreachable if it stays so.

        Open5GS's NRF needs this. It accepts a PATCH and ignores it, and a PUT adds services but drops none.
        """
        if not await self._nrf_has_wrong_copy(profile):
            return
        await self._put_profile(profile)
        if not await self._nrf_has_wrong_copy(profile):
            return
        await self._delete_profile()
        await self._put_profile(profile)
        if await self._nrf_has_wrong_copy(profile):
            raise Unreachable("it accepts our profile, but holds other addresses for us")

    async def _nrf_has_wrong_copy(self, profile: NfProfile) -> bool:
        """Whether the NRF's copy of our profile points at other nodes than ours. False if the NRF does not show it."""
        answer = await self._peer.call("GET", self._uri, expected_errors=_PROFILE_NOT_SHOWN_STATUSES)
        return answer.ok and not points_at_our_nodes(answer.json(), profile)

    async def _put_profile(self, profile: NfProfile) -> Answer:
        return await self._peer.call("PUT", self._uri, {**profile, "load": await self._load()})

    async def _load(self) -> int:
        return await asyncio.to_thread(instance_load, self._store)

    async def _delete_profile(self) -> None:
        await self._peer.call("DELETE", self._uri, expected_errors=[404], needs_body=False)


def _json_patch(old: NfProfile, new: NfProfile) -> list[dict[str, object]]:
    """List the steps of a JSON Patch that turns one profile into another. An `add` also replaces (RFC 6902)."""
    steps: list[dict[str, object]] = []
    for member, value in new.items():
        if old.get(member) != value:
            steps.append({"op": "add", "path": f"/{member}", "value": value})
    for member in old.keys() - new.keys():
        steps.append({"op": "remove", "path": f"/{member}"})
    return steps


def _granted_heartbeat_seconds(answer: Answer) -> int | None:
    """Read the heartbeat period from the profile in an NRF's answer. Returns None if it states no usable one."""
    profile = answer.json()
    if not isinstance(profile, dict):
        return None
    seconds = profile.get("heartBeatTimer")
    return seconds if isinstance(seconds, int) and seconds > 0 else None
