"""Publishes the API for AFs at a CAPIF core function (TS 29.222 clause 5.3).

One publication stands for all our nodes, each of which is a gunicorn master with its workers. One worker of them all
runs `maintain` at a time. The publication stays when the last node stops, since a new one would get another `apiId`
than the one that invokers know.
"""

import asyncio
from urllib.parse import quote

from pfdf.domain.access import AF_API_NAME
from pfdf.domain.features import mask
from pfdf.openapi.bundle import Document, operations
from pfdf.peers.client import PeerClient
from pfdf.peers.presence import NodeEndpoint, live_endpoints
from pfdf.peers.remote_resource import RemoteResource
from pfdf.service import Service

_NAME = "CAPIF"  # of the peer, of the registry, and of the store's note that holds the publication's URI
_POLL_SECONDS = 1  # between looks at the store for nodes that have come or gone
_MISSING_STATUSES = 401, 404  # OpenCAPIF answers 401 about a publication that it does not have.


class CapifPublication:
    """Our one published service API at the CAPIF core function. It lists all nodes that serve AFs."""

    def __init__(self, service: Service) -> None:
        settings = service.settings
        self._service = service
        self._peer = PeerClient(service, _NAME, scope=None)
        self._resource = RemoteResource(service.store, self._peer, _NAME, settings.peer_check_time, _MISSING_STATUSES)
        apf_id = quote(settings.capif_apf_id or "", safe="")
        self._collection_uri = f"{settings.capif_url}/published-apis/v1/{apf_id}/service-apis"

    async def maintain(self) -> None:
        """Publish the API and keep it up to date. This is a background task, and runs until it is cancelled."""
        await self._peer.repeat_forever(self._publish)

    async def _publish(self) -> float:
        """Create or update the publication as needed, and return the seconds until the next look."""
        endpoints = await asyncio.to_thread(live_endpoints, self._service, _NAME)
        description = _service_api_description(self._service, endpoints)
        exists = await self._resource.refresh(self._collection_uri, description, id_member="apiId")
        if exists:
            return _POLL_SECONDS

        if api_id := await self._find_own_api_id():
            resource_id = quote(api_id, safe="")
            await self._resource.adopt(f"{self._collection_uri}/{resource_id}", {**description, "apiId": api_id})
        else:
            await self._resource.create(self._collection_uri, description)
        return _POLL_SECONDS

    async def _find_own_api_id(self) -> str | None:
        """Look among our APF's publications for that of our API at our AEF. A store that was lost leaves one behind."""
        answer = await self._peer.call("GET", self._collection_uri, expected_errors=[404])
        publications = answer.json()
        if not isinstance(publications, list):
            return None
        for publication in publications:
            match publication:
                case {"apiId": str(api_id), "apiName": api_name, "aefProfiles": [{"aefId": aef_id}]}:
                    if api_name == AF_API_NAME and aef_id == self._service.identity.aef_id:
                        return api_id
        return None


def _service_api_description(service: Service, endpoints: list[NodeEndpoint]) -> dict[str, object]:
    aef_profile: dict[str, object] = {
        "aefId": service.identity.aef_id,
        "versions": [{"apiVersion": "v1", "resources": _resources(service.release.documents["af"])}],
        "protocol": "HTTP_1_1",
        "dataFormat": "JSON",
        "interfaceDescriptions": [_interface_description(endpoint) for endpoint in endpoints],
    }
    if service.settings.af_token_keys:  # The other methods, PKI and PSK, need the API `aef-security`, which we lack.
        aef_profile["securityMethods"] = ["OAUTH"]
    return {
        "apiName": AF_API_NAME,
        "aefProfiles": [aef_profile],
        "supportedFeatures": "0",  # of CAPIF's own API
        "apiSuppFeats": mask(service.release.af_features),
    }


def _resources(document: Document) -> list[dict[str, object]]:
    """Describe each path of an OpenAPI document as a CAPIF Resource, named after the path's last segment."""
    methods_by_path: dict[str, list[str]] = {}
    for method, path, _ in operations(document["paths"]):
        methods_by_path.setdefault(path, []).append(method)

    resources: list[dict[str, object]] = []
    for path, methods in methods_by_path.items():
        _, _, last_segment = path.rpartition("/")
        name = last_segment.strip("{}")
        resources.append({"resourceName": name, "commType": "REQUEST_RESPONSE", "uri": path, "operations": methods})
    return resources


def _interface_description(endpoint: NodeEndpoint) -> dict[str, object]:
    host_member = {"fqdn": "fqdn", "ipv4": "ipv4Addr", "ipv6": "ipv6Addr"}[endpoint.host_kind]
    description: dict[str, object] = {host_member: endpoint.host, "port": endpoint.port}
    if endpoint.api_prefix:
        description["apiPrefix"] = endpoint.api_prefix
    return description
