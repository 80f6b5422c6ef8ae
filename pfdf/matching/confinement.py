"""Proves that a PFD matches nothing outside some domains and networks. What cannot be proved counts as outside."""

from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network
from typing import Any

from pfdf.domain.flows import FlowError, Network, parse_flow, parse_network
from pfdf.matching.automata import final_states
from pfdf.matching.claims import span_of
from pfdf.matching.match import server_side, unmapped
from pfdf.matching.patterns import domain_pattern, url_pattern
from pfdf.matching.regexes import TooHard
from pfdf.matching.spans import Union


class Confines:
    """Each domain counts with its subdomains."""

    def __init__(self, domains: Iterable[str], networks: Iterable[IPv4Network | IPv6Network]) -> None:
        self._domains = frozenset(domains)
        self._addresses = Union(span_of(unmapped(parse_network(str(each)))) for each in networks)

    def stray(self, pfd: Mapping[str, Any]) -> str | None:
        """An entry that may match traffic outside; None if one of its lists has none, since all lists must match."""
        tests = {"flowDescriptions": self._holds_flow, "domainNames": self._holds_domain, "urls": self._holds_url}
        strays = [
            next((entry for entry in pfd[name] if not holds(entry)), None)
            for name, holds in tests.items()
            if name in pfd
        ]
        return None if None in strays else strays[-1]

    def _holds_flow(self, rule: str) -> bool:
        """UPFs differ in which end they take for the server, so any address at the other end must be inside too."""
        flow = parse_flow(rule)
        others = (end for end in (flow.source, flow.destination) if end.network and (end.network.prefix or end.negated))
        return all(end.network and not end.negated and self._holds(end.network) for end in (server_side(flow), *others))

    def _holds(self, network: Network) -> bool:
        return self._addresses.covers(span_of(unmapped(network)))

    def _holds_name(self, name: str) -> bool:
        labels = name.split(".")
        return any(".".join(labels[at:]) in self._domains for at in range(len(labels)))

    def _holds_domain(self, entry: str) -> bool:
        pattern = domain_pattern(entry)
        return self._holds_name(pattern.source) if pattern.is_name else self._proves(pattern.source, "host")

    def _holds_url(self, entry: str) -> bool:
        pattern = url_pattern(entry)
        with suppress(FlowError):
            return self._holds(parse_network((pattern.host or "").strip("[]")))
        return self._proves(pattern.source, "scheme")

    def _proves(self, source: str, phase: str) -> bool:
        """Only the domains that it spells out are followed, which keeps the automaton small."""
        spelt = source.lower().replace("\\", "")
        reader = _reader(frozenset(each for each in self._domains if all(label in spelt for label in each.split("."))))
        try:
            ends = final_states(source, (phase, "."), reader.url_step if phase == "scheme" else reader.host_step)
        except TooHard:
            return False
        return bool(ends) and all(map(reader.is_inside, ends))


class _Reader:
    """Reads a host name or a URL. A state is a phase, and the last of the host's text that could begin a domain."""

    def __init__(self, domains: frozenset[str]) -> None:
        self._endings = tuple(f".{domain}{dot}" for domain in domains for dot in ("", "."))
        self._beginnings = {ending[:size] for ending in self._endings for size in range(len(ending) + 1)} | {""}

    def host_step(self, state: Any, character: str) -> Hashable:
        text = state[1] + character.lower()
        return "host", next(text[at:] for at in range(len(text) + 1) if text[at:] in self._beginnings)

    def url_step(self, state: Any, character: str) -> Any:
        phase, tail = state
        if phase in ("inside", "outside"):
            return state
        if phase in ("scheme", "colon", "slash"):
            if character == "/":
                return {"scheme": "outside", "colon": "slash", "slash": "host"}[phase], tail
            return "outside" if phase == "slash" else "colon" if character == ":" else "scheme", tail
        if character == "/":
            return "inside" if self.is_inside(state) else "outside", ""
        if character in "?&":  # No host has them, and a path always follows the host.
            return None
        if (character == ":" and phase == "host") or (character.isdecimal() and phase == "port"):
            return "port", tail
        return self.host_step((phase, tail if phase == "host" else ""), character)

    def is_inside(self, state: Any) -> bool:
        return bool(state[0] == "inside" or (state[0] in ("host", "port") and state[1].endswith(self._endings)))


_reader = lru_cache(maxsize=256)(_Reader)
