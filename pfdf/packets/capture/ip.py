"""Parses the IP header of a captured packet, whatever it carries."""

import struct
from dataclasses import dataclass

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
