"""The IP and transport headers of the packets that an `Opening` is given."""

from pfdf.packets.naming.packet import UDP, Packet, parse_packet

DATAGRAM = bytes.fromhex("9c4001bb000c0000") + b"data"


def ipv6_fragment(offset_and_flags):
    header = bytes.fromhex("6000000000142c40") + b"s" * 16 + b"d" * 16
    return header + bytes([UDP, 0]) + offset_and_flags.to_bytes(2) + bytes(4) + DATAGRAM


def ipv4_fragment(flags_and_offset):
    return bytes.fromhex("450000200000") + flags_and_offset.to_bytes(2) + b"\x40\x11\x00\x00ssssdddd" + DATAGRAM


def test_only_the_first_fragment_is_parsed():
    assert parse_packet(ipv6_fragment(0x0001)) == Packet(b"s" * 16, b"d" * 16, UDP, 40000, 443, b"data")
    assert parse_packet(ipv4_fragment(0x2000)) == Packet(b"ssss", b"dddd", UDP, 40000, 443, b"data")
    assert parse_packet(ipv6_fragment(0x0008)) is None
    assert parse_packet(ipv4_fragment(0x0001)) is None


def test_the_padding_of_a_short_frame_is_no_payload():
    assert parse_packet(ipv4_fragment(0) + bytes(14)).payload == b"data"
