"""Finds the IP packet inside a packet of GTP-U, IP-in-IP, GRE, ERSPAN or VXLAN."""

from pfdf.packets.capture.ip import IpPacket, parse_ip
from pfdf.packets.capture.links import ip_after_ethertype, ip_in_ethernet
from pfdf.packets.naming.packet import UDP

_IP_IN_IP = (4, 41)
_GRE = 47
TUNNEL_PROTOCOLS = frozenset({UDP, _GRE, *_IP_IN_IP})
"""The IP protocols that can carry a tunnel."""

_UDP_HEADER_BYTES = 8

# TS 29.281, clause 5
_GTP_PORT = (2152).to_bytes(2)
_GTP_VERSION_1 = 0x3  # with the bit that tells GTP from GTP'
_GTP_USER_DATA = 255
_GTP_OPTIONAL_FIELD_BITS = 0x07
_GTP_EXTENSION_BIT = 0x04

# RFC 7348. Linux uses the second port unless it is told otherwise.
_VXLAN_PORTS = ((4789).to_bytes(2), (8472).to_bytes(2))
_VXLAN_VALID_BIT = 0x08
_VXLAN_HEADER_BYTES = 8

# RFC 2784 and RFC 2890, and draft-foschiano-erspan
_GRE_SEQUENCE_BIT = 0x10
_GRE_OPTIONAL_FIELD_BITS = 0x80 | 0x20 | _GRE_SEQUENCE_BIT  # A checksum, a key and a sequence number take 4 bytes each.
_GRE_ETHERNET = b"\x65\x58"
_ERSPAN_1_OR_2 = b"\x88\xbe"
_ERSPAN_3 = b"\x22\xeb"
_ERSPAN_3_SUBHEADER_BIT = 0x01


def inner_packet(packet: IpPacket) -> IpPacket | None:
    """Return the IP packet that this one carries. Return None if there is none, or too little of it was captured."""
    payload = packet.payload
    data = None
    try:
        if packet.protocol == UDP:
            if payload[2:4] == _GTP_PORT or payload[:2] == _GTP_PORT:
                data = _ip_in_gtp(payload[_UDP_HEADER_BYTES:])
            elif payload[2:4] in _VXLAN_PORTS:
                data = _ip_in_vxlan(payload[_UDP_HEADER_BYTES:])
        elif packet.protocol == _GRE:
            data = _ip_in_gre(payload)
        elif packet.protocol in _IP_IN_IP:
            data = payload
    except IndexError:
        return None
    return parse_ip(data) if data else None


def _ip_in_gtp(message: bytes) -> bytes | None:
    flags = message[0]
    if flags >> 4 != _GTP_VERSION_1 or message[1] != _GTP_USER_DATA:
        return None
    start = 12 if flags & _GTP_OPTIONAL_FIELD_BITS else 8
    if flags & _GTP_EXTENSION_BIT:
        # Each header ends with the type of the next, or with 0. An extension begins with its length in words.
        while message[start - 1]:
            if not message[start]:
                return None
            start += message[start] * 4
    return message[start:]


def _ip_in_vxlan(message: bytes) -> bytes | None:
    return ip_in_ethernet(message[_VXLAN_HEADER_BYTES:]) if message[0] & _VXLAN_VALID_BIT else None


def _ip_in_gre(message: bytes) -> bytes | None:
    flags = message[0]
    payload_type = message[2:4]
    payload = message[4 + 4 * (flags & _GRE_OPTIONAL_FIELD_BITS).bit_count() :]
    if payload_type == _GRE_ETHERNET:
        return ip_in_ethernet(payload)
    if payload_type == _ERSPAN_1_OR_2:
        header_length = 8 if flags & _GRE_SEQUENCE_BIT else 0  # Type I has no sequence number, and no header.
        return ip_in_ethernet(payload[header_length:])
    if payload_type == _ERSPAN_3:
        header_length = 20 if payload[11] & _ERSPAN_3_SUBHEADER_BIT else 12
        return ip_in_ethernet(payload[header_length:])
    return ip_after_ethertype(payload_type, payload)
