"""The names in TLS handshakes, and when there are no more to be found."""

import ssl
import subprocess
import sys
from contextlib import suppress
from itertools import permutations

import pytest

from pfdf.packets.naming.packet import SYN
from tests.support.handshakes import certificate_message, client_hello, server_hello, tls_record
from tests.unit.packets.openings import CLIENT, CLIENT_SYN, SERVER_SYN, opened, segment, segments

HELLO = tls_record(client_hello("Video.Example", padding=200))
CERTIFICATE = certificate_message("a.example", "*.b.example", "c.example")
APPLICATION_DATA = tls_record(b"secret", 23)


def test_the_hello_of_openssl_is_read():
    output = ssl.MemoryBIO()
    client = ssl.create_default_context().wrap_bio(ssl.MemoryBIO(), output, server_hostname="video.example")
    with suppress(ssl.SSLWantReadError):
        client.do_handshake()
    opening = opened(segment(output.read()))
    assert opening.evidence.server_names == ("video.example",)
    assert opening.client == CLIENT
    assert not opening.awaits_client_name
    assert not opening.is_complete


@pytest.mark.parametrize("syn", [[], [CLIENT_SYN]])
def test_segments_may_come_in_any_order_and_twice(syn):
    pieces = segments(HELLO, 100)
    for order in permutations([*syn, *pieces, pieces[1]]):
        assert opened(*order).evidence.server_names == ("video.example",)


def test_a_hello_may_span_tiny_records_and_segments():
    message = client_hello("video.example")
    records = b"".join(tls_record(message[start : start + 30]) for start in range(0, len(message), 30))
    *first, last = segments(records, 3)
    assert opened(CLIENT_SYN, *first[:10]).awaits_client_name
    assert opened(CLIENT_SYN, *first, last).evidence.server_names == ("video.example",)


def test_a_hello_may_be_in_the_syn():
    assert opened(segment(HELLO, -1, flags=SYN)).evidence.server_names == ("video.example",)


def test_half_a_name_is_no_name():
    opening = opened(segment(HELLO[: HELLO.index(b".Example")]))
    assert opening.evidence.server_names == ()
    assert opening.awaits_client_name


@pytest.mark.parametrize("name", [None, "", "*.example", "a b.example", "a.example\n"])
def test_a_hello_without_a_valid_name_ends_the_wait(name):
    opening = opened(segment(tls_record(client_hello(name))))
    assert opening.evidence.server_names == ()
    assert not opening.awaits_client_name


@pytest.mark.parametrize("warning", [b"", tls_record(b"\x01\x70", 21)])
def test_the_certificate_completes_tls_12(warning):
    answer = segments(warning + tls_record(server_hello()) + tls_record(CERTIFICATE), 200, from_server=True)
    for order in permutations([segment(HELLO), *answer]):
        opening = opened(*order)
        assert opening.evidence.server_names == ("video.example",)
        assert opening.evidence.common_names == ("a.example",)
        assert opening.evidence.alternative_names == ("*.b.example", "c.example")
        assert opening.is_complete


def test_a_certificate_may_have_only_a_common_name():
    opening = opened(segment(tls_record(server_hello() + certificate_message("a.example")), from_server=True))
    assert opening.evidence.common_names == ("a.example",)
    assert opening.client == CLIENT


def test_the_certificate_of_a_client_does_not_count():
    assert opened(segment(HELLO + tls_record(CERTIFICATE))).evidence.common_names == ()


@pytest.mark.parametrize(
    "last",
    [
        segment(tls_record(server_hello(is_tls_13=True)), from_server=True),
        segment(tls_record(server_hello()) + tls_record(b"\x01", 20), from_server=True),
        segment(APPLICATION_DATA, len(HELLO)),
    ],
    ids=["TLS 1.3", "resumed", "application data"],
)
def test_encryption_completes_it(last):
    assert opened(segment(HELLO), last).is_complete


def test_a_connection_that_was_open_before_is_complete_at_once():
    assert opened(segment(APPLICATION_DATA)).is_complete


@pytest.mark.parametrize("greeting", [b"EHLO ue\r\n", b"a1 STARTTLS\r\n", b"<?xml version='1.0'?>", b"\x05\x01\x00"])
def test_tls_may_begin_later(greeting):
    banner = segment(b"220 ready\r\n", from_server=True)
    opening = opened(CLIENT_SYN, SERVER_SYN, banner, segment(greeting), segment(HELLO, len(greeting)))
    assert opening.evidence.server_names == ("video.example",)


def test_an_unknown_protocol_is_complete_at_its_first_payload():
    opening = opened(CLIENT_SYN, segment(b"SSH-2.0-OpenSSH\r\n"))
    assert opening.is_complete
    assert not opening.awaits_client_name
    assert opening.client == CLIENT


def test_only_the_first_packets_are_read():
    opening = opened(*segments(bytes(6400), 100), segment(HELLO, 6400))
    assert opening.is_complete
    assert opening.evidence.server_names == ()


def test_slow_libraries_are_not_imported_until_they_are_needed():
    script = "import sys, pfdf.packets.naming.opening; print(*{'cryptography', 'hpack'} & set(sys.modules), end='')"
    assert subprocess.check_output([sys.executable, "-c", script]) == b""
