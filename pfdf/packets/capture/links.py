"""Finds the IP packet in a frame, for each kind of link that tcpdump.org/linktypes.html lists and pfdf reads.

Each function returns the bytes from the IP header on, or None if the frame carries something else or is too short.
"""

from collections.abc import Callable
from typing import NamedTuple

_IP_TYPES = (b"\x08\x00", b"\x86\xdd")
_VLAN_TYPES = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
_MPLS_TYPES = (b"\x88\x47", b"\x88\x48")
_PPPOE_SESSION_TYPE = b"\x88\x64"
_PPPOE_HEADER_BYTES = 6
_PPP_ADDRESS_AND_CONTROL = b"\xff\x03"
_PPP_IP_PROTOCOLS = (b"\x21", b"\x57")
_LAST_MPLS_LABEL_BIT = 0x01
_IP_FAMILIES = (2, 10, 23, 24, 28, 30)  # AF_INET, and the numbers that various systems have for AF_INET6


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
