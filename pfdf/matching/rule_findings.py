"""Finds the faults that an application has by itself, whatever other applications there are.

Each fault is a finding. `pfdf check` reports them, and `vetting.py` refuses an AF's PFDs for those that the operator
has chosen. An entry is unanchored if it also matches the names of other owners, as `*zoom.us` matches `notzoom.us`.
It is broad if it matches nearly everything, so that its application would be given almost all traffic.

Some spellings of a flow description that RFC 6733 allows are refused by some open-source UPF. Their list comes from
reading these UPFs' parsers, not from running them.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

from pfdf.domain.flows import PROTOCOL_NUMBERS, Flow, parse_flow
from pfdf.matching.anchoring import why_unanchored
from pfdf.matching.findings import Finding, Kind
from pfdf.matching.flow_ends import IPV4_BITS, IPV6_BITS, server_end
from pfdf.matching.names import is_registry
from pfdf.matching.patterns import PLAIN_NAME, Pattern, domain_pattern, url_pattern
from pfdf.matching.pfds import Pfd, Pfds
from pfdf.matching.regexes import required_texts
from pfdf.matching.validity import why_flow_is_invalid, why_pattern_is_invalid

_MADE_UP_HOSTS = (
    "qzx7vk3w.com",
    "qzx7vk3w.net",
    "qzx7vk3w.org",
    "www.jw9fq2zk.com",
    "www.jw9fq2zk.net",
    "www.jw9fq2zk.org",
)
_MADE_UP_URLS = (
    "http://qzx7vk3w.com/",
    "http://www.jw9fq2zk.com/",
    "https://qzx7vk3w.com/",
    "https://www.jw9fq2zk.com/",
)
_SHAPE_OF_A_COUNTRY_DOMAIN = re.compile(r"([\w-]+\.)?[a-z]{2}")  # such as `de` or `co.uk`

# By the width of an address. A network with a shorter prefix is more than any one party has.
_SHORTEST_NARROW_PREFIX_BITS = {IPV4_BITS: 8, IPV6_BITS: 20}
_WEB_PROTOCOLS = (None, PROTOCOL_NUMBERS["tcp"], PROTOCOL_NUMBERS["udp"])  # None stands for all protocols.
_HTTP_PORT = 80
_HTTPS_PORT = 443
_MAX_NARROW_RANGE_PORTS = 10_000  # A wider range takes in much that is not the application's, even without the web.


def rule_findings(application_id: str, pfds: Pfds) -> list[Finding]:
    """Report entries that are invalid or unanchored, PFDs that are too broad, and spellings that a UPF refuses."""
    checker = _ApplicationChecker(application_id)
    for pfd_id, pfd in pfds.items():
        checker.check_pfd(pfd_id, pfd)
    return [*checker.findings, *checker.upf_findings.values()]


class _ApplicationChecker:
    """Collects the findings of one application.

    Each entry is parsed once, put through all checks, and dropped. Parsing is the main cost, and keeping thousands of
    parsed entries would keep the garbage collector busy.
    """

    def __init__(self, application_id: str) -> None:
        self._application_id = application_id
        self.findings: list[Finding] = []
        self.upf_findings: dict[str, Finding] = {}
        """By the spelling's description. Each is reported once for the application, at the first rule that has it."""

    def check_pfd(self, pfd_id: str, pfd: Pfd) -> None:
        """Check all entries of a PFD. The PFD is broad only if each of its lists is, since traffic must match all."""
        broad_entries_by_list = []
        if "domainNames" in pfd:
            broad_entries_by_list.append(self._check_domains(pfd_id, pfd["domainNames"]))
        if "urls" in pfd:
            broad_entries_by_list.append(self._check_urls(pfd_id, pfd["urls"]))
        if "flowDescriptions" in pfd:
            broad_entries_by_list.append(self._check_flows(pfd_id, pfd["flowDescriptions"]))
        if broad_entries_by_list and all(broad_entries_by_list):
            first_broad_entry = broad_entries_by_list[0][0]
            self._report("broad", pfd_id, first_broad_entry, "matches nearly everything")

    def _check_domains(self, pfd_id: str, entries: list[str]) -> list[str]:
        """Report the faults of each domain name, and return those that are broad."""
        broad_entries = []
        for entry in entries:
            # Most entries are ordinary host names, which can have no fault. But a single label may be a top-level
            # domain, and what ends with a digit may be an address.
            if "." in entry and not entry[-1].isdecimal() and PLAIN_NAME.fullmatch(entry):
                continue
            pattern = domain_pattern(entry)
            self._check_pattern(pfd_id, entry, pattern, is_url=False)
            if is_broad_domain(pattern):
                broad_entries.append(entry)
        return broad_entries

    def _check_urls(self, pfd_id: str, entries: list[str]) -> list[str]:
        """Report the faults of each URL, and return those that are broad."""
        broad_entries = []
        for entry in entries:
            pattern = url_pattern(entry)
            self._check_pattern(pfd_id, entry, pattern, is_url=True)
            if is_broad_url(entry, pattern):
                broad_entries.append(entry)
        return broad_entries

    def _check_flows(self, pfd_id: str, rules: list[str]) -> list[str]:
        """Report the faults of each flow description, and return those that are broad."""
        broad_rules = []
        for rule in rules:
            flow = parse_flow(rule)
            if message := why_flow_is_invalid(flow):
                self._report("invalid", pfd_id, rule, message)
            self._check_spelling(pfd_id, rule, flow)
            if is_broad_flow(flow):
                broad_rules.append(rule)
        return broad_rules

    def _check_pattern(self, pfd_id: str, entry: str, pattern: Pattern, *, is_url: bool) -> None:
        if message := why_pattern_is_invalid(entry, pattern, is_url=is_url):
            self._report("invalid", pfd_id, entry, message)
        elif message := why_unanchored(entry, pattern, is_url=is_url):
            self._report("unanchored", pfd_id, entry, message)

    def _check_spelling(self, pfd_id: str, rule: str, flow: Flow) -> None:
        for spelling in REFUSED_SPELLINGS:
            if spelling.description not in self.upf_findings and spelling.is_used_in(flow, rule):
                message = f"has {spelling.description}, which is refused by {', '.join(spelling.upfs)}"
                finding = Finding("upf", self._application_id, pfd_id, rule, message, spelling.upfs)
                self.upf_findings[spelling.description] = finding

    def _report(self, kind: Kind, pfd_id: str, entry: str, message: str) -> None:
        self.findings.append(Finding(kind, self._application_id, pfd_id, entry, message))


