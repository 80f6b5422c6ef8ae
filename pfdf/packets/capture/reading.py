"""Turns a capture into flows: it takes each frame's IP packet out of its fragments and tunnels, and counts it."""

from collections import Counter
from collections.abc import Callable, Hashable

from pfdf.errors import SetupError
from pfdf.packets.capture.files import Capture
from pfdf.packets.capture.flow import CapturedFlow, Viewpoint
from pfdf.packets.capture.fragments import Fragments
from pfdf.packets.capture.ip import IpPacket, parse_ip
from pfdf.packets.capture.links import LINKS_BY_TYPE
from pfdf.packets.capture.shortcut import count_usual_packet
from pfdf.packets.capture.table import FlowTable
from pfdf.packets.capture.tunnels import TUNNEL_PROTOCOLS, inner_packet

_MAX_NESTED_TUNNELS = 8  # No network has more. What is nested deeper counts as the traffic of a tunnel.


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
            raise SetupError(f"{capture.path}: {problem}; capture on an Ethernet or IP device, or with `-i any`")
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
