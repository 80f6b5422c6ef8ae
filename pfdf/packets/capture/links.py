"""Finds the IP packet in a frame, or inside a packet of GTP-U, IP-in-IP, GRE, ERSPAN or VXLAN.

tcpdump.org/linktypes.html lists the kinds of link. Each function returns the bytes from the IP header on, or None if
the frame carries something else or is too short.
"""

from collections.abc import Callable
from typing import NamedTuple

from pfdf.packets.capture.ip import IpPacket, parse_ip
from pfdf.packets.naming.packet import UDP

_IP_TYPES = (b"\x08\x00", b"\x86\xdd")
_VLAN_TYPES = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
_MPLS_TYPES = (b"\x88\x47", b"\x88\x48")
_PPPOE_SESSION_TYPE = b"\x88\x64"
_PPPOE_HEADER_BYTES = 6
_PPP_ADDRESS_AND_CONTROL = b"\xff\x03"
_PPP_IP_PROTOCOLS = (b"\x21", b"\x57")
_LAST_MPLS_LABEL_BIT = 0x01
_IP_FAMILIES = (2, 10, 23, 24, 28, 30)  # AF_INET, and the numbers that various systems have for AF_INET6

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


def ip_in_ethernet(frame: bytes) -> bytes | None:
    ethertype = frame[12:14]
    return frame[14:] if ethertype in _IP_TYPES else ip_after_ethertype(ethertype, frame[14:])


def ip_after_ethertype(ethertype: bytes, payload: bytes) -> bytes | None:
    """Find the IP packet in a payload of this type, behind any VLAN tags, MPLS labels or PPPoE header."""
    start = 0
    while ethertype in _VLAN_TYPES:
        ethertype = payload[start + 2 : start + 4]
        start += 4
    if ethertype in _IP_TYPES:
        return payload[start:]
    if ethertype in _MPLS_TYPES:
        return _ip_in_mpls(payload[start:])
    if ethertype == _PPPOE_SESSION_TYPE:
        return _ip_in_ppp(payload[start + _PPPOE_HEADER_BYTES :])
    return None


def _ip_in_mpls(labels: bytes) -> bytes | None:
    for end in range(4, len(labels), 4):
        if labels[end - 2] & _LAST_MPLS_LABEL_BIT:
            return _ip_by_version(labels[end:])
    return None


def _ip_in_ppp(frame: bytes) -> bytes | None:
    frame = frame.removeprefix(_PPP_ADDRESS_AND_CONTROL)
    frame = frame.removeprefix(b"\0")  # A sender may leave out this first byte of the protocol's number.
    return frame[1:] if frame[:1] in _PPP_IP_PROTOCOLS else None


def _ip_by_version(data: bytes) -> bytes | None:
    return data if data and data[0] >> 4 in (4, 6) else None


def _ip_in_loopback(frame: bytes) -> bytes | None:
    family = frame[:4].strip(b"\0")  # It may have either byte order.
    return frame[4:] if int.from_bytes(family) in _IP_FAMILIES else None


def _ip_in_linux_cooked(frame: bytes) -> bytes | None:
    return ip_after_ethertype(frame[14:16], frame[16:])


def _ip_in_linux_cooked_v2(frame: bytes) -> bytes | None:
    return ip_after_ethertype(frame[:2], frame[20:])


class Link(NamedTuple):
    """How to read the frames of one link type."""

    find_ip: Callable[[bytes], bytes | None]
    device_bytes: slice | None = None
    """The part of a frame that tells on which device, and in which direction, `tcpdump -i any` saw it."""


LINKS_BY_TYPE = {
    0: Link(_ip_in_loopback),
    1: Link(ip_in_ethernet),
    9: Link(_ip_in_ppp),
    12: Link(_ip_by_version),  # raw IP, as most systems once numbered it
    14: Link(_ip_by_version),  # raw IP on OpenBSD
    50: Link(_ip_in_ppp),
    101: Link(_ip_by_version),  # raw IP
    108: Link(_ip_in_loopback),
    113: Link(_ip_in_linux_cooked, slice(0, 4)),  # the direction, and the kind of device
    228: Link(_ip_by_version),  # raw IPv4
    229: Link(_ip_by_version),  # raw IPv6
    276: Link(_ip_in_linux_cooked_v2, slice(4, 11)),  # the device's index and kind, and the direction
}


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
