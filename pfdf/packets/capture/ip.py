"""Parses the IP header of a captured packet, whatever it carries, and joins fragments.

Only the first fragment has ports, and a name or a tunnelled packet may span several.
"""

import struct
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from pfdf.packets.capture.flow import Viewpoint

_IPV4 = struct.Struct("!BxHHHBBxx8s")  # version and header length, length, id, fragment, TTL, protocol, addresses
_IPV6 = struct.Struct("!xxHHBB32s")  # most of the flow label, payload length, next header, hop limit, addresses
_IPV6_FRAGMENT = struct.Struct("!BxHI")  # next header, offset and flag, id
_IPV4_FIRST_BYTES = frozenset(range(0x45, 0x50))  # version 4, and a header of at least five words
_IPV4_MORE_FRAGMENTS_BIT = 0x2000
_IPV4_OFFSET_BITS = 0x1FFF
_IPV4_FRAGMENT_BITS = _IPV4_MORE_FRAGMENTS_BIT | _IPV4_OFFSET_BITS
_IPV6_MORE_FRAGMENTS_BIT = 0x0001
_IPV6_OFFSET_BITS = 0xFFF8
_FRAGMENT_HEADER = 44
_NO_NEXT_HEADER = 59
_AUTHENTICATION_HEADER = 51
_EXTENSION_HEADERS = (0, 43, 60, _AUTHENTICATION_HEADER)  # The first three: hop-by-hop, routing, destination options

# Fragments follow each other closely, so few packets are unfinished at once unless fragments are missing.
_MAX_UNFINISHED_PACKETS = 1000
_MAX_FRAGMENTS = 64  # The largest packet needs 45 on Ethernet, and 54 at IPv6's smallest MTU.


@dataclass(slots=True)
class Fragment:
    """Which part of a larger packet's payload a fragment has."""

    id: int
    start: int
    end: int
    is_last: bool


