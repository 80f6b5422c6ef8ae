"""Reads the hosts and URLs of HTTP/2 requests that are sent in the clear (RFC 9113)."""

import re

from pfdf.packets.naming.findings import End, Findings
from pfdf.packets.naming.http1 import note_request, request_url
from pfdf.packets.naming.stream import MAX_HELD_BYTES, OrderedStream

START = re.compile(rb"PRI \* HTTP/2")

_PREFACE_BYTES = 24
_FRAME_HEADER_BYTES = 9  # length (3), type, flags, stream (4)
_HEADERS = 1
_CONTINUATION = 9
_END_HEADERS_FLAG = 0x04
_PADDED_FLAG = 0x08
_PRIORITY_FLAG = 0x20
_PRIORITY_BYTES = 5
_MAX_TABLE_BYTES = 65_536  # the largest table of headers that common servers allow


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
