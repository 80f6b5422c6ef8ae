"""Works out ahead of any packet who wins each address, protocol and port, so that the kernel only has to look it up.

Each flow description is a claim on a block of addresses. Blocks lie within each other, and the kernel needs ranges that
do not overlap. So `intervals` cuts them up, and gives each piece all claims that can win there:

    blocks      10.0.0.0/8: A          10.1.0.0/16 port 443: B
    intervals   10.0.0.0-10.0.255.255: A     10.1.0.0/16: B, then A     10.2.0.0-10.255.255.255: A
"""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from operator import attrgetter, itemgetter
from typing import NamedTuple

from pfdf.domain.flows import Flow, FlowEndpoint, Ranges
from pfdf.matching.match import Precedence, Rank, ends_of, flow_rank, precedence
from pfdf.packets.enforcing.table import IP_VERSIONS

_ALL_PORTS: Ranges = ((0, 65535),)
_MAX_CACHED_RANKINGS = 65_536  # A provider's 100,000 prefixes share a few thousand lists of claims.


class Claim(NamedTuple):
    """An application's claim on some of the traffic of an address."""

    order: Precedence
    protocol: int | None = None
    ports: Ranges = ()
    """The server's ports. Empty means any."""
    ue: FlowEndpoint | None = None
    """The UE's end, if the flow description narrows it to some addresses or ports."""

    @property
    def application_id(self) -> str:
        return self.order.application_id

    @property
    def takes_all(self) -> bool:
        """Whether it is for all traffic of the address, so that no later claim can win."""
        return self.protocol is None and not self.ports and not self.ue


Claims = tuple[Claim, ...]
"""All claims that can win at an address, the winner first."""


class Block(NamedTuple):
    """A CIDR block. When blocks are sorted, each comes before those within it."""

    bits: int
    """The size of an address: 32 or 128."""
    first: int
    prefix_length: int

    @classmethod
    def around(cls, bits: int, address: int, prefix_length: int) -> "Block":
        """The block of this size in which an address lies."""
        host_bits = bits - prefix_length
        return cls(bits, address >> host_bits << host_bits, prefix_length)

    @property
    def end(self) -> int:
        """The address after its last."""
        return self.first + (1 << self.bits - self.prefix_length)


class Interval(NamedTuple):
    """The addresses from `first` up to but without `end`, and the claims on them."""

    first: int
    end: int
    claims: Claims


class PortRange(NamedTuple):
    """The ports from `low` to `high`, and the application that wins them."""

    low: int
    high: int
    application_id: str


def claims_of_flow(application_id: str, entry_count: int, flow: Flow) -> Iterator[tuple[Block, Claim]]:
    """Yield what a flow description claims. `entry_count` is the size of its application, which breaks ties."""
    server, ue = ends_of(flow)
    order = precedence(application_id, flow_rank(server).in_application_of(entry_count))
    claim = Claim(order, flow.protocol, server.ports, ue if ue.network or ue.ports else None)
    for block in _blocks_of(server):
        yield block, claim


def _blocks_of(server: FlowEndpoint) -> Iterator[Block]:
    if not server.network:
        yield from (Block(bits, 0, 0) for bits in IP_VERSIONS)
        return
    bits, address, prefix_length = server.network
    if not server.negated:
        yield Block.around(bits, address, prefix_length)
        return
    # All other addresses are those that differ from the network first in bit 1, or first in bit 2, and so on.
    for length in range(1, prefix_length + 1):
        with_that_bit_flipped = address ^ (1 << bits - length)
        yield Block.around(bits, with_that_bit_flipped, length)


def claims_by_name(blocks: Mapping[Block, Claims], name_rank: Rank, address: bytes) -> Claims:
    """What a PFD whose flows have these blocks claims of an address, given that one of its names leads there."""
    bits = len(address) * 8
    number = int.from_bytes(address)
    found = []
    for block, claims in blocks.items():
        if block.bits == bits and block.first <= number < block.end:
            found += [claim._replace(order=claim.order._replace(name=-name_rank.name)) for claim in claims]
    return tuple(found)


@lru_cache(maxsize=_MAX_CACHED_RANKINGS)
def merged(some: Claims, others: Claims) -> Claims:
    """Join two lists of claims, the winner first. Those that can never win are left out."""
    ranked = []
    for claim in sorted({*some, *others}, key=lambda claim: (claim.order, repr(claim))):
        ranked.append(claim)
        if claim.takes_all:
            break
    return tuple(ranked)


