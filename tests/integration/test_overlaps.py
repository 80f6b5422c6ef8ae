"""The overlaps that `check` finds, compared with brute force."""

from functools import cache
from ipaddress import ip_address
from itertools import combinations, product, starmap

from hypothesis import given, settings
from hypothesis import strategies as st

from pfdf.matching.check import check_catalogue
from pfdf.matching.match import match_pfds
from pfdf.matching.patterns import with_subdomains
from pfdf.matching.traffic import Traffic

NAMES = ["com", "a.com", "b.com", "ba.com", "x.a.com", "y.a.com", "x.x.a.com"]
DOMAINS = st.sampled_from([form(name) for name in NAMES for form in (str, with_subdomains, "*.{}".format)])
NETWORKS = [
    "any",
    "10.0.0.0/29",
    "10.0.0.0/30",
    "10.0.0.4/30",
    "10.0.0.5",
    "!10.0.0.0/30",
    "0.0.0.0/0",
    "2001:db8::/127",
    "2001:db8::1",
]
KINDS_OF_FLOW = [(protocol, ports) for protocol in ("ip", "6", "17") for ports in ("", "1", "2-3", "1,3")] + [
    ("50", "")
]
FLOWS = st.tuples(
    st.sampled_from(["permit"] * 9 + ["deny"]), st.sampled_from(NETWORKS), st.sampled_from(KINDS_OF_FLOW)
).map(lambda rule: f"{rule[0]} out {rule[2][0]} from {rule[1]} {rule[2][1]} to assigned")
LISTS = {
    "domainNames": st.lists(DOMAINS, min_size=1, max_size=3),
    "flowDescriptions": st.lists(FLOWS, min_size=1, max_size=3),
}
CATALOGUES = st.lists(
    st.lists(st.fixed_dictionaries({}, optional=LISTS).filter(bool), min_size=1, max_size=2), min_size=2, max_size=12
)
HOSTS = [Traffic(host) for name in NAMES for host in (name, f"other.{name}")]
PACKETS = [
    Traffic(None, None, ip_address(address), port, protocol)
    for address in ("10.0.0.0", "10.0.0.4", "10.0.0.5", "10.0.0.8", "2001:db8::", "2001:db8::1", "2001:db8::2")
    for protocol, port in [*product((6, 17, 132), (1, 2, 3, 4)), (50, None), (51, None)]
]


@cache
def matched(member, entry):
    """By trying everything that could tell two entries apart."""
    everything = HOSTS if member == "domainNames" else PACKETS
    return frozenset(
        each for each in everything if any(not m.unknown for m in match_pfds({"p": {member: [entry]}}, each))
    )


@settings(max_examples=300)
@given(CATALOGUES)
def test_overlaps_of_names_and_addresses_are_exactly_those_that_brute_force_finds(catalogue):
    sets = {
        str(number): [
            {member: frozenset().union(*(matched(member, e) for e in pfd[member])) for member in pfd} for pfd in pfds
        ]
        for number, pfds in enumerate(catalogue)
    }

    def overlap(p, q):
        return all((*p.values(), *q.values())) and (shared := p.keys() & q.keys()) and all(p[m] & q[m] for m in shared)

    def traffic(key):
        return {
            each for p in sets[key] for each in product(p.get("domainNames", HOSTS), p.get("flowDescriptions", PACKETS))
        }

    findings = [each for each in check_catalogue(sets, lambda key: dict(enumerate(catalogue[int(key)]))) if each.other]
    expected = [(a, b) for a, b in combinations(sorted(sets), 2) if any(starmap(overlap, product(sets[a], sets[b])))]
    assert sorted(tuple(sorted((each.application, each.other))) for each in findings) == expected
    for each in findings:
        contains, is_within = (
            traffic(each.application) >= traffic(each.other),
            traffic(each.application) <= traffic(each.other),
        )
        assert {"same": contains and is_within, "contains": contains, "partly": True}[each.relation]
        if all(pfd.keys() == {"domainNames"} for key in (each.application, each.other) for pfd in sets[key]):
            assert each.relation == (
                "same" if contains and is_within else "contains" if contains or is_within else "partly"
            )
