"""What a refusal and a finding say is true of their entry."""

from ipaddress import ip_network

import pytest

from pfdf.matching.check import check_catalogue
from pfdf.matching.confinement import Confines
from pfdf.matching.rule_findings import rule_findings
from pfdf.matching.vetting import Vetting

CONFINES = Confines(["own.example"], [ip_network("192.0.2.0/24")])


def refusal(list_name, entry, confines=CONFINES):
    return Vetting({"af": confines}, []).reason_to_refuse(["af"], {"p": {list_name: [entry]}})


@pytest.mark.parametrize(
    ("list_name", "entry", "advice", "mended"),
    [
        ("domainNames", r"^own\.example", "end with $", r"^own\.example$"),
        ("domainNames", r"own\.example$", "begin with ^", r"^own\.example$"),
        ("domainNames", r"^own.example$", "escape each dot", r"^own\.example$"),
        ("domainNames", r".*.own.example", "escape each dot and end with $", r".*\.own\.example$"),
        ("domainNames", r"^.*own\.example$", "put a dot before the domain", r"^.*\.own\.example$"),
        ("domainNames", r"\Aown\.example\z", r"write ^ and $ for \A and \z", r"^own\.example$"),
        ("domainNames", r"*\.own\.example$", "write .* for the leading *", r".*\.own\.example$"),
        ("domainNames", "*own.example", "put a dot before the domain", "*.own.example"),
        ("domainNames", "own.example.*", "remove the * after the domain", "own.example"),
        ("urls", "https://own.example*", "remove the * after the domain", "https://own.example"),
        ("urls", r"^https://own\.example", "end the host with /", r"^https://own\.example/"),
        ("urls", r"own\.example/v", "begin with ^ and the scheme", r"^https?://own\.example/v"),
        ("urls", r"://own\.example/", "begin with ^ and the scheme", r"^https?://own\.example/"),
        ("urls", r"^http://.*\.own\.example/", "from matching /", r"^http://[^/]*\.own\.example/"),
    ],
)
def test_a_refusal_shows_a_mended_entry_that_passes(list_name, entry, advice, mended):
    assert f"{advice}, as in {mended} (allowed" in refusal(list_name, entry)
    assert refusal(list_name, mended) is None


@pytest.mark.parametrize(
    ("list_name", "entry", "advice"),
    [
        ("domainNames", r"^bank\.example", "domains and networks (allowed"),
        ("domainNames", r"^own\.example|bank", "domains and networks (allowed"),
        ("domainNames", r"^[a\]|bank\.example|b]\.own\.example$", r"POSIX does not read [a\] as RE2 does"),
        ("domainNames", r"^a\x2eown\.example$", r"engines differ on \x"),
        ("domainNames", r"^(own\.example$", "it is not a valid regular expression"),
        ("domainNames", "*.example", "a * stands for any text"),
        ("flowDescriptions", "permit out ip from 192.0.2.0/23 to assigned", "the server's network is not within"),
        ("flowDescriptions", "permit out ip from any 443 to assigned", "it names no address"),
        ("flowDescriptions", "permit out ip from !192.0.2.7 to assigned", "a ! takes in"),
        ("flowDescriptions", "permit out ip from 192.0.2.7 to 10.0.0.1", "both ends"),
    ],
)
def test_a_refusal_says_what_is_wrong_and_what_is_allowed(list_name, entry, advice):
    reason = refusal(list_name, entry)
    assert advice in reason
    assert reason.endswith("(allowed domains: own.example; networks: 192.0.2.0/24)")


def test_a_refusal_is_short_however_much_is_allowed():
    confines = Confines([f"d{number:03}.example" for number in range(1000)], [])
    reason = refusal("domainNames", f"[{'é' * 5000}]", confines)
    assert reason.endswith("d007.example and 992 more; networks: none)")
    assert len(reason) < 700


