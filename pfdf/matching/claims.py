r"""Describes the traffic that a PFD claims for its application, as spans that can be sorted and compared.

Domain names and URLs become spans of host names and of paths. Flow descriptions become spans of the server's addresses
and ports; see `claimed_flows`.

A host name's key is the name written backwards, with a dot added. In the order of keys, all names below a name follow
it without a gap, so any subtree of the DNS is one span:

    name        key           a.com   *.a.com   (^|\.)a\.com$
    a.com       moc.a.          x                     x
    x.a.com     moc.a.x.                 x            x
    y.x.a.com   moc.a.x.y.               x            x
    ba.com      moc.ab.

Other globs and regular expressions match names that are scattered over that order. Such an entry is not exact: its
span holds only one example of what it matches.

A URL has a span of paths too: all that begin with its own path, up to any star. A regular expression claims
only the paths that begin with the path of its example.
"""

import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice, product
from typing import NamedTuple

from pfdf.domain.flows import PROTOCOLS_WITH_PORTS, FlowEndpoint, Network, parse_flow
from pfdf.matching.flow_ends import IPV4_BITS, IPV6_BITS, PORT_COUNT, server_end
from pfdf.matching.patterns import PLAIN_NAME, Pattern, domain_pattern, url_pattern
from pfdf.matching.pfds import Pfd, Pfds
from pfdf.matching.regex_engine import found_in
from pfdf.matching.regexes import example
from pfdf.matching.spans import Span, is_within, spans_meet

# These sort before and after every character of a host name or a path. So the span from `text` to `text + _LOWEST`
# holds only that text, and the span from `text` to `text + _HIGHEST` holds all that begin with it.
_LOWEST = "\0"
_HIGHEST = "\x7f"
_ALL_TEXT = ("", "\U0010ffff")

_URL_PARTS = re.compile(
    r"(?:(?P<scheme>[a-z][a-z0-9+.-]*)://)?(?P<host>[^/:?]*|\[[^\]]*\])(?P<port>:\d+)?(?P<path>[/?].*)?",
    re.DOTALL | re.IGNORECASE,
)
# One PFD's URLs multiply with its domain names. Combinations beyond these are ignored, so their overlaps are missed.
_MAX_COMBINATIONS = 10_000

_IPV6_START = 1 << IPV4_BITS
_ALL_ADDRESSES = (0, _IPV6_START + (1 << IPV6_BITS))
_ALL_PORTS = (0, PORT_COUNT)


class ClaimedName(NamedTuple):
    """The hosts and the paths that an entry of `domainNames` or `urls` claims."""

    hosts: Span[str]
    is_exact: bool
    """Whether `hosts` holds just the host names that the entry matches. If not, it holds only an example."""
    entry: str
    example_host: str
    """A host name within `hosts`. It is empty if none is known."""
    url: Pattern | None = None
    """The entry's pattern if it is a URL, and None if it is a domain name."""
    paths: Span[str] = _ALL_TEXT
    url_before_host: str = ""
    """What comes before the host in a URL that the entry matches, such as `https://`."""
    url_after_host: str = ""
    """What comes after the host in that URL, such as `:8443/v`."""
    domain: Pattern | None = None
    """For a URL that is not exact, the domain name of its PFD that its hosts must match too."""

    def url_at(self, host: str) -> str:
        """Return the example of a URL, with another host."""
        return self.url_before_host + host + self.url_after_host

    def matches_at(self, host: str) -> bool:
        """Whether it is a URL whose example would be claimed at this host too."""
        return self.url is not None and self.allows_host(host) and self.url.matches(self.url_at(host))

    def allows_host(self, host: str) -> bool:
        """Whether its PFD's domain name, if that narrows it, matches a host."""
        return self.domain is None or self.domain.matches(host)

    @property
    def is_one_host(self) -> bool:
        """Whether `hosts` holds a single name."""
        _, end = self.hosts
        return end.endswith(_LOWEST)

    @property
    def is_host_with_subdomains(self) -> bool:
        """Whether `hosts` holds a name and all below it."""
        start, end = self.hosts
        return end.endswith(_HIGHEST) and start.endswith(".")

    def meets(self, other: "ClaimedName") -> bool:
        """Whether some traffic belongs to both."""
        if not spans_meet(self.hosts, other.hosts):
            return False
        if self.url is None or other.url is None or self.url == other.url:
            return True
        # Two URLs can still differ in scheme, port or path. So look for one that both match, among those that have
        # the narrower one's host, the scheme of either, and the port and path of either.
        host = self.example_host if is_within(self.hosts, other.hosts) else other.example_host
        for before_host in (self.url_before_host, other.url_before_host):
            for after_host in (self.url_after_host, other.url_after_host):
                url = before_host + host + after_host
                if self.url.matches(url) and other.url.matches(url):
                    return True
        return False


