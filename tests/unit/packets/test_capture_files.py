"""Reading capture files: their formats, their link types, and what is said of bad ones."""

import gzip
import random
import struct

import pytest

from pfdf.errors import SetupError
from pfdf.packets.capture.files import Capture
from pfdf.packets.capture.reading import read_flows
from tests.support import captures
from tests.support.captures import PHONE, PHONE6, frame, pcap, pcap_of_frames, pcapng_block, pcapng_section, udp

IPV4 = udp((PHONE, 9), ("192.0.2.7", 9), b"odd")
IPV6 = udp((PHONE6, 9), ("2001:db8::7", 9))
MACS = bytes(12)
THREE_IN_PCAP = pcap([IPV4] * 3)
THREE_IN_PCAPNG = pcapng_section([1], [(0, frame(IPV4))] * 3)


@pytest.fixture
def read(tmp_path):
    """Gives the packets and bytes in a file with this content, and the notes, in which the file is called FILE."""

    def totals(content):
        path = tmp_path / "capture"
        path.write_bytes(content)
        capture = Capture(path)
        flows = read_flows(capture)
        notes = [note.replace(str(path), "FILE") for note in capture.notes]
        return sum(flow.packets for flow in flows), sum(flow.bytes for flow in flows), notes

    return totals


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
@pytest.mark.parametrize("byte_order", "<>")
@pytest.mark.parametrize("magic", [0xA1B2C3D4, 0xA1B23C4D], ids=["microseconds", "nanoseconds"])
def test_each_kind_of_pcap_is_read(read, compress, byte_order, magic):
    content = pcap_of_frames([frame(IPV4), frame(IPV6)], 1, byte_order, magic)
    assert read(compress(content)) == (2, len(IPV4 + IPV6), [])


def test_each_section_of_a_pcapng_has_its_own_byte_order_and_interfaces(read):
    other_packet = udp((PHONE6, 10), ("2001:db8::7", 10))
    first = pcapng_section([1, 101], [(0, frame(IPV4)), (1, other_packet)], "<")
    second = pcapng_section([101], [(0, IPV6)], ">")
    statistics = pcapng_block(5, bytes(12), ">")
    simple = pcapng_block(3, struct.pack(">I", len(IPV6)) + IPV6, ">")
    obsolete = pcapng_block(2, struct.pack(">H10xII", 0, len(IPV6), len(IPV6)) + IPV6, ">")
    assert read(first + second + statistics + simple + obsolete) == (5, len(IPV4) + 4 * len(IPV6), [])


@pytest.mark.parametrize(
    ("link_type", "header", "packet"),
    [
        pytest.param(1, MACS + b"\x88\xa8\0\1\x81\0\0\2\x86\xdd", IPV6, id="two VLANs"),
        pytest.param(1, MACS + b"\x88\x47\0\1\0\x40\0\2\1\x40", IPV4, id="two MPLS labels"),
        pytest.param(1, MACS + b"\x81\0\0\2\x88\x64\x11\0\0\1\0\0\0\x57", IPV6, id="PPPoE in a VLAN"),
        pytest.param(9, b"\xff\x03\0\x21", IPV4, id="PPP"),
        pytest.param(113, bytes(14) + b"\x08\0", IPV4, id="Linux cooked"),
        pytest.param(276, b"\x86\xdd" + bytes(18), IPV6, id="Linux cooked v2"),
        pytest.param(101, b"", IPV6, id="raw"),
        pytest.param(0, b"\x1e\0\0\0", IPV6, id="macOS loopback"),
        pytest.param(108, b"\0\0\0\2", IPV4, id="OpenBSD loopback"),
        pytest.param(0x24000001, MACS + b"\x08\0", IPV4, id="Ethernet with checksums"),
    ],
)
def test_each_link_type_is_read_without_its_trailer(read, link_type, header, packet):
    assert read(pcap_of_frames([header + packet + bytes(4)], link_type)) == (1, len(packet), [])


