"""Reads the hosts and URLs of requests that are sent in the clear, in HTTP/1 (RFC 9112) or HTTP/2 (RFC 9113)."""

import re
from string import punctuation
from urllib.parse import quote

from pfdf.matching.traffic import Traffic, parse_traffic
from pfdf.packets.naming.findings import End, Findings
from pfdf.packets.naming.stream import MAX_HELD_BYTES, OrderedStream

HTTP1_START = re.compile(rb"[A-Z][A-Z_-]{2,19} +(?:/|\* HTTP/1|(?i:https?)://)|CONNECT [^ ]|HTTP/1\.[01] ")
"""The start of a request, with any method, or of a response."""

_REQUEST_LINE = re.compile(rb"(?P<method>[A-Z_-]+) ++(?P<target>[^ \n]++)[^\n]* HTTP/1\.[01]\r?\n")
_HOST = re.compile(rb"\nhost:[ \t]*+([^\r\n]*+)\r?\n", re.IGNORECASE)
_CONTENT_LENGTH = re.compile(rb"\ncontent-length:[ \t]*+([0-9]{1,18})", re.IGNORECASE)
_END_OF_HEAD = re.compile(rb"\n\r?\n")
_AUTHORITY = re.compile(rb"[^/?#@\s]+")
_MAX_URL_BYTES = 4000  # `parse_traffic` takes little more.
_MAX_KEPT_REQUESTS = 200  # With the next limit, this bounds the memory of a connection.
_MAX_KEPT_CHARACTERS = 32_768

HTTP2_START = re.compile(rb"PRI \* HTTP/2")

_PREFACE_BYTES = 24
_FRAME_HEADER_BYTES = 9  # length (3), type, flags, stream (4)
_HEADERS = 1
_CONTINUATION = 9
_END_HEADERS_FLAG = 0x04
_PADDED_FLAG = 0x08
_PRIORITY_FLAG = 0x20
_PRIORITY_BYTES = 5
_MAX_TABLE_BYTES = 65_536  # the largest table of headers that common servers allow


class Http1Reader:
    """Reads a request, and any that follow it at once. It leaves bodies and responses unread."""

    def __init__(self, findings: Findings, sender: End, receiver: End) -> None:
        self._findings = findings
        self._sender = sender

    def read(self, stream: OrderedStream) -> bool:
        """Consume what has arrived. Return whether the bytes that follow are for this reader too."""
        if stream.data.startswith(b"HTTP/"):
            self._findings.carries_http = not self._findings.client_is_done
            return False
        while end_of_head := _END_OF_HEAD.search(stream.data):
            head = stream.consume(end_of_head.end())
            self._read_head(head, is_whole=True)
            if content_length := _CONTENT_LENGTH.search(head):
                stream.consume(int(content_length[1]))
            if not HTTP1_START.match(stream.data):
                return False
        # The rest may never come, as in a capture of only the start of each packet.
        self._read_head(bytes(stream.data), is_whole=False)
        return len(stream.data) <= MAX_HELD_BYTES

    def _read_head(self, head: bytes, *, is_whole: bool) -> None:
        line = _REQUEST_LINE.match(head)
        if not line:
            return
        target = line["target"]
        host = _HOST.search(head)
        if line["method"] == b"CONNECT":
            note_request(self._findings, self._sender, b"tcp://" + target)
        elif target.lower().startswith((b"http://", b"https://")):
            # RFC 9112 clause 3.2.2: the host in an absolute URI overrides the Host header.
            note_request(self._findings, self._sender, target)
        elif host:
            note_request(self._findings, self._sender, request_url(host[1].strip(), target))
        elif is_whole:
            note_request(self._findings, self._sender, b"")


def request_url(authority: bytes, path: bytes) -> bytes:
    """Join the parts of a request's URL. The result is empty if the authority is invalid, as `a.com/b` is."""
    if not _AUTHORITY.fullmatch(authority):
        return b""
    return b"http://" + authority + (path if path.startswith(b"/") else b"/")


def note_request(findings: Findings, sender: End, url: bytes) -> None:
    """Note that an end has sent a request. Its URL is added to the evidence if it is valid and new."""
    if findings.client_is_done:
        return
    findings.client = sender
    findings.carries_http = True
    findings.has_request = True
    try:
        parsed = parse_traffic(quote(url[:_MAX_URL_BYTES], safe=punctuation)[:_MAX_URL_BYTES])
    except ValueError:
        return
    request = Traffic(parsed.host, parsed.url, dn_protocol="HTTP")
    requests = findings.evidence.requests
    if request in requests or not (request.host or request.url):
        return
    findings.evidence.requests = (*requests, request)
    kept_characters = sum(len(kept.url or "") for kept in findings.evidence.requests)
    if len(requests) + 1 >= _MAX_KEPT_REQUESTS or kept_characters >= _MAX_KEPT_CHARACTERS:
        findings.finish()


class Http2Reader:
    """Reads the frames that a client sends."""

    def __init__(self, findings: Findings, sender: End, receiver: End) -> None:
        import hpack  # This is slow to import, and seldom needed.

        self._findings = findings
        self._sender = sender
        self._decoder = hpack.Decoder()
        self._decoder.max_allowed_table_size = _MAX_TABLE_BYTES
        self._bytes_to_skip = _PREFACE_BYTES
        self._header_block = b""
        findings.client = sender
        findings.carries_http = True

    def read(self, stream: OrderedStream) -> bool:
        """Consume what has arrived. Return whether the bytes that follow are for this reader too."""
        from hpack import HPACKError

        try:
            while self._read_frame(stream):
                pass
        except (HPACKError, ValueError):
            # Each block of headers builds on those before it, so no later one can be read.
            self._findings.finish()
            return False
        return True

    def _read_frame(self, stream: OrderedStream) -> bool:
        """Read or skip one frame. Return False if more bytes are needed for that."""
        self._bytes_to_skip -= len(stream.consume(self._bytes_to_skip))
        if len(stream.data) < _FRAME_HEADER_BYTES:
            return False
        frame_bytes = _FRAME_HEADER_BYTES + int.from_bytes(stream.data[:3])
        frame_type = stream.data[3]
        flags = stream.data[4]
        if frame_type not in (_HEADERS, _CONTINUATION):
            self._bytes_to_skip = frame_bytes
            return True
        if len(self._header_block) + frame_bytes > _FRAME_HEADER_BYTES + MAX_HELD_BYTES:
            raise ValueError("the headers are too long")
        if len(stream.data) < frame_bytes:
            return False
        content = stream.consume(frame_bytes)[_FRAME_HEADER_BYTES:]
        self._header_block += _header_fragment(content, flags) if frame_type == _HEADERS else content
        if flags & _END_HEADERS_FLAG:
            self._read_headers()
        return True

    def _read_headers(self) -> None:
        fields = self._decoder.decode(self._header_block, raw=True)
        self._header_block = b""
        headers = dict(fields)
        authority = headers.get(b":authority") or headers.get(b"host", b"")
        if b":path" in headers:
            note_request(self._findings, self._sender, request_url(authority, headers[b":path"]))
        elif headers.get(b":method") == b"CONNECT":
            note_request(self._findings, self._sender, b"tcp://" + authority)


def _header_fragment(content: bytes, flags: int) -> bytes:
    """Return the content of a HEADERS frame without its padding and its priority."""
    if flags & _PADDED_FLAG:
        padding_bytes = int.from_bytes(content[:1])
        content = content[1 : len(content) - padding_bytes]
    if flags & _PRIORITY_FLAG:
        content = content[_PRIORITY_BYTES:]
    return content