@pytest.mark.parametrize(
    ("list_name", "entry", "expected"),
    [
        ("domainNames", r"^.+-cdn\.example\.net$", None),
        ("domainNames", r"^.+-cdn\.example\.(net|co\.uk)\.?$", None),
        ("domainNames", r"(?:\w+-cdn[.]example[.]net)\z", None),
        ("domainNames", r"(^a\.com$|^(www\.)*b\.com$)", None),
        ("domainNames", r".+\.dns-[0-9]{2}\.(com|net)$", None),
        ("domainNames", r"^.+\.com$", None),
        ("domainNames", r"^.*$", None),
        ("domainNames", r"^[^./]+\.a\.com$", None),
        ("domainNames", r"^[^/:]+\.a\.com$", None),
        ("domainNames", r"^a\.com$|^b\\.com$", None),
        ("domainNames", r"^.+-cdn\.net$", "has a wildcard"),
        ("domainNames", r"^.+-cdn\.github\.io$", "has a wildcard"),
        ("domainNames", r"^zoom\d+\.us$", "has a wildcard"),
        ("domainNames", r"^zoom\.[a-z]{2}$", "has a wildcard"),
        ("domainNames", r"^zoom\.us.*$", "has a wildcard"),
        ("domainNames", r"^.+\.github\.io$", "covers a public suffix"),
        ("domainNames", r"\.github\.io$", "covers a public suffix"),
        ("domainNames", r"^www.zoom\.us$", "has an unescaped dot"),
        ("domainNames", r"^zoom\.us", "without a $ at its end"),
        ("domainNames", r"^zoom\x2eus", "without a $ at its end"),
        ("domainNames", r"zoom\.us$", r"without ^ or \. at its start"),
        ("domainNames", r"(^a|zoom)\.us$", r"without ^ or \. at its start"),
        ("domainNames", r"zoom\.us", r"without ^ or (^|\.) and $"),
        ("domainNames", r"^a\.com/v$", "has a slash"),
        ("domainNames", r"^[^/]+:443$", "has no port"),
        ("domainNames", r"^a\\.com$", "backslashes are doubled"),
        ("urls", r"^https://a\.com/v\\.mp4", "backslashes are doubled"),
        ("urls", r"(?:^https://a\.com/)", None),
        ("urls", r"^https://a\.com:8443", None),
        ("urls", r"^https://[^/]+\.a\.com", "no / after the host"),
    ],
)
def test_a_finding_names_the_fault_that_the_entry_has(list_name, entry, expected):
    findings = rule_findings("a", {"p": {list_name: [entry]}})
    messages = [finding.message for finding in findings if finding.kind != "broad"]
    assert [expected in message for message in messages] == [True] if expected else messages == []


NARROWED_GLOB = {"urls": ["https://*.a.com/"], "domainNames": [r"^v\d\.a\.com$"]}
NARROWED_REGEX = {"urls": [r"^https://v\d\.a\.com/"], "domainNames": ["v7.a.com"]}


@pytest.mark.parametrize(
    ("one", "other", "overlap"),
    [
        ({"urls": [r"^https://v\d\.a\.com/"]}, {"domainNames": ["v7.a.com"]}, True),
        ({"urls": [r"^https://v\d\.a\.com/"]}, {"domainNames": ["w7.a.com"]}, False),
        ({"urls": ["https://v*.a.com:8443/x"]}, {"domainNames": ["v7.a.com"]}, True),
        ({"urls": [r"(?i)^HTTPS://A\.com/"]}, {"domainNames": ["*.com"]}, True),
        (NARROWED_GLOB, {"urls": ["https://www.a.com/"]}, False),
        (NARROWED_GLOB, {"domainNames": ["www.a.com"]}, False),
        (NARROWED_GLOB, {"urls": ["https://v7.a.com/"]}, True),
        (NARROWED_GLOB, {"domainNames": ["v7.a.com"]}, True),
        (NARROWED_REGEX, {"urls": ["https://v7.a.com/"]}, True),
        (NARROWED_REGEX, {"urls": ["https://v0.a.com/"]}, False),
        ({"urls": ["https://*.a.com/"], "domainNames": ["v.a.com", "b.com"]}, {"domainNames": ["v.a.com"]}, True),
        ({"urls": ["https://*.a.com/"], "domainNames": ["v.a.com", "b.com"]}, {"domainNames": ["b.com"]}, False),
    ],
)
def test_urls_overlap_only_at_hosts_that_both_allow(one, other, overlap):
    pfds = {"one": {"p": one}, "other": {"p": other}}
    findings = check_catalogue(pfds, pfds.__getitem__)
    assert any(finding.kind == "overlap" for finding in findings) == overlap
