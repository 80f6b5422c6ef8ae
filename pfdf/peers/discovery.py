"""Finds a UDR through the NRF (TS 29.510 clause 5.3.2)."""

from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import urlencode

from pfdf.domain.links import authority
from pfdf.errors import Unreachable
from pfdf.peers.client import PeerClient, TokenDenied
from pfdf.peers.profile import NfProfile, NfService, nf_services_of
from pfdf.service import Service

UDR_SERVICE_NAME = "nudr-dr"

_WORST_PRIORITY = 65535  # for a profile that states none. A lower number is a better priority.


class _UdrRank(NamedTuple):
    """The sort key of a UDR's profile. The lowest is the best."""

    lacks_application_data: bool
    priority: int
    instance_id: str
    """It decides a tie, so that all nodes choose the same UDR."""


async def discover_udr(service: Service, nrf: PeerClient) -> str:
    """Ask the NRF for UDRs, and return the API root of the best. Raises Unreachable if there is none."""
    query = urlencode({"target-nf-type": "UDR", "requester-nf-type": "NEF", "service-names": UDR_SERVICE_NAME})
    try:
        answer = await nrf.call("GET", f"{service.settings.nrf_url}/nnrf-disc/v1/nf-instances?{query}")
    except Unreachable as error:
        # A denied token stays recognisable, since `pfdf udr import` has a remedy for it.
        error_class = TokenDenied if isinstance(error, TokenDenied) else Unreachable
        raise error_class(f"discovery at the NRF failed: {error}") from error
    return best_udr_root(answer.json())


def best_udr_root(search_result: Any) -> str:
    """Choose from an NRF's SearchResult the UDR with the best priority, preferring those that hold application data.

    Returns its API root. Raises Unreachable if there is none, or if the result is malformed.
    """
    with suppress(KeyError, IndexError, TypeError, AttributeError):
        for profile in sorted(search_result["nfInstances"] or (), key=_rank):
            for nf_service in nf_services_of(profile):
                if nf_service["serviceName"] == UDR_SERVICE_NAME:
                    return _api_root(profile, nf_service)
    raise Unreachable("the NRF knows no usable UDR")


def _rank(profile: NfProfile) -> _UdrRank:
    udr_info = profile.get("udrInfo", {})
    data_sets = udr_info.get("supportedDataSets", ["APPLICATION"])  # A UDR that names none has them all.
    return _UdrRank(
        lacks_application_data="APPLICATION" not in data_sets,
        priority=profile.get("priority", _WORST_PRIORITY),
        instance_id=profile["nfInstanceId"],
    )


def _api_root(profile: NfProfile, nf_service: NfService) -> str:
    """Put together the API root of a service. Raises IndexError if neither it nor its profile states a host."""
    api_prefix: str = nf_service.get("apiPrefix", "").strip("/")
    if "://" in api_prefix:  # free5GC puts the whole root there.
        return api_prefix

    scheme = nf_service["scheme"]
    ip_end_points = nf_service.get("ipEndPoints")
    ip_end_point = ip_end_points[0] if ip_end_points else {}
    names = [nf_service.get("fqdn"), profile.get("fqdn")]
    addresses = [ip_end_point.get("ipv4Address"), ip_end_point.get("ipv6Address")]
    # Over TLS a name comes first, because certificates carry names.
    candidates = names + addresses if scheme == "https" else addresses + names
    candidates += profile.get("ipv4Addresses", ())
    candidates += profile.get("ipv6Addresses", ())
    hosts = [host for host in candidates if host]
    return f"{scheme}://{authority(hosts[0], ip_end_point.get('port'))}/{api_prefix}".rstrip("/")
