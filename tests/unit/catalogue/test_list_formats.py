"""Each list is read in one format, and means what it means to the program that it was written for."""

import json

import pytest

from pfdf.catalogue.list_formats.choice import FORMATS_BY_NAME
from pfdf.catalogue.reading import read_catalogue
from pfdf.errors import FaultyFiles
from tests.unit.catalogue.test_lists import below, entries

A = below("a.example")
B = below("b.example")


def names_by_application(catalogue):
    return {key: data["pfds"]["domains"]["domainNames"] for key, data in catalogue.applications.items()}


def rule_set(*rules):
    return json.dumps({"version": 3, "rules": rules}, indent=1)


@pytest.mark.parametrize(
    ("text", "format_name", "expected"),
    [
        ("a.example\n192.0.2.4 - 192.0.2.7", None, [A, "192.0.2.4/30"]),
        ("domain:a.example:@ads,@cn\nfull: c.example", None, [A, "c.example"]),
        ("\u200ba.example", None, [A]),
        ("# set\n.a.example\nb.example # one\ncn", "surge", [A, "b.example", "cn"]),
        ("b.example\n  .A.example\n192.0.2.1\n*.c.example", "surge", ["b.example", A, "*.c.example", "192.0.2.1"]),
        (".a.example\nb.example\nfull:c.example", None, ["*.a.example", B, "c.example"]),
        ("+.a.example\n.b.example\nc.example", "clash", [A, "*.b.example", "c.example"]),
        ("+.stun.*\n.*.b.example", "clash", [r"(^|\.)stun\.[^.]+$", r"\.[^.]+\.b\.example$"]),
        ("0.0.0.0 a.example\n0.0.0.0\xa0-b.example", "hosts", ["a.example", "-b.example"]),
        ("a.example\n0.0.0.0 c.example\nDOMAIN,d.example", "mixed", [A, "c.example", "d.example"]),
        ("||a.example^\n0.0.0.0 c.example\nd.com", "adblock", [A, "c.example", below("d.com")]),
        ("||a.example^\nfull:c.example\n192.0.2.0/24", "adblock", [A, "c.example", "192.0.2.0/24"]),
        ("host, a.example, proxy\nHOST-SUFFIX,b.example,X", "rules", ["a.example", B]),
        ("DOMAIN-WILDCARD,cdn[0-9].a.example", "rules", [r"^cdn[0-9]\.a\.example$"]),
        ("DOMAIN-WILDCARD,V?-*[!a-c].a.example,Proxy", "rules", [r"^v.-.*[^a-c]\.a\.example$"]),
        ("DOMAIN-WILDCARD,*.a.example\nDOMAIN-REGEX,^a.$", "rules", ["*.a.example", "^a.$"]),
        ("198.51.100.0/24,,,Austin,", "geofeed", ["198.51.100.0/24"]),
        ("198.51.100.0/24,,US-TX,,78701\n::/1\n192.0.2.1,,TX", "geofeed", ["198.51.100.0/24", "::/1", "192.0.2.1"]),
        ("a.example\n198.51.100.0/24,,,Austin,", "mixed", [A, "198.51.100.0/24"]),
        ("server=/a.example/.b.example/192.0.2.53#53\naddress=/*.c.example/#", "dnsmasq", [A, B, "*.c.example"]),
    ],
)
def test_a_file_has_one_format(read, text, format_name, expected):
    catalogue = read({"list.txt": text})
    assert entries(catalogue) == expected
    assert [found.name for found in catalogue.list_formats.values()] == ([format_name] if format_name else [])
    assert catalogue.notes == []


@pytest.mark.parametrize(
    ("format_name", "expected"),
    [("plain", ["*.a.example", B]), ("surge", [A, "b.example"]), ("clash", ["*.a.example", "b.example"])],
)
def test_a_requested_format_replaces_the_guess(tmp_path, format_name, expected):
    (tmp_path / "list").write_text(".a.example\nb.example\n")
    assert entries(read_catalogue(tmp_path, list_format=FORMATS_BY_NAME[format_name])) == expected


@pytest.mark.parametrize("format_name", ["hosts", "rules", "geofeed", "dnsmasq", "sing-box"])
def test_a_line_that_does_not_fit_the_requested_format_is_a_fault(tmp_path, format_name):
    (tmp_path / "list").write_text("a.example\n")
    with pytest.raises(FaultyFiles) as raised:
        read_catalogue(tmp_path, list_format=FORMATS_BY_NAME[format_name])
    assert raised.value.lines[0].startswith(f"{tmp_path}/list:1: ")


