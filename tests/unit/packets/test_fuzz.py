"""Gives each parser damaged copies of valid input. None may raise, give an invalid name, or hoard memory."""

import tracemalloc
from random import Random

import pytest

from pfdf.matching.names import wire_name
from pfdf.packets.naming.dns import DnsStream, answers_query, read_answer
from pfdf.packets.naming.opening import Opening
from pfdf.packets.naming.packet import parse_packet
from tests.support import handshakes
from tests.support.handshakes import client_hello, crypto_frame, quic_packet, tls_record, vector
from tests.unit.packets.openings import CLIENT_SYN, SERVER_SYN, datagram, opened, segment, segments
from tests.unit.packets.test_dns import message

ROUNDS = 1000
HELLO = client_hello("a.example")
CERTIFICATE = handshakes.certificate_message("a.example", "*.b.example")
STREAMS = {
    "TLS client": tls_record(HELLO),
    "TLS server": tls_record(handshakes.server_hello()) + tls_record(CERTIFICATE),
    "HTTP/1": b"PUT /?b HTTP/1.1\r\nHost: a.example:8\r\nContent-Length: 1\r\n\r\nxGET http://[::1]/ HTTP/1.1\r\n\r\n",
    "CONNECT": b"CONNECT a.example:443 HTTP/1.1\r\n\r\n",
    "HTTP/2": handshakes.http2_requests("a.example", "/1", "/2"),
}
DATAGRAMS = {
    "QUIC": quic_packet(crypto_frame(0, HELLO[:40])) + quic_packet(crypto_frame(40, HELLO[40:]), number=1),
    "Google's QUIC": handshakes.google_quic_hello("a.example"),
    "DTLS": b"".join(handshakes.dtls_datagrams("a.example", fragment_bytes=50)),
}
ANSWERS = {
    "A": message("a.example. 60 IN CNAME b.example.", "b.example. 60 IN A 192.0.2.1"),
    "HTTPS": message("a.example. 60 IN HTTPS 1 . ipv4hint=192.0.2.1 ipv6hint=::1", question="a.example. IN HTTPS"),
}


def mutations(valid):
    """Copies with up to three places overwritten, removed or lengthened. They are the same in each run."""
    random = Random(20)
    for _ in range(ROUNDS):
        data = bytearray(valid)
        for _ in range(random.randint(1, 3)):
            start = random.randrange(len(data) + 1)
            length = random.choice([0, 1, 1, 1, 1, 2, 50])
            filler = random.choice([b"", b"\x00", b"\xff", b"\xc0", random.randbytes(1), random.randbytes(length)])
            data[start : start + length] = filler
        yield bytes(data)


def assert_valid_names(openings):
    names = set()
    for opening in openings:
        evidence = opening.evidence
        names.update(evidence.stated_names, evidence.common_names, evidence.alternative_names)
    assert "a.example" in names  # Some of the damage is harmless, so the parser was reached.
    assert all(wire_name(name, wildcards=True) == name for name in names)


@pytest.mark.parametrize("protocol", STREAMS)
def test_damaged_streams(protocol):
    random = Random(20)
    openings = []
    for stream in mutations(STREAMS[protocol]):
        packets = segments(stream, random.choice([20, 70, 1000]), from_server=protocol == "TLS server")
        packets += random.sample([CLIENT_SYN, SERVER_SYN], random.randint(0, 2))
        random.shuffle(packets)
        openings.append(opened(*packets))
    assert_valid_names(openings)


@pytest.mark.parametrize("protocol", DATAGRAMS)
def test_damaged_datagrams(protocol):
    payloads = [DATAGRAMS[protocol], *mutations(DATAGRAMS[protocol])]
    assert_valid_names(opened(datagram(payload)) for payload in payloads)


def test_damaged_frames_in_a_quic_packet_that_decrypts():
    frames = b"\x03\x05\x00\x01\x00\x01\x01\x07\x07\x07" + crypto_frame(40, HELLO[40:]) + crypto_frame(0, HELLO[:40])
    assert_valid_names(opened(datagram(quic_packet(damaged))) for damaged in mutations(frames))


@pytest.mark.parametrize("kind", ANSWERS)
def test_damaged_dns_answers(kind):
    query = message(header="id 7")
    lookups = []
    for answer in mutations(ANSWERS[kind]):
        assert not answers_query(answer, query) or answer[:2] == query[:2]
        assert DnsStream().read(segment(vector(2, answer) + b"\xff" + answer)) == [answer]
        lookups.append(read_answer(answer))
    assert any(lookups)
    for lookup in filter(None, lookups):
        assert all(wire_name(name) == name for name in lookup.names)
        assert all(len(address) in (4, 16) for address in lookup.addresses)


@pytest.mark.parametrize(
    "header",
    ["4500002800000000400600000a000001c0000201", "60000000001c0040" + "01" * 32 + "0600000000000000"],
    ids=["IPv4", "IPv6"],
)
def test_damaged_ip_headers(header):
    tcp_header = bytes.fromhex("9c4001bb00000001000000005002ffff00000000")
    packets = [packet for data in mutations(bytes.fromhex(header) + tcp_header) if (packet := parse_packet(data))]
    assert packets
    assert all(len(packet.source) == len(packet.destination) in (4, 16) for packet in packets)


ENDLESS_STARTS = {
    "nothing known": b"",
    "TLS": b"\x16\x03\x03\xff\xff\x01\xff\xff\xff",
    "HTTP/1": b"GET / HTTP/1.1\r\nHost: a.example\r\nCookie: ",
    "HTTP/2 data": handshakes.http2_requests("a.example") + b"\xff\xff\xff\x00\x00\x00\x00\x00\x01",
    "HTTP/2 headers": handshakes.http2_requests("a.example") + b"\xff\xff\xff\x01\x00\x00\x00\x00\x01",
}


@pytest.mark.parametrize("gap", [0, 1])
@pytest.mark.parametrize("protocol", ENDLESS_STARTS)
def test_a_message_without_an_end_takes_little_memory(protocol, gap):
    start = ENDLESS_STARTS[protocol]
    opening = Opening()
    opening.read(segment(start))
    tracemalloc.start()
    try:
        for number in range(200):
            opening.read(segment(b"\xff" * 4000, len(start) + gap + number * 4000))
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak_bytes < 160_000  # This allows for the passing copies of one message of 32 kB.
