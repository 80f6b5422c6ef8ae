"""One rule says who wins, and `match`, `classify` and `enforce` all keep it."""

import json
import random
import subprocess
import sys
from ipaddress import ip_address
from itertools import product

import pytest

from pfdf.matching.check import check_catalogue
from pfdf.matching.match import match_pfds, precedence
from pfdf.matching.matcher import Matcher
from pfdf.matching.traffic import Traffic, parse_traffic
from pfdf.packets.capture.files import Capture
from pfdf.packets.capture.reading import read_flows
from pfdf.packets.capture.summary import claimants
from pfdf.packets.enforcing import address_maps
from pfdf.packets.enforcing.kernel import Kernel
from pfdf.packets.enforcing.policy import EnforcePolicy
from pfdf.packets.enforcing.rules import Rules
from pfdf.packets.naming.lookups import Lookup
from tests.support.captures import PHONE, PHONE6, ip, lookup, pcap, tcp, udp
from tests.support.namespaces import Network
from tests.support.server import application, eventually, pfd, run_pfdf, unique


def flow(server):
    return {"flowDescriptions": [f"permit out ip from {server} to assigned"]}


MOST_SPECIFIC_FIRST = [
    {"urls": ["v.a.example/live/1"]},
    {"urls": ["https://v.a.example/live"]},
    {"domainNames": ["*.example", "v.a.example"], **flow("any 443")},
    {"domainNames": ["*.example", "v.a.example"]},
    {"domainNames": [r"(^|\.)v\.a\.example$"]},
    {"domainNames": ["*.a.example"]},
    {"domainNames": [r"(^|\.)a\.example$"], **flow("192.0.2.7 443")},
    {"domainNames": [".*example.*"]},
    {"flowDescriptions": flow("192.0.0.0/8")["flowDescriptions"] + flow("192.0.2.7")["flowDescriptions"]},
    flow("192.0.2.0/24 443"),
    flow("192.0.2.0/24 80,443"),
    flow("192.0.2.0/24"),
    flow("any 443"),
]


def test_the_most_specific_entry_wins_and_then_the_id():
    traffic = parse_traffic("https://v.a.example/live/1 192.0.2.7")
    catalogue = {f"{99 - n}{twin}": {"p": each} for n, each in enumerate(MOST_SPECIFIC_FIRST) for twin in "ab"}
    assert [key for key, _ in Matcher(dict(reversed(catalogue.items()))).matches(traffic)] == list(catalogue)


def test_on_a_tie_the_whole_application_with_fewer_entries_wins():
    shared = {"domainNames": ["v.example"]}
    matcher = Matcher({"a": {"p": shared, "q": {"urls": ["x.example/1"]}}, "b": {"p": shared}, "c": {"p": shared}})
    assert [key for key, _ in matcher.matches(Traffic("v.example"))] == ["b", "c", "a"]
    matcher.set_application("b", {"p": {"domainNames": ["v.example", "x.example", "y.example"]}})
    assert [key for key, _ in matcher.matches(Traffic("v.example"))] == ["c", "a", "b"]


def test_a_more_specific_entry_beats_a_narrower_application():
    catalogue = {"a": {"p": {"domainNames": ["*.example"]}}, "b": {"p": {"domainNames": ["v.example", "w.example"]}}}
    assert [key for key, _ in Matcher(catalogue).matches(Traffic("v.example"))] == ["b", "a"]


def test_check_says_who_wins_a_tie():
    shared = {"domainNames": ["v.example"]}
    catalogue = {"a": {"p": shared, "q": flow("192.0.2.7")}, "b": {"p": shared}, "c": {"p": shared}}
    assert {finding.message for finding in check_catalogue(catalogue, catalogue.get)} == {
        "claims the very same traffic as c; b wins a tie, as its id sorts first",
        "contains all that b claims, such as v.example; b wins a tie, as it has fewer entries",
        "contains all that c claims, such as v.example; c wins a tie, as it has fewer entries",
    }


def test_a_running_match_server_follows_the_number_of_entries(server):
    first, second = unique("a"), unique("b")
    name = f"{unique()}.example"
    shared = pfd(domainNames=[name])
    _, link = server.add(shared, app_id=first)
    server.add(shared, app_id=second)

    def winner():
        return json.loads(run_pfdf("match", name, "--json", url=server.url).stdout)["winner"]

    assert winner() == first
    server.expect(200, "PUT", link, application(first, shared, pfd("more", domainNames=[f"other.{name}"])))
    assert winner() == second


def test_match_marks_the_winner(start):
    server = start()
    wide, narrow, name = unique("a"), unique("b"), f"{unique()}.example"
    server.provision(
        application(wide, pfd(domainNames=[f"*.{name}"])), application(narrow, pfd(domainNames=[f"www.{name}"]))
    )
    lines = run_pfdf("match", f"www.{name}", url=server.url).stdout.splitlines()
    assert lines[::2] == [f"{wide}  (PFD p)", f"{narrow}  (PFD p)  wins"]
    result = json.loads(run_pfdf("match", f"www.{name}", "--json", url=server.url).stdout)
    assert (result["winner"], [each["winner"] for each in result["matches"]]) == (narrow, [False, True])
    assert server.get(f"/console/match?target=www.{name}").text.count("<strong>wins") == 1


def test_the_server_loads_nothing_of_packets():
    code = "import sys, pfdf.cli, pfdf.server.worker, pfdf.web.app; print([m for m in sys.modules if '.packets' in m])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


