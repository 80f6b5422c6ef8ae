"""Whether traffic matches a PFD: every list must have an entry that does (TS 29.122 table 5.11.2.1.4-1)."""

from collections.abc import Callable, Iterator, Mapping
from ipaddress import IPv4Address, IPv6Address
from typing import Any, NamedTuple

from pfdf.domain.flows import Flow, FlowEndpoint, FlowError, Network, parse_flow
from pfdf.matching.patterns import Pattern, domain_pattern, required_texts, url_pattern
from pfdf.matching.traffic import Traffic

_HOW = {"subdomains": "a name with its subdomains", "regex": "a regular expression"}


class Reason(NamedTuple):
    member: str
    entry: str
    read_as: str


class Rank(NamedTuple):
    """How specific a match is. The greater wins."""

    url: int = 0
    name: int = 0
    prefix: int = 0
    ports: int = -65536


class Match(NamedTuple):
    pfd_id: str
    reasons: list[Reason]
    unknown: list[str]
    """What we would have to be told to be sure. Empty for a certain match."""
    rank: Rank = Rank()


Verdict = tuple[Reason | None, list[str], Rank]  # What speaks for it, and what is unknown; neither, for no match.


def match_pfds(pfds: Mapping[str, Any], traffic: Traffic) -> Iterator[Match]:
    """Leaves out PFDs for which nothing that we know speaks."""
    for key, pfd in pfds.items():
        if "domainNames" in pfd and not heeds(pfd, traffic.named_by):
            continue
        verdicts = [judge(pfd[member], traffic) for member, judge in _JUDGES.items() if member in pfd]
        reasons = [reason for reason, _, _ in verdicts if reason]
        if reasons and all(reason or unknown for reason, unknown, _ in verdicts):
            rank = Rank(*map(max, zip(*(rank for _, _, rank in verdicts), strict=True)))
            yield Match(key, reasons, [name for _, unknown, _ in verdicts for name in unknown], rank)


def precedence(application_id: str, rank: Rank) -> tuple[int, int, int, int, str]:
    """Sorts the winner first: the most specific entry, and then the lowest id."""
    return -rank.url, -rank.name, -rank.prefix, -rank.ports, application_id


def heeds(pfd: Mapping[str, Any], named_by: str | None) -> bool:
    """Whether its names are meant for a name that was seen there."""
    return named_by is None or pfd.get("dnProtocol", named_by).replace("TSL", "TLS") == named_by


def flow_rank(server: FlowEndpoint) -> Rank:
    prefix = server.network.prefix if server.network and not server.negated else 0
    return Rank(prefix=prefix, ports=-min(sum(high - low + 1 for low, high in server.ports) or 65536, 65536))


def server_side(flow: Flow) -> FlowEndpoint:
    return ends_of(flow)[0]


def ends_of(flow: Flow) -> tuple[FlowEndpoint, FlowEndpoint]:
    """The server's, and the phone's.

    The standard has the server first in an `out` rule. People write it either way, so the more telling end wins.
    """
    server, phone = (flow.source, flow.destination) if flow.direction == "out" else (flow.destination, flow.source)
    if _telling(phone) > _telling(server):
        server, phone = phone, server
    return _plain(server), _plain(phone)


def holds(end: FlowEndpoint, address: IPv4Address | IPv6Address) -> bool:
    if not (network := end.network):
        return True
    inside = (int(address) ^ network.address) >> (network.width - network.prefix) == 0
    return address.max_prefixlen == network.width and inside != end.negated


def unmapped(network: Network) -> Network:
    """`::ffff:10.1.2.3` is 10.1.2.3."""
    width, address, prefix = network
    return (
        Network(32, address & 0xFFFFFFFF, prefix - 96)
        if width == 128 and address >> 32 == 0xFFFF and prefix >= 96
        else network
    )


def _telling(end: FlowEndpoint) -> tuple[bool, bool, bool]:
    return not end.assigned, bool(end.network and end.network.prefix), bool(end.ports)


def _plain(end: FlowEndpoint) -> FlowEndpoint:
    return end._replace(network=unmapped(end.network)) if end.network and end.network.width == 128 else end


def _domains(entries: list[str], traffic: Traffic) -> Verdict:
    if traffic.host is None:
        return None, ["host name"], Rank()
    reason, length = _longest("domainNames", entries, domain_pattern, traffic.host)
    return reason, [], Rank(name=length)


def _urls(entries: list[str], traffic: Traffic) -> Verdict:
    if traffic.url is None:
        return None, ["URL"], Rank()
    reason, length = _longest("urls", entries, url_pattern, traffic.url)
    return reason, [], Rank(url=length)


def _longest(member: str, entries: list[str], read: Callable[[str], Pattern], text: str) -> tuple[Reason | None, int]:
    best: tuple[Reason | None, int] = None, 0
    for entry in entries:
        if (pattern := read(entry)).matches(text) and (length := _length(pattern)) > best[1]:
            best = Reason(member, entry, _HOW.get(pattern.kind, f"a {pattern.kind}")), length
    return best


def _length(pattern: Pattern) -> int:
    """By the text that it spells out, without a scheme. Of two with as much, a literal counts as the longer."""
    if pattern.kind == "regex":
        spelt = "".join(required_texts(pattern.source)).split("://")[-1]
    else:
        spelt = ((pattern.host or pattern.source) + pattern.path).replace("*", "")
    return 2 * len(spelt) + (pattern.kind == "literal") + 1


def _flows(rules: list[str], traffic: Traffic) -> Verdict:
    verdicts: list[Verdict] = [(None, [], Rank())]
    for rule in rules:
        try:
            flow = parse_flow(rule)
        except FlowError:  # Another PFDF may hold such a rule.
            continue
        server, phone = ends_of(flow)
        tests = _tests(flow, server, traffic)
        if flow.action == "permit" and False not in tests.values() and _fits_phone(phone, traffic):
            unknown = [name for name, passed in tests.items() if passed is None]
            speaks = not unknown or tests.get("address")
            verdicts.append(
                (Reason("flowDescriptions", rule, "a flow") if speaks else None, unknown, flow_rank(server))
            )
    return max(verdicts, key=lambda each: (bool(each[0] and not each[1]), bool(each[0]), bool(each[1]), each[2]))


def _tests(flow: Flow, server: FlowEndpoint, traffic: Traffic) -> dict[str, bool | None]:
    tests: dict[str, bool | None] = {}
    if server.network:
        tests["address"] = None if traffic.address is None else holds(server, traffic.address)
    if server.ports:
        tests["port"] = None if traffic.port is None else _has_port(server, traffic.port)
    if flow.protocol is not None:
        tests["protocol"] = None if traffic.protocol is None else traffic.protocol == flow.protocol
    return tests


def _fits_phone(phone: FlowEndpoint, traffic: Traffic) -> bool:
    if traffic.phone is None:
        return True
    port_fits = not phone.ports or (traffic.phone_port is not None and _has_port(phone, traffic.phone_port))
    return port_fits and holds(phone, traffic.phone)


def _has_port(end: FlowEndpoint, port: int) -> bool:
    return any(low <= port <= high for low, high in end.ports)


_JUDGES = {"domainNames": _domains, "urls": _urls, "flowDescriptions": _flows}
