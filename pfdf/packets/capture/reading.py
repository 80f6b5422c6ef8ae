"""Turns a capture into flows: it takes each frame's IP packet out of its fragments and tunnels, and counts it."""

from collections import Counter
from collections.abc import Callable

from pfdf.errors import SetupError
from pfdf.packets.capture.files import Capture, Interface
from pfdf.packets.capture.flow import Flow, Viewpoint
from pfdf.packets.capture.fragments import Fragments, Joined
from pfdf.packets.capture.ip import IpPacket, parse_ip
from pfdf.packets.capture.links import LINKS_BY_TYPE
from pfdf.packets.capture.table import FlowTable
from pfdf.packets.capture.tunnels import TUNNEL_PROTOCOLS, inner_packet

_MAX_NESTED_TUNNELS = 8  # No network has more. What is nested deeper counts as the traffic of a tunnel.


def read_flows(capture: Capture, advance_progress: Callable[[int], None] = lambda _: None) -> list[Flow]:
    """Return a capture's flows in the order of their first packets. Whatever had to be left out is in its notes."""
    table = FlowTable()
    unwrapper = _Unwrapper(table)
    viewpoints: dict[tuple[Interface, bytes], Viewpoint] = {}
    unread_counts = Counter[int]()  # by link type
    has_damaged_packets = False
    for interface, frame in capture.frames(advance_progress):
        link = LINKS_BY_TYPE.get(interface.link_type)
        if link is None:
            unread_counts[interface.link_type] += 1
            continue
        data = link.find_ip(frame)
        if data is None:
            continue
        packet = parse_ip(data)
        if packet is None:
            has_damaged_packets = True
            continue
        device = (interface, frame[link.device_bytes])
        viewpoint = viewpoints.get(device)
        if viewpoint is None:
            viewpoint = Viewpoint(device_number=len(viewpoints))
            viewpoints[device] = viewpoint
        unwrapper.add(packet, viewpoint)
    unwrapper.finish()

    flows = table.finish()
    if has_damaged_packets:
        capture.notes.append("some packets are too damaged to be counted")
    for link_type, count in unread_counts.items():
        problem = f"pfdf cannot read link type {link_type}"
        if not flows:
            raise SetupError(f"{capture.path}: {problem}; capture on an Ethernet or IP device, or with `-i any`")
        capture.notes.append(f"{problem}, so {count:,} of the packets are not counted")
    return flows


class _Unwrapper:
    """Joins fragments and opens tunnels, and gives the innermost packets to a table of flows."""

    def __init__(self, table: FlowTable) -> None:
        self._table = table
        self._fragments = Fragments()
        self._fragmenting_tunnels: set[bytes] = set()
        """The addresses of the tunnels whose packets have come in fragments."""

    def add(self, packet: IpPacket, viewpoint: Viewpoint) -> None:
        while packet.fragment is None:
            inner = inner_packet(packet) if packet.protocol in TUNNEL_PROTOCOLS else None
            if inner is None or viewpoint.tunnel_depth == _MAX_NESTED_TUNNELS:
                self._table.add(packet, viewpoint)
                return
            packet = inner
            viewpoint = viewpoint.inside_tunnel
        if joined := self._fragments.add(packet, packet.fragment, viewpoint):
            self._add_joined(joined)

    def finish(self) -> None:
        """Count the packets of which fragments are missing."""
        for joined in self._fragments.pop_all():
            self._add_joined(joined)

    def _add_joined(self, joined: Joined) -> None:
        packet = joined.packet
        if inner_packet(packet):
            self._fragmenting_tunnels.add(packet.addresses)
        elif not packet.payload and packet.addresses in self._fragmenting_tunnels:
            return  # These are the last bytes of some UE's packet, and are no traffic between the tunnel's ends.
        self.add(packet, joined.viewpoint)
