"""Counts the usual packet in one step, which is much faster than parsing each of its headers.

The usual packet is one from the middle of a TCP or UDP flow, bare or on N3. One regular expression recognises it, and
picks out the key of its stream. Every other packet goes the general way, which would give the same result for these.
"""

import re

from pfdf.packets.capture.flow import Viewpoint
from pfdf.packets.capture.table import FlowTable
from pfdf.packets.naming.packet import TCP, UDP

_N3_HEADERS = rb"""
    (?P<n3>
        \x45 .{5} [\x00\x40]\x00 . \x11 .{10}   # IPv4 without options, no fragment, and UDP
        .{2} \x08\x68 .{4}                      # to port 2152
        (?: \x34\xff .{9} \x85 \x01 .{2} \x00   # user data in GTP-U, with a PDU session container
          | \x30\xff .{6}                       # or without
        )
    )?
"""
_IPV4_HEADER = rb"\x45 . (?P<length>..) .. [\x00\x40]\x00 . (?: (?P<tcp>\x06) | \x11 ) .. (?P<addresses>.{8})"
_IPV6_HEADER = rb"[\x60-\x6f] ... (?P<length>..) (?: (?P<tcp>\x06) | \x11 ) . (?P<addresses>.{32})"
_TRANSPORT_HEADER = rb"""
    (?=(?P<ports>.{4}))
    (?(tcp)
        .{13} [\x10\x18]                        # the flag ACK, with or without PSH
      | (?!\x08\x68) .. (?!\x08\x68 | \x12\xb5 | \x21\x18) ..   # no port of GTP-U or VXLAN
        .{4} [\x00-\xbf]                        # no QUIC handshake
    )
"""
_USUAL_IPV4 = re.compile(_N3_HEADERS + _IPV4_HEADER + _TRANSPORT_HEADER, re.VERBOSE | re.DOTALL)
_USUAL_IPV6 = re.compile(_N3_HEADERS + _IPV6_HEADER + _TRANSPORT_HEADER, re.VERBOSE | re.DOTALL)
_IPV6_HEADER_BYTES = 40  # IPv6 leaves its header out of the length that it states.
_MIN_STATED_LENGTH = 24  # A shorter packet may end before its ports. One that the network card is to split may state 0.


def count_usual_packet(data: bytes, viewpoint: Viewpoint, table: FlowTable) -> bool:
    """Count an IP packet if it is a usual one, and if counting is all that it needs. Return whether it was counted."""
    match = _USUAL_IPV4.match(data) or _USUAL_IPV6.match(data)
    if match is None:
        return False
    n3_headers, length, is_tcp, addresses, ports = match.groups()
    size = length[0] << 8 | length[1]
    if size < _MIN_STATED_LENGTH:
        return False
    if match.re is _USUAL_IPV6:
        size += _IPV6_HEADER_BYTES
    if n3_headers:
        viewpoint = viewpoint.inside_tunnel
    return table.count_only((viewpoint, TCP if is_tcp else UDP, addresses, ports), size)
