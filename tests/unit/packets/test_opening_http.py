"""The hosts and URLs of HTTP requests."""

import pytest

from tests.support.handshakes import certificate_message, client_hello, http2_requests, server_hello, tls_record
from tests.unit.packets.openings import CLIENT, CLIENT_SYN, SERVER_SYN, opened, segment, segments

RESPONSE = b"HTTP/1.1 200 OK\r\n\r\n"


def get(path):
    return f"GET {path} HTTP/1.1\r\nAccept: */*\r\nHost: a.example\r\n\r\n".encode()


def urls_in(*packets):
    return [request.url for request in opened(*packets).evidence.requests]


@pytest.mark.parametrize(
    ("request_head", "urls"),
    [
        (b"GET /x?y HTTP/1.1\r\nhOST:A.example:8080 \r\n\r\n", ["http://a.example:8080/x?y"]),
        (b"PROPFIND   /\xff HTTP/1.0\nHost: a.example\n\n", ["http://a.example/%FF"]),
        (b"GET http://a.example/x HTTP/1.1\r\nHost: b.example\r\n\r\n", ["http://a.example/x"]),
        (b"OPTIONS * HTTP/1.1\r\nHost: a.example\r\n\r\n", ["http://a.example/"]),
        (b"GET / HTTP/1.1\r\nHost: [2001:db8::1]\r\n\r\n", ["http://[2001:db8::1]/"]),
        (b"GET / HTTP/1.1\r\nHost: a.example\r\nCookie: cut o", ["http://a.example/"]),
        (b"GET / HTTP/1.1\r\nHost: a.example/b\r\n\r\n", []),
        (b"GET / HTTP/1.0\r\nX-Host: a.example\r\n\r\nHost: a.example\r\n", []),
    ],
)
def test_a_request_is_read_however_it_is_split(request_head, urls):
    for size in (2, 7, 1000):
        opening = opened(CLIENT_SYN, *segments(request_head, size))
        assert [request.url for request in opening.evidence.requests] == urls
        assert not opening.awaits_client_name


def test_a_request_states_its_host():
    opening = opened(segment(get("/")))
    assert opening.evidence.stated_names == ["a.example"]
    assert opening.evidence.requests[0].dn_protocol == "HTTP"
    assert opening.client == CLIENT


def test_a_request_may_follow_a_download():
    download = segments(RESPONSE + bytes(20_000), 100, from_server=True)
    urls = urls_in(segment(get("/1")), *download, segment(get("/1")), segment(get("/2"), len(get("/1"))))
    assert urls == ["http://a.example/1", "http://a.example/2"]


def test_on_port_80_the_capture_may_begin_within_that_download():
    download = [packet._replace(source_port=80) for packet in segments(bytes(20_000), 100, from_server=True)]
    assert urls_in(*download, segment(get("/"))._replace(destination_port=80)) == ["http://a.example/"]


def test_a_response_shows_that_requests_may_follow():
    download = segments(RESPONSE + bytes(20_000), 100, from_server=True)
    assert urls_in(*download, segment(get("/"))) == ["http://a.example/"]


def test_a_body_or_a_response_is_no_request():
    body = get("/body")
    post = b"POST /1 HTTP/1.1\r\nHost: a.example\r\nContent-Length: %d\r\n\r\n" % len(body)
    urls = urls_in(segment(post + body + get("/2")), segment(get("/response"), from_server=True))
    assert urls == ["http://a.example/1", "http://a.example/2"]


def test_a_request_is_read_after_a_gap():
    assert urls_in(CLIENT_SYN, segment(get("/1")[:20]), segment(get("/2"), 500)) == ["http://a.example/2"]


def test_the_handshake_in_a_proxys_tunnel_is_read():
    connect = b"CONNECT a.example:443 HTTP/1.1\r\n\r\n"
    opening = opened(
        CLIENT_SYN,
        SERVER_SYN,
        segment(connect),
        segment(RESPONSE, from_server=True),
        segment(tls_record(client_hello("b.example")), len(connect)),
        segment(tls_record(server_hello() + certificate_message("c.example")), len(RESPONSE), from_server=True),
    )
    assert opening.evidence.stated_names == ["b.example", "a.example"]
    assert opening.evidence.common_names == ("c.example",)


@pytest.mark.parametrize(("path", "kept"), [("/", 200), ("/" + "x" * 5000 + "/", 9)], ids=["short", "long"])
def test_only_so_many_requests_are_kept(path, kept):
    opening = opened(*(segment(get(f"/{number}{path}")) for number in range(300)))
    assert len(opening.evidence.requests) == kept
    assert opening.is_complete


@pytest.mark.parametrize("size", [5, 1000])
def test_http2_is_read(size):
    stream = http2_requests("a.example", "/1", "/2")
    assert urls_in(CLIENT_SYN, *segments(stream, size)) == ["http://a.example/1", "http://a.example/2"]


def test_http2_connect_states_its_host():
    headers = b"\x00\x00\x14\x01\x04\x00\x00\x00\x01" + b"\x02\x07CONNECT\x01\x09a.example"
    assert opened(segment(http2_requests("") + headers)).evidence.stated_names == ["a.example"]


def test_http2_headers_may_be_padded_and_continued():
    headers = b"\x00\x00\x04\x01\x08\x00\x00\x00\x01" + b"\x02\x84\x00\x00"  # 0x84 is the path `/`.
    continuation = b"\x00\x00\x0b\x09\x04\x00\x00\x00\x01" + b"\x01\x09a.example"
    assert urls_in(segment(http2_requests("") + headers + continuation)) == ["http://a.example/"]
