"""Builds our NF profile (TS 29.510 clause 6.1.6.2.2), and tells whether an NRF's copy of it is right.

All nodes together are one NF instance, and each node's endpoint is one NFService in its profile.
"""

from typing import Any

from pfdf.domain.access import SMF_SCOPE
from pfdf.domain.features import mask
from pfdf.peers.presence import NodeEndpoint
from pfdf.service import Service

# `specs/` does not state the NRF's API, so these have no generated models, and what an NRF sends is not validated.
NfProfile = dict[str, Any]
NfService = dict[str, Any]

PROPOSED_HEARTBEAT_SECONDS = 10  # The NRF may grant another period.


def in_stable_order(previous: list[NodeEndpoint], live: list[NodeEndpoint]) -> list[NodeEndpoint]:
    """Order the live nodes so that they keep their previous positions, which give them their service ids.

    `previous` is the order that was last registered. A position that has become free goes to a new node, or else to
    one from the end of the list: if A dies, [A, B, C] becomes [C, B]. No gap is left, because an SCP remembers
    services by id and may never forget one, so the first id must always lead to a live node.
    """
    distinct_live = list(dict.fromkeys(live))
    count = len(distinct_live)
    new_nodes = [endpoint for endpoint in distinct_live if endpoint not in previous]
    nodes_past_the_end = [endpoint for endpoint in previous[count:] if endpoint in live]
    without_position = new_nodes + nodes_past_the_end

    ordered = []
    for position in range(count):
        if position < len(previous) and previous[position] in live:
            ordered.append(previous[position])
        else:
            ordered.append(without_position.pop(0))
    return ordered


def own_profile(service: Service, endpoints: list[NodeEndpoint]) -> NfProfile:
    """Build the profile to register. It has no `nefInfo.pfdData`, so it stands for every application."""
    nf_services = [_nf_service(service, number, endpoint) for number, endpoint in enumerate(endpoints, start=1)]
    names = _hosts_of_kind("fqdn", endpoints)
    profile = {
        "nfInstanceId": service.identity.instance_id,
        "nfType": "NEF",
        "nfStatus": "REGISTERED",
        "heartBeatTimer": PROPOSED_HEARTBEAT_SECONDS,
        "plmnList": [_plmn_id(plmn) for plmn in service.settings.plmns],
        "fqdn": names[0] if names else None,
        "ipv4Addresses": _hosts_of_kind("ipv4", endpoints),
        "ipv6Addresses": _hosts_of_kind("ipv6", endpoints),
        "nfServices": nf_services,  # Deprecated, but all that older NRFs read.
        "nfServiceList": {nf_service["serviceInstanceId"]: nf_service for nf_service in nf_services},
    }
    return _without_empty_members(profile)


def consumer_profile(service: Service, endpoint: NodeEndpoint) -> NfProfile:
    """Build the profile of an instance that only calls others, and that no SMF is to find.

    It has no service. The endpoint is there only because every profile must have an address.
    """
    profile = {
        "nfInstanceId": service.identity.instance_id,
        "nfType": "NEF",
        "nfStatus": "UNDISCOVERABLE",
        "allowedNfTypes": ["NEF"],  # free5GC's discovery ignores the status, but heeds this.
        "plmnList": [_plmn_id(plmn) for plmn in service.settings.plmns],
        "fqdn": endpoint.host if endpoint.host_kind == "fqdn" else None,
        "ipv4Addresses": _hosts_of_kind("ipv4", [endpoint]),
        "ipv6Addresses": _hosts_of_kind("ipv6", [endpoint]),
    }
    return _without_empty_members(profile)


def _nf_service(service: Service, number: int, endpoint: NodeEndpoint) -> NfService:
    fqdn = None
    ip_end_point = {"transport": "TCP", "port": endpoint.port}
    if endpoint.host_kind == "fqdn":
        fqdn = endpoint.host
    else:
        ip_end_point[f"{endpoint.host_kind}Address"] = endpoint.host
    full_version = str(service.release.documents["smf"]["info"]["version"])
    nf_service = {
        "serviceInstanceId": f"pfd-{number}",
        "serviceName": SMF_SCOPE,
        "versions": [{"apiVersionInUri": "v1", "apiFullVersion": full_version}],
        "scheme": endpoint.scheme,
        "nfServiceStatus": "REGISTERED",
        "fqdn": fqdn,
        "ipEndPoints": [ip_end_point],
        "apiPrefix": endpoint.api_prefix,
        "supportedFeatures": mask(service.release.smf_features),
    }
    return _without_empty_members(nf_service)


def _hosts_of_kind(host_kind: str, endpoints: list[NodeEndpoint]) -> list[str]:
    return sorted({endpoint.host for endpoint in endpoints if endpoint.host_kind == host_kind})


def _plmn_id(plmn: str) -> dict[str, str]:
    """Turn a PLMN as the settings write it, such as "999-70", into a PlmnId."""
    mcc, mnc = plmn.split("-")
    return {"mcc": mcc, "mnc": mnc}


def _without_empty_members(members: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in members.items() if value}


def nf_services_of(profile: NfProfile) -> list[NfService]:
    """List the services in a profile from an NRF. It may use either of two members, so one may be listed twice."""
    services_by_id = profile.get("nfServiceList") or {}
    listed_services = profile.get("nfServices") or ()
    return [*services_by_id.values(), *listed_services]


def points_at_our_nodes(nrf_copy: NfProfile, our_profile: NfProfile) -> bool:
    """Whether an NRF's copy of our profile sends SMFs to each of our nodes, and nowhere else.

    The NRF may leave details out, such as the port beside a name, but it may not state a host or port that we
    did not. A copy that is malformed gives False.
    """
    our_services = our_profile["nfServiceList"]
    seen_ids = set()
    try:
        for nf_service in nf_services_of(nrf_copy):
            service_id = nf_service["serviceInstanceId"]
            if service_id not in our_services:
                return False
            hosts_and_ports = _hosts_and_ports(nf_service)
            if not hosts_and_ports or not hosts_and_ports.issubset(_hosts_and_ports(our_services[service_id])):
                return False
            seen_ids.add(service_id)
    except (KeyError, TypeError, AttributeError):
        return False
    return seen_ids == set(our_services)


def _hosts_and_ports(nf_service: NfService) -> set[object]:
    """Collect every name, address and port that a service states."""
    values = [nf_service.get("fqdn")]
    for ip_end_point in nf_service.get("ipEndPoints") or ():
        values += [ip_end_point.get("ipv4Address"), ip_end_point.get("ipv6Address"), ip_end_point.get("port")]
    return {value for value in values if value}
