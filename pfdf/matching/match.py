"""Whether traffic matches a PFD: every list must have an entry that does (TS 29.122 table 5.11.2.1.4-1)."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from pfdf.domain.flows import Endpoint, Flow, Network, parse_flow
from pfdf.matching.patterns import domain_pattern, url_pattern
from pfdf.matching.traffic import Traffic

_HOW = {"subdomains": "a name with its subdomains", "regex": "a regular expression"}


class Reason(NamedTuple):
    member: str
    entry: str
    read_as: str


class Match(NamedTuple):
    pfd_id: str
    reasons: list[Reason]
    unknown: list[str]
    """What we would have to be told to be sure. Empty for a certain match."""


Verdict = tuple[Reason | None, list[str]]  # What speaks for it, and what is unknown; neither, for no match.


def match_pfds(pfds: Mapping[str, Any], traffic: Traffic) -> Iterator[Match]:
    """Leaves out PFDs for which nothing that we know speaks."""
    for key, pfd in pfds.items():
        verdicts = [judge(pfd[member], traffic) for member, judge in _JUDGES.items() if member in pfd]
        reasons = [reason for reason, _ in verdicts if reason]
        if reasons and all(reason or unknown for reason, unknown in verdicts):
            yield Match(key, reasons, [name for _, unknown in verdicts for name in unknown])


def server_side(flow: Flow) -> Endpoint:
    """The standard has the server first in an `out` rule. People write it either way, so the more telling end wins."""
    ends = (flow.source, flow.destination) if flow.direction == "out" else (flow.destination, flow.source)
    end = max(ends, key=lambda end: (not end.assigned, bool(end.network and end.network.prefix), bool(end.ports)))
    return end._replace(network=unmapped(end.network)) if end.network and end.network.width == 128 else end


def unmapped(network: Network) -> Network:
    """`::ffff:10.1.2.3` is 10.1.2.3."""
    width, address, prefix = network
    return (
        Network(32, address & 0xFFFFFFFF, prefix - 96)
        if width == 128 and address >> 32 == 0xFFFF and prefix >= 96
        else network
    )


def _domains(entries: list[str], traffic: Traffic) -> Verdict:
    if traffic.host is None:
        return None, ["host name"]
    for entry in entries:
        if (pattern := domain_pattern(entry)).matches(traffic.host):
            return Reason("domainNames", entry, _HOW.get(pattern.kind, f"a {pattern.kind}")), []
    return None, []


def _urls(entries: list[str], traffic: Traffic) -> Verdict:
    if traffic.url is None:
        return None, ["URL"]
    for entry in entries:
        if (pattern := url_pattern(entry)).matches(traffic.url):
            return Reason("urls", entry, _HOW.get(pattern.kind, f"a {pattern.kind}")), []
    return None, []


def _flows(rules: list[str], traffic: Traffic) -> Verdict:
    best: Verdict = None, []
    for rule in rules:
        flow = parse_flow(rule)
        tests = _tests(flow, traffic)
        if flow.action == "permit" and False not in tests.values():
            unknown = [name for name, passed in tests.items() if passed is None]
            if not unknown or tests.get("address"):
                best = Reason("flowDescriptions", rule, "a flow"), unknown
            if not unknown:
                break
            best = best if best[0] else (None, unknown)
    return best


def _tests(flow: Flow, traffic: Traffic) -> dict[str, bool | None]:
    server, address, port = server_side(flow), traffic.address, traffic.port
    tests: dict[str, bool | None] = {}
    if network := server.network:
        tests["address"] = None
        if address is not None:
            inside = (int(address) ^ network.address) >> (network.width - network.prefix) == 0
            tests["address"] = address.max_prefixlen == network.width and inside != server.negated
    if server.ports:
        tests["port"] = None if port is None else any(low <= port <= high for low, high in server.ports)
    if flow.protocol is not None:
        tests["protocol"] = None if traffic.protocol is None else traffic.protocol == flow.protocol
    return tests


_JUDGES = {"domainNames": _domains, "urls": _urls, "flowDescriptions": _flows}
