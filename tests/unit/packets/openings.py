"""Builds the packets of one connection, and reads them with an `Opening`."""

from pfdf.packets.naming.opening import Opening
from pfdf.packets.naming.packet import ACK, SYN, TCP, UDP, Packet

CLIENT = (bytes([10, 0, 0, 1]), 40000)
SERVER = (bytes([192, 0, 2, 1]), 5222)
FIRST_SEQUENCE = 2**32 - 20  # The numbers wrap around within each test.


def segment(payload: bytes, offset: int = 0, *, from_server: bool = False, flags: int = ACK) -> Packet:
    """A TCP segment, at this offset in its stream."""
    sender, receiver = (SERVER, CLIENT) if from_server else (CLIENT, SERVER)
    return Packet(
        sender[0], receiver[0], TCP, sender[1], receiver[1], payload, flags, (FIRST_SEQUENCE + offset) % 2**32
    )


def segments(stream: bytes, size: int, *, from_server: bool = False) -> list[Packet]:
    """A stream, cut into segments of this size."""
    offsets = range(0, len(stream), size)
    return [segment(stream[offset : offset + size], offset, from_server=from_server) for offset in offsets]


def datagram(payload: bytes, *, from_server: bool = False) -> Packet:
    """A UDP packet."""
    return segment(payload, from_server=from_server, flags=0)._replace(protocol=UDP, sequence=0)


CLIENT_SYN = segment(b"", -1, flags=SYN)
SERVER_SYN = segment(b"", -1, from_server=True, flags=SYN | ACK)


def opened(*packets: Packet) -> Opening:
    """An `Opening` that has read these packets."""
    opening = Opening()
    for packet in packets:
        opening.read(packet)
    return opening
