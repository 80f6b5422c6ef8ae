"""Turning packets into flows: tunnels, fragments, copies of one packet, reused ports and DNS answers."""

import random
import struct
from ipaddress import ip_address

import dns.message
import dns.rrset
import pytest

from pfdf.matching.matcher import Matcher
from pfdf.packets.capture import reading
from pfdf.packets.capture.files import Capture
from pfdf.packets.capture.reading import count_usual_packet, read_flows
from pfdf.packets.capture.summary import summary
from tests.support.captures import (
    PHONE,
    PHONE6,
    RESOLVER,
    answer_to,
    connection,
    datagram,
    fragments,
    frame,
    hello,
    ip,
    lookup,
    on_n3,
    pcap_of_frames,
    pcapng_section,
    sized,
    tcp,
    tunnelled,
    udp,
)
from tests.support.handshakes import quic_initial

UE = (PHONE, 40000)
OTHER_UE = ("10.45.0.3", 40000)
AFTER_NAT = ("192.168.1.5", 61000)
SERVER = ("192.0.2.7", 443)
SERVER6 = ("2001:db8::7", 443)
TUNNEL_ENDS = ("172.16.0.1", "172.16.0.2")
DOWNLOAD = [b"\x17\x03\x03" + sized(2, bytes(100))]
RAW_IP = 101


@pytest.fixture
def flows_in(tmp_path):
    """Gives the name, packets and bytes of each flow in a file, or in a list of IP packets."""

    def described(content):
        (tmp_path / "capture").write_bytes(pcap_of_frames(content, RAW_IP) if isinstance(content, list) else content)
        rows = []
        for flow in read_flows(Capture(tmp_path / "capture")):
            [server] = summary([flow], Matcher({}), 1)["unclassified"]["top"]
            rows.append((server["name"], server["packets"], server["bytes"]))
        return rows

    return described


def whole(name, packets):
    return name, len(packets), sum(map(len, packets))


def download(name, ue=UE, server=SERVER):
    return connection(ue, server, hello(name), DOWNLOAD, DOWNLOAD)


def in_gre(header, payload):
    return ip(*TUNNEL_ENDS, 47, header + payload)


def in_udp(port, header, payload):
    return ip(*TUNNEL_ENDS, 17, datagram(50000, port, header + payload))


TUNNELS = {
    "GTP-U on N3": on_n3,
    "bare GTP-U": lambda packet: in_udp(2152, b"\x30\xff" + bytes(6), packet),
    "GTP-U with a sequence number": lambda packet: in_udp(2152, b"\x32\xff" + bytes(9) + b"\x85", packet),
    "GTP-U with two extensions": lambda packet: in_udp(
        2152, b"\x34\xff" + bytes(9) + b"\x40\1\0\0\x85\2" + bytes(7), packet
    ),
    "GTP-U over IPv6": lambda packet: ip("fd00::1", "fd00::2", 17, tunnelled(packet)),
    "IP-in-IP": lambda packet: ip(*TUNNEL_ENDS, 4 if packet[0] >> 4 == 4 else 41, packet),
    "GRE": lambda packet: in_gre(b"\0\0", frame(packet)[12:]),
    "GRE with all options and Ethernet": lambda packet: in_gre(b"\xb0\0\x65\x58" + bytes(12), frame(packet)),
    "ERSPAN I": lambda packet: in_gre(b"\0\0\x88\xbe", frame(packet)),
    "ERSPAN II": lambda packet: in_gre(b"\x10\0\x88\xbe" + bytes(4) + b"\x10" + bytes(7), frame(packet)),
    "ERSPAN III": lambda packet: in_gre(b"\x10\0\x22\xeb" + bytes(4) + b"\x20" + bytes(11), frame(packet)),
    "ERSPAN III with a subheader": lambda packet: in_gre(b"\0\0\x22\xeb" + bytes(11) + b"\1" + bytes(8), frame(packet)),
    "VXLAN": lambda packet: in_udp(4789, b"\x08" + bytes(7), frame(packet)),
}