@pytest.mark.parametrize(
    ("text", "expected", "left_out"),
    [
        ("[Rule]\nDOMAIN,a.example\nDOMAIN,192.0.2.1", ["a.example"], "heading (1), DOMAIN rule with an address (1)"),
        ("DOMAIN,a.example\nDOMAIN,2001:db8::1", ["a.example"], "DOMAIN rule with an address (1)"),
        ("DOMAIN,a.example\nDOMAIN-WILDCARD,192.0.2.*", ["a.example"], "DOMAIN-WILDCARD rule with an address (1)"),
        ("no-resolv\nserver=/a.example/\nserver=/x.a.example/#\naddress=/#/", [A], "dnsmasq option (2), exception (1)"),
        ("||a.example^\n||a.example^$third-party,badfilter", [A], "$badfilter for a rule that is not in this list (1)"),
        ("||a.example^$important\n||a.example^$badfilter", [A], "$badfilter for a rule that is not in this list (1)"),
        ("||a.example^$important\n@@||a.example^", [A], "exception (1)"),
        ("||a.example^\n@@||a.example^$script", [A], "exception (1)"),
    ],
)
def test_what_is_left_out_is_named(read, text, expected, left_out):
    catalogue = read({"list.txt": text})
    assert entries(catalogue) == expected
    (note,) = catalogue.notes
    assert note.endswith(left_out)


@pytest.mark.parametrize(
    "line",
    [
        "DOMAIN-WILDCARD,a[.example",
        "DOMAIN-WILDCARD,[9-0].example",
        "keyword:a/b",
        "regexp:",
        "a.example &",
        "server=/a",
    ],
)
def test_a_bad_value_is_a_fault(faults, line):
    (fault,) = faults({"list.txt": line})
    assert fault.startswith("list.txt:1: ")


@pytest.mark.parametrize("heading", ["ips", "IPs", "ipv4", "ipv6_ranges", "ip_address", "cidrs"])
def test_a_heading_over_addresses_is_no_top_level_domain(read, heading):
    assert entries(read({"list.txt": f"{heading}\n192.0.2.0/24\n"})) == ["192.0.2.0/24"]


@pytest.mark.parametrize(
    "content",
    [
        b"198.51.100.0/24,,,Austin,\n",
        b"ip_prefix,alpha2code,region,city,postal_code\n198.51.100.0/24,US,,,\n",
        "198.51.100.0/24,RU,RU-MOW,\u041c\u043e\u0441\u043a\u0432\u0430,\n".encode("cp1251"),
    ],
)
def test_a_geofeed_as_csv(read, content):
    assert entries(read({"feed.csv": content})) == ["198.51.100.0/24"]


@pytest.mark.parametrize(
    ("lines", "note"),
    [
        ("||b.example^\n||b.example^$badfilter", "left out 1 rule that $badfilter cancels"),
        ("||b.example^$badfilter\n||B.example^\n||b.example^", "left out 2 rules that $badfilter cancels"),
        ("||b.example^$important\n||b.example^$badfilter,important", "left out 1 rule that $badfilter cancels"),
        ("@@||a.example^\n@@||a.example^$badfilter", "left out 1 rule that $badfilter cancels"),
        ("||x.b.example^\n0.0.0.0 b.example\n@@||b.example^", "left out 2 rules that an exception (@@) lifts"),
        ("||b.example^$important\n@@||b.example^$important", "left out 1 rule that an exception (@@) lifts"),
        ("@@||x.a.example^", "kept 1 rule whole, although an exception (@@) takes some subdomains out"),
    ],
)
def test_adblock_rules_that_undo_others(read, lines, note):
    catalogue = read({"list.txt": f"||a.example^\n{lines}\n"})
    assert entries(catalogue) == [A]
    assert catalogue.notes[0].endswith(note)


@pytest.mark.parametrize("key", ["domain", "domain_suffix"])
def test_an_address_among_a_rule_sets_names_is_left_out(read, key):
    catalogue = read({"list.json": rule_set({"domain": "a.example"}, {key: ["192.0.2.1"]})})
    assert entries(catalogue) == ["a.example"]
    assert catalogue.notes[0].endswith(f"address under `{key}` (1)")


def test_an_affiliation_gives_the_rule_to_the_other_list_and_to_those_that_include_it(read):
    files = {
        "all": "include:other @ads\ninclude:fileless",
        "other.txt": "full:own.example",
        "shop": "a.example &Other @ads\nb.example &other\nfull:c.example &fileless",
    }
    catalogue = read(files)
    assert names_by_application(catalogue) == {
        "all": [A, "c.example"],
        "other": ["own.example", A, B],
        "shop": [A, B, "c.example"],
    }
    assert catalogue.notes == []