def test_frames_without_ip_are_left_out_silently(read):
    frames = [MACS + b"\x08\x06" + bytes(28), MACS + b"\x88\x47" + bytes(8), MACS + b"\x81\0", b""]
    assert read(pcap_of_frames(frames)) == (0, 0, [])
    assert read(b"") == (0, 0, [])


@pytest.mark.parametrize("damaged", [IPV4[:19], IPV6[:39], b"\x41" + IPV4[1:], b"\x45\0\0\x13" + IPV4[4:]])
def test_a_damaged_ip_header_gives_a_note(read, damaged):
    assert read(pcap([damaged, IPV4])) == (1, len(IPV4), ["some packets are too damaged to be counted"])


def test_an_unknown_link_type_gives_a_note_or_an_error(read):
    note = "pfdf cannot read link type 127, so 1 of the packets are not counted"
    assert read(pcapng_section([127, 101], [(0, IPV4), (1, IPV4)])) == (1, len(IPV4), [note])
    with pytest.raises(SetupError, match="cannot read link type 127; capture on"):
        read(pcap_of_frames([IPV4], 127))


@pytest.mark.parametrize(
    ("content", "fault", "count"),
    [
        (THREE_IN_PCAP[:-1], "cut off", 2),
        (THREE_IN_PCAP + bytes(15), "cut off", 3),
        (THREE_IN_PCAP[:10], "cut off", 0),
        (THREE_IN_PCAPNG[:-1], "cut off", 2),
        (THREE_IN_PCAPNG + bytes(5), "cut off", 3),
        (gzip.compress(THREE_IN_PCAP)[:-8], "cut off", 3),
        (gzip.compress(THREE_IN_PCAP)[:-8] + bytes(8), "damaged", 3),
        (THREE_IN_PCAP + b"\xff" * 16, "damaged", 3),
        (THREE_IN_PCAPNG[:-1] + b"\1", "damaged", 2),
        (THREE_IN_PCAPNG + bytes(12), "damaged", 3),
        (THREE_IN_PCAPNG + pcapng_section([1], [(1, frame(IPV4))]), "damaged", 3),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_a_bad_end_gives_the_result_so_far_with_a_note(read, content, fault, count):
    note = f"FILE is {fault}: this is the result for its first {count} packets"
    assert read(content) == (count, count * len(IPV4), [note])


@pytest.mark.parametrize("content", [b"snoop\0\0\0", b"\x1fno gzip", gzip.compress(b"text")], ids=range(3))
def test_another_format_is_refused_with_advice(read, content):
    with pytest.raises(SetupError, match=r"not a pcap or pcapng file.*editcap -F pcapng"):
        read(content)


def test_a_file_that_is_damaged_from_the_start_is_refused(read):
    with pytest.raises(SetupError, match="damaged before its first packet"):
        read(THREE_IN_PCAPNG[:8] + bytes(20))


def test_progress_is_reported_in_bytes_of_the_file(tmp_path):
    (tmp_path / "capture").write_bytes(pcap_of_frames([b"frame"] * 20_000))
    steps = []
    read_flows(Capture(tmp_path / "capture"), steps.append)
    assert (len(steps), sum(steps)) == (2, (tmp_path / "capture").stat().st_size)


def test_a_file_with_random_damage_gives_a_result_or_a_clear_error(read):
    chance = random.Random(1)
    originals = [THREE_IN_PCAP, THREE_IN_PCAPNG * 2, gzip.compress(captures.example(), mtime=0)]
    outcomes = set()
    for _ in range(1000):
        content = bytearray(chance.choice(originals))
        for _ in range(chance.randint(1, 4)):
            content[chance.randrange(len(content))] = chance.choice([0, 3, 255, chance.randrange(256)])
        try:
            outcomes.add("note" if read(content)[2] else "result")
        except SetupError:
            outcomes.add("error")
    assert outcomes == {"result", "note", "error"}


def test_a_packet_that_states_no_length_counts_as_long_as_it_is(read):
    packets = [IPV4[:2] + bytes(2) + IPV4[4:], IPV6[:4] + bytes(2) + IPV6[6:]]
    assert read(pcap(packets)) == (2, len(IPV4 + IPV6), [])
