"""Turns a capture into flows: it takes each frame's IP packet out of its fragments and tunnels, and counts it."""

import re
from collections import Counter
from collections.abc import Callable, Hashable

from pfdf.errors import SetupError
from pfdf.packets.capture.files import Capture
from pfdf.packets.capture.flow import CapturedFlow, Viewpoint
from pfdf.packets.capture.ip import Fragments, IpPacket, parse_ip
from pfdf.packets.capture.links import LINKS_BY_TYPE, TUNNEL_PROTOCOLS, inner_packet
from pfdf.packets.capture.table import FlowTable
from pfdf.packets.naming.packet import TCP, UDP

_MAX_NESTED_TUNNELS = 8  # No network has more. What is nested deeper counts as the traffic of a tunnel.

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


def read_flows(capture: Capture, advance_progress: Callable[[int], None] = lambda _: None) -> list[CapturedFlow]:
    """Return a capture's flows in the order of their first packets. Whatever had to be left out is in its notes."""
    table = FlowTable()
    unwrapper = _Unwrapper(table)
    viewpoints = _Viewpoints()
    unread_counts = Counter[int]()  # by link type
    for interface, frame in capture.frames(advance_progress):
        link = LINKS_BY_TYPE.get(interface.link_type)
        if link is None:
            unread_counts[interface.link_type] += 1
        elif (data := link.find_ip(frame)) is not None:
            device = (interface, frame[link.device_bytes]) if link.device_bytes else interface
            viewpoint = viewpoints[device]
            if not count_usual_packet(data, viewpoint, table):
                unwrapper.read(data, viewpoint)
    unwrapper.finish()

    flows = table.finish()
    if unwrapper.has_damaged_packets:
        capture.notes.append("some packets are too damaged to be counted")
    for link_type, count in unread_counts.items():
        problem = f"pfdf cannot read link type {link_type}"
        if not flows:
            raise SetupError(f"{capture.name}: {problem}; capture on an Ethernet or IP device, or with `-i any`")
        capture.notes.append(f"{problem}, so {count:,} of the packets are not counted")
    return flows


class _Viewpoints(dict[Hashable, Viewpoint]):
    """The viewpoint of each device, outside any tunnel. It is made on first use."""

    def __missing__(self, device: Hashable) -> Viewpoint:
        self[device] = Viewpoint(device_number=len(self))
        return self[device]


class _Unwrapper:
    """Joins fragments and opens tunnels, and gives the innermost packets to a table of flows."""

    def __init__(self, table: FlowTable) -> None:
        self.has_damaged_packets = False
        self._table = table
        self._fragments = Fragments()
        self._fragmenting_tunnels: set[bytes] = set()
        """The addresses of the tunnels whose packets have come in fragments."""

    def read(self, data: bytes, viewpoint: Viewpoint) -> None:
        """Take the IP packet of one frame."""
        if packet := parse_ip(data):
            self._add(packet, viewpoint)
        else:
            self.has_damaged_packets = True

    def finish(self) -> None:
        """Count the packets of which fragments are missing."""
        for joined in self._fragments.pop_all():
            if not self._is_rest_of_tunnelled_packet(joined.packet):
                self._add(joined.packet, joined.viewpoint)

    def _add(self, packet: IpPacket, viewpoint: Viewpoint) -> None:
        while True:
            if packet.fragment:
                joined = self._fragments.add(packet, packet.fragment, viewpoint)
                if joined is None or self._is_rest_of_tunnelled_packet(joined.packet):
                    return
                packet = joined.packet
                viewpoint = joined.viewpoint
                if inner_packet(packet):
                    self._fragmenting_tunnels.add(packet.addresses)
            inner = inner_packet(packet) if packet.protocol in TUNNEL_PROTOCOLS else None
            if inner is None or viewpoint.tunnel_depth == _MAX_NESTED_TUNNELS:
                self._table.add(packet, viewpoint)
                return
            packet = inner
            viewpoint = viewpoint.inside_tunnel

    def _is_rest_of_tunnelled_packet(self, joined_packet: IpPacket) -> bool:
        """Whether these are later fragments, without the first, of a tunnel's packet. They belong to no known flow."""
        return not joined_packet.payload and joined_packet.addresses in self._fragmenting_tunnels


def count_usual_packet(data: bytes, viewpoint: Viewpoint, table: FlowTable) -> bool:
    """Count an IP packet if it is a usual one, and if counting is all that it needs. Return whether it was counted.

    This is much faster than parsing each header. The usual packet is one from the middle of a TCP or UDP flow, bare or
    on N3. One regular expression recognises it, and picks out the key of its stream. Every other packet goes the
    general way, which would give the same result for these.
    """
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
