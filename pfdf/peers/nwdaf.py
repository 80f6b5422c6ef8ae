"""Our subscription to PFD determination (TS 29.520 clause 4.2.2.2). The PFDs that it brought end with it."""

import asyncio
from typing import Any

from pfdf.domain.features import mask
from pfdf.errors import Unreachable
from pfdf.peers.peer import Peer
from pfdf.peers.remote import RemoteResource
from pfdf.service import Service
from pfdf.store.suggestions import withdraw

_NOTE = "NWDAF"
_PFD_DETERMINATION = 1 << 36  # feature 37


def subscription_ended(service: Service) -> None:
    """The duty then subscribes anew."""
    withdraw(service.store, service.settings.nwdaf_applications, service.transactions.stamp("NWDAF"))
    service.store.take_note(_NOTE)


class Analytics:
    """It runs even with no NWDAF configured, to clear away what an earlier configuration left."""

    def __init__(self, service: Service) -> None:
        self._service, self._settings = service, service.settings
        self._peer = Peer(service, "NWDAF", "nnwdaf-eventssubscription")
        self._resource = RemoteResource(service.store, self._peer, _NOTE, self._settings.peer_check_time)

    async def keep(self) -> None:
        service = self._service
        if not await service.mirror_sync.fresh():
            return
        suggested = {
            key for key, entry in service.mirror_sync.mirror.applications.items() if b'"sourceNfType"' in entry.body
        }
        unwanted = suggested - set(self._settings.nwdaf_applications)
        await asyncio.to_thread(withdraw, service.store, unwanted, service.transactions.stamp("NWDAF"))
        if self._settings.nwdaf_url:
            await self._peer.keep(self._subscribe)
        await self._resource.abandon()
        await asyncio.Event().wait()

    async def _subscribe(self) -> float:
        collection, body = f"{self._settings.nwdaf_url}/nnwdaf-eventssubscription/v1/subscriptions", self._request()
        if not await self._resource.stands(collection, body):
            await asyncio.to_thread(subscription_ended, self._service)
            answer = await self._resource.create(collection, body)
            if isinstance(answer, dict) and answer.get("failEventReports"):
                await self._resource.abandon()
                raise Unreachable("it refuses PFD determination")
        return 1

    def _request(self) -> dict[str, Any]:
        service = self._service
        callback = f"{service.own_root}{service.release.root('nwdaf')}/notifications/{service.identity.callback_secret}"
        return {
            "eventSubscriptions": [{"event": "PFD_DETERMINATION", "appIds": self._settings.nwdaf_applications}],
            "notificationURI": callback,
            "supportedFeatures": mask(_PFD_DETERMINATION),
        }
