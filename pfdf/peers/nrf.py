"""The NRF: our registration (TS 29.510 clause 5.2.2) and the discovery of a UDR (clause 5.3.2)."""

import asyncio
import json
from typing import Any
from urllib.parse import urlencode

from pfdf.domain.access import SMF_SCOPE
from pfdf.domain.features import mask
from pfdf.errors import Unreachable
from pfdf.links import authority
from pfdf.peers.peer import Peer
from pfdf.peers.presence import Endpoint, endpoints
from pfdf.service import Service

_NOTE = "NRF"
_PROPOSED_HEARTBEAT = 10  # seconds


class Registration:
    """What is registered is noted in the store, so a worker that takes over goes on with heartbeats."""

    def __init__(self, service: Service) -> None:
        self._service, self._store, self._peer = service, service.store, Peer(service, "NRF", "nnrf-nfm")
        self._uri = f"{service.settings.nrf_url}/nnrf-nfm/v1/nf-instances/{service.identity.instance_id}"

    async def keep(self) -> None:
        await self._peer.keep(self._beat)

    async def withdraw(self) -> None:
        if await asyncio.to_thread(self._store.take_note, _NOTE):
            await self._peer.call("DELETE", self._uri, also=[404])

    async def _beat(self) -> float:
        profile = _profile(self._service, await asyncio.to_thread(endpoints, self._service, "NRF"))
        noted = json.loads(await asyncio.to_thread(self._store.note, _NOTE) or "{}")
        answer = None
        if noted.get("uri") == self._uri:
            patch = _patch(noted["profile"], profile)
            refused = [404, 400, 403] if len(patch) > 1 else [404]
            answer = await self._peer.call(
                "PATCH", self._uri, patch, media_type="application/json-patch+json", also=refused
            )
        if answer is None or not answer.ok:
            answer = await self._peer.call("PUT", self._uri, profile)
        granted = answer.json().get("heartBeatTimer") if isinstance(answer.json(), dict) else None
        period = granted if isinstance(granted, int) and granted > 0 else noted.get("period", _PROPOSED_HEARTBEAT)
        if (note := {"uri": self._uri, "profile": profile, "period": period}) != noted:
            await asyncio.to_thread(self._store.set_note, _NOTE, json.dumps(note))
        return float(period * 0.9)  # Each beat must arrive within the period.


def _patch(old: dict[str, Any], new: dict[str, Any]) -> list[dict[str, Any]]:
    """A heartbeat, with whatever changed as nodes came and went."""
    return [
        {"op": "replace", "path": "/nfStatus", "value": "REGISTERED"},
        *({"op": "add", "path": f"/{name}", "value": value} for name, value in new.items() if old.get(name) != value),
        *({"op": "remove", "path": f"/{name}"} for name in old.keys() - new.keys()),
    ]


def _profile(service: Service, places: list[Endpoint]) -> dict[str, Any]:
    """Without `nefInfo.pfdData`, it stands for every application."""
    offers = [_offer(service, place) for place in places]
    hosts = {kind: sorted({p.host for p in places if p.kind == kind}) for kind in ("ipv4", "ipv6", "fqdn")}
    profile = {
        "nfInstanceId": service.identity.instance_id,
        "nfType": "NEF",
        "nfStatus": "REGISTERED",
        "heartBeatTimer": _PROPOSED_HEARTBEAT,
        "plmnList": [{"mcc": plmn[:3], "mnc": plmn[4:]} for plmn in service.settings.plmns],
        "fqdn": next(iter(hosts["fqdn"]), None),
        "ipv4Addresses": hosts["ipv4"],
        "ipv6Addresses": hosts["ipv6"],
        "nfServices": offers,  # Deprecated, but all that older NRFs read.
        "nfServiceList": {offer["serviceInstanceId"]: offer for offer in offers},
    }
    return {name: value for name, value in profile.items() if value}


def _offer(service: Service, place: Endpoint) -> dict[str, Any]:
    named = place.kind == "fqdn"
    offer = {
        "serviceInstanceId": f"pfd-{place.host}-{place.port}",
        "serviceName": SMF_SCOPE,
        "versions": [
            {"apiVersionInUri": "v1", "apiFullVersion": str(service.release.documents["smf"]["info"]["version"])}
        ],
        "scheme": place.scheme,
        "nfServiceStatus": "REGISTERED",
        "fqdn": named and place.host,
        "ipEndPoints": [
            {"transport": "TCP", "port": place.port} | ({} if named else {f"{place.kind}Address": place.host})
        ],
        "apiPrefix": place.prefix,
        "supportedFeatures": mask(service.release.smf_features),
    }
    return {name: value for name, value in offer.items() if value}


async def discover_udr(service: Service, discovery: Peer) -> str:
    """The API root of the UDR with the best priority among those that hold application data."""
    query = urlencode({"target-nf-type": "UDR", "requester-nf-type": "NEF", "service-names": "nudr-dr"})
    try:
        answer = await discovery.call("GET", f"{service.settings.nrf_url}/nnrf-disc/v1/nf-instances?{query}")
        profiles = sorted(answer.json()["nfInstances"] or (), key=_preference)
        return next(
            _root(profile, offer)
            for profile in profiles
            for offer in [*profile.get("nfServiceList", {}).values(), *profile.get("nfServices", ())]
            if offer["serviceName"] == "nudr-dr"
        )
    except Unreachable as error:
        raise Unreachable(f"discovery at the NRF failed: {error}") from error
    except (StopIteration, KeyError, IndexError, TypeError, AttributeError):
        raise Unreachable("the NRF knows no usable UDR") from None


def _preference(profile: Any) -> tuple[bool, int, str]:
    data_sets = profile.get("udrInfo", {}).get("supportedDataSets", ["APPLICATION"])
    return "APPLICATION" not in data_sets, profile.get("priority", 65535), profile["nfInstanceId"]


def _root(profile: Any, offer: Any) -> str:
    prefix = offer.get("apiPrefix", "").strip("/")
    if "://" in prefix:  # free5GC puts the whole root there.
        return str(prefix)
    point = (offer.get("ipEndPoints") or [{}])[0]
    names = [offer.get("fqdn"), profile.get("fqdn")]
    addresses = [point.get("ipv4Address"), point.get("ipv6Address")]
    hosts = [*names, *addresses] if offer["scheme"] == "https" else [*addresses, *names]  # Certificates carry names.
    host = next(filter(None, [*hosts, *profile.get("ipv4Addresses", ()), *profile.get("ipv6Addresses", ())]))
    return f"{offer['scheme']}://{authority(host, point.get('port'))}/{prefix}".rstrip("/")
