"""Finds a UDR through the NRF (TS 29.510 clause 5.3.2)."""

from typing import Any
from urllib.parse import urlencode

from pfdf.errors import Unreachable
from pfdf.links import authority
from pfdf.peers.peer import Peer
from pfdf.peers.profile import offers_of
from pfdf.service import Service


async def discover_udr(service: Service, discovery: Peer) -> str:
    """The API root of the UDR with the best priority among those that hold application data."""
    query = urlencode({"target-nf-type": "UDR", "requester-nf-type": "NEF", "service-names": "nudr-dr"})
    try:
        answer = await discovery.call("GET", f"{service.settings.nrf_url}/nnrf-disc/v1/nf-instances?{query}")
        profiles = sorted(answer.json()["nfInstances"] or (), key=_preference)
        return next(
            _root(profile, offer)
            for profile in profiles
            for offer in offers_of(profile)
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
