"""Lists as other programs keep them. A line becomes a rule only if all of it is understood, and never a wider one."""

import re
from ipaddress import IPv4Address, ip_network

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pfdf.catalogue.addresses import parse_networks
from pfdf.catalogue.reading import read_catalogue
from pfdf.errors import FaultyFiles
from tests.support.official import reference_folder
from tests.support.server import application, pfd

KEPT = "kept.example"


def below(name):
    return r"(^|\.)" + name.replace(".", r"\.") + "$"


def entries(catalogue):
    """Names, and the networks of flows."""
    (data,) = catalogue.applications.values()
    found = [entry for each in data["pfds"].values() for entry in each.get("domainNames", each.get("flowDescriptions"))]
    return [re.sub("^permit out ip from (.*) to assigned$", r"\1", entry) for entry in found]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("192.0.2.1-192.0.2.9", ["192.0.2.1", "192.0.2.2/31", "192.0.2.4/30", "192.0.2.8/31"]),
        ("192.0.2.4 - 192.0.2.7", ["192.0.2.4/30"]),
        ("192.0.2.4-7", ["192.0.2.4/30"]),
        ("2001:db8::-2001:db8::ff", ["2001:db8::/120"]),
        ("192.0.2.*", ["192.0.2.0/24"]),
        ("10.1.*.*", ["10.1.0.0/16"]),
        ("0.0.0.0 a.example B.example # two", ["a.example", "b.example"]),
        ("127.0.0.1\tlocalhost localhost.localdomain\n::1 ip6-loopback\n255.255.255.255 broadcasthost", []),
        ("fe80::1%lo0 localhost\n0.0.0.0 0.0.0.0", []),
        ("||a.example^", [below("a.example")]),
        ("[Adblock Plus 2.0]\n! a comment", []),
        ("DOMAIN,a.example", ["a.example"]),
        ("DOMAIN-SUFFIX,a.example,Proxy", [below("a.example")]),
        ("DOMAIN-KEYWORD,a.b", [r".*a\.b.*"]),
        ("IP-CIDR,192.0.2.0/24,DIRECT,no-resolve\nIP-CIDR6,2001:db8::/32", ["192.0.2.0/24", "2001:db8::/32"]),
        ("192.0.2.0/24,US,US-TX,Richardson,\n2001:db8::/32,,,,\n,,,,", ["192.0.2.0/24", "2001:db8::/32"]),
        ("192.0.2.0/24 ; SBL1", ["192.0.2.0/24"]),
        ("192.0.2.10 nas nas.example", ["nas.example"]),
        ("cn\ndomain:google", [below("cn"), below("google")]),
    ],
)
def test_a_line_becomes_exactly_what_it_states(read, line, expected):
    catalogue = read({"list.txt": f"full:{KEPT}\n{line}\n"})
    assert (entries(catalogue), catalogue.notes) == ([KEPT, *expected], [])


@pytest.mark.parametrize(
    "line",
    [
        "shop.example##.banner",
        "shop.example#@#.banner",
        "shop.example,b.example#?#div:has(a)",
        "shop.example#$#body { color: red }",
        "shop.example## .banner",
        "shop.example#div(id=ad)",
        "server=/shop.example/192.0.2.53",
        "**********",
        "NETFLIX",
        "@@||shop.example^",
        "||shop.example/ads/",
        "||shop.example^$third-party",
        "||shop.example*.gif",
        "|https://shop.example/a|",
        "PROCESS-NAME,shop.example",
        "USER-AGENT,Shop*",
        "SRC-IP-CIDR,192.0.2.0/24",
        "AND,((DOMAIN,shop.example),(DST-PORT,80))",
        "Domain",
        "Host name",
    ],
)
def test_what_a_pfd_cannot_express_is_left_out_with_one_note(read, line):
    catalogue = read({"list.txt": f"{line}\nfull:{KEPT}\n{line}\n"})
    assert entries(catalogue) == [KEPT]
    (note,) = catalogue.notes
    assert "list.txt:1: left out 2 lines that a PFD cannot express" in note


@pytest.mark.parametrize("heading", ["Domain", "domain", "DOMAINS", "IP address", "Hostname:", "Websites"])
def test_a_heading_is_no_top_level_domain(read, heading):
    assert entries(read({"list.txt": f"{heading}\na.example\n"})) == [below("a.example")]


@pytest.mark.parametrize(
    "line",
    [
        "192.0.2.9-192.0.2.1",
        "192.0.*.1",
        "192.0.2",
        "192.0.2.1:443",
        "a.example:443",
        "a.example/x",
        "a.b c.d",
        "192.0.2.0/24,,tcp,443",
    ],
)
def test_what_is_half_understood_is_a_fault(faults, line):
    (fault,) = faults({"list.txt": f"{KEPT}\n{line}\n"})
    assert fault.startswith("list.txt:2: ")