def claimed_names(pfd: Pfd) -> list[ClaimedName] | None:
    """Return what a PFD's domain names and URLs claim together, or None if it has neither list.

    Entries that are not valid are left out.
    """
    domains = None
    if "domainNames" in pfd:
        domains = [domain for domain in map(_claimed_by_domain, pfd["domainNames"]) if domain]
    if "urls" not in pfd:
        return domains
    urls = [url for url in map(_claimed_by_url, pfd["urls"]) if url]
    if domains is None:
        return urls
    # Traffic must match both lists, so a URL counts only at the hosts that one of the domain names allows.
    combinations = islice(product(urls, domains), _MAX_COMBINATIONS)
    narrowed_urls = (_narrowed_to_domain(url, domain) for url, domain in combinations)
    return [url for url in narrowed_urls if url]


def hosts_below(name: str) -> Span[str]:
    """Return the span of all host names below a name, without itself. Every name is below the empty one."""
    if not name:
        return _ALL_TEXT
    key = f"{name[::-1]}."
    return key + _LOWEST, key + _HIGHEST


def _one_host(name: str) -> Span[str]:
    key = f"{name[::-1]}."
    return key, key + _LOWEST


def _host_with_subdomains(name: str) -> Span[str]:
    key = f"{name[::-1]}."
    return key, key + _HIGHEST


def _claimed_by_domain(entry: str) -> ClaimedName | None:
    if PLAIN_NAME.fullmatch(entry):  # The most common case needs no Pattern.
        return ClaimedName(_one_host(entry), is_exact=True, entry=entry, example_host=entry)
    pattern = domain_pattern(entry)
    if pattern.kind == "subdomains":
        name = pattern.source
        return ClaimedName(_host_with_subdomains(name), is_exact=True, entry=entry, example_host=name)
    if pattern.host is not None:
        return _claimed_by_host_glob(pattern.host, entry)
    if pattern.error:
        return None
    example_host = example(pattern.source)
    if not example_host:
        return _claimed_without_example(entry, url=None)
    return _claimed_by_example(example_host.lower(), entry)


def _claimed_by_url(entry: str) -> ClaimedName | None:
    pattern = url_pattern(entry)
    if pattern.error:
        return None
    example_url = pattern.example or example(pattern.source) or ""
    parts = _URL_PARTS.fullmatch(example_url)
    if not parts or not parts["host"]:
        return _claimed_without_example(entry, pattern)
    if not parts["scheme"] and not found_in(pattern.source, f"https://{example_url}"):
        return _claimed_without_example(entry, pattern)  # Its example is no URL, and cannot be made into one.

    if pattern.host is None:
        claimed_hosts = _claimed_by_example(parts["host"].lower(), entry)
    else:
        claimed_hosts = _claimed_by_host_glob(pattern.host, entry)
    example_path = parts["path"] or "/"
    fixed_path = pattern.path.partition("*")[0] if pattern.kind == "glob" else example_path
    return claimed_hosts._replace(
        url=pattern,
        paths=(fixed_path, fixed_path + _HIGHEST),
        url_before_host=f"{(parts['scheme'] or 'https').lower()}://",
        url_after_host=(parts["port"] or "") + example_path,
    )


def _claimed_by_host_glob(glob: str, entry: str) -> ClaimedName:
    """Return what a host name with any number of stars claims."""
    example_host = glob.replace("*", "x")
    parent = glob[len("*.") :]
    if glob == "*" or (glob.startswith("*.") and "*" not in parent):
        return ClaimedName(hosts_below(parent), is_exact=True, entry=entry, example_host=example_host)
    return ClaimedName(_one_host(example_host), is_exact="*" not in glob, entry=entry, example_host=example_host)


def _claimed_by_example(example_host: str, entry: str) -> ClaimedName:
    return ClaimedName(_one_host(example_host), is_exact=False, entry=entry, example_host=example_host)


def _claimed_without_example(entry: str, url: Pattern | None) -> ClaimedName:
    """Give an entry a made-up host that no real one equals. There it still meets entries with the same text."""
    return ClaimedName(_one_host(_LOWEST + entry), is_exact=False, entry=entry, example_host="", url=url)