@pytest.mark.parametrize("wrap", TUNNELS.values(), ids=TUNNELS)
def test_each_connection_in_a_tunnel_is_its_own_flow_even_around_gtp(flows_in, wrap):
    video = download("video.example")
    bank = download("bank.example", (PHONE6, 40000), SERVER6)
    expected = [whole("video.example", video), whole("bank.example", bank)]
    assert flows_in([wrap(packet) for packet in video + bank]) == expected
    assert flows_in([wrap(on_n3(packet)) for packet in video + bank]) == expected


def test_a_tunnels_packet_with_no_ip_in_it_counts_as_it_is(flows_in):
    echo = in_udp(2152, b"\x32\x01" + bytes(10), b"")
    endless_extension = in_udp(2152, b"\x34\xff" + bytes(9) + b"\x85", bytes(40))
    empty = in_udp(2152, b"", b"")
    assert flows_in([echo, endless_extension, empty]) == [whole(TUNNEL_ENDS[1], [echo, endless_extension, empty])]


def test_tunnels_are_opened_only_so_deep(flows_in):
    packet = udp(UE, SERVER)
    for _ in range(2000):
        packet = ip(*TUNNEL_ENDS, 4, packet)
    assert flows_in([packet]) == [(TUNNEL_ENDS[1], 1, len(packet) - 8 * 20)]


def test_a_name_is_found_in_fragments_inside_fragments_in_any_order(flows_in):
    inner = fragments(PHONE, SERVER[0], 6, tcp(UE, SERVER, hello("video.example"))[20:], size=48)
    outer = []
    for packet in inner:
        outer += fragments(*TUNNEL_ENDS, 47, b"\0\0\x08\0" + packet, size=16)
    assert flows_in(outer) == flows_in(outer[::-1]) == [whole("video.example", inner)]


def test_fragments_that_are_never_completed_still_count(flows_in):
    payload = datagram(UE[1], SERVER[1], bytes(8))
    pieces = [ip(PHONE, SERVER[0], 17, payload, number, more=True) for number in range(1500)]
    wrapped = [ip(*TUNNEL_ENDS, 4, piece, number, more=True) for number, piece in enumerate(pieces)]
    stray = ip(*TUNNEL_ENDS, 4, bytes(8), 9999, offset=800)
    assert flows_in([*wrapped, stray]) == [whole(SERVER[0], pieces)]


def test_options_and_authentication_headers_are_skipped(flows_in):
    segment = tcp(UE, SERVER, hello("video.example"))[20:]
    authenticated = b"\x06\x01" + bytes(10) + segment
    packets = [ip(PHONE, SERVER[0], 51, authenticated), ip(PHONE6, SERVER6[0], 0, b"\x33" + bytes(7) + authenticated)]
    assert flows_in(packets) == [whole("video.example", [packet]) for packet in packets]


def test_a_packet_counts_whole_however_little_of_its_payload_was_captured(flows_in):
    packet = tcp(UE, SERVER, flags=0x02)
    for length in range(20, len(packet)):
        assert flows_in([packet[:length]]) == [whole(SERVER[0], [packet])]


def cooked(device, is_outgoing, packet):
    kind = 0xFFFE if device == 2 else 1  # Device 2 is the tun device.
    return struct.pack("!HHH8xH", 4 * is_outgoing, kind, 6, 0x0800) + packet


def cooked_v2(device, is_outgoing, packet):
    return struct.pack("!H2xIHBB8x", 0x0800, device, 1, 4 * is_outgoing, 6) + packet


def through_upf(packets, translated_packets):
    """The device, the direction and the bytes of each sighting of a connection's packets on N3, tun and N6."""
    sightings = []
    for packet, translated in zip(packets, translated_packets, strict=True):
        if packet[16:20] == ip_address(SERVER[0]).packed:
            sightings += [(1, False, on_n3(packet)), (2, False, packet), (3, True, translated)]
        else:
            sightings += [(3, False, translated), (2, True, packet), (1, True, on_n3(packet))]
    return sightings


def routed(packet):
    return packet[:8] + bytes([packet[8] - 1]) + packet[9:]


