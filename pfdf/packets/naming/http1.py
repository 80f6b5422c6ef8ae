"""Reads the hosts and URLs of HTTP/1 requests (RFC 9112)."""

import re
from string import punctuation
from urllib.parse import quote

from pfdf.matching.traffic import Traffic, parse_traffic
from pfdf.packets.naming.findings import End, Findings
from pfdf.packets.naming.stream import MAX_HELD_BYTES, OrderedStream

START = re.compile(rb"[A-Z][A-Z_-]{2,19} +(?:/|\* HTTP/1|(?i:https?)://)|CONNECT [^ ]|HTTP/1\.[01] ")
"""The start of a request, with any method, or of a response."""

_REQUEST_LINE = re.compile(rb"(?P<method>[A-Z_-]+) ++(?P<target>[^ \n]++)[^\n]* HTTP/1\.[01]\r?\n")
_HOST = re.compile(rb"\nhost:[ \t]*+([^\r\n]*+)\r?\n", re.IGNORECASE)
_CONTENT_LENGTH = re.compile(rb"\ncontent-length:[ \t]*+([0-9]{1,18})", re.IGNORECASE)
_END_OF_HEAD = re.compile(rb"\n\r?\n")
_AUTHORITY = re.compile(rb"[^/?#@\s]+")
_MAX_URL_BYTES = 4000  # `parse_traffic` takes little more.
_MAX_KEPT_REQUESTS = 200  # With the next limit, this bounds the memory of a connection.
_MAX_KEPT_CHARACTERS = 32_768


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
            if not START.match(stream.data):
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