def test_an_affiliation_makes_no_application(read):
    catalogue = read({"shop": "a.example &other"})
    assert names_by_application(catalogue) == {"shop": [A]}
    assert "shop:1: &other has no effect" in catalogue.notes[0]


def test_an_include_has_no_affiliation(faults):
    assert faults({"a": "include:b &c", "b": "b.example"})[0].startswith("a:1: an `include:` cannot have")


def test_two_lists_of_one_name_are_one_fault(faults):
    assert faults({"a.list": "a.example", "a.txt": "b.example"}) == ["a.txt: the application 'a' is also in a.list"]


def test_a_sing_box_rule_set(read):
    first = {"domain": "d.example", "domain_suffix": ["a.example", ".c.example"], "port": [], "invert": False}
    second = {"domain_keyword": "key", "domain_regex": [r"^v\d\."], "ip_cidr": ["192.0.2.1/24", "2001:db8::/32"]}
    only = {"type": "logical", "mode": "and", "rules": [{"type": "default", "domain_suffix": "b.example"}]}
    catalogue = read({"video.json": rule_set(first, {"type": "logical", "mode": "or", "rules": [second, only]})})
    assert list(catalogue.applications) == ["video"]
    names = ["d.example", A, "*.c.example", ".*key.*", r"^v\d\.", B]
    assert entries(catalogue) == [*names, "192.0.2.0/24", "2001:db8::/32"]
    assert catalogue.notes == []


@pytest.mark.parametrize(
    ("rule", "kind"),
    [
        ({"domain": "b.example", "port": 443, "network": "udp"}, "rule with network and port"),
        ({"process_name": ["curl"]}, "rule with process_name"),
        ({"domain": "b.example", "invert": True}, "inverted rule"),
        ({"type": "logical", "mode": "or", "rules": [{"domain": "b.example"}], "invert": True}, "inverted rule"),
        (
            {"type": "logical", "mode": "and", "rules": [{"domain": "b.example"}, {"port": 1}]},
            "logical rule with `and`",
        ),
        ({}, "empty rule"),
    ],
)
def test_a_narrowed_sing_box_rule_is_left_out(read, rule, kind):
    catalogue = read({"video.json": rule_set({"domain": "a.example"}, rule)})
    assert entries(catalogue) == ["a.example"]
    (note,) = catalogue.notes
    assert note.endswith(f"video.json:7: left out 1 rule that a PFD cannot express: {kind} (1)")


@pytest.mark.parametrize("rule", ["a.example", {"type": "x"}, {"type": "logical"}, {"domain": [[]]}, {"ip_cidr": "x"}])
def test_a_faulty_sing_box_rule(faults, rule):
    (fault,) = faults({"video.json": json.dumps({"rules": [rule]})})
    assert fault.startswith("video.json:1: ")


def test_a_sing_box_rule_set_without_rules_is_a_fault(faults):
    assert "at least one rule" in faults({"video.json": rule_set()})[0]


def test_a_sing_box_rule_set_may_have_comments_and_be_a_source(read):
    text = '{"version": 1, // old\n/* "x" */ "rules": [{"domain": ["a.example",]}]}'
    catalogue = read({"set.json": text, "apps.yaml": "video: {from: set.json}"})
    assert names_by_application(catalogue) == {"video": ["a.example"]}


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        ("$TTL 300\n@ IN SOA localhost. root.localhost. (\n 1 ; serial\n)\na.example CNAME .", "(RPZ)"),
        ("; zone\na.example 300 IN CNAME .\n*.a.example CNAME rpz-drop.", "(RPZ)"),
        ("a.example\tA\t0.0.0.0", "(RPZ)"),
        ('server:\n  local-zone: "a.example." always_nxdomain\n  local-zone: "b.example" static', "unbound"),
        ('local-data: "a.example A 0.0.0.0"', "unbound"),
        ("^ads?[0-9]*[-.]\n(^|\\.)a\\.example$;querytype=A", "Pi-hole"),
        ("a.example\nads\\.example", "Pi-hole"),
        (".*tracker.*", "Pi-hole"),
        ("abc;querytype=AAAA", "Pi-hole"),
        ("a.example\nabc;invert", "Pi-hole"),
        ("[0-9][a-z]", "Pi-hole"),
        (b"SRS\x03\x78\xda\x00", "sing-box rule-set decompile"),
        (b"\x28\xb5\x2f\xfd\x00", "(.mrs)"),
    ],
)
def test_a_format_that_is_not_read_gets_one_message_that_names_it(faults, content, advice):
    (fault,) = faults({"list.txt": content})
    assert advice in fault
    (fault_as_source,) = faults({"apps.yaml": "video: {from: list.txt}"})
    assert advice in fault_as_source
