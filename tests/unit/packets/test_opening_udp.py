"""The server names in QUIC, Google's QUIC and DTLS."""

from itertools import permutations

import pytest
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection

from tests.support.handshakes import (
    QUIC_V1,
    QUIC_V2,
    client_hello,
    crypto_frame,
    dtls_datagrams,
    google_quic_hello,
    quic_initial,
    quic_packet,
)
from tests.unit.packets.openings import CLIENT, datagram, opened

NAME = "video.example"
HELLO = client_hello(NAME, padding=300)
FIRST_HALF = crypto_frame(0, HELLO[:200])
SECOND_HALF = crypto_frame(200, HELLO[200:])


def names_in(*payloads):
    return opened(*map(datagram, payloads)).evidence.server_names


@pytest.mark.parametrize("version", [QUIC_V1, QUIC_V2])
def test_the_first_datagram_of_a_real_client_completes_it(version):
    client = QuicConnection(configuration=QuicConfiguration(server_name=NAME, supported_versions=[version]))
    client.connect(("192.0.2.1", 443), now=0)
    opening = opened(*(datagram(payload) for payload, _ in client.datagrams_to_send(now=0)))
    assert opening.evidence.server_names == (NAME,)
    assert opening.client == CLIENT
    assert opening.is_complete


def test_frames_may_be_scattered_over_packets_in_any_order():
    packets = [
        quic_packet(crypto_frame(300, HELLO[300:]) + b"\x00\x00\x01" + crypto_frame(0, HELLO[:50])),
        quic_packet(b"\x01" + crypto_frame(100, HELLO[100:300]), number=1),
        quic_packet(crypto_frame(40, HELLO[40:110]), number=2),
    ]
    for order in permutations(packets):
        assert names_in(*order[:2]) == ()
        assert names_in(*order) == (NAME,)


def test_packets_may_be_coalesced():
    early_data = b"\xd0\x00\x00\x00\x01\x00\x00\x03abc"
    assert names_in(quic_packet(FIRST_HALF) + early_data + quic_packet(SECOND_HALF, number=1) + bytes(50)) == (NAME,)


@pytest.mark.parametrize("ack", [b"\x02\x05\x00\x01\x00\x01\x01", b"\x03\x00\x00\x00\x00\x07\x07\x07"])
def test_the_keys_stay_when_the_client_takes_the_servers_connection_id(ack):
    second = quic_packet(ack + SECOND_HALF, number=1, destination_id=b"server's", keys_from=b"original")
    assert names_in(quic_packet(FIRST_HALF), second) == (NAME,)


def test_the_keys_change_after_a_retry():
    retry = datagram(b"\xf0\x00\x00\x00\x01\x06client\x08server'stoken" + bytes(16), from_server=True)
    again = [quic_packet(half, destination_id=b"server's", token=b"token") for half in (SECOND_HALF, FIRST_HALF)]
    opening = opened(datagram(quic_packet(FIRST_HALF)), retry, *map(datagram, again))
    assert opening.evidence.server_names == (NAME,)


def test_a_client_may_first_try_an_unknown_version():
    assert names_in(b"\xc0\x1a\x2a\x3a\x4a\x08".ljust(1200, b"x"), quic_initial(NAME)) == (NAME,)


def test_a_forged_packet_is_ignored():
    assert names_in(quic_initial("other.example")[:-1] + b"x", quic_initial(NAME)) == (NAME,)


def test_googles_quic_is_read():
    assert names_in(google_quic_hello(NAME)) == (NAME,)
    assert names_in(google_quic_hello(NAME)[:-3]) == ()


def test_dtls_fragments_may_come_in_any_order_after_stun():
    stun = b"\x00\x01\x00\x00\x21\x12\xa4\x42" + bytes(12)
    for order in permutations(dtls_datagrams(NAME, fragment_bytes=30)):
        assert names_in(stun, *order) == (NAME,)


def test_an_unknown_protocol_is_complete_at_its_first_datagram():
    assert opened(datagram(b"something else")).is_complete
