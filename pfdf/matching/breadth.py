"""Tells whether an entry matches nearly everything, so that its application would be given almost all traffic.

A pattern is tried on a few made-up names that nobody owns. If it matches one of them, it matches any stranger's.
"""

import re

from pfdf.domain.flows import PROTOCOL_NUMBERS, Flow
from pfdf.matching.flow_ends import IPV4_BITS, IPV6_BITS, server_end
from pfdf.matching.owners import is_registry
from pfdf.matching.patterns import Pattern
from pfdf.matching.regexes import required_texts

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
    """Whether a pattern matches one of the texts. Its longest required text rules most out without compiling it."""
    required_text = "" if pattern.is_name else max(required_texts(pattern.source), key=len, default="")
    return any(required_text in text and pattern.matches(text) for text in texts)
