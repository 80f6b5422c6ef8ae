"""Finds out which protocol one end of a UDP flow speaks, and hands its datagrams to that protocol's reader."""

import re
from contextlib import suppress

from pfdf.packets.naming import quic, tls
from pfdf.packets.naming.findings import End, Findings
from pfdf.packets.naming.packet import Packet
from pfdf.packets.naming.stream import MAX_HELD_BYTES, ByteReader, CutOffError, OrderedStream

_STUN = re.compile(rb"[\x00\x01]...\x21\x12\xa4\x42", re.DOTALL)  # In WebRTC, it comes before DTLS.

_DTLS_START = re.compile(rb"\x16(?:\xfe[\xfc-\xff]|\x01\x00)\x00\x00")
"""A handshake record of epoch 0, which is not encrypted. Cisco's VPN uses the version 1.0 of a draft."""

_RECORD_FIELDS_BEFORE_LENGTH = 11  # type, version, epoch, sequence number


class UdpSide:
    """What one end of a UDP flow has sent."""

    __slots__ = ("_dtls", "_findings", "_quic", "_sender")

    def __init__(self, findings: Findings, sender: End) -> None:
        self._findings = findings
        self._sender = sender
        self._quic: quic.QuicReader | None = None
        self._dtls: DtlsReader | None = None

    def read(self, packet: Packet) -> None:
        """Take a packet from this end."""
        datagram = packet.payload
        if quic.GOOGLE_START.match(datagram):
            quic.read_google_hello(self._findings, self._sender, datagram)
        elif quic.is_handshake(datagram):
            self._quic = self._quic or quic.QuicReader(self._findings, self._sender)
            self._quic.read(datagram)
        elif _DTLS_START.match(datagram):
            self._dtls = self._dtls or DtlsReader(self._findings, self._sender)
            self._dtls.read(datagram)
        elif self._findings.client is None and not _STUN.match(datagram):
            # Once a hello has begun, a stray datagram must not keep us from reading the rest of it.
            self._findings.finish()


class DtlsReader:
    """Reads the server name in a DTLS ClientHello (RFC 6347 and RFC 9147), from the datagrams that one end sends."""

    def __init__(self, findings: Findings, sender: End) -> None:
        self._findings = findings
        self._sender = sender
        self._hello = OrderedStream()
        self._message_number = 0

    def read(self, datagram: bytes) -> None:
        """Take a datagram, which may hold several records."""
        reader = ByteReader(datagram)
        with suppress(CutOffError):
            while _DTLS_START.match(datagram, reader.position):
                reader.take(_RECORD_FIELDS_BEFORE_LENGTH)
                record = ByteReader(reader.take(reader.number(2)))
                while not record.is_at_end:
                    self._read_fragment(record)

    def _read_fragment(self, record: ByteReader) -> None:
        message_type = record.number(1)
        message_length = record.number(3)
        message_number = record.number(2)
        offset = record.number(3)
        fragment = record.take(record.number(3))
        if message_type != tls.CLIENT_HELLO:
            return
        if message_number != self._message_number:  # The hello is sent anew, with the server's cookie.
            self._message_number = message_number
            self._hello = OrderedStream()
        self._hello.add(offset, fragment)
        hello = tls.HandshakeMessage(message_type, bytes(self._hello.data), is_whole=self._hello.end >= message_length)
        tls.read_client_hello(self._findings, self._sender, hello, has_cookie=True)
        if self._findings.client_is_done or self._hello.end > MAX_HELD_BYTES:
            self._findings.finish()
