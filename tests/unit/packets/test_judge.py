"""The rule that says which of a connection's names count, and the memory of DNS answers that it draws on."""

from ipaddress import ip_address

import pytest

from pfdf.matching.matcher import Matcher
from pfdf.matching.traffic import Traffic
from pfdf.packets.naming.findings import Evidence
from pfdf.packets.naming.judge import best_name, claimants
from pfdf.packets.naming.lookups import KnownNames, Lookups, Remembered

PLACE = Traffic(address=ip_address("192.0.2.7"), port=443, protocol=6)
NO_LOOKUPS = KnownNames()
UE = b"ue 1"
OTHER_UE = b"ue 2"
ADDRESS = b"host"


def matching(names, evidence, known_names=NO_LOOKUPS, **members):
    """The claimants, among applications that each have one name, which is also their id."""
    catalogue = {name: {"p": {"domainNames": [name], **members}} for name in names}
    return claimants(Matcher(catalogue), PLACE, evidence, known_names)


def test_without_a_stated_name_the_first_name_that_matches_counts():
    order = ["own.example", "alias.example", "common.example", "alternative.example"]
    evidence = Evidence(common_names=("common.example",), alternative_names=("alternative.example",))
    known_names = KnownNames(own=[("own.example", "alias.example")], others=[("other.example",)])
    for position, name in enumerate(order):
        assert matching([*order[position:], "other.example"], evidence, known_names) == [name]
    assert best_name(evidence, known_names) == "own.example"


def test_another_ues_latest_lookup_counts_if_the_ue_has_none():
    known_names = KnownNames(others=[("latest.example",), ("older.example",)])
    assert matching(["latest.example", "older.example"], Evidence(), known_names) == ["latest.example"]


@pytest.mark.parametrize(
    "stated", [{"server_names": ("www.a.example",)}, {"requests": (Traffic("www.a.example", "http://www.a.example/"),)}]
)
def test_beside_a_stated_name_only_its_aliases_and_wildcards_count(stated):
    evidence = Evidence(**stated, common_names=("tenant.example",), alternative_names=("*.a.example",))
    known_names = KnownNames(own=[("neighbour.example",)], others=[("www.a.example", "cdn.example")])
    assert matching(["neighbour.example", "tenant.example"], evidence, known_names) == []
    assert matching(["cdn.example"], evidence, known_names) == ["cdn.example"]
    assert matching(["cdn.example", "www.a.example"], evidence, known_names) == ["www.a.example"]
    assert matching(["*.a.example"], evidence, dnProtocol="TLS_SAN") == ["*.a.example"]
    assert best_name(evidence, known_names) == "www.a.example"


def test_a_request_to_an_address_states_no_name():
    evidence = Evidence(requests=(Traffic(url="http://192.0.2.7/"),))
    assert matching(["a.example"], evidence, KnownNames(own=[("a.example",)])) == ["a.example"]
    assert best_name(evidence, NO_LOOKUPS) is None


@pytest.mark.parametrize(
    ("dn_protocol", "name"), [("TLS_SNI", "sni.example"), ("TLS_SCN", "cn.example"), ("TLS_SAN", "san.example")]
)
def test_dn_protocol_gets_the_names_from_its_place_alone(dn_protocol, name):
    evidence = Evidence(("sni.example",), (Traffic("http.example"),), ("cn.example",), ("san.example",))
    names = ["sni.example", "http.example", "cn.example", "san.example"]
    assert matching(names, evidence, dnProtocol=dn_protocol) == [name]


def test_a_match_by_name_comes_before_one_by_address():
    catalogue = {
        "by address": {"p": {"flowDescriptions": ["permit out ip from 192.0.2.7 to assigned"]}},
        "by name": {"p": {"domainNames": ["a.example"]}},
    }
    assert claimants(Matcher(catalogue), PLACE, Evidence(("a.example",)), NO_LOOKUPS) == ["by name", "by address"]


def test_a_ue_keeps_its_latest_few_names_for_an_address_each_once():
    lookups = Lookups()
    for name in "abcdec":
        lookups.remember(UE, (name,), ADDRESS, until=1)
    assert lookups.known_names(UE, ADDRESS) == KnownNames([("c",), ("e",), ("d",), ("b",)], [])
    assert lookups.known_names(OTHER_UE, ADDRESS) == KnownNames([], [("c",)])
    assert lookups.known_names(UE, b"else") == NO_LOOKUPS
    assert (lookups.count, lookups.addresses()) == (1, [ADDRESS])


def test_only_the_latest_few_other_ues_are_given():
    lookups = Lookups()
    for number in [*range(20), 0]:
        lookups.remember(bytes([number]), (str(number),), ADDRESS, until=1)
    assert [int(names[0]) for names in lookups.known_names(UE, ADDRESS).others] == [0, 19, 18, 17, 16, 15, 14, 13]


def test_lookups_are_forgotten_when_their_time_is_over():
    lookups = Lookups()
    lookups.remember(UE, ("long",), ADDRESS, until=20)
    lookups.remember(UE, ("short",), ADDRESS, until=10)
    lookups.remember(OTHER_UE, ("short",), ADDRESS, until=10)
    assert lookups.forget_expired(9) == []
    assert lookups.forget_expired(10) == [ADDRESS]
    assert (lookups.count, lookups.latest_of_each_ue(ADDRESS)) == (1, [Remembered(UE, ("long",), 20)])
    assert lookups.forget_expired(20) == [ADDRESS]
    assert (lookups.count, lookups.addresses()) == (0, [])