KEYS = "abcdef"
NAMED = {
    "198.18.0.1": "a.example",
    "198.18.0.6": "w.a.example",
    "198.18.1.0": "b.example",
    "2001:db8::1": "w.a.example",
}
ADDRESSES = [
    *NAMED,
    "198.18.0.0",
    "198.18.0.3",
    "198.18.0.4",
    "198.18.0.255",
    "198.19.0.1",
    "2001:db8::4",
    "2001:db9::",
]
KINDS = [*product((6, 17), (79, 80, 443, 444, 9000)), (50, None), (47, None)]
PROBES = [(address, *kind) for address, kind in product(ADDRESSES, KINDS)]
NETWORKS = ["any", "0.0.0.0/0", "198.18.0.0/15", "198.18.0.0/24", "198.18.0.0/30", "198.18.0.5/30", "198.18.0.1"]
NETWORKS += ["198.18.0.3", "!198.18.0.0/29", "::ffff:198.18.0.6", "2001:db8::/32", "2001:db8::/126", "!2001:db8::1"]
PORTS = ["", "", " 80", " 443", " 80,443", " 80-443", " 443-9000,400-444", " 0-65535"]
NAMES = ["a.example", "*.a.example", r"(^|\.)a\.example$", "*.example", r"^[wx]\.", "b.example", "none.example"]


def random_rule(chance):
    network, protocol = chance.choice(NETWORKS), chance.choice(["ip", "ip", "6", "udp", "50"])
    phones = ["10.45.0.0/16", "10.46.0.0/16", "!10.45.0.2"] if network.startswith("198") else ["any"]
    server, phone = network, chance.choice(["assigned"] * 6 + phones)
    if protocol != "50":
        server, phone = server + chance.choice(PORTS), phone + chance.choice([""] * 8 + [" 40000-40070"])
    return chance.choice(["permit out {} from {} to {}", "permit in {0} from {2} to {1}"]).format(
        protocol, server, phone
    )


def random_pfds(chance):
    def one():
        lists = {"flowDescriptions": [random_rule(chance) for _ in range(chance.randint(1, 2))]}
        lists["domainNames"] = chance.sample(NAMES, chance.randint(1, 2))
        return {
            name: lists[name] for name in chance.choice([["flowDescriptions"]] * 4 + [["domainNames"], list(lists)])
        }

    return {str(n): one() for n in range(chance.randint(0, 2))}


def catalogues():
    """Each is the last with a few applications changed, which are given too."""
    chance, catalogue = random.Random(1), {}
    for _ in range(80):
        changes = {key: random_pfds(chance) for key in chance.sample(KEYS, 3)}
        yield (catalogue := catalogue | changes), changes


def phone_of(number):
    """Each probe has its own port. Those without ports are told apart by the server."""
    return PHONE6 if ":" in PROBES[number][0] else PHONE, 40000 + number


def winners(catalogue):
    """As `match` has it."""
    for number, (address, protocol, port) in enumerate(PROBES):
        phone, phone_port = phone_of(number)
        server = NAMED.get(address), None, ip_address(address), port or -1, protocol
        traffic = Traffic(*server, None, ip_address(phone), port and phone_port)
        found = [(key, each) for key, pfds in catalogue.items() for each in match_pfds(pfds, traffic)]
        yield min((precedence(key, each.rank) for key, each in found if not each.unknown), default=[None])[-1]


def probe(number, is_down):
    """Its length tells which one it is."""
    address, protocol, port = PROBES[number]
    ends = (phone_of(number), (address, port))[:: -1 if is_down else 1]
    build = {6: tcp, 17: udp}.get(protocol) or (lambda a, b, data: ip(a[0], b[0], protocol, data))
    return build(*ends, bytes(100 + 2 * number + is_down - len(build(*ends, b""))))


def test_classify_agrees_with_match(tmp_path):
    packets = [packet for address, name in NAMED.items() for packet in lookup(name, address)]
    packets += [probe(number, is_down) for number in range(len(PROBES)) for is_down in (number % 2, 1 - number % 2)]
    (tmp_path / "probes.pcap").write_bytes(pcap(packets))
    _, *flows = read_flows(Capture(tmp_path / "probes.pcap"))
    matcher = Matcher({})
    for catalogue, changes in catalogues():
        for key, pfds in changes.items():
            matcher.set_application(key, pfds)
        assert [next(iter(claimants(matcher, each)), None) for each in flows] == list(winners(catalogue)), catalogue


@pytest.mark.parametrize("shard", [address_maps._INTERVALS_IN_A_SHARD, 2])
def test_enforce_agrees_with_match(stack, monkeypatch, shard):
    monkeypatch.setattr(address_maps, "_INTERVALS_IN_A_SHARD", shard)
    network, marks = stack.enter_context(Network()), {key: number for number, key in enumerate(KEYS, 1)}
    network.watch_marks()
    rules, kernel = Rules(EnforcePolicy(["ogstun"], ["192.0.2.53"], marks)), Kernel()
    won = set()
    for catalogue, changes in catalogues():
        rules.change(changes)
        kernel.write(*rules.table(0))
        for address, name in NAMED.items():
            rules.learn(ip_address(PHONE).packed, Lookup((name,), [ip_address(address).packed], 300), 0)
        kernel.write(*rules.table(0))
        for side, is_down in ((network.phone, 0), (network.server, 1)):
            network.inject(side, [probe(number, is_down) for number in range(len(PROBES))])
        seen = set()
        eventually(lambda seen=seen: seen.update(network.seen()) or len(seen) >= 2 * len(PROBES), what=seen.__repr__)
        expected = [marks.get(key, 0) for key in winners(catalogue) for _ in range(2)]
        assert [mark for _, mark in sorted(seen)] == expected, catalogue
        won.update(expected)
    assert won == {0, *marks.values()}
