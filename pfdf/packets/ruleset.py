"""The table `inet pfdf` as named objects, and the nft script that turns one such table into another.

A packet goes by its server's address through the map of learnt addresses, then through two levels of interval maps,
perhaps through a chain that tells ports apart, to its application's chain. Most objects are named after their content,
so a change touches only those that differ. No command here makes nft read the large maps back, which takes seconds.
"""

import re
import socket
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from hashlib import sha256
from itertools import groupby
from typing import Literal, NamedTuple
from urllib.parse import quote, unquote

from pfdf.domain.flows import PROTOCOLS_WITH_PORTS, FlowEndpoint, Ranges
from pfdf.matching.spans import SpanUnion
from pfdf.packets.verdicts import Claim, Interval, Profile, port_winners

TABLE, LOG_GROUP = "inet pfdf", 29551
MAX_COMMENT = 128
_IP, _TYPE = {32: "ip", 128: "ip6"}, {32: "ipv4_addr", 128: "ipv6_addr"}
_SHARD = 509  # intervals in a map, on average. A prime, since addresses are mostly multiples of powers of two.
_WAYS = {"uplink": "daddr", "downlink": "saddr"}  # where a packet has the server's address
_ANSWERS = "udp sport 53 jump dns_answers"
_PORTED = sorted(filter(None, PROTOCOLS_WITH_PORTS))


class Item(NamedTuple):
    kind: Literal["counter", "chain", "map"]
    head: str = ""
    lines: tuple[str, ...] = ()
    """A chain's rules, or a map's elements."""
    version: int = 0
    """Another one has it flushed and written again, even if it reads the same."""


Table = dict[str, Item]


@lru_cache(maxsize=1 << 17)
def chain_of(application: str) -> str:
    """Any id gives a plain name, and a different one."""
    return f"app_{re.sub('[^A-Za-z0-9]+', '_', application)[:40]}_{_digest(application)}"


def counters_of(application: str) -> tuple[str, str]:
    return f"{chain_of(application)}_up", f"{chain_of(application)}_down"


def application_in(chain: str, comment: str) -> str | None:
    """The id in a chain's comments, if it is an application's."""
    return application if chain_of(application := unquote(comment)) == chain else None


def learnt_map(width: int) -> str:
    return f"learnt_{_IP[width]}"