def is_broad_domain(pattern: Pattern) -> bool:
    """Whether an entry of `domainNames` matches any name under `com`, `net`, `org` or a country's domain."""
    if _covers_a_country(pattern):
        return True
    if pattern.is_name and "." in pattern.source:
        return False  # It is someone's own domain, as most entries are.
    return _matches_any(pattern, _MADE_UP_HOSTS)


def is_broad_url(entry: str, pattern: Pattern) -> bool:
    """Whether an entry of `urls` matches at any host."""
    if pattern.kind == "glob":
        host = entry.split("://")[-1].partition("/")[0]
        if not host.strip("*."):
            return True
    return _matches_any(pattern, _MADE_UP_URLS)


def is_broad_flow(flow: Flow) -> bool:
    """Whether a flow description matches web traffic, or a very wide range of ports, at a huge number of addresses."""
    if flow.action != "permit" or flow.protocol not in _WEB_PROTOCOLS:
        return False
    server = server_end(flow)
    network = server.network
    if network and not server.negated and network.prefix_length >= _SHORTEST_NARROW_PREFIX_BITS[network.address_bits]:
        return False
    return not server.ports or any(_is_broad_port_range(low, high) for low, high in server.ports)


def _is_broad_port_range(low: int, high: int) -> bool:
    return low <= _HTTP_PORT <= high or low <= _HTTPS_PORT <= high or high - low > _MAX_NARROW_RANGE_PORTS


def _covers_a_country(pattern: Pattern) -> bool:
    r"""Whether a pattern is like `*.de` or `(^|\.)co\.uk$`."""
    if pattern.kind == "subdomains":
        domain = pattern.source
    elif pattern.kind == "glob" and pattern.host:
        domain = pattern.host.removeprefix("*.")
    else:
        return False
    return _SHAPE_OF_A_COUNTRY_DOMAIN.fullmatch(domain) is not None and is_registry(domain)


def _matches_any(pattern: Pattern, texts: tuple[str, ...]) -> bool:
    """Whether a pattern matches one of the texts. Its longest required text rules most out without compiling it.

    A pattern is tried on a few made-up names that nobody owns. If it matches one of them, it matches any stranger's.
    """
    required_text = "" if pattern.is_name else max(required_texts(pattern.source), key=len, default="")
    return any(required_text in text and pattern.matches(text) for text in texts)


class RefusedSpelling(NamedTuple):
    """One way to write a flow description, and the UPFs that refuse it."""

    description: str
    is_used_in: Callable[[Flow, str], bool]
    """Tests a flow description, which it is given both parsed and as it was written."""
    upfs: tuple[str, ...]


def _protocol_as_written(rule: str) -> str:
    """Return the word after the action and the direction."""
    return rule.split()[2]


REFUSED_SPELLINGS = (
    RefusedSpelling(
        description="'deny'",
        is_used_in=lambda flow, rule: flow.action == "deny",
        upfs=("Open5GS", "free5GC", "eUPF"),
    ),
    RefusedSpelling(
        description="the direction 'in'",
        is_used_in=lambda flow, rule: flow.direction == "in",
        upfs=("Open5GS", "eUPF"),
    ),
    RefusedSpelling(
        description="a protocol by name",
        is_used_in=lambda flow, rule: _protocol_as_written(rule) in ("tcp", "udp"),
        upfs=("free5GC", "upg-vpp"),
    ),
    RefusedSpelling(
        description="a protocol by number",
        is_used_in=lambda flow, rule: _protocol_as_written(rule) in ("6", "17"),
        upfs=("eUPF",),
    ),
    RefusedSpelling(
        description="a list of ports",
        is_used_in=lambda flow, rule: len(flow.source.ports) > 1 or len(flow.destination.ports) > 1,
        upfs=("Open5GS", "SD-Core", "upg-vpp", "eUPF"),
    ),
    RefusedSpelling(
        description="'from assigned' with 'out'",
        is_used_in=lambda flow, rule: flow.direction == "out" and flow.source.assigned,
        upfs=("Open5GS", "upg-vpp", "eUPF"),
    ),
    RefusedSpelling(
        description="an option",
        is_used_in=lambda flow, rule: bool(flow.options),
        upfs=("eUPF",),
    ),
    RefusedSpelling(
        description="'!'",
        is_used_in=lambda flow, rule: "!" in rule,
        upfs=("eUPF",),
    ),
    RefusedSpelling(
        description="two spaces in a row, or a final one",
        is_used_in=lambda flow, rule: "  " in rule or rule.endswith(" "),
        upfs=("eUPF",),
    ),
)