def test_in_a_clash_payload_a_bare_name_is_that_name_alone(read):
    text = "payload:\n  - a.example\n  - '+.b.example'\n  - '*.c.example'\n  - 192.0.2.0/24\n  - GEOIP,CN\n"
    catalogue = read({"rules.yaml": text})
    assert entries(catalogue) == ["a.example", below("b.example"), r"^[^.]+\.c\.example$", "192.0.2.0/24"]
    assert "rules.yaml:6: left out 1 line " in catalogue.notes[0]


def test_so_it_is_in_a_clash_list_of_names(read):
    assert entries(read({"a.list": "+.a.example\nb.example # one\n"})) == [below("a.example"), "b.example"]


def test_pieces_of_urls_in_an_adblock_list_are_left_out(read):
    assert entries(read({"a.txt": "||a.example^\n.300.250.\n/ads/*\n-banner.js\n"})) == [below("a.example")]


def test_a_geofeed_may_start_with_one_address(read):
    assert entries(read({"feed.csv": "192.0.2.5,US,US-AL,Alabaster,\n"})) == ["192.0.2.5"]


def test_an_empty_payload_under_a_banner_is_a_fault(faults):
    assert len(faults({"a.yaml": f"payload:\n{'#' * 80}\n# nothing yet\n"})) == 1


@given(st.integers(0, 2**32 - 600), st.integers(0, 599))
def test_a_range_becomes_exactly_its_addresses(first, more):
    networks = parse_networks(f"{IPv4Address(first)}-{IPv4Address(first + more)}")
    assert [int(address) for each in networks for address in ip_network(each)] == list(range(first, first + more + 1))


def sample(name):
    path = reference_folder("PFDF_SAMPLES") / "lists" / name
    return path, [line.strip() for line in path.read_text().splitlines() if line.strip()[:1] not in ("", "#", "!")]


def test_a_real_hosts_file():
    path, lines = sample("adaway-hosts.txt")
    names = {line.split()[1].lower() for line in lines} - {"localhost"}
    assert sorted(entries(read_catalogue(path))) == sorted(names)
    assert len(names) > 6000


@pytest.mark.parametrize("name", ["clash-netflix.list", "clash-netflix.yaml"])
def test_real_clash_rules(name):
    path, lines = sample(name)
    forms = {"DOMAIN": str, "DOMAIN-SUFFIX": below, "IP-CIDR": str, "IP-CIDR6": str}
    forms["DOMAIN-KEYWORD"] = lambda word: ".*" + word.replace(".", r"\.") + ".*"
    rules = [line.removeprefix("- ").split(",") for line in lines if line != "payload:"]
    assert entries(read_catalogue(path)) == [forms[rule[0]](rule[1]) for rule in rules]
    assert len(rules) == 40


def test_a_real_geofeed(tmp_path):
    path, lines = sample("linode-geofeed.txt")
    networks = {ip_network(line.split(",")[0]) for line in lines}
    (tmp_path / "feed.csv").symlink_to(path)
    for found in map(entries, map(read_catalogue, (path, tmp_path / "feed.csv"))):
        assert (set(map(ip_network, found)), len(found)) == (networks, len(networks))


def test_a_real_list_of_page_elements_gets_one_message():
    path, lines = sample("element-hiding.txt")
    with pytest.raises(FaultyFiles) as raised:
        read_catalogue(path)
    assert raised.value.lines == [
        f"{path}: it has no entry that a PFD can express: rule that hides part of a page ({len(lines)})"
    ]


def test_free5gcs_real_routing_file():
    path, lines = sample("free5gc-uerouting.yaml")
    rules = [line.removeprefix("- ") for line in lines if "permit" in line]
    assert read_catalogue(path).applications == {"edge": application("edge", pfd("pfd1", flowDescriptions=rules))}


def test_top_level_domains_in_the_real_domain_lists_stay_rules():
    folder = reference_folder("PFDF_DOMAIN_LISTS")
    catalogue = read_catalogue(folder)
    stated = (line.partition("#")[0].split() for path in folder.iterdir() for line in path.read_text().splitlines())
    bare = {below(words[0].lower()) for words in stated if words and re.fullmatch(r"[\w-]+", words[0], re.ASCII)}
    assert len(bare) > 100
    assert bare <= {
        entry for data in catalogue.applications.values() for entry in data["pfds"]["domains"]["domainNames"]
    }
    assert not catalogue.notes