def _narrowed_to_domain(url: ClaimedName, domain: ClaimedName) -> ClaimedName | None:
    """Return the part of a URL's claim that a domain name allows, if there is one."""
    if url.is_exact and domain.is_exact:
        if not spans_meet(url.hosts, domain.hosts):
            return None
        narrower = url if is_within(url.hosts, domain.hosts) else domain
        return url._replace(hosts=narrower.hosts, example_host=narrower.example_host)

    # One of them is known only by an example. So look for a host that both match, among the examples of both.
    pattern = domain_pattern(domain.entry)
    for side in (url, domain):
        host = side.example_host
        url_matches = side is url or url.matches_at(host)
        if url_matches and pattern.matches(host):
            if side.is_exact and side.is_one_host:
                return url._replace(hosts=side.hosts, example_host=host, is_exact=True)
            return url._replace(hosts=_one_host(host), example_host=host, is_exact=False, domain=pattern)
    return None


class ClaimedFlow(NamedTuple):
    """The traffic of one span of addresses at one span of ports: a flow description, or a part of one."""

    addresses: Span[int]
    ports: Span[int]
    protocol: int | None
    """None stands for all protocols."""
    entry: str
    """The flow description that it comes from."""

    def meets(self, other: "ClaimedFlow") -> bool:
        """Whether some packet belongs to both."""
        shared_protocol = other.protocol if self.protocol is None else self.protocol
        if other.protocol not in (None, shared_protocol):
            return False
        # A rule for a protocol without ports has all ports here. It shares nothing with a rule that asks for some.
        if shared_protocol not in PROTOCOLS_WITH_PORTS and self.ports != other.ports:
            return False
        return spans_meet(self.addresses, other.addresses) and spans_meet(self.ports, other.ports)


ALL_FLOWS = ClaimedFlow(_ALL_ADDRESSES, _ALL_PORTS, protocol=None, entry="")
"""What a PFD without flow descriptions allows."""


@lru_cache(maxsize=1 << 17)
def claimed_flows(rule: str) -> tuple[ClaimedFlow, ...]:
    """Return what a flow description claims. A `deny` rule claims nothing.

    All addresses lie on one line of numbers, with those of IPv6 after those of IPv4. A rule gives one ClaimedFlow for
    each of its ranges of ports. `permit out 6 from 10.0.0.0/24 80,443 to assigned` gives two:

        addresses (10.0.0.0, 10.0.1.0)   ports (80, 81)     protocol 6
        addresses (10.0.0.0, 10.0.1.0)   ports (443, 444)   protocol 6

    A negated network gives twice as many: for the addresses before it, and for those after it.
    """
    flow = parse_flow(rule)
    if flow.action != "permit":
        return ()
    server = server_end(flow)
    port_spans = [(low, high + 1) for low, high in server.ports] or [_ALL_PORTS]
    return tuple(
        ClaimedFlow(addresses, ports, flow.protocol, rule)
        for addresses in _address_spans(server)
        for ports in port_spans
    )


def network_span(network: Network) -> Span[int]:
    """Return the span of a network's addresses. Bits of its address beyond the prefix are ignored."""
    size = 1 << (network.address_bits - network.prefix_length)
    family_start = 0 if network.address_bits == IPV4_BITS else _IPV6_START
    start = family_start + network.address // size * size
    return start, start + size


def _address_spans(server: FlowEndpoint) -> list[Span[int]]:
    if server.network is None:
        return [_ALL_ADDRESSES]
    if not server.negated:
        return [network_span(server.network)]
    network_start, network_end = network_span(server.network)
    family_start, family_end = network_span(Network(server.network.address_bits, 0, 0))
    around = [(family_start, network_start), (network_end, family_end)]
    return [(start, end) for start, end in around if start < end]


class PfdClaim(NamedTuple):
    """What one PFD claims: all traffic that has one of its names and also one of its flows. No list is empty."""

    application_id: str
    pfd_id: str
    names: list[ClaimedName] | None
    """None if the PFD has neither domain names nor URLs, and so allows any."""
    flows: list[ClaimedFlow] | None
    """None if the PFD has no flow descriptions, and so allows any."""


def claims_of(application_id: str, pfds: Pfds) -> Iterator[PfdClaim]:
    """Yield the claim of each PFD. One is left out if it matches nothing, as when all its rules are `deny`."""
    for pfd_id, pfd in pfds.items():
        names = claimed_names(pfd)
        flows = None
        if "flowDescriptions" in pfd:
            flows = [flow for rule in pfd["flowDescriptions"] for flow in claimed_flows(rule)]
        if names != [] and flows != []:
            yield PfdClaim(application_id, pfd_id, names, flows)