CAPTURES_OF_SIGHTINGS = {
    "cooked": lambda sightings: pcap_of_frames([cooked(*sighting) for sighting in sightings], 113),
    "cooked v2": lambda sightings: pcap_of_frames([cooked_v2(*sighting) for sighting in sightings], 276),
    "three interfaces": lambda sightings: pcapng_section(
        [RAW_IP] * 3, [(device - 1, packet) for device, _, packet in sightings]
    ),
    "one device for N3 and N6": lambda sightings: [
        routed(packet) if device == 3 else packet for device, _, packet in sightings if device != 2
    ],
}


@pytest.mark.parametrize("capture_of", CAPTURES_OF_SIGHTINGS.values(), ids=CAPTURES_OF_SIGHTINGS)
def test_a_packet_counts_once_on_its_way_through_a_upf_and_so_does_its_retransmission(flows_in, capture_of):
    def with_retransmissions(packets):
        return [packets[0], *packets, *[packets[-1]] * 50]

    packets = with_retransmissions(download("video.example"))
    sightings = through_upf(packets, with_retransmissions(download("video.example", AFTER_NAT)))
    assert flows_in(capture_of(sightings)) == [whole("video.example", packets)]


def test_the_copy_with_the_ues_address_counts_even_if_the_capture_begins_in_a_download(tmp_path):
    def segments(ue):
        return [tcp(SERVER, ue, bytes(10), sequence=10 * number) for number in range(5)]

    sightings = through_upf(segments(UE), segments(AFTER_NAT))[2:]
    (tmp_path / "capture").write_bytes(CAPTURES_OF_SIGHTINGS["cooked v2"](sightings))
    [flow] = read_flows(Capture(tmp_path / "capture"))
    assert (flow.first_receiver.address, flow.packets) == (ip_address(PHONE).packed, 5)


def test_two_ues_that_send_the_same_bytes_both_count(flows_in):
    first = through_upf(download("video.example"), download("video.example", AFTER_NAT))
    second = through_upf(download("video.example", OTHER_UE), download("video.example", (AFTER_NAT[0], 61001)))
    in_turns = []
    for at in range(0, len(first), 3):
        in_turns += first[at : at + 3] + second[at : at + 3]
    expected = [whole("video.example", download("video.example"))] * 2
    assert flows_in(CAPTURES_OF_SIGHTINGS["cooked v2"](in_turns)) == expected
    assert flows_in([*map(on_n3, download("video.example")), *download("video.example", OTHER_UE)]) == expected


def test_different_packets_of_one_flow_on_two_devices_all_count(flows_in):
    packets = download("video.example")
    frames = [(number % 2, packet) for number, packet in enumerate(packets)]
    assert flows_in(pcapng_section([RAW_IP] * 2, frames)) == [whole("video.example", packets)]


@pytest.mark.parametrize(
    "earlier",
    [
        pytest.param([*download("video.example"), tcp(UE, SERVER, flags=0x11)], id="closed"),
        pytest.param([*download("video.example"), tcp(SERVER, UE, flags=0x04)], id="reset"),
        pytest.param(download("video.example")[2:], id="its SYN was not captured"),
        pytest.param(
            [tcp(UE, SERVER, flags=0x02, sequence=76), tcp(UE, SERVER, hello("video.example"), sequence=77)],
            id="another sequence number",
        ),
    ],
)
def test_a_new_tcp_connection_on_the_same_ports_is_a_new_flow(flows_in, earlier):
    later = download("bank.example")
    assert flows_in(earlier + later) == [whole("video.example", earlier), whole("bank.example", later)]


def test_a_quic_handshake_with_another_name_begins_a_new_flow(flows_in):
    data = udp(SERVER, UE, b"\x40" + bytes(50))
    video = [udp(UE, SERVER, quic_initial("video.example")), data] * 2
    bank = [udp(UE, SERVER, quic_initial("bank.example")), data]
    expected = [whole(SERVER[0], [data]), whole("video.example", video), whole("bank.example", bank)]
    assert flows_in([data, *video, *bank]) == expected


def answer_for(ue, name, address):
    return udp((RESOLVER, 53), ue, answer_to(dns.message.make_query(name, "A"), address).to_wire())


