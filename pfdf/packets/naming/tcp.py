"""Finds out which protocol one end of a TCP connection speaks, and hands its bytes to that protocol's reader.

The readers look for the server's name, and put what they find into the connection's `Findings`.

A protocol is known by its first bytes, on any port. They are expected right after the SYN. Where the SYN was not seen,
or after something that needs no reading, such as the body of a request, they may be at the start of any segment.
"""

import re
from collections.abc import Callable
from typing import NamedTuple, Protocol

from pfdf.packets.naming import http, tls
from pfdf.packets.naming.findings import End, Findings
from pfdf.packets.naming.packet import SYN, Packet
from pfdf.packets.naming.stream import MAX_HELD_BYTES, OrderedStream, TcpStream

_TOO_SHORT_TO_TELL = re.compile(rb"(?:\x16(?:\x03.{0,3})?|[A-Z]{1,20} *(?:\*[ HTP/]{0,6}|h[tps:/]{0,6})?)", re.DOTALL)
"""The first few bytes of a TLS record or an HTTP request, such as `GE`."""

_LEADS_TO_TLS = re.compile(
    rb"""
      (?:EHLO|HELO|LHLO|CAPA|STLS|AUTH|FEAT|OPTS|STARTTLS|PROXY)\b  # SMTP, POP3, FTP, NNTP, HAProxy
    | [\w.]{1,16}\ (?:CAPABILITY|STARTTLS|ID)\b                     # IMAP
    | <\?xml | <stream:                                             # XMPP
    | \x00\x00\x00\x08\x04\xd2\x16                                  # PostgreSQL
    | \x20\x00\x00\x01                                              # MySQL
    | \x30.{6,20}1\.3\.6\.1\.4\.1\.1466\.20037                      # LDAP
    | \x03\x00\x00..\xe0                                            # RDP
    | [\x80-\x83].\x01\x03[\x00-\x03]                               # a hello in the format of SSL 2, with no name
    | \x04\x01 | \x05[\x01-\x04][\x00-\x02]                         # SOCKS
    """,
    re.VERBOSE | re.DOTALL | re.IGNORECASE,
)
"""How clients begin in protocols that may change to TLS after a few messages."""

_ENOUGH_TO_TELL_BYTES = 32
_MAX_UNPLACED_SEGMENTS = 16  # With MAX_HELD_BYTES, this bounds the memory of one end.


class Reader(Protocol):
    """Reads one protocol from one end of a connection."""

    def read(self, stream: OrderedStream) -> bool:
        """Consume what has arrived. Return whether the bytes that follow are for this reader too."""


class Segment(NamedTuple):
    """A payload and the sequence number of its first byte."""

    sequence: int
    payload: bytes


class TcpSide:
    """What one end of a TCP connection has sent."""

    __slots__ = ("_findings", "_has_sent_data", "_reader", "_receiver", "_sender", "_stream", "_unplaced")

    def __init__(self, findings: Findings, sender: End, receiver: End) -> None:
        self._findings = findings
        self._sender = sender
        self._receiver = receiver
        self._stream: TcpStream | None = None  # None while we look for a segment with which a protocol begins
        self._reader: Reader | None = None
        self._unplaced: list[Segment] = []  # Kept in case they have overtaken a protocol's first segment.
        self._has_sent_data = False  # A SYN that is seen after that changes nothing.

    def read(self, packet: Packet) -> None:
        """Take a packet from this end."""
        if self._findings.carries_http and self._receiver == self._findings.client:
            self._stream = None  # Responses hold no names, and they are most of the traffic.
            return
        sequence = packet.sequence
        if packet.tcp_flags & SYN:
            sequence += 1  # The SYN takes up one number.
            self._read_syn(packet, sequence)
        if packet.payload:
            self._place(Segment(sequence, packet.payload))
        if self._stream and self._stream.data:
            self._read_stream(self._stream)

    def _read_syn(self, packet: Packet, first_sequence: int) -> None:
        if self._findings.client is None:
            self._findings.client = self._sender if packet.opens_connection else self._receiver
        if self._stream is None and not self._has_sent_data:
            self._start_stream(Segment(first_sequence, b""))

    def _place(self, segment: Segment) -> None:
        if self._stream and not self._is_request_after_gap(self._stream, segment):
            self._stream.add_segment(segment.sequence, segment.payload)
        elif _reader_for(segment.payload):
            self._start_stream(segment)
        else:
            self._unplaced.append(segment)
            while len(self._unplaced) > _MAX_UNPLACED_SEGMENTS or self._unplaced_bytes() > MAX_HELD_BYTES:
                del self._unplaced[0]

    def _is_request_after_gap(self, stream: TcpStream, segment: Segment) -> bool:
        """Whether a new request begins although the last one, or its end, is missing from the capture."""
        if self._reader and not isinstance(self._reader, http.Http1Reader):
            return False
        return stream.gap_before(segment.sequence) > 0 and http.HTTP1_START.match(segment.payload) is not None

    def _unplaced_bytes(self) -> int:
        return sum(len(segment.payload) for segment in self._unplaced)

    def _start_stream(self, first: Segment) -> None:
        self._reader = None
        self._stream = TcpStream(first.sequence)
        for segment in (first, *self._unplaced):
            self._stream.add_segment(segment.sequence, segment.payload)
        self._unplaced.clear()

    def _read_stream(self, stream: TcpStream) -> None:
        if self._reader is None:
            first_bytes = bytes(stream.data)
            make_reader = _reader_for(first_bytes)
            if make_reader is None:
                self._read_unknown(first_bytes)
                return
            self._reader = make_reader(self._findings, self._sender, self._receiver)
            self._has_sent_data = True
        if not self._reader.read(stream):
            self._reader = None
            self._stream = None

    def _read_unknown(self, first_bytes: bytes) -> None:
        if len(first_bytes) < _ENOUGH_TO_TELL_BYTES and _TOO_SHORT_TO_TELL.fullmatch(first_bytes):
            return
        self._stream = None
        self._has_sent_data = True
        if self._sender == self._findings.client and not _LEADS_TO_TLS.match(first_bytes):
            self._findings.finish()


def _reader_for(first_bytes: bytes) -> Callable[[Findings, End, End], Reader] | None:
    if tls.START.match(first_bytes):
        return tls.TlsReader
    if http.HTTP1_START.match(first_bytes):
        return http.Http1Reader
    if http.HTTP2_START.match(first_bytes):
        return http.Http2Reader
    return None