@dataclass(slots=True)
class IpPacket:
    """An IPv4 or IPv6 packet."""

    addresses: bytes
    """The source and then the destination. They stay together, since most packets need them only as a key."""
    protocol: int
    payload: bytes
    """As much of it as was captured."""
    size: int
    """The length that the header states, which includes the header."""
    mark: int
    """IPv4's id or IPv6's flow label, which routers and NAT leave as they are."""
    hop_limit: int
    fragment: Fragment | None = None
    count: int = 1
    """In how many packets it came. If it was joined from fragments, `size` is also their sum."""

    @property
    def source(self) -> bytes:
        return self.addresses[: len(self.addresses) // 2]

    @property
    def destination(self) -> bytes:
        return self.addresses[len(self.addresses) // 2 :]


def parse_ip(data: bytes) -> IpPacket | None:
    """Parse a packet whose end may be cut off. Return None if its IP header is damaged or was not captured."""
    try:
        first_byte, size, mark, fragment_bits, hop_limit, protocol, addresses = _IPV4.unpack_from(data)
        if first_byte not in _IPV4_FIRST_BYTES:
            return _parse_ipv6(data) if first_byte >> 4 == 6 else None
    except struct.error:
        return None
    header_length = (first_byte & 0x0F) * 4
    size = size or len(data)  # A packet that the network card is to split may state no length.
    if size < header_length:
        return None
    packet = IpPacket(addresses, protocol, data[header_length:size], size, mark, hop_limit)
    if fragment_bits & _IPV4_FRAGMENT_BITS:
        start = (fragment_bits & _IPV4_OFFSET_BITS) * 8
        is_last = not fragment_bits & _IPV4_MORE_FRAGMENTS_BIT
        packet.fragment = Fragment(mark, start, start + size - header_length, is_last)
    elif protocol == _AUTHENTICATION_HEADER:
        skip_extension_headers(packet)
    return packet


def _parse_ipv6(data: bytes) -> IpPacket:
    mark, payload_length, protocol, hop_limit, addresses = _IPV6.unpack_from(data)
    if payload_length == 0 and protocol != _NO_NEXT_HEADER:
        payload_length = len(data) - _IPV6.size  # as in IPv4
    size = _IPV6.size + payload_length
    packet = IpPacket(addresses, protocol, data[_IPV6.size : size], size, mark, hop_limit)
    captured_length = len(packet.payload)
    skip_extension_headers(packet)
    if packet.protocol == _FRAGMENT_HEADER and len(packet.payload) >= _IPV6_FRAGMENT.size:
        packet.protocol, fragment_bits, fragment_id = _IPV6_FRAGMENT.unpack_from(packet.payload)
        packet.payload = packet.payload[_IPV6_FRAGMENT.size :]
        start = fragment_bits & _IPV6_OFFSET_BITS
        skipped_length = captured_length - len(packet.payload)
        is_last = not fragment_bits & _IPV6_MORE_FRAGMENTS_BIT
        packet.fragment = Fragment(fragment_id, start, start + payload_length - skipped_length, is_last)
    return packet


def skip_extension_headers(packet: IpPacket) -> None:
    """Move `protocol` and `payload` on to what follows any options and authentication headers."""
    start = 0
    while packet.protocol in _EXTENSION_HEADERS and start + 2 <= len(packet.payload):
        stated_length = packet.payload[start + 1]
        length = (stated_length + 2) * 4 if packet.protocol == _AUTHENTICATION_HEADER else (stated_length + 1) * 8
        packet.protocol = packet.payload[start]
        start += length
    packet.payload = packet.payload[start:]


class Joined(NamedTuple):
    """A packet that was made of fragments. If its first fragment is missing, its payload is empty."""

    packet: IpPacket
    viewpoint: Viewpoint


class _Piece(NamedTuple):
    """One fragment, with as much of its payload as was captured."""

    fragment: Fragment
    payload: bytes


@dataclass(slots=True)
class _Unfinished:
    """The fragments of one packet that have come so far."""

    packet: IpPacket
    """Its `count` and `size` are the sums so far."""
    viewpoint: Viewpoint
    pieces: list[_Piece] = field(default_factory=list)
    """In the order of their places in the packet."""

    def is_complete(self) -> bool:
        end = 0
        for piece in self.pieces:
            if piece.fragment.start > end:
                return False
            end = max(end, piece.fragment.end)
        return self.pieces[-1].fragment.is_last

    def join(self) -> Joined:
        """Return the packet, with its payload up to the first gap. A snap length leaves gaps too."""
        payload = b""
        for piece in self.pieces:
            if piece.fragment.start <= len(payload):
                payload += piece.payload[len(payload) - piece.fragment.start :]
        packet = replace(self.packet, payload=payload)
        skip_extension_headers(packet)
        return Joined(packet, self.viewpoint)


class Fragments:
    """The packets of which some fragments have come."""

    def __init__(self) -> None:
        self._unfinished = OrderedDict[tuple[Viewpoint, bytes, int, int], _Unfinished]()

    def add(self, packet: IpPacket, fragment: Fragment, viewpoint: Viewpoint) -> Joined | None:
        """Take a fragment. Return the packet that it completes, or an old one for which there is no more room."""
        key = (viewpoint, packet.addresses, packet.protocol, fragment.id)
        if key not in self._unfinished:
            self._unfinished[key] = _Unfinished(replace(packet, fragment=None, count=0, size=0), viewpoint)
        unfinished = self._unfinished[key]
        unfinished.packet.count += 1
        unfinished.packet.size += packet.size
        unfinished.pieces.append(_Piece(fragment, packet.payload))
        unfinished.pieces.sort(key=lambda piece: piece.fragment.start)

        if unfinished.is_complete() or len(unfinished.pieces) >= _MAX_FRAGMENTS:
            return self._unfinished.pop(key).join()
        if len(self._unfinished) > _MAX_UNFINISHED_PACKETS:
            return self._pop_oldest()
        return None

    def pop_all(self) -> Iterator[Joined]:
        """Give up waiting, and yield what there is of each packet. More fragments may be added meanwhile."""
        while self._unfinished:
            yield self._pop_oldest()

    def _pop_oldest(self) -> Joined:
        _, oldest = self._unfinished.popitem(last=False)
        return oldest.join()
