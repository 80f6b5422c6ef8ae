r"""Proves that a PFD matches nothing outside an AF's own domains and networks. What cannot be proved counts as outside.

Networks and plain names are simply looked up. A glob or a regular expression needs a proof about every text that it
matches. So it is run over a DomainAutomaton, and all states in which that can end must be inside. For `a.com`:

    ^v\d+\.a\.com$    is inside: every match ends with `.a.com`.
    a\.com$           is outside: it matches `nota.com`.
    ^https://a\.com   is outside: it matches `https://a.com.evil.example/`.

A UPF may use another engine than RE2, so the proof must hold for each of the readings in `dialects.py`.
"""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network
from typing import Literal, NamedTuple

from pfdf.domain.flows import FlowEndpoint, FlowError, Network, parse_flow, parse_network
from pfdf.matching.automata import START_OF_HOST, START_OF_URL, DomainAutomaton, final_states
from pfdf.matching.claims import network_span
from pfdf.matching.dialects import readings
from pfdf.matching.flow_ends import server_end, unmapped
from pfdf.matching.patterns import Pattern, domain_pattern, url_pattern
from pfdf.matching.pfds import ListName, Pfd
from pfdf.matching.regex_syntax import RegexTooHard
from pfdf.matching.repairs import mended_entries
from pfdf.matching.spans import SpanUnion
from pfdf.matching.validity import why_pattern_is_invalid

_MAX_MENDED_CHARACTERS = 120  # Advice repeats the entry, and each guess at a repair costs a proof.
_MAX_NAMED_TOKENS = 3
_URL_DELIMITER = re.compile(r"[#@]|\\[?\\]")  # In an expression, `?` and the backslash are escaped.


class OutsideEntry(NamedTuple):
    """An entry that cannot be shown to stay inside, and the list that it is in."""

    list_name: ListName
    entry: str


