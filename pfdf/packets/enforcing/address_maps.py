"""The maps and chains that lead from a server's address to a guess of the application.

The chains `uplink` and `downlink` first try the addresses that were learnt from DNS (`learnt.py`), and then those of
the flow descriptions. The latter are many, and a map can only be written whole. So they are cut into shards:

    uplink ─► which shard? ─► the shard's map ─► ports_…, if claims differ by protocol or port ─► guess_<application>
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

from pfdf.domain.flows import PROTOCOLS_WITH_PORTS, FlowEndpoint, Ranges
from pfdf.matching.spans import SpanUnion
from pfdf.packets.enforcing.claims import Block, Claim, Claims, Interval, port_winners
from pfdf.packets.enforcing.layout import Layout, guess_chain_of
from pfdf.packets.enforcing.table import DIRECTIONS, IP_VERSIONS, IpVersion, Item, Table, digest

# A shard begins where an interval's first address leaves the remainder 1 when divided by this. So a change leaves the
# other cuts alone. It is a prime, since addresses are mostly multiples of powers of two.
_INTERVALS_IN_A_SHARD = 509
_MAX_CACHED_TARGETS = 65_536
_PROTOCOLS_WITH_PORTS = sorted(protocol for protocol in PROTOCOLS_WITH_PORTS if protocol)

_Shard = tuple[Interval, ...]


class MapTarget(NamedTuple):
    """Where a map's element sends a packet, and the objects that this needs."""

    name: str
    items: Table


class AddressMaps:
    """Makes the maps and chains for claims. It remembers them, since most stay the same when a PFD changes."""

    def __init__(self, layout: Layout, *, has_learnt_addresses: bool) -> None:
        self._layout = layout
        self._has_learnt_addresses = has_learnt_addresses
        self._shards: dict[tuple[IpVersion, _Shard], MapTarget] = {}
        self.target = lru_cache(maxsize=_MAX_CACHED_TARGETS)(self._make_target)
        """Gives the chain for an address with some claims on it."""

    def for_intervals(self, intervals: Mapping[IpVersion, Sequence[Interval]]) -> Table:
        """The chains `uplink` and `downlink`, and all that they need for the flow descriptions."""
        earlier_shards = self._shards
        self._shards = {}
        table: Table = {}
        for ip, ip_intervals in intervals.items():
            for shard in _cut_into_shards(ip_intervals):
                target = earlier_shards.get((ip, shard)) or self._make_shard(ip, shard)
                self._shards[ip, shard] = target
                table |= target.items

        for direction in DIRECTIONS:
            rules = [f"jump learnt_{direction.name}"] if self._has_learnt_addresses else []
            for ip in IP_VERSIONS.values():
                elements = [
                    f"{_addresses(ip, shard[0].first, shard[-1].end)} : goto {target.name}_{direction.name}"
                    for (shard_ip, shard), target in self._shards.items()
                    if shard_ip is ip
                ]
                if elements:
                    rules.append(f"{ip.keyword} {direction.server}addr vmap {_braces(elements)}")
            table[direction.name] = Item("chain", "", tuple(rules))
        return table

    def _make_shard(self, ip: IpVersion, shard: _Shard) -> MapTarget:
        table: Table = {}
        elements = []
        for first, end, claims in shard:
            target = self.target(claims)
            elements.append(f"{_addresses(ip, first, end)} : goto {target.name}")
            table |= target.items
        name = f"flows_{digest(elements)}"
        table[f"{name}_map"] = Item("map", f"type {ip.address_type} : verdict; flags interval;", tuple(elements))
        for direction in DIRECTIONS:
            rule = f"{ip.keyword} {direction.server}addr vmap @{name}_map"
            table[f"{name}_{direction.name}"] = Item("chain", "", (rule,))
        return MapTarget(name, table)

    def _make_target(self, claims: Claims) -> MapTarget:
        if claims[0].takes_all:
            return MapTarget(guess_chain_of(claims[0].application_id), {})
        rules: list[str] = []
        for narrows_ue, run_of_claims in groupby(claims, key=lambda claim: claim.ue is not None):
            if narrows_ue:
                rules += [rule for claim in run_of_claims for rule in self._rules_for_some_ues(claim)]
            else:
                rules += self._rules_by_port(list(run_of_claims))
        name = f"ports_{digest(rules)}"
        return MapTarget(name, {name: Item("chain", "", tuple(rules))})

    def _rules_by_port(self, claims: list[Claim]) -> Iterator[str]:
        """Rules for claims that differ only in the protocol and the server's ports, which maps can tell apart."""
        protocols_by_port_map: dict[str, list[int]] = {}
        for protocol in _PROTOCOLS_WITH_PORTS:
            if any(claim.ports and claim.protocol in (None, protocol) for claim in claims):
                elements = [
                    f"{_ports(((low, high),))} : goto {guess_chain_of(application_id)}"
                    for low, high, application_id in port_winners(claims, protocol)
                ]
                protocols_by_port_map.setdefault(_braces(elements), []).append(protocol)
        for port_map, protocols in protocols_by_port_map.items():
            for direction in DIRECTIONS:
                test = f"{self._layout.test_for(direction)} meta l4proto {_one_of(protocols)}"
                yield f"{test} th {direction.server}port vmap {port_map}"

        chain_by_protocol: dict[int | None, str] = {}
        for claim in claims:
            if not claim.ports:
                chain_by_protocol.setdefault(claim.protocol, guess_chain_of(claim.application_id))
        chain_for_all_others = chain_by_protocol.pop(None, None)
        if chain_by_protocol:
            elements = [f"{protocol} : goto {chain}" for protocol, chain in chain_by_protocol.items()]
            yield f"meta l4proto vmap {_braces(elements)}"
        if chain_for_all_others:
            yield f"goto {chain_for_all_others}"

    def _rules_for_some_ues(self, claim: Claim) -> Iterator[str]:
        """Rules for a claim that names the UE's address or port. Such claims are rare, and are tried one by one."""
        assert claim.ue
        for direction in DIRECTIONS:
            tests = [self._layout.test_for(direction), *_address_tests(claim.ue, direction.ue)]
            if claim.protocol is not None:
                tests.append(f"meta l4proto {claim.protocol}")
            elif claim.ports or claim.ue.ports:
                tests.append(f"meta l4proto {_one_of(_PROTOCOLS_WITH_PORTS)}")
            if claim.ports:
                tests.append(f"th {direction.server}port {{ {_ports(claim.ports)} }}")
            if claim.ue.ports:
                tests.append(f"th {direction.ue}port {{ {_ports(claim.ue.ports)} }}")
            yield f"{' '.join(tests)} goto {guess_chain_of(claim.application_id)}"


