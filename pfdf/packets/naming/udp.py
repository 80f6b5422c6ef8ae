"""Finds out which protocol one end of a UDP flow speaks, and hands its datagrams to that protocol's reader."""

import re

from pfdf.packets.naming import dtls, google_quic, quic
from pfdf.packets.naming.findings import End, Findings
from pfdf.packets.naming.packet import Packet

_STUN = re.compile(rb"[\x00\x01]...\x21\x12\xa4\x42", re.DOTALL)  # In WebRTC, it comes before DTLS.


class UdpSide:
    """What one end of a UDP flow has sent."""

    __slots__ = ("_dtls", "_findings", "_quic", "_sender")

    def __init__(self, findings: Findings, sender: End) -> None:
        self._findings = findings
        self._sender = sender
        self._quic: quic.QuicReader | None = None
        self._dtls: dtls.DtlsReader | None = None

    def read(self, packet: Packet) -> None:
        """Take a packet from this end."""
        datagram = packet.payload
        if google_quic.START.match(datagram):
            google_quic.read_hello(self._findings, self._sender, datagram)
        elif quic.is_handshake(datagram):
            self._quic = self._quic or quic.QuicReader(self._findings, self._sender)
            self._quic.read(datagram)
        elif dtls.START.match(datagram):
            self._dtls = self._dtls or dtls.DtlsReader(self._findings, self._sender)
            self._dtls.read(datagram)
        elif self._findings.client is None and not _STUN.match(datagram):
            # Once a hello has begun, a stray datagram must not keep us from reading the rest of it.
            self._findings.finish()