class Confines:
    """The domains and networks within which an AF's PFDs must stay. Each domain counts with its subdomains."""

    def __init__(self, domains: Iterable[str], networks: Iterable[IPv4Network | IPv6Network]) -> None:
        self._domains = frozenset(domains)
        self.domains = sorted(self._domains)
        self.networks = [str(network) for network in networks]
        parsed_networks = [parse_network(network) for network in self.networks]
        self._addresses = SpanUnion(network_span(unmapped(network)) for network in parsed_networks)

    def entry_outside(self, pfd: Pfd) -> str | None:
        """Return the text of the entry that `find_outside` finds, or None if the PFD stays inside."""
        outside = self.find_outside(pfd)
        return outside.entry if outside else None

    def find_outside(self, pfd: Pfd) -> OutsideEntry | None:
        """Return an entry by which a PFD may match traffic outside, or None if the PFD stays inside.

        Traffic must match all lists of a PFD. So the PFD stays inside if any one list has only entries that do.
        """
        tests: dict[ListName, Callable[[str], bool]] = {
            "flowDescriptions": self._is_flow_inside,
            "domainNames": self._is_domain_inside,
            "urls": self._is_url_inside,
        }
        outside = None
        for list_name, is_inside in tests.items():
            entries = pfd.get(list_name)
            if entries is None:
                continue
            entry = next((entry for entry in entries if not is_inside(entry)), None)
            if entry is None:
                return None
            outside = OutsideEntry(list_name, entry)
        return outside

    def advice(self, outside: OutsideEntry) -> str | None:
        """Return what to change in an entry, or else what is wrong with it, or None if neither is plain."""
        if outside.list_name == "flowDescriptions":
            return self._why_flow_is_outside(outside.entry)
        is_url = outside.list_name == "urls"
        pattern = url_pattern(outside.entry) if is_url else domain_pattern(outside.entry)
        if repair := self._repair(outside.entry, pattern, is_url=is_url):
            return repair
        if message := why_pattern_is_invalid(outside.entry, pattern, is_url=is_url):
            return f"it {message}"
        if pattern.kind == "regex":
            return self._why_unproved(pattern.source, is_url=is_url)
        if pattern.kind == "glob" and "*" in (pattern.host or ""):
            return "a * stands for any text, so an allowed domain must follow it, after a dot"
        return None

    def _repair(self, entry: str, pattern: Pattern, *, is_url: bool) -> str | None:
        """Return the fewest repairs after which an entry is valid and stays inside, with the mended entry."""
        domains = self._domains_spelt_in(entry)
        if not domains or len(entry) > _MAX_MENDED_CHARACTERS:
            return None
        is_inside = self._is_url_inside if is_url else self._is_domain_inside
        read_pattern = url_pattern if is_url else domain_pattern
        for mended in mended_entries(entry, domains, is_regex=pattern.kind == "regex", is_url=is_url):
            is_valid = not why_pattern_is_invalid(mended.entry, read_pattern(mended.entry), is_url=is_url)
            if is_valid and is_inside(mended.entry):
                return f"{' and '.join(mended.advice)}, as in {mended.entry}"
        return None

    def _why_unproved(self, source: str, *, is_url: bool) -> str | None:
        """Return what hinders the proof for an expression, or None if it simply matches outside as RE2 reads it."""
        try:
            re2_reading, *other_readings = readings(source)
            if self._verdicts(re2_reading.source, is_url=is_url) != {"inside"}:
                return None
        except RegexTooHard as error:
            return str(error)
        for reading in other_readings:
            if self._may_reach_outside(reading.source, is_url=is_url):
                tokens = " and ".join(reading.differing_tokens[:_MAX_NAMED_TOKENS]) or "its brackets"
                return f"dialects differ: {reading.dialect} does not read {tokens} as RE2 does"
        return None

    def _is_flow_inside(self, rule: str) -> bool:
        return self._why_flow_is_outside(rule) is None

    def _why_flow_is_outside(self, rule: str) -> str | None:
        """UPFs differ in which end they take for the server's, so any address at the other end must be inside too."""
        flow = parse_flow(rule)
        server = server_end(flow)
        if server.negated:
            return "a ! takes in all other addresses"
        if server.network is None:
            return "it names no address of a server"
        if not self._is_end_inside(server):
            return "the server's network is not within the allowed ones"
        ends_with_addresses = [end for end in (flow.source, flow.destination) if _names_addresses(end)]
        if not all(map(self._is_end_inside, ends_with_addresses)):
            return "the addresses at both ends must be allowed ones; write assigned for the UE"
        return None

    def _is_end_inside(self, end: FlowEndpoint) -> bool:
        return end.network is not None and not end.negated and self._is_network_inside(end.network)

    def _is_network_inside(self, network: Network) -> bool:
        return self._addresses.covers(network_span(unmapped(network)))

    def _is_domain_inside(self, entry: str) -> bool:
        pattern = domain_pattern(entry)
        if not pattern.is_name:
            return self._is_pattern_inside(pattern, is_url=False)
        labels = pattern.source.split(".")
        return any(".".join(labels[first_label:]) in self._domains for first_label in range(len(labels)))

    def _is_url_inside(self, entry: str) -> bool:
        pattern = url_pattern(entry)
        try:
            host_address = parse_network((pattern.host or "").strip("[]"))
        except FlowError:  # Its host is a name or a pattern.
            return not _hides_its_host(entry, pattern) and self._is_pattern_inside(pattern, is_url=True)
        return self._is_network_inside(host_address)

    def _is_pattern_inside(self, pattern: Pattern, *, is_url: bool) -> bool:
        if pattern.kind != "regex":  # We wrote its expression ourselves, and no UPF sees that.
            return self._is_source_inside(pattern.source, is_url=is_url)
        if pattern.error:
            return False
        try:
            re2_reading, *other_readings = readings(pattern.source)
        except RegexTooHard:
            return False
        if not self._is_source_inside(re2_reading.source, is_url=is_url):
            return False
        return not any(self._may_reach_outside(reading.source, is_url=is_url) for reading in other_readings)

    def _is_source_inside(self, source: str, *, is_url: bool) -> bool:
        """Whether an expression for RE2 provably matches something, and nothing outside."""
        try:
            return self._verdicts(source, is_url=is_url) == {"inside"}
        except RegexTooHard:
            return False

    def _may_reach_outside(self, source: str, *, is_url: bool) -> bool:
        """This suffices for another dialect's reading, which may well match nothing at all."""
        try:
            return "outside" in self._verdicts(source, is_url=is_url)
        except RegexTooHard:
            return True

    def _verdicts(self, source: str, *, is_url: bool) -> set[Literal["inside", "outside"]]:
        """Return where the matches of an expression for RE2 may lie. Raises RegexTooHard."""
        automaton = _automaton_for(self._domains_spelt_in(source))
        if is_url:
            states = final_states(source, START_OF_URL, automaton.url_step)
        else:
            states = final_states(source, START_OF_HOST, automaton.host_step)
        return {"inside" if automaton.is_inside(state) else "outside" for state in states}

    def _domains_spelt_in(self, source: str) -> frozenset[str]:
        """Return the domains of which an expression has all labels. Following only those keeps the automaton small."""
        text = source.lower().replace("\\", "")
        return frozenset(domain for domain in self._domains if all(label in text for label in domain.split(".")))


@lru_cache(maxsize=256)
def _automaton_for(domains: frozenset[str]) -> DomainAutomaton:
    """Return the same automaton for the same domains, because `automata.py` caches the steps of each."""
    return DomainAutomaton(domains)


def _hides_its_host(entry: str, pattern: Pattern) -> bool:
    """Whether a URL is like `https://evil.org#.a.com/`. That never matches here, but a parser finds a foreign host."""
    if not _URL_DELIMITER.search(pattern.source):
        return False
    return why_pattern_is_invalid(entry, pattern, is_url=True) is not None


def _names_addresses(end: FlowEndpoint) -> bool:
    """Whether an end says more of its addresses than `any`, `assigned` or 0.0.0.0/0 does."""
    return end.network is not None and (end.network.prefix_length > 0 or end.negated)