def _cut_into_shards(intervals: Sequence[Interval]) -> Iterator[_Shard]:
    start = 0
    for index, interval in enumerate(intervals):
        if index > start and interval.first % _INTERVALS_IN_A_SHARD == 1:
            yield tuple(intervals[start:index])
            start = index
    if intervals:
        yield tuple(intervals[start:])


def _addresses(ip: IpVersion, first: int, end: int) -> str:
    """The addresses from `first` up to `end`, as one address, a prefix or a range."""
    count = end - first
    if count == 1:
        return ip.text(first)
    if count.bit_count() == 1 and first % count == 0:
        return f"{ip.text(first)}/{ip.bits + 1 - count.bit_length()}"
    return f"{ip.text(first)}-{ip.text(end - 1)}"


def _address_tests(end: FlowEndpoint, letter: str) -> Iterator[str]:
    if end.network:
        block = Block.around(*end.network)
        ip = IP_VERSIONS[block.bits]
        operator = "!= " if end.negated else ""
        yield f"{ip.keyword} {letter}addr {operator}{ip.text(block.first)}/{block.prefix_length}"


def _ports(ranges: Ranges) -> str:
    """A list of ports and ranges. nft refuses ranges that overlap, so those are joined."""
    spans = SpanUnion((low, high + 1) for low, high in ranges).spans
    return ", ".join(str(low) if end == low + 1 else f"{low}-{end - 1}" for low, end in spans)


def _braces(elements: Sequence[object]) -> str:
    return f"{{ {', '.join(map(str, elements))} }}"


def _one_of(numbers: Sequence[int]) -> str:
    return str(numbers[0]) if len(numbers) == 1 else _braces(numbers)
