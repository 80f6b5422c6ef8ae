"""How patterns are read, what matches, and what `check` finds."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pfdf.matching.check import check_catalogue
from pfdf.matching.index import Index
from pfdf.matching.match import match_pfds
from pfdf.matching.patterns import domain_pattern, required_texts
from pfdf.matching.regexes import example, found_in
from pfdf.matching.traffic import parse_traffic


def flows(*rules):
    return {"flowDescriptions": [f"permit out {rule}" for rule in rules]}


def verdict(pfd, target):
    """True, False, or what would have to be known. The index must not hide it."""
    traffic, index = parse_traffic(target), Index()
    index.add("a", {"p": pfd})
    for match in match_pfds({"p": pfd}, traffic):
        assert "a" in index.candidates(traffic)
        return match.unknown or True
    return False


@pytest.mark.parametrize(
    ("entry", "hits", "misses"),
    [
        (
            "Zoom.us.",
            ["ZOOM.us", "https://u:p@zoom.us.:8443/x"],
            ["notzoom.us", "a.zoom.us", "zoomxus", "zoom.us.evil.com"],
        ),
        (r"(^|\.)zoom\.us$", ["zoom.us", "a.b.zoom.us"], ["notzoom.us", "https://evil.com/zoom.us"]),
        ("*.zoom.us", ["a.zoom.us", "a.b.zoom.us"], ["zoom.us", "a.zoom.us.evil.com"]),
        (".zoom.us", ["a.zoom.us"], ["notzoom.us"]),
        (r"^CDN\d+\.example\.com$", ["cdn12.example.com"], ["cdn.example.com"]),
        (".*zoom.*", ["notzoom.us"], ["zoo.us"]),
        ("bücher.example", ["BÜCHER.example", "xn--bcher-kva.example"], ["bucher.example"]),
        ("(", [], ["a.com"]),
    ],
)
def test_domain_names(entry, hits, misses):
    assert [verdict({"domainNames": [entry]}, each) for each in hits + misses] == [True] * len(hits) + [False] * len(
        misses
    )


@pytest.mark.parametrize(
    ("entry", "hits", "misses"),
    [
        (
            "https://a.com/v",
            ["https://A.com:443/v", "https://a.com/v/1", "a.com/v?x#y"],
            ["https://a.com/video", "http://a.com/v"],
        ),
        ("a.com", ["http://a.com", "https://a.com/x"], ["https://a.com.evil.com/", "https://evil.com/?http://a.com/"]),
        ("http://*.a.com/*.mp4", ["http://x.a.com/d/f.mp4"], ["http://evil.com/.a.com/f.mp4", "http://x.a.com/f.mp3"]),
        (r"^https?://a\.com(/\S*)?$", ["http://a.com/x"], ["https://b.com/http://a.com"]),
        ("a.com:443/café_(x)", ["https://a.com/caf%c3%a9_(x)", "a.com/café_(x)"], ["http://a.com/café_(x)"]),
        (
            "https://a.example/api/x",
            ["https://a.example/api/%78", "https://a.example/y/../api/./x/z"],
            ["https://a.example/api/x/../y", "https://a.example/api/x/%2e%2E/y", "https://a.example/api%2Fx"],
        ),
        ("http://[2001:db8::1]/a", ["http://[2001:DB8:0::1]/a"], ["http://d/a"]),
    ],
)
def test_urls(entry, hits, misses):
    assert [verdict({"urls": [entry]}, each) for each in hits + misses] == [True] * len(hits) + [False] * len(misses)


@pytest.mark.parametrize(
    ("pfd", "target", "expected"),
    [
        (flows("6 from 192.0.2.0/24 80,443-444 to assigned"), "192.0.2.9:444/tcp", True),
        (flows("6 from 192.0.2.0/24 443 to assigned"), "tcp://192.0.2.9:443", True),
        (flows("6 from 192.0.2.0/24 443 to assigned"), "tcp 192.0.2.9 443", True),
        (flows("6 from 192.0.2.0/24 443 to assigned"), "https://192.0.2.9/", True),
        (flows("6 from 192.0.2.0/24 443 to assigned"), "192.0.2.9:443/udp", False),
        (flows("6 from 192.0.2.0/24 443 to assigned"), "192.0.3.9:443/tcp", False),
        (flows("6 from 192.0.2.0/24 443 to assigned"), "192.0.2.9", ["port", "protocol"]),
        (flows("6 from 192.0.2.0/24 443 to assigned"), "https://a.com/", False),
        (flows("udp from any to 2001:db8::/32 53"), "[2001:db8::1]:53/udp", True),
        (flows("17 from 192.0.2.0/24 80 to assigned"), "192.0.2.9 80 17", True),
        (flows("17 from 192.0.2.0/24 80 to assigned"), "192.0.2.9:80/17", True),
        (flows("ip from ::/0 to assigned"), "192.0.2.9", False),
        (flows("ip from 10.1.2.0/24 to assigned"), "::ffff:10.1.2.3", True),
        (flows("ip from ::ffff:10.1.2.0/120 to assigned"), "10.1.2.3", True),
        (flows("ip from !192.0.2.0/24 to assigned"), "198.51.100.1", True),
        (flows("50 from any to assigned"), "198.51.100.1 proto=50", True),
        ({"flowDescriptions": ["permit in ip from assigned to 192.0.2.9"]}, "192.0.2.9", True),
        ({"flowDescriptions": ["deny out ip from any to any"]}, "192.0.2.9", False),
        ({"domainNames": ["a.com"], **flows("ip from 192.0.2.9 to any")}, "a.com", ["address"]),
        ({"domainNames": ["a.com"], **flows("ip from 192.0.2.9 to any")}, "a.com 192.0.2.9:443", True),
        ({"domainNames": ["a.com"], **flows("ip from 192.0.2.9 to any")}, "a.com 192.0.2.8", False),
    ],
)
def test_flows_and_lists_together(pfd, target, expected):
    assert verdict(pfd, target) == expected


@pytest.mark.parametrize(
    "target",
    [
        "",
        "http://",
        "a.com:99999",
        "a..com",
        "a.com what",
        "10.1.2.3/24",
        "10.0.0.300",
        "10.0.0.1 80 999",
        "http://[::1",
        "x" * 5000,
    ],
)
def test_a_target_that_means_nothing_is_refused(target):
    with pytest.raises(ValueError, match=r"\w"):
        parse_traffic(target)


@pytest.mark.parametrize(
    "entry", ["(a+)+$", "(a|aa)*b", "(.*a){100}b", "*a" * 500 + "b", "((a{1000}){1000}){1000}", "(" * 5000]
)
def test_no_pattern_hangs(entry):
    """A backtracking engine would not finish these in a lifetime."""
    assert verdict({"urls": [entry]}, "http://a/" + "a" * 4000 + "!") is False


PIECES = [
    "a",
    "b",
    "ab",
    ".",
    r"\.",
    "?",
    "*",
    "+",
    "{0,1}",
    "{2}",
    "|",
    "(",
    ")",
    "[ab]",
    "[^]a]",
    r"\w",
    r"\x61",
    "^",
    "$",
    "(?i)",
]


@settings(max_examples=1500)
@given(st.lists(st.sampled_from(PIECES), max_size=7).map("".join), st.text("ab.", max_size=6))
def test_whatever_matches_contains_the_required_texts(source, text):
    pattern = domain_pattern(f"^{source}")
    assert not pattern.matches(text) or all(each in text for each in required_texts(pattern.source))


def found(**applications):
    findings = check_catalogue(applications, lambda key: {"p": applications[key]})
    return {(each.kind, *sorted(filter(None, (each.application, each.other))), *each.upfs) for each in findings}


@pytest.mark.parametrize(
    ("a", "b", "overlap"),
    [
        ({"domainNames": ["a.com"]}, {"domainNames": ["A.com"]}, True),
        ({"domainNames": ["x.a.com"]}, {"domainNames": [r"(^|\.)a\.com$"]}, True),
        ({"domainNames": ["*.x.a.com"]}, {"domainNames": [r"^.+\.a\.com$"]}, True),
        ({"domainNames": [r"^c\d\.a\.com$"]}, {"domainNames": [r"^c\d\.a\.com$"]}, True),
        ({"domainNames": ["a.com"]}, {"urls": ["https://a.com/v/"]}, True),
        ({"urls": ["a.com/v/1"]}, {"urls": ["https://a.com/v/"]}, True),
        (flows("ip from 10.1.0.0/16 to any"), flows("ip from 10.1.2.3 80 to any"), True),
        (flows("ip from 10.1.0.0/16 80-90 to any"), flows("ip from 10.1.2.0/24 70-85 to any"), True),
        (flows("6 from 10.1.0.0/16 80 to any"), flows("ip from 10.1.1.1 to any"), True),
        (flows("udp from 10.1.0.0/16 to any"), flows("ip from 10.1.1.0/24 to any"), True),
        (flows("ip from 10.0.0.1 80,443 to any"), flows("ip from 10.0.0.1 22,443 to any"), True),
        (flows("ip from any 5060 to any"), flows("ip from any 5000-5100 to any"), True),
        ({"domainNames": ["*.a.com"]}, {"domainNames": [r"^v[0-9]+\.a\.com$"]}, True),
        ({"domainNames": [r"^w[0-9]+\.a\.com$"]}, {"domainNames": [r"^v[0-9]+\.a\.com$"]}, False),
        (flows("132 from 10.1.0.0/16 to any"), flows("50 from 10.1.1.0/24 to any"), False),
        ({"domainNames": ["a.com"]}, {"domainNames": [r"^a\.com$"], **flows("ip from any 443 to any")}, True),
        ({"domainNames": ["nota.com"]}, {"domainNames": [r"(^|\.)a\.com$"]}, False),
        ({"urls": ["https://a.com/v/"]}, {"urls": ["https://a.com/w/"]}, False),
        (flows("ip from 10.1.0.0/16 80 to any"), flows("ip from 10.1.0.0/16 81 to any"), False),
        (
            {"domainNames": ["a.com"], **flows("ip from 10.0.0.1 to any")},
            {"domainNames": ["b.com"], **flows("ip from 10.0.0.1 to any")},
            False,
        ),
    ],
)
def test_overlaps(a, b, overlap):
    for findings in (found(a=a, b=b), found(a=b, b=a)):
        assert {each for each in findings if each[0] != "upf"} == ({("overlap", "a", "b")} if overlap else set())


@pytest.mark.parametrize(
    ("pfd", "expected"),
    [
        ({"domainNames": ["*"]}, {("broad",), ("unanchored",)}),
        ({"domainNames": [r"(^|\.)com$"]}, {("broad",)}),
        ({"urls": ["^https?://"]}, {("broad",)}),
        (flows("ip from any 443 to assigned"), {("broad",)}),
        (flows("ip from 0.0.0.0/1 to assigned"), {("broad",)}),
        ({"domainNames": ["a.com"], **flows("ip from any to assigned")}, set()),
        ({"domainNames": ["(?<=a)b"]}, {("invalid",)}),
        ({"urls": ["^http://(a"]}, {("invalid",)}),
        (flows("ip from 10.1.2.3/24 to any"), {("invalid",)}),
        ({"domainNames": ["a.example:443"]}, {("invalid",)}),
        ({"domainNames": [r"^a\.example\.$"]}, {("invalid",)}),
        ({"domainNames": [r"^a\\.example$"]}, {("invalid",)}),
        ({"domainNames": ["192.0.2.1"]}, {("invalid",)}),
        ({"urls": [r"^a\.example/"]}, {("invalid",)}),
        ({"domainNames": [r"^a\.example\.?$"]}, set()),
        ({"domainNames": ["*cdn.a.example"]}, set()),
        ({"domainNames": ["*cdn.a.co.uk"]}, set()),
        ({"domainNames": ["*cdn.co.uk"]}, {("unanchored",)}),
        ({"domainNames": ["*.github.io"]}, {("unanchored",)}),
        ({"domainNames": [r"(^|\.)github\.io$"]}, {("unanchored",)}),
        (flows("ip from 10.0.0.1 to assigned frag"), {("upf", "eUPF")}),
        (flows("ip from !10.0.0.1 5060 to assigned"), {("upf", "eUPF")}),
        (flows("ip from 10.0.0.1  to assigned"), {("upf", "eUPF")}),
        (flows("ip from 10.0.0.1 to assigned "), {("upf", "eUPF")}),
        ({"domainNames": [r"zoom\.us$"]}, {("unanchored",)}),
        ({"domainNames": [r"^zoom\.us"]}, {("unanchored",)}),
        ({"domainNames": [r"^a\.com|b\.com$"]}, {("unanchored",)}),
        ({"urls": [r"^https://good\.example\.com"]}, {("unanchored",)}),
        ({"urls": ["*example.org/*"]}, {("unanchored",)}),
        ({"urls": [r"^https://a\.com(/.*)?$", "https://*.a.com/*"]}, set()),
        ({"domainNames": ["*.de"]}, {("broad",)}),
        ({"urls": ["https://*/video"]}, {("broad",), ("unanchored",)}),
        (flows("ip from any 1024-65535 to assigned"), {("broad",)}),
        ({"domainNames": ["*zoom.us"]}, {("unanchored",)}),
        ({"urls": [r"a\.com/v"]}, {("unanchored",)}),
        ({"flowDescriptions": ["deny out ip from 10.0.0.1 to any"]}, {("upf", "Open5GS", "free5GC", "eUPF")}),
        ({"flowDescriptions": ["permit in ip from any to 10.0.0.1"]}, {("upf", "Open5GS", "eUPF")}),
        (flows("udp from 10.0.0.1 to any"), {("upf", "free5GC", "upg-vpp")}),
        (flows("6 from 10.0.0.1 to any"), {("upf", "eUPF")}),
        (flows("ip from 10.0.0.1 80,443 to any"), {("upf", "Open5GS", "SD-Core", "upg-vpp", "eUPF")}),
        (flows("ip from assigned to 10.0.0.1"), {("upf", "Open5GS", "upg-vpp", "eUPF")}),
    ],
)
def test_findings_of_single_rules(pfd, expected):
    assert found(a=pfd) == {(kind, "a", *upfs) for kind, *upfs in expected}


@pytest.mark.parametrize(
    ("a", "b", "relation"),
    [
        (
            flows("ip from 10.0.0.0/25 to any", "ip from 10.0.0.128/25 to any"),
            flows("6 from 10.0.0.0/24 443 to any"),
            "contains",
        ),
        (flows("ip from 10.0.0.0/25 to any"), flows("6 from 10.0.0.0/24 443 to any"), "partly"),
        ({"domainNames": ["a.com", "*.a.com"]}, {"domainNames": [r"(^|\.)a\.com$"]}, "same"),
        ({"domainNames": ["*.a.com"]}, {"domainNames": [r"^v\d\.a\.com$"]}, "contains"),
        ({"urls": ["a.com/v/"]}, {"urls": ["https://a.com/v/1"]}, "contains"),
        ({"urls": ["https://*.a.com/v/"]}, {"urls": ["x.a.com/"]}, "partly"),
        ({"domainNames": [".*zoom.*"]}, {"domainNames": ["zoom.us"]}, "contains"),
    ],
)
def test_containing_is_told_from_partly_overlapping(a, b, relation):
    (finding,) = (each for each in check_catalogue("ab", lambda key: {"p": a if key == "a" else b}) if each.other)
    assert (finding.application, finding.other, finding.relation) == ("a", "b", relation)


def test_there_is_no_cap_on_the_rivals_of_a_rule():
    assert len(found(**{str(number): {"domainNames": ["shared.com"]} for number in range(60)})) == 60 * 59 // 2


@settings(max_examples=1000)
@given(st.lists(st.sampled_from(PIECES), max_size=7).map("".join))
def test_the_example_of_a_regular_expression_matches_it(source):
    assert (text := example(source)) is None or found_in(source, text)
