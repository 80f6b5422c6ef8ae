"""Our NF profile (TS 29.510 clause 6.1.6.2.2), and whether an NRF holds it."""

from typing import Any

from pfdf.domain.access import SMF_SCOPE
from pfdf.domain.features import mask
from pfdf.peers.presence import Endpoint
from pfdf.service import Service

PROPOSED_HEARTBEAT = 10  # seconds


def seated(before: list[Endpoint], present: list[Endpoint]) -> list[Endpoint]:
    """Nodes keep their places, and so their service ids. The last one moves into a place that has become free.

    An SCP remembers services by id, and may never forget one. So the first id must always lead to a live node.
    """
    staying = [place if place in present else None for place in before]
    waiting = [place for place in dict.fromkeys(present) if place not in before]
    size = len(set(present))
    waiting += filter(None, staying[size:])
    return [place or waiting.pop(0) for place in (*staying, *[None] * size)[:size]]


def own_profile(service: Service, places: list[Endpoint]) -> dict[str, Any]:
    """Without `nefInfo.pfdData`, it stands for every application."""
    offers = [_offer(service, number, place) for number, place in enumerate(places, 1)]
    hosts = {kind: sorted({p.host for p in places if p.kind == kind}) for kind in ("ipv4", "ipv6", "fqdn")}
    profile = {
        "nfInstanceId": service.identity.instance_id,
        "nfType": "NEF",
        "nfStatus": "REGISTERED",
        "heartBeatTimer": PROPOSED_HEARTBEAT,
        "plmnList": [{"mcc": plmn[:3], "mnc": plmn[4:]} for plmn in service.settings.plmns],
        "fqdn": next(iter(hosts["fqdn"]), None),
        "ipv4Addresses": hosts["ipv4"],
        "ipv6Addresses": hosts["ipv6"],
        "nfServices": offers,  # Deprecated, but all that older NRFs read.
        "nfServiceList": {offer["serviceInstanceId"]: offer for offer in offers},
    }
    return {name: value for name, value in profile.items() if value}


def _offer(service: Service, number: int, place: Endpoint) -> dict[str, Any]:
    named = place.kind == "fqdn"
    offer = {
        "serviceInstanceId": f"pfd-{number}",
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


def offers_of(profile: Any) -> list[Any]:
    """An NRF may use either member, or both."""
    return [*(profile.get("nfServiceList") or {}).values(), *(profile.get("nfServices") or ())]


def agrees(held: Any, ours: dict[str, Any]) -> bool:
    """Whether an NRF sends SMFs to our nodes, and nowhere else. It may drop members, such as the port beside a name."""
    wanted = {key: _whereabouts(offer) for key, offer in ours["nfServiceList"].items()}
    try:
        found = [(offer["serviceInstanceId"], _whereabouts(offer)) for offer in offers_of(held)]
    except (KeyError, TypeError, AttributeError):
        return False
    return {key for key, _ in found} == wanted.keys() and all(stated and stated <= wanted[key] for key, stated in found)


def _whereabouts(offer: Any) -> set[object]:
    points = offer.get("ipEndPoints") or ()
    stated = (point.get(name) for point in points for name in ("ipv4Address", "ipv6Address", "port"))
    return set(filter(None, [offer.get("fqdn"), *stated]))