def intervals(sorted_blocks: Iterable[tuple[Block, Claims]], bits: int) -> list[Interval]:
    """Cut the blocks of one IP version into intervals that are in order and do not overlap."""
    sweep = _IntervalSweep()
    for block, claims in sorted_blocks:
        if block.bits == bits:
            sweep.enter(block, claims)
    sweep.advance_to(1 << bits)
    return sweep.intervals


def updated_intervals(
    old: Sequence[Interval], changed: Collection[Block], all_blocks: Iterable[tuple[Block, Claims]]
) -> list[Interval]:
    """The intervals of one IP version after the claims on some of its blocks have changed.

    Only the stretch from the first of those blocks to the last is cut up anew, since all would take half a second.
    """
    bits = next(iter(changed)).bits
    first = min(block.first for block in changed)
    end = max(block.end for block in changed)
    touching = [pair for pair in all_blocks if pair[0].bits == bits and pair[0].first < end and pair[0].end > first]
    touching.sort(key=itemgetter(0))

    updated = _clipped(old, 0, first)
    for part in (_clipped(intervals(touching, bits), first, end), _clipped(old, end, 1 << bits)):
        if updated and part and updated[-1].end == part[0].first and updated[-1].claims == part[0].claims:
            part[0] = part[0]._replace(first=updated.pop().first)  # One interval goes on across the cut.
        updated += part
    return updated


def _clipped(ordered: Sequence[Interval], first: int, end: int) -> list[Interval]:
    """The parts of some intervals that lie from `first` up to `end`."""
    start_index = bisect_right(ordered, first, key=attrgetter("end"))
    end_index = bisect_left(ordered, end, key=attrgetter("first"))
    within = list(ordered[start_index:end_index])
    if within:
        within[0] = within[0]._replace(first=max(within[0].first, first))
        within[-1] = within[-1]._replace(end=min(within[-1].end, end))
    return within


class _IntervalSweep:
    """Walks up through the addresses, and knows which blocks it is in."""

    def __init__(self) -> None:
        self.intervals: list[Interval] = []
        self._position = 0
        self._open: list[Interval] = []  # The blocks around the position, the innermost last.

    def enter(self, block: Block, claims: Claims) -> None:
        """Go to the start of a block. The claims of the blocks around it hold within it too."""
        self.advance_to(block.first)
        outer_claims = self._open[-1].claims if self._open else ()
        self._open.append(Interval(block.first, block.end, merged(outer_claims, claims)))

    def advance_to(self, address: int) -> None:
        """Note the intervals up to an address, and leave the blocks that end by then."""
        while self._open and self._open[-1].end <= address:
            ended = self._open.pop()
            self._note_up_to(ended.end, ended.claims)
        if self._open:
            self._note_up_to(address, self._open[-1].claims)
        self._position = address

    def _note_up_to(self, end: int, claims: Claims) -> None:
        first = self._position
        if first == end:
            return
        if self.intervals and self.intervals[-1].end == first and self.intervals[-1].claims == claims:
            first = self.intervals.pop().first  # It only continues the last one.
        self.intervals.append(Interval(first, end, claims))
        self._position = end


def port_winners(claims: Iterable[Claim], protocol: int) -> list[PortRange]:
    """Cut the ports of a protocol into ranges that do not overlap, each for the first of these claims that has it."""
    claimed = [
        PortRange(low, high, claim.application_id)
        for claim in claims
        if claim.protocol in (None, protocol)
        for low, high in claim.ports or _ALL_PORTS
    ]
    # Between two neighbouring edges, all ports have one winner. Paint those pieces, the strongest claim last.
    edges = sorted({edge for low, high, _ in claimed for edge in (low, high + 1)})
    piece_at = {edge: index for index, edge in enumerate(edges)}
    winner_of_piece: list[str | None] = [None] * len(edges)
    for low, high, application_id in reversed(claimed):
        piece_count = piece_at[high + 1] - piece_at[low]
        winner_of_piece[piece_at[low] : piece_at[high + 1]] = [application_id] * piece_count

    ranges: list[PortRange] = []
    for index, winner in enumerate(winner_of_piece):
        if winner is None:
            continue
        continues_last_range = index > 0 and winner_of_piece[index - 1] == winner
        low = ranges.pop().low if continues_last_range else edges[index]
        ranges.append(PortRange(low, edges[index + 1] - 1, winner))
    return ranges
