"""Parses the IP and transport headers of one packet."""

import struct
from typing import NamedTuple

TCP = 6
UDP = 17
SYN = 0x02
ACK = 0x10

_IPV4 = struct.Struct("!BxHxxHxBxx4s4s")  # version and header length, length, fragment, protocol, addresses
_IPV6 = struct.Struct("!4xHBx16s16s")  # payload length, next header, addresses
_IPV6_FRAGMENT = struct.Struct("!BxH4x")  # next header, offset and flags
_TCP = struct.Struct("!HHI4xBB")  # ports, sequence number, header length, flags
_PORTS = struct.Struct("!HH")
_UDP_HEADER_BYTES = 8
_FRAGMENT_OFFSET_BITS = 0x1FFF
_IPV6_FRAGMENT_HEADER = 44
_IPV6_OPTION_HEADERS = (0, 43, 60)  # hop-by-hop options, routing, destination options


class Packet(NamedTuple):
    """A TCP or UDP packet. An address has 4 or 16 bytes."""

    source: bytes
    destination: bytes
    protocol: int
    source_port: int
    destination_port: int
    payload: bytes
    tcp_flags: int = 0
    sequence: int = 0
    """TCP's sequence number."""

    @property
    def opens_connection(self) -> bool:
        """Whether this is a client's SYN."""
        return self.tcp_flags & (SYN | ACK) == SYN


def parse_packet(data: bytes) -> Packet | None:
    """Parse an IP packet, whose end may be cut off. Return None unless it has a whole TCP or UDP header."""
    try:
        if data[0] >> 4 == 4:
            return _parse_ipv4(data)
        if data[0] >> 4 == 6:
            return _parse_ipv6(data)
    except (IndexError, struct.error):
        pass
    return None


def _parse_ipv4(data: bytes) -> Packet | None:
    first_byte, length, fragment, protocol, source, destination = _IPV4.unpack_from(data)
    if fragment & _FRAGMENT_OFFSET_BITS:
        return None
    header_length = (first_byte & 0x0F) * 4
    # A packet that the network card is to split may state no length.
    return parse_transport(source, destination, protocol, data[header_length : length or None])


def _parse_ipv6(data: bytes) -> Packet | None:
    payload_length, protocol, source, destination = _IPV6.unpack_from(data)
    rest = data[_IPV6.size :][: payload_length or None]
    while protocol in _IPV6_OPTION_HEADERS:
        protocol = rest[0]
        rest = rest[(rest[1] + 1) * 8 :]
    if protocol == _IPV6_FRAGMENT_HEADER:
        protocol, offset_and_flags = _IPV6_FRAGMENT.unpack_from(rest)
        if offset_and_flags >> 3:  # Only the first fragment has the ports.
            return None
        rest = rest[_IPV6_FRAGMENT.size :]
    return parse_transport(source, destination, protocol, rest)


def parse_transport(source: bytes, destination: bytes, protocol: int, segment: bytes) -> Packet | None:
    """Parse what follows an IP header, if it is TCP or UDP. Raises struct.error if its header is cut off."""
    if protocol == TCP:
        source_port, destination_port, sequence, offset_byte, flags = _TCP.unpack_from(segment)
        payload = segment[(offset_byte >> 4) * 4 :]
        return Packet(source, destination, TCP, source_port, destination_port, payload, flags, sequence)
    if protocol == UDP:
        source_port, destination_port = _PORTS.unpack_from(segment)
        return Packet(source, destination, UDP, source_port, destination_port, segment[_UDP_HEADER_BYTES:])
    return None
