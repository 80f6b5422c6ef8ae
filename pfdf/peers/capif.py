"""Publishes the API for AFs at a CAPIF core function (TS 29.222 clause 5.3)."""

import asyncio
from typing import Any
from urllib.parse import quote

from pfdf.domain.access import AF_API
from pfdf.domain.features import mask
from pfdf.openapi.bundle import operations
from pfdf.peers.peer import Peer
from pfdf.peers.presence import Endpoint, endpoints
from pfdf.peers.remote import RemoteResource
from pfdf.service import Service


class Publication:
    def __init__(self, service: Service) -> None:
        settings = service.settings
        self._service, self._peer = service, Peer(service, "CAPIF", None)
        self._resource = RemoteResource(service.store, self._peer, "CAPIF", settings.peer_check_time)
        self._collection = (
            f"{settings.capif_url}/published-apis/v1/{quote(settings.capif_apf_id or '', '')}/service-apis"
        )

    async def keep(self) -> None:
        await self._peer.keep(self._publish)

    async def withdraw(self) -> None:
        await self._resource.delete()

    async def _publish(self) -> float:
        description = self._description(await asyncio.to_thread(endpoints, self._service, "CAPIF"))
        if not await self._resource.stands(self._collection, description, id_member="apiId"):
            await self._resource.create(self._collection, description)
        return 1

    def _description(self, places: list[Endpoint]) -> dict[str, Any]:
        service, methods = self._service, dict[str, list[str]]()
        for method, path, _ in operations(service.release.documents["af"]["paths"]):
            methods.setdefault(path, []).append(method)
        resources = [
            {
                "resourceName": path.rpartition("/")[2].strip("{}"),
                "commType": "REQUEST_RESPONSE",
                "uri": path,
                "operations": each,
            }
            for path, each in methods.items()
        ]
        profile = {
            "aefId": service.identity.aef_id,
            "versions": [{"apiVersion": "v1", "resources": resources}],
            "protocol": "HTTP_1_1",
            "dataFormat": "JSON",
            "securityMethods": ["OAUTH" if service.settings.af_token_keys else "PKI"],
            "interfaceDescriptions": list(map(_interface, places)),
        }
        features = mask(service.release.af_features)
        return {"apiName": AF_API, "aefProfiles": [profile], "supportedFeatures": "0", "apiSuppFeats": features}


def _interface(place: Endpoint) -> dict[str, Any]:
    host = {"fqdn" if place.kind == "fqdn" else f"{place.kind}Addr": place.host}
    return {**host, "port": place.port} | ({"apiPrefix": place.prefix} if place.prefix else {})
