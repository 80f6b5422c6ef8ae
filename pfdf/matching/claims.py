"""What a PFD claims, as spans: of host names, of paths, of addresses and of ports.

A name is turned round, so that all names under it follow it in order: the tree of names, laid flat.
"""

import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from pfdf.domain.flows import WITH_PORTS, Network, parse_flow
from pfdf.matching.match import server_side
from pfdf.matching.patterns import PLAIN_NAME, Pattern, domain_pattern, url_pattern
from pfdf.matching.regexes import example, found_in
from pfdf.matching.spans import Span, meet, within

IPV6_START = 1 << 32  # IPv6 addresses follow those of IPv4.
ANY_ADDRESS, ANY_PORT, ANY_TEXT = (0, IPV6_START + (1 << 128)), (0, 65536), ("", "\U0010ffff")
_URL = re.compile(r"(?:([a-z][a-z0-9+.-]*)://)?([^/:?]*|\[[^\]]*\])(:\d+)?([/?].*)?", re.DOTALL)
_MAX_COMBINATIONS = 10_000  # of one PFD's names with its URLs


class Box(NamedTuple):
    """A part of a flow."""

    addresses: Span
    ports: Span
    protocol: int | None
    entry: str

    def meets(self, other: "Box") -> bool:
        protocol = other.protocol if self.protocol is None else self.protocol
        agreed = other.protocol in (None, protocol) and (protocol in WITH_PORTS or self.ports == other.ports)
        return agreed and meet(self.addresses, other.addresses) and meet(self.ports, other.ports)


EVERY_FLOW = Box(ANY_ADDRESS, ANY_PORT, None, "")


class Name(NamedTuple):
    """A domain or a URL. One that is not `exact` is a pattern, and its span holds just an example."""

    hosts: Span
    exact: bool
    entry: str
    sample: str
    """A host name within it."""
    url: Pattern | None = None
    paths: Span = ANY_TEXT
    address: tuple[str, str] = ("", "")
    """What comes before and after the host in a URL that it matches."""

    def meets(self, other: "Name") -> bool:
        if not meet(self.hosts, other.hosts):
            return False
        if not (self.url and other.url) or self.url == other.url:
            return True
        host = self.sample if within(self.hosts, other.hosts) else other.sample
        urls = (one.address[0] + host + two.address[1] for one in (self, other) for two in (self, other))
        return any(self.url.matches(url) and other.url.matches(url) for url in urls)


class Claim(NamedTuple):
    """One PFD. None stands for a list that it does not have."""

    application: str
    pfd: str
    names: list[Name] | None
    boxes: list[Box] | None


def claims_of(application_id: str, pfds: Mapping[str, Any]) -> Iterator[Claim]:
    """Leaves out PFDs that match nothing."""
    for key, pfd in pfds.items():
        rules = pfd.get("flowDescriptions")
        claim = Claim(application_id, key, _names(pfd), rules and [box for rule in rules for box in boxes_of(rule)])
        if [] not in claim[2:]:
            yield claim


@lru_cache(maxsize=1 << 17)
def boxes_of(rule: str) -> tuple[Box, ...]:
    flow = parse_flow(rule)
    server, spans = server_side(flow), [ANY_ADDRESS]
    if network := server.network:
        (low, high), (first, end) = span_of(network), span_of(Network(network.width, 0, 0))
        spans = [(first, low), (high, end)] if server.negated else [(low, high)]
    ports = [(low, high + 1) for low, high in server.ports] or [ANY_PORT]
    boxes = (Box(span, each, flow.protocol, rule) for span in spans if span[0] < span[1] for each in ports)
    return tuple(boxes) if flow.action == "permit" else ()


def span_of(network: Network) -> Span:
    size = 1 << (network.width - network.prefix)
    low = (0 if network.width == 32 else IPV6_START) + network.address // size * size
    return low, low + size


def only(name: str) -> Span:
    return (key := f"{name[::-1]}."), f"{key}\0"


def below(name: str) -> Span:
    return (f"{name[::-1]}.\0", f"{name[::-1]}.\x7f") if name else ANY_TEXT


def _names(pfd: Mapping[str, Any]) -> list[Name] | None:
    domains = "domainNames" in pfd and list(filter(None, map(_domain, pfd["domainNames"])))
    urls = "urls" in pfd and list(filter(None, map(_url, pfd["urls"])))
    if domains is False or urls is False:
        return domains if isinstance(domains, list) else urls if isinstance(urls, list) else None
    both = ((url, domain) for url in urls for domain in domains)
    return [narrowed for _, pair in zip(range(_MAX_COMBINATIONS), both, strict=False) if (narrowed := _narrowed(*pair))]


def _narrowed(url: Name, domain: Name) -> Name | None:
    if meet(url.hosts, domain.hosts) and not within(url.hosts, domain.hosts):
        return url._replace(hosts=domain.hosts, sample=domain.sample, exact=url.exact and domain.exact)
    return url if domain_pattern(domain.entry).matches(url.sample) else None


def _domain(entry: str) -> Name | None:
    if PLAIN_NAME.fullmatch(entry):
        return Name(only(entry), True, entry, entry)
    pattern = domain_pattern(entry)
    if pattern.kind == "subdomains":
        return Name((only(pattern.source)[0], below(pattern.source)[1]), True, entry, pattern.source)
    if pattern.host is not None:
        return _under(pattern.host, entry)
    if pattern.error:
        return None
    sample = (example(pattern.source) or "").lower()
    return Name(only(sample or f"\0{entry}"), False, entry, sample)  # Without an example, it still meets its like.


def _url(entry: str) -> Name | None:
    pattern = url_pattern(entry)
    if pattern.error:
        return None
    parts = _URL.fullmatch(text := pattern.example or example(pattern.source) or "")
    if not (parts and parts[2]):
        return Name(only(f"\0{entry}"), False, entry, "", pattern)
    path = parts[4] or "/"
    fixed = path if pattern.kind == "literal" else pattern.path.partition("*")[0] if pattern.kind == "glob" else path
    name = Name(only(parts[2]), False, entry, parts[2]) if pattern.host is None else _under(pattern.host, entry)
    address = f"{parts[1] or 'https'}://", (parts[3] or "") + path
    if not (parts[1] or found_in(pattern.source, f"https://{text}")):
        return Name(only(f"\0{entry}"), False, entry, "", pattern)
    return name._replace(url=pattern, paths=(fixed, f"{fixed}\x7f"), address=address)


def _under(glob: str, entry: str) -> Name:
    sample = glob.replace("*", "x")
    if glob == "*" or (glob.startswith("*.") and "*" not in glob[2:]):
        return Name(below(glob[2:]), True, entry, sample)
    return Name(only(sample), "*" not in glob, entry, sample)