def address_text(width: int, address: int) -> str:
    return socket.inet_ntop(socket.AF_INET if width == 32 else socket.AF_INET6, address.to_bytes(width // 8))


class Layout:
    def __init__(self, interface: str, resolvers: Sequence[str], marks: Mapping[str, int]) -> None:
        self._resolvers, self._marks = resolvers, marks
        self._from, self._not_from, self._to = (
            f'{test} "{interface}"' for test in ("iifname", "iifname !=", "oifname")
        )
        self._shards: dict[tuple[int, tuple[Interval, ...]], tuple[str, Table]] = {}
        self.target = lru_cache(maxsize=1 << 16)(self._target)

    def frame(self) -> Table:
        """What does not depend on the PFDs. Packets from phones are marked before routing, which can then use it."""
        hook = "type filter hook {} priority mangle; policy accept;".format
        queries = (f"udp dport 53 {self._from} jump dns_queries",) if self._resolvers else ()
        table = {
            "prerouting": Item("chain", hook("prerouting"), (f"{self._from} fib daddr type != local goto uplink",)),
            "forward": Item("chain", hook("forward"), (*queries, f"{self._not_from} {self._to} goto downlink")),
        }
        if self._resolvers:
            table["input"] = Item("chain", hook("input"), queries)
            table["output"] = Item("chain", hook("output"), (f"{self._to} {_ANSWERS}",))
            for name, end in (("dns_queries", "daddr"), ("dns_answers", "saddr")):
                log = f'log prefix "{name}" group {LOG_GROUP} queue-threshold 1'
                rules = (f"{'ip6' if ':' in each else 'ip'} {end} {each} {log}" for each in self._resolvers)
                table[name] = Item("chain", "", tuple(rules))
        return table

    def application(self, key: str) -> Table:
        """`accept` ends only this table's part. Other tables still see the packet. The comments have the id."""
        (up, down), comment = counters_of(key), quote(key, safe="", errors="replace")
        marking = (f"meta mark set {self._marks[key]}",) if key in self._marks else ()
        notes = (f'return comment "{comment[at : at + MAX_COMMENT]}"' for at in range(0, len(comment), MAX_COMMENT))
        rules = f"{self._from} counter name {up} accept", f"counter name {down} accept", *notes
        return {up: Item("counter"), down: Item("counter"), chain_of(key): Item("chain", "", marking + rules)}

    def flows(self, intervals: Mapping[int, Sequence[Interval]]) -> Table:
        """Intervals are cut into shards where their own addresses say, so a change leaves the other cuts alone."""
        table, earlier, self._shards = Table(), self._shards, {}
        rules = {"uplink": [], "downlink": [_ANSWERS] if self._resolvers else []}
        for width, found in intervals.items():
            cuts = [at for at, each in enumerate(found) if not at or each[0] % _SHARD == 1]
            elements = []
            for shard in (tuple(found[start:end]) for start, end in zip(cuts, [*cuts[1:], None], strict=False)):
                name, items = self._shards[width, shard] = earlier.get((width, shard)) or self._shard(width, shard)
                elements.append(f"{_addresses(width, shard[0][0], shard[-1][1])} : goto {name}")
                table |= items
            for way, end in _WAYS.items():
                maps = [f"@{learnt_map(width)}"] if self._resolvers else []
                maps += [f"{{ {', '.join(f'{each}_{way}' for each in elements)} }}"] if elements else []
                rules[way] += [f"{_IP[width]} {end} vmap {each}" for each in maps]
        return table | {way: Item("chain", "", tuple(rules[way])) for way in _WAYS}

    def learnt(self, width: int, elements: Iterable[str]) -> Table:
        item = Item("map", f"type {_TYPE[width]} : verdict; flags timeout;", tuple(elements))
        return {learnt_map(width): item} if self._resolvers else {}

    def _shard(self, width: int, shard: Sequence[Interval]) -> tuple[str, Table]:
        table, elements = Table(), []
        for first, end, profile in shard:
            target, items = self.target(profile)
            elements.append(f"{_addresses(width, first, end)} : goto {target}")
            table |= items
        name = f"flows_{_digest(elements)}"
        table[f"{name}_map"] = Item("map", f"type {_TYPE[width]} : verdict; flags interval;", tuple(elements))
        for way, field in _WAYS.items():
            table[f"{name}_{way}"] = Item("chain", "", (f"{_IP[width]} {field} vmap @{name}_map",))
        return name, table

    def _target(self, profile: Profile) -> tuple[str, Table]:
        """The chain for an address with these claims on it."""
        if profile[0].takes_all:
            return chain_of(profile[0].application), {}
        rules: list[str] = []
        for names_phone, run in groupby(profile, key=lambda claim: bool(claim.phone)):
            rules += (self._one_by_one if names_phone else self._by_port)(list(run))
        name = f"ports_{_digest(rules)}"
        return name, {name: Item("chain", "", tuple(rules))}

    def _by_port(self, claims: list[Claim]) -> Iterator[str]:
        tables: dict[str, list[int]] = {}
        for protocol in _PORTED:
            if any(claim.ports and claim.protocol in (None, protocol) for claim in claims):
                ranges = port_winners(claims, protocol)
                elements = ", ".join(f"{_ports([(low, high)])} : goto {chain_of(key)}" for low, high, key in ranges)
                tables.setdefault(elements, []).append(protocol)
        for elements, protocols in tables.items():
            yield from self._both_ways(f"meta l4proto {_some(protocols)} th {{}}port vmap ", f"{{ {elements} }}")
        whole = {claim.protocol: chain_of(claim.application) for claim in reversed(claims) if not claim.ports}
        rest = whole.pop(None, None)
        if whole:
            yield f"meta l4proto vmap {{ {', '.join(f'{each} : goto {whole[each]}' for each in whole)} }}"
        if rest:
            yield f"goto {rest}"

    def _one_by_one(self, claims: list[Claim]) -> Iterator[str]:
        for claim in claims:
            assert claim.phone
            ported = claim.ports or claim.phone.ports
            protocols = _PORTED if claim.protocol is None and ported else [claim.protocol]
            for way, server, phone in ((self._from, "d", "s"), (self._not_from, "s", "d")):
                tests = [way, *_address_test(claim.phone, phone)]
                tests += [] if protocols == [None] else [f"meta l4proto {_some(protocols)}"]
                ends = (server, claim.ports), (phone, claim.phone.ports)
                tests += [f"th {end}port {{ {_ports(ports)} }}" for end, ports in ends if ports]
                yield " ".join([*tests, "goto", chain_of(claim.application)])

    def _both_ways(self, test: str, operand: str) -> tuple[str, str]:
        """`{}` in the test stands for the letter of the server's end."""
        return (
            f"{self._from} {test.replace('{}', 'd')}{operand}",
            f"{self._not_from} {test.replace('{}', 's')}{operand}",
        )


def script(old: Table, new: Table, additions: Table | None = None) -> str:
    """One transaction. Counters that stay keep their counts. `additions` are elements for maps that otherwise stay."""
    added = {name: item for name, item in new.items() if old.get(name) != item}
    gone = {name: item for name, item in old.items() if name not in new}
    stale = [(name, old[name].kind) for name in (*gone, *added) if name in old]
    lines = [f"add table {TABLE}", *(f"flush {kind} {TABLE} {name}" for name, kind in stale if kind != "counter")]
    lines.append(f"table {TABLE} {{")
    for name, item in (added | (additions or {})).items():
        body = [f"elements = {{ {', '.join(item.lines)} }}"] if item.kind == "map" and item.lines else item.lines
        lines += [f"\t{item.kind} {name} {{", *(f"\t\t{line}" for line in (item.head, *body) if line), "\t}"]
    lines.append("}")
    for kind in ("map", "chain", "counter"):
        lines += [f"delete {kind} {TABLE} {name}" for name, item in gone.items() if item.kind == kind]
    return "\n".join([*lines, ""])


def _digest(content: object) -> str:
    return sha256(ascii(content).encode()).hexdigest()[:16]


def _addresses(width: int, first: int, end: int) -> str:
    size, start = end - first, address_text(width, first)
    if size & (size - 1) or first % size:
        return f"{start}-{address_text(width, end - 1)}"
    return f"{start}/{width + 1 - size.bit_length()}" if size > 1 else start


def _address_test(end: FlowEndpoint, letter: str) -> list[str]:
    if not end.network:
        return []
    width, address, prefix = end.network
    network = f"{address_text(width, address >> width - prefix << width - prefix)}/{prefix}"
    return [f"{_IP[width]} {letter}addr {'!= ' * end.negated}{network}"]


def _ports(ranges: Ranges | list[tuple[int, int]]) -> str:
    merged = SpanUnion((low, high + 1) for low, high in ranges).spans
    return ", ".join(str(low) if end == low + 1 else f"{low}-{end - 1}" for low, end in merged)


def _some(numbers: Sequence[object]) -> str:
    return str(numbers[0]) if len(numbers) == 1 else f"{{ {', '.join(map(str, numbers))} }}"
