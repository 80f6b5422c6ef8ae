"""Joins IP fragments, since only the first has ports, and a name or a tunnelled packet may span several."""

from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from pfdf.packets.capture.flow import Viewpoint
from pfdf.packets.capture.ip import Fragment, IpPacket, skip_extension_headers

# Fragments follow each other closely, so few packets are unfinished at once unless fragments are missing.
_MAX_UNFINISHED_PACKETS = 1000
_MAX_FRAGMENTS = 64  # The largest packet needs 45 on Ethernet, and 54 at IPv6's smallest MTU.


class Joined(NamedTuple):
    """A packet that was made of fragments. If its first fragment is missing, its payload is empty."""

    packet: IpPacket
    viewpoint: Viewpoint


class _Piece(NamedTuple):
    """One fragment, with as much of its payload as was captured."""

    fragment: Fragment
    payload: bytes


@dataclass(slots=True)
class _Unfinished:
    """The fragments of one packet that have come so far."""

    packet: IpPacket
    """Its `count` and `size` are the sums so far."""
    viewpoint: Viewpoint
    pieces: list[_Piece] = field(default_factory=list)
    """In the order of their places in the packet."""

    def is_complete(self) -> bool:
        end = 0
        for piece in self.pieces:
            if piece.fragment.start > end:
                return False
            end = max(end, piece.fragment.end)
        return self.pieces[-1].fragment.is_last

    def join(self) -> Joined:
        """Return the packet, with its payload up to the first gap. A snap length leaves gaps too."""
        payload = b""
        for piece in self.pieces:
            if piece.fragment.start <= len(payload):
                payload += piece.payload[len(payload) - piece.fragment.start :]
        packet = replace(self.packet, payload=payload)
        skip_extension_headers(packet)
        return Joined(packet, self.viewpoint)


class Fragments:
    """The packets of which some fragments have come."""

    def __init__(self) -> None:
        self._unfinished = OrderedDict[tuple[Viewpoint, bytes, int, int], _Unfinished]()

    def add(self, packet: IpPacket, fragment: Fragment, viewpoint: Viewpoint) -> Joined | None:
        """Take a fragment. Return the packet that it completes, or an old one for which there is no more room."""
        key = (viewpoint, packet.addresses, packet.protocol, fragment.id)
        if key not in self._unfinished:
            self._unfinished[key] = _Unfinished(replace(packet, fragment=None, count=0, size=0), viewpoint)
        unfinished = self._unfinished[key]
        unfinished.packet.count += 1
        unfinished.packet.size += packet.size
        unfinished.pieces.append(_Piece(fragment, packet.payload))
        unfinished.pieces.sort(key=lambda piece: piece.fragment.start)

        if unfinished.is_complete() or len(unfinished.pieces) >= _MAX_FRAGMENTS:
            return self._unfinished.pop(key).join()
        if len(self._unfinished) > _MAX_UNFINISHED_PACKETS:
            return self._pop_oldest()
        return None

    def pop_all(self) -> Iterator[Joined]:
        """Give up waiting, and yield what there is of each packet. More fragments may be added meanwhile."""
        while self._unfinished:
            yield self._pop_oldest()

    def _pop_oldest(self) -> Joined:
        _, oldest = self._unfinished.popitem(last=False)
        return oldest.join()
