"""Published lists have odd and broken lines. Those with a plain meaning are read, and the others get a note."""

import pytest

from tests.unit.catalogue.test_list_formats import A, B, rule_set
from tests.unit.catalogue.test_lists import entries


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("DOMAIN-SUFFIX,.c.example", ["*.c.example"]),
        ("DOMAIN,\"b.example\"\nDOMAIN-SUFFIX, 'a.example' ,Proxy", ["b.example", A]),
        ("Domain-Suffix,a.example\nIp-Cidr,192.0.2.0/24", [A, "192.0.2.0/24"]),
        (r"DOMAIN-REGEX,^a{1,3}\.com$", [r"^a{1,3}\.com$"]),
        (r"DOMAIN-REGEX,^[a,b]{2,}\.com$,Proxy", [r"^[a,b]{2,}\.com$"]),
        ("||b.example^$all\n||a.example^$important,all", [B, A]),
        (rule_set({"domain_suffix": "*.b.example"}), ["*.b.example"]),
        ("! Title: set\n.a.example\nb.example", [A, "b.example"]),
        ("! Title: ads\n0.0.0.0 a.example", ["a.example"]),
    ],
)
def test_a_line_whose_meaning_is_plain_is_read(read, text, expected):
    catalogue = read({"list.txt": text})
    assert entries(catalogue) == expected
    assert catalogue.notes == []


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("||a.example^\n||192.168.1^", A),
        ("DOMAIN-SUFFIX,a.example\nDOMAIN-KEYWORD,vid\u00e9o", A),
        ("DOMAIN-SUFFIX,a.example\nwhat is this?", A),
        ("0.0.0.0 a.example\n0.0.0.0b.example/", "a.example"),
        ("server=/a.example/\nserver /b.example/", A),
        ("192.0.2.0/24,US,,,\n192.0.2/x,US,,,", "192.0.2.0/24"),
        (".a.example\nb..example", A),
        ("payload: [+.a.example,\n b..example]", A),
        ('{"rules": [{"domain_suffix": "a.example",\n"domain_keyword": "vid\u00e9o"}]}', A),
    ],
)
def test_an_unusable_line_of_a_published_list_is_left_out_and_named(read, text, expected):
    catalogue = read({"list.txt": text})
    assert entries(catalogue) == [expected]
    (note,) = catalogue.notes
    assert "list.txt:2: left out a " in note


def test_only_the_first_unusable_lines_are_named(read):
    catalogue = read({"list.txt": "||a.example^\n" * 13 + "||192.168.1^\n" * 13})
    assert len(catalogue.notes) == 11
    assert catalogue.notes[-1].endswith("list.txt:24: left out 3 more that cannot be used, from here on")


@pytest.mark.parametrize(
    "text",
    [
        "||a.example^\n||192.168.1^\n||192.168.2^",
        "||a.example/path\n||192.168.1^",
        "a.example\nb..example\nc.example",
        "a.example\nb..example\n0.0.0.0 c.example",
        "payload: [a.example, b.example]\nvideo: [c.example]",
    ],
)
def test_a_mostly_unusable_list_and_the_operators_own_typo_are_refused(faults, text):
    assert faults({"list.txt": text})[0].startswith("list.txt:2: ")


def test_pieces_of_urls_under_a_title_are_no_surge_set(faults):
    assert "Adblock rule" in faults({"list.txt": "! Title: ads\n.gif\n.banner.js\n/ads/"})[0]


@pytest.mark.parametrize("region", ["TX", "Texas"])
def test_a_geofeed_without_a_country_and_with_a_loose_region(read, region):
    assert entries(read({"feed.csv": f"192.0.2.0/24,,{region},Austin,\n"})) == ["192.0.2.0/24"]


def test_a_row_with_a_protocol_is_no_geofeed(faults):
    assert "found no header row" in faults({"feed.csv": "192.0.2.0/24,,tcp,https,\n"})[0]


@pytest.mark.parametrize("text", ["payload:", "# none\npayload: # yet\n\n", "---\npayload: null\n"])
def test_a_bare_payload_is_an_empty_rule_provider(faults, text):
    (fault,) = faults({"video.yaml": text})
    assert "Clash rule provider with no rules" in fault
