"""Notices when a capture has the same packets from several viewpoints, so that they count once.

`tcpdump -i any` on a UPF sees a packet in its GTP-U tunnel, on the tun device, and again after NAT. Each of those makes
a stream. If an early packet of one stream also shows up in a stream at another viewpoint, the two are copies, and only
one of them counts. A retransmission comes by the same viewpoint again, so it counts like any other packet.

Whole streams are chosen, and not single packets, because a device may merge or split the packets that pass it.
"""

from collections import OrderedDict
from collections.abc import Hashable
from typing import NamedTuple

from pfdf.packets.capture.flow import Stream, Viewpoint
from pfdf.packets.capture.ip import IpPacket
from pfdf.packets.naming.packet import TCP

# The first packet is enough, unless it is dropped on the way, or the capture begins while packets are in a queue.
_COMPARED_PACKETS = 32
_MAX_REMEMBERED = 60_000  # A packet takes three places. Its copies follow within milliseconds.


class _Sighting(NamedTuple):
    """Where a packet was seen last."""

    stream: Stream
    hop_limit: int


class CopyFinder:
    """Compares the early packets of streams, and sets the `copies` of those that have the same."""

    def __init__(self) -> None:
        self.packets_to_compare = 1
        """How many packets of each stream `compare` is to be given. Most captures have one viewpoint, and no copies."""
        self._sightings = OrderedDict[Hashable, _Sighting]()
        self._viewpoints: set[Viewpoint] = set()

    def compare(self, stream: Stream, packet: IpPacket) -> None:
        """Take one of the first packets of a stream."""
        self._viewpoints.add(stream.viewpoint)
        if len(self._viewpoints) > 1:
            self.packets_to_compare = _COMPARED_PACKETS

        sighting = _Sighting(stream, packet.hop_limit)
        content = _content(packet)
        # NAT changes one end, so a packet is also remembered by each end alone.
        for ends in ((stream.source, stream.destination), (stream.source, None), (None, stream.destination)):
            earlier = self._sightings.pop((content, ends), None)
            if earlier and _is_same_packet(earlier, sighting):
                _join(earlier.stream, stream)
            self._sightings[content, ends] = sighting
        while len(self._sightings) > _MAX_REMEMBERED:
            self._sightings.popitem(last=False)


def counts(stream: Stream) -> bool:
    """Whether a stream is the one of its copies that counts.

    That is the one in a tunnel, or else the one whose flow came first. Either has the UE's address from before NAT.
    """
    if stream.copies is None:
        return True
    return stream is max(stream.copies, key=lambda copy: (copy.viewpoint.tunnel_depth, -copy.flow.number, copy.bytes))


def _content(packet: IpPacket) -> Hashable:
    """What tells a packet from others, and stays the same on its way. Ports and checksums do not."""
    if packet.protocol == TCP:
        return packet.mark, packet.payload[4:12]  # the sequence and acknowledgement numbers
    return packet.mark, packet.protocol, packet.payload[8:24]


def _is_same_packet(earlier: _Sighting, later: _Sighting) -> bool:
    """Whether two packets with the same content and a common end are one packet."""
    first = earlier.stream
    second = later.stream
    if first.source == second.source and first.destination == second.destination:
        return True
    is_translated = (
        first.source.address != second.source.address or first.destination.address != second.destination.address
    )
    is_routed = first.viewpoint.device_number != second.viewpoint.device_number or earlier.hop_limit != later.hop_limit
    return is_translated and is_routed


def _join(earlier: Stream, later: Stream) -> None:
    """Note that two streams are copies, unless two streams at one viewpoint would then be copies too."""
    copies = (earlier.copies or [earlier]) + (later.copies or [later])
    if len({stream.viewpoint for stream in copies}) < len(copies):
        return
    for stream in copies:
        stream.copies = copies
    if earlier.flow is later.flow and not earlier.is_repetition:
        later.is_repetition = True
