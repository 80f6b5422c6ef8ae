"""Decides whether traffic matches a PFD, and which of several matches wins.

Every list of a PFD must have an entry that matches (TS 29.122 table 5.11.2.1.4-1). Often only part of the traffic is
known, so each list is judged by itself, and may stay open. Take a PFD with the name `a.com` and a flow from 192.0.2.7:

    traffic             domainNames   flowDescriptions   result
    a.com 192.0.2.7     matches       matches            a certain match
    a.com               matches       open               a possible match, which depends on the address
    a.com 192.0.2.8     matches       fails              no match

A PFD of which all lists stay open is no match either, since nothing speaks for it.

Of the applications with a certain match, the winner is the one that the traffic counts as. `precedence` decides that.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from pfdf.domain.flows import Flow, FlowEndpoint, FlowError, parse_flow
from pfdf.matching.flow_ends import PORT_COUNT, allows_address, ends_of, lists_port
from pfdf.matching.patterns import Pattern, domain_pattern, url_pattern
from pfdf.matching.pfds import ListName, Pfd, Pfds, count_entries
from pfdf.matching.traffic import Traffic

__all__ = [
    "Match",
    "MatchReason",
    "Precedence",
    "Rank",
    "ends_of",
    "fits_dn_protocol",
    "flow_rank",
    "match_pfds",
    "precedence",
]

_KINDS_IN_WORDS = {
    "literal": "a literal",
    "subdomains": "a name with its subdomains",
    "glob": "a glob",
    "regex": "a regular expression",
}


class MatchReason(NamedTuple):
    """An entry of a PFD that the traffic matches."""

    list_name: ListName
    """The list that has the entry."""
    entry: str
    read_as: str
    """How the entry was understood, in words for the user, such as "a glob"."""


class Rank(NamedTuple):
    """How specific a match is. The greater wins, and the fields count in this order."""

    url: int = 0
    """Grows with the length of the URL that matched."""
    name: int = 0
    """Grows with the length of the domain name that matched."""
    prefix: int = 0
    """The prefix length of the server's network."""
    ports: int = -PORT_COUNT
    """The number of the server's ports, negated so that fewer ports win."""
    entries: int = 0
    """The number of entries of the whole application, negated so that the narrower application wins."""

    def in_application_of(self, entry_count: int) -> "Rank":
        """Complete the rank of an entry or a PFD with the size of its application, which `count_entries` gives."""
        return self._replace(entries=-entry_count)


class Precedence(NamedTuple):
    """A sort key that puts the winner first. It has the fields of a Rank, each negated, and the application's id."""

    url: int
    name: int
    prefix: int
    ports: int
    entries: int
    application_id: str


class Match(NamedTuple):
    """A PFD that the traffic matches, for certain or possibly."""

    pfd_id: str
    reasons: list[MatchReason]
    unknown: list[str]
    """What else the match depends on, such as "address" or "port". It is empty for a certain match."""
    rank: Rank = Rank()


class _ListVerdict(NamedTuple):
    """What one list of a PFD says of the traffic. With neither a reason nor anything unknown, the list fails."""

    reason: MatchReason | None = None
    """The entry that speaks for a match, if one does."""
    unknown: Sequence[str] = ()
    """What would have to be known of the traffic to settle the list. While there is any, the list is open."""
    rank: Rank = Rank()


_FAILS = _ListVerdict()
_NEEDS_HOST_NAME = _ListVerdict(unknown=("host name",))
_NEEDS_URL = _ListVerdict(unknown=("URL",))


def match_pfds(pfds: Pfds, traffic: Traffic, entry_count: int | None = None) -> Iterator[Match]:
    """Yield the certain and the possible matches among the PFDs of one application.

    If `pfds` are only a part of the application, pass the `entry_count` of the whole.
    """
    if entry_count is None:
        entry_count = count_entries(pfds)
    for pfd_id, pfd in pfds.items():
        if "domainNames" in pfd and not fits_dn_protocol(pfd, traffic.dn_protocol):
            continue
        verdicts = _judge_lists(pfd, traffic)
        reasons = [verdict.reason for verdict in verdicts if verdict.reason]
        if reasons and _FAILS not in verdicts:
            unknown = [name for verdict in verdicts for name in verdict.unknown]
            rank = _joint_rank(verdicts).in_application_of(entry_count)
            yield Match(pfd_id, reasons, unknown, rank)


def precedence(application_id: str, rank: Rank) -> Precedence:
    """Return a sort key that puts the winner first. This is the one rule of `match`, `check`, `classify` and `enforce`.

    The most specific match wins. Among equals, the application with fewer entries does, and then the lowest id. So a
    list `youtube` beats a list `google` that includes it.
    """
    return Precedence(-rank.url, -rank.name, -rank.prefix, -rank.ports, -rank.entries, application_id)


def fits_dn_protocol(pfd: Pfd, dn_protocol: str | None) -> bool:
    """Whether a PFD's domain names apply to a name that was seen in the place `dn_protocol`, such as `TLS_SNI`.

    They do unless the place is known and the PFD's `dnProtocol` asks for another.
    """
    if dn_protocol is None:
        return True
    wanted = pfd.get("dnProtocol", dn_protocol)
    return wanted.replace("TSL", "TLS") == dn_protocol  # 3GPP's files spell one of the values `TSL_SCN`.


