"""Our own NF profile, and those that an NRF gives us."""

import pytest

from pfdf.errors import Unreachable
from pfdf.peers.discovery import best_udr_root
from pfdf.peers.presence import NodeEndpoint
from pfdf.peers.profile import in_stable_order, points_at_our_nodes


def nodes(letters):
    return [NodeEndpoint("http", "fqdn", f"{letter}.example", 80, "") for letter in letters]


@pytest.mark.parametrize(
    ("previous", "live", "ordered"), [("b", "ab", "ba"), ("abc", "bc", "cb"), ("abc", "bcd", "dbc"), ("", "aa", "a")]
)
def test_nodes_keep_their_positions_and_a_free_one_is_filled(previous, live, ordered):
    assert in_stable_order(nodes(previous), nodes(live)) == nodes(ordered)


@pytest.mark.parametrize(
    ("nf_services", "is_right"),
    [
        ([{"serviceInstanceId": "pfd-1", "fqdn": "a.example"}], True),
        ([{"serviceInstanceId": "pfd-1", "fqdn": "a.example", "ipEndPoints": [{"port": 81}]}], False),
        ([{"serviceInstanceId": "pfd-1", "fqdn": "a.example"}, {"serviceInstanceId": "pfd-2", "fqdn": "b"}], False),
        ([{"serviceInstanceId": "pfd-1"}], False),
        ([], False),
        (["nonsense"], False),
    ],
)
def test_an_nrf_may_drop_details_of_our_profile_but_add_none(nf_services, is_right):
    ours = {"nfServiceList": {"pfd-1": {"fqdn": "a.example", "ipEndPoints": [{"port": 80}]}}}
    assert points_at_our_nodes({"nfServices": nf_services}, ours) is is_right


def udr(**members):
    nf_service = {"serviceName": "nudr-dr", "scheme": "http", "ipEndPoints": [{"port": 8000}]}
    return {"nfInstanceId": "id", "nfServices": [nf_service], **members}


def test_the_udr_with_application_data_and_the_best_priority_is_chosen():
    profiles = [
        udr(fqdn="policy.example", priority=0, udrInfo={"supportedDataSets": ["POLICY"]}),
        udr(fqdn="unranked.example"),
        udr(ipv6Addresses=["2001:db8::1"], priority=9),
    ]
    assert best_udr_root({"nfInstances": profiles}) == "http://[2001:db8::1]:8000"


@pytest.mark.parametrize("search_result", [None, {"nfInstances": None}, {"nfInstances": [udr()]}])
def test_a_result_without_a_udr_that_has_a_host_is_unusable(search_result):
    with pytest.raises(Unreachable, match="the NRF knows no usable UDR"):
        best_udr_root(search_result)
