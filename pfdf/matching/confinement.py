r"""Proves that a PFD matches nothing outside an AF's own domains and networks. What cannot be proved counts as outside.

Networks and plain names are simply looked up. A glob or a regular expression needs a proof about every text that it
matches. So it is run over a DomainAutomaton, and all states in which that can end must be inside. For `a.com`:

    ^v\d+\.a\.com$    is inside: every match ends with `.a.com`.
    a\.com$           is outside: it matches `nota.com`.
    ^https://a\.com   is outside: it matches `https://a.com.evil.example/`.
"""

from collections.abc import Callable, Iterable
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network

from pfdf.domain.flows import FlowEndpoint, FlowError, Network, parse_flow, parse_network
from pfdf.matching.automata import final_states
from pfdf.matching.claimed_flows import network_span
from pfdf.matching.domain_automaton import START_OF_HOST, START_OF_URL, DomainAutomaton
from pfdf.matching.flow_ends import server_end, unmapped
from pfdf.matching.patterns import domain_pattern, url_pattern
from pfdf.matching.pfds import ListName, Pfd
from pfdf.matching.regex_syntax import RegexTooHard
from pfdf.matching.spans import SpanUnion


class Confines:
    """The domains and networks within which an AF's PFDs must stay. Each domain counts with its subdomains."""

    def __init__(self, domains: Iterable[str], networks: Iterable[IPv4Network | IPv6Network]) -> None:
        self._domains = frozenset(domains)
        parsed_networks = [parse_network(str(network)) for network in networks]
        self._addresses = SpanUnion(network_span(unmapped(network)) for network in parsed_networks)

    def entry_outside(self, pfd: Pfd) -> str | None:
        """Return an entry by which a PFD may match traffic outside, or None if the PFD stays inside.

        Traffic must match all lists of a PFD. So the PFD stays inside if any one list has only entries that do.
        """
        tests: dict[ListName, Callable[[str], bool]] = {
            "flowDescriptions": self._is_flow_inside,
            "domainNames": self._is_domain_inside,
            "urls": self._is_url_inside,
        }
        entry_outside = None
        for list_name, is_inside in tests.items():
            entries = pfd.get(list_name)
            if entries is None:
                continue
            entry_outside = next((entry for entry in entries if not is_inside(entry)), None)
            if entry_outside is None:
                return None
        return entry_outside

    def _is_flow_inside(self, rule: str) -> bool:
        """UPFs differ in which end they take for the server's, so any address at the other end must be inside too."""
        flow = parse_flow(rule)
        ends_with_addresses = [end for end in (flow.source, flow.destination) if _names_addresses(end)]
        return all(map(self._is_end_inside, [server_end(flow), *ends_with_addresses]))

    def _is_end_inside(self, end: FlowEndpoint) -> bool:
        return end.network is not None and not end.negated and self._is_network_inside(end.network)

    def _is_network_inside(self, network: Network) -> bool:
        return self._addresses.covers(network_span(unmapped(network)))

    def _is_domain_inside(self, entry: str) -> bool:
        pattern = domain_pattern(entry)
        if not pattern.is_name:
            return self._is_regex_inside(pattern.source, is_url=False)
        labels = pattern.source.split(".")
        return any(".".join(labels[first_label:]) in self._domains for first_label in range(len(labels)))

    def _is_url_inside(self, entry: str) -> bool:
        pattern = url_pattern(entry)
        try:
            host_address = parse_network((pattern.host or "").strip("[]"))
        except FlowError:  # Its host is a name or a pattern.
            return self._is_regex_inside(pattern.source, is_url=True)
        return self._is_network_inside(host_address)

    def _is_regex_inside(self, source: str, *, is_url: bool) -> bool:
        automaton = _automaton_for(self._domains_spelt_in(source))
        try:
            if is_url:
                states = final_states(source, START_OF_URL, automaton.url_step)
            else:
                states = final_states(source, START_OF_HOST, automaton.host_step)
        except RegexTooHard:
            return False
        return bool(states) and all(map(automaton.is_inside, states))

    def _domains_spelt_in(self, source: str) -> frozenset[str]:
        """Return the domains of which an expression has all labels. Following only those keeps the automaton small."""
        text = source.lower().replace("\\", "")
        return frozenset(domain for domain in self._domains if all(label in text for label in domain.split(".")))


@lru_cache(maxsize=256)
def _automaton_for(domains: frozenset[str]) -> DomainAutomaton:
    """Return the same automaton for the same domains, because `automata.py` caches the steps of each."""
    return DomainAutomaton(domains)


def _names_addresses(end: FlowEndpoint) -> bool:
    """Whether an end says more of its addresses than `any`, `assigned` or 0.0.0.0/0 does."""
    return end.network is not None and (end.network.prefix_length > 0 or end.negated)