def test_a_ues_own_answer_comes_before_anyones(flows_in):
    answers = [answer_for(UE, "video.example", SERVER[0]), answer_for(OTHER_UE, "bank.example", SERVER[0])]
    packets = [udp(ue, SERVER) for ue in (UE, OTHER_UE, ("10.45.0.4", 9))]
    assert [name for name, _, _ in flows_in(answers + packets)[2:]] == ["video.example", "bank.example", "bank.example"]


def test_an_answer_over_ipv4_names_a_connection_over_ipv6(flows_in):
    assert flows_in([*lookup("video.example", SERVER6[0]), udp((PHONE6, 9), SERVER6)])[1][0] == "video.example"


def test_an_answer_names_an_older_flow_that_goes_on(flows_in):
    packet = udp(UE, SERVER, b"voice")
    assert flows_in([packet, *lookup("video.example", SERVER[0]), packet])[0] == whole("video.example", [packet] * 2)


def test_two_answers_in_one_tcp_segment_and_address_hints_name_flows(flows_in):
    hint = dns.message.make_response(dns.message.make_query("video.example", "HTTPS"))
    hint.answer.append(dns.rrset.from_text("video.example.", 60, "IN", "HTTPS", f"1 . ipv4hint={SERVER[0]}"))
    plain = answer_to(dns.message.make_query("bank.example", "A"), "192.0.2.8")
    packets = connection(UE, (RESOLVER, 53), [sized(2, hint.to_wire()) + sized(2, plain.to_wire())])
    packets += [udp(UE, SERVER), udp(UE, ("192.0.2.8", 9))]
    assert [name for name, _, _ in flows_in(packets)] == [RESOLVER, "video.example", "bank.example"]


def damaged(packet, chance):
    data = bytearray(packet)
    for _ in range(chance.randint(0, 3)):
        data[chance.randrange(min(len(data), 100))] = chance.choice([0, 1, 4, 44, 51, 255, chance.randrange(256)])
    return bytes(data[: chance.choice([None, None, chance.randrange(len(data))])])


def test_packets_with_random_damage_never_count_more_than_once(flows_in):
    chance = random.Random(1)
    originals = [*download("video.example"), *lookup("bank.example", SERVER[0]), udp((PHONE6, 9), SERVER6)]
    originals += fragments(PHONE6, SERVER6[0], 17, bytes(40), 16) + fragments(PHONE, SERVER[0], 17, bytes(40), 16)
    originals += [udp(UE, SERVER, quic_initial("video.example"))]
    originals += [wrap(packet) for wrap in TUNNELS.values() for packet in originals]
    frames = [(chance.randrange(2), damaged(frame(chance.choice(originals)), chance)) for _ in range(8000)]
    counted = sum(packets for _, packets, _ in flows_in(pcapng_section([1, 1], frames)))
    assert len(frames) / 4 < counted <= len(frames)


def test_the_shortcut_gives_what_the_general_way_gives(flows_in, monkeypatch):
    chance = random.Random(1)
    originals = [udp(UE, SERVER, quic_initial(name)) for name in ("video.example", "bank.example")]
    for ue, server in ((UE, SERVER), ((PHONE6, 9), SERVER6)):
        originals += [*download("video.example", ue, server), *[udp(ue, server, bytes(20))] * 5]
        originals += [tcp(server, ue, bytes(20))] * 20
    # These are no tunnel's packets, but have the same ends as some.
    originals += [in_udp(port, bytes(20), b"") for port in (2152, 4789)]
    originals += [TUNNELS[name](udp(OTHER_UE, SERVER, bytes(20))) for name in ("VXLAN", "GTP-U with a sequence number")]
    packets = []
    for _ in range(8000):
        wrap = chance.choice([bytes, on_n3, TUNNELS["bare GTP-U"]])
        packets.append(wrap(damaged(chance.choice(originals), chance)))
    counted = []

    def count_and_note(*arguments):
        counted.append(count_usual_packet(*arguments))
        return counted[-1]

    monkeypatch.setattr(reading, "count_usual_packet", count_and_note)
    with_shortcut = flows_in(packets)
    monkeypatch.setattr(reading, "count_usual_packet", lambda *_: False)
    assert flows_in(packets) == with_shortcut
    assert sum(counted) > 500
