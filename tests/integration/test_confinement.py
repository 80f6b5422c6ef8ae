"""What a confined AF may provision matches no traffic outside what it owns."""

from ipaddress import ip_address, ip_network
from itertools import product

from hypothesis import given, settings
from hypothesis import strategies as st

from pfdf.matching.confinement import Confines
from pfdf.matching.match import match_pfds
from pfdf.matching.traffic import Traffic

OWN = {"domains": ["a.example", "b.a"], "networks": ["192.0.2.0/25", "192.0.2.128/25", "2001:db8::/32"]}
CONFINES = Confines(OWN["domains"], map(ip_network, OWN["networks"]))


def joined(*pieces, most=4):
    return st.lists(st.sampled_from(pieces), max_size=most).map("".join)


AROUND = joined("^", "$", r"\.", ".", "*", ".*", "[^/]*", r"\w+", "(^|\\.)", "a", "b", "|", "?", "(?m)", r"\b", most=2)
NAMES = st.tuples(AROUND, st.sampled_from(["b.a", r"b\.a", r"\.b\.a$", r"^b\.a$", r"(b\.a|a)"]), AROUND).map("".join)
URLS = st.tuples(
    st.sampled_from(["", "http://", "*://", "^http://", "^https?://", "^.*://", "://"]),
    NAMES.map(lambda name: name.strip("^$")),
    joined("/", "/", ":80", r"(:\d+)?", "$", "*", ".*", "?", "@", "|", most=2),
).map("".join)
ENDS = st.sampled_from(["any", "assigned", "192.0.2.0/24", "!192.0.2.0/24", "192.0.2.9/23", "0.0.0.0/0", "8.8.8.8 53"])
FLOWS = st.builds("permit {} ip from {} to {}".format, st.sampled_from(["in", "out"]), ENDS, ENDS)
LISTS = {"domainNames": NAMES, "urls": URLS, "flowDescriptions": FLOWS}
LABELS = ["a", "b", "ab", "bba", "x"]
STRANGERS = [
    name
    for size in (1, 2, 3)
    for name in map(".".join, product(LABELS, repeat=size))
    if not f".{name}".endswith(".b.a")
]
FOREIGN = [
    Traffic(host, f"http://{host}{path}", ip_address(address), 53, 6)
    for host in STRANGERS
    for path, address in (("/", "8.8.8.8"), ("/.b.a/", "192.0.3.1"), (":81/?http://b.a/", "2001:db9::1"))
]


def test_no_accepted_pfd_matches_traffic_outside():
    accepted = set()

    @settings(max_examples=1500)
    @given(st.sampled_from(list(LISTS)).flatmap(lambda name: st.tuples(st.just(name), LISTS[name])))
    def holds(drawn):
        filters = {drawn[0]: [drawn[1]]}
        if CONFINES.entry_outside(filters) is None:
            accepted.add(drawn)
            assert not [traffic for traffic in FOREIGN if any(match_pfds({"p": filters}, traffic))]

    holds()
    assert all(sum(name == member for name, _ in accepted) >= 5 for member in LISTS)