def flow_rank(server: FlowEndpoint) -> Rank:
    """Return how specific a flow description is, by the server's end of it."""
    prefix = server.network.prefix_length if server.network and not server.negated else 0
    if not server.ports:
        return Rank(prefix=prefix)
    port_count = sum(high - low + 1 for low, high in server.ports)
    return Rank(prefix=prefix, ports=-min(port_count, PORT_COUNT))  # Ranges that overlap can add up to more.


def _judge_lists(pfd: Pfd, traffic: Traffic) -> list[_ListVerdict]:
    """Return a verdict for each list that the PFD has."""
    verdicts = []
    if "domainNames" in pfd:
        verdicts.append(_judge_domain_names(pfd["domainNames"], traffic.host))
    if "urls" in pfd:
        verdicts.append(_judge_urls(pfd["urls"], traffic.url))
    if "flowDescriptions" in pfd:
        verdicts.append(_judge_flows(pfd["flowDescriptions"], traffic))
    return verdicts


def _joint_rank(verdicts: list[_ListVerdict]) -> Rank:
    """Join the ranks of a PFD's lists. Each list sets only its own fields, so the greatest value of each is taken."""
    ranks = [verdict.rank for verdict in verdicts]
    values_by_field = zip(*ranks, strict=True)
    return Rank(*map(max, values_by_field))


def _judge_domain_names(entries: list[str], host: str | None) -> _ListVerdict:
    if host is None:
        return _NEEDS_HOST_NAME
    reason, specificity = _most_specific_entry("domainNames", entries, domain_pattern, host)
    return _ListVerdict(reason, rank=Rank(name=specificity)) if reason else _FAILS


def _judge_urls(entries: list[str], url: str | None) -> _ListVerdict:
    if url is None:
        return _NEEDS_URL
    reason, specificity = _most_specific_entry("urls", entries, url_pattern, url)
    return _ListVerdict(reason, rank=Rank(url=specificity)) if reason else _FAILS


def _most_specific_entry(
    list_name: ListName, entries: list[str], read_pattern: Callable[[str], Pattern], text: str
) -> tuple[MatchReason | None, int]:
    """Return the most specific entry that matches a host name or a URL, if any does, and its specificity."""
    best_reason = None
    best_specificity = 0
    for entry in entries:
        pattern = read_pattern(entry)
        if not pattern.matches(text):
            continue
        specificity = _specificity(pattern)
        if specificity > best_specificity:
            best_reason = MatchReason(list_name, entry, _KINDS_IN_WORDS[pattern.kind])
            best_specificity = specificity
    return best_reason, best_specificity


def _specificity(pattern: Pattern) -> int:
    """Score a pattern by the length of the text that it spells out. Of two with as much, a literal wins.

    A character is worth two points, so that being a literal only breaks a tie. Even `*` gets one, to beat no match.
    """
    bonus = 2 if pattern.kind == "literal" else 1
    return 2 * len(pattern.spelt_text) + bonus


def _judge_flows(rules: list[str], traffic: Traffic) -> _ListVerdict:
    """Return the verdict of the rule that fits best."""
    verdicts = [_FAILS]
    for rule in rules:
        try:
            flow = parse_flow(rule)
        except FlowError:  # PFDs that were fetched from another PFDF may have such a rule.
            continue
        if verdict := _judge_flow(rule, flow, traffic):
            verdicts.append(verdict)
    return max(verdicts, key=_strength)


def _judge_flow(rule: str, flow: Flow, traffic: Traffic) -> _ListVerdict | None:
    """Return the verdict of one rule, or None if it fails."""
    server, ue = ends_of(flow)
    conditions = _server_conditions(flow, server, traffic)
    if flow.action != "permit" or False in conditions.values() or not _fits_ue(ue, traffic):
        return None
    unknown = [name for name, is_met in conditions.items() if is_met is None]
    # While something is unknown, a port or a protocol that fits says too little: most rules have 443 and TCP.
    is_a_reason = not unknown or conditions.get("address") is True
    reason = MatchReason("flowDescriptions", rule, "a flow") if is_a_reason else None
    return _ListVerdict(reason, unknown, flow_rank(server))


def _strength(verdict: _ListVerdict) -> tuple[bool, bool, bool, Rank]:
    """Order verdicts from failing, through open and possible, to certain. The rank decides among equals."""
    has_reason = verdict.reason is not None
    is_open = bool(verdict.unknown)
    is_certain = has_reason and not is_open
    return is_certain, has_reason, is_open, verdict.rank


def _server_conditions(flow: Flow, server: FlowEndpoint, traffic: Traffic) -> dict[str, bool | None]:
    """For each thing that a rule asks of the server, return whether the traffic has it. None stands for unknown."""
    conditions: dict[str, bool | None] = {}
    if server.network:
        conditions["address"] = None if traffic.address is None else allows_address(server, traffic.address)
    if server.ports:
        conditions["port"] = None if traffic.port is None else lists_port(server, traffic.port)
    if flow.protocol is not None:
        conditions["protocol"] = None if traffic.protocol is None else traffic.protocol == flow.protocol
    return conditions


def _fits_ue(ue: FlowEndpoint, traffic: Traffic) -> bool:
    """Whether the traffic fits the UE's end of a rule. That end is not looked at unless the UE's address is known."""
    if traffic.ue_address is None:
        return True
    if ue.ports and (traffic.ue_port is None or not lists_port(ue, traffic.ue_port)):
        return False
    return allows_address(ue, traffic.ue_address)
