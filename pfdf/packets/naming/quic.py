"""Reads the server name in the Initial packets of a QUIC client (RFC 9000)."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from pfdf.packets.naming import google_quic, tls
from pfdf.packets.naming.byte_reader import ByteReader, CutOffError
from pfdf.packets.naming.findings import End, Findings
from pfdf.packets.naming.quic_keys import GOOGLE_Q050, VERSIONS, InitialKeys
from pfdf.packets.naming.stream import MAX_HELD_BYTES, OrderedStream

_LONG_HEADER_BIT = 0x80
_MIN_INITIAL_DATAGRAM_BYTES = 1200  # RFC 9000 clause 14.1
_MAX_ID_BYTES = 20
_MAX_COALESCED_PACKETS = 8  # Real datagrams have up to three, and each costs a decryption.
_PADDING_AND_PINGS = re.compile(rb"[\x00\x01]*")
_ACK = 2
_ACK_WITH_ECN = 3


class InitialPacket(NamedTuple):
    """An Initial packet that is still encrypted."""

    version: int
    destination_id: bytes
    header: bytes
    protected: bytes
    """The packet number and the frames."""


class CryptoFrame(NamedTuple):
    """A piece of the handshake."""

    offset: int
    data: bytes


def is_handshake(datagram: bytes) -> bool:
    """Whether a datagram begins with a long header, after which a readable Initial packet may still come."""
    if len(datagram) < 6 or not datagram[0] & _LONG_HEADER_BIT or datagram[5] > _MAX_ID_BYTES:
        return False
    version = int.from_bytes(datagram[1:5])
    # A client may try an unknown version first. The server then lists its own, in a packet of version 0.
    return version in VERSIONS or version == 0 or len(datagram) >= _MIN_INITIAL_DATAGRAM_BYTES


class QuicReader:
    """Reads the datagrams that one end sends. Those of a server cannot be decrypted with a client's keys."""

    def __init__(self, findings: Findings, sender: End) -> None:
        self._findings = findings
        self._sender = sender
        self._keys: InitialKeys | None = None
        self._handshake = OrderedStream()

    def read(self, datagram: bytes) -> None:
        """Take a datagram, which may hold several packets."""
        with suppress(CutOffError):
            for packet in _initial_packets(datagram):
                if frames := self._decrypt(packet):
                    self._read_frames(frames, packet.version)

    def _decrypt(self, packet: InitialPacket) -> bytes | None:
        # The keys stay the same when the client changes to the connection ID that the server chose.
        if self._keys and (frames := self._keys.decrypt(packet.header, packet.protected)):
            return frames
        # After a Retry or a change of version, they are new. The client then sends the same ClientHello again.
        keys = InitialKeys(VERSIONS[packet.version], packet.destination_id)
        frames = keys.decrypt(packet.header, packet.protected)
        if frames:
            self._keys = keys
            self._handshake = OrderedStream()
        return frames

    def _read_frames(self, frames: bytes, version: int) -> None:
        self._findings.client = self._sender
        with suppress(CutOffError):
            for frame in _crypto_frames(frames, VERSIONS[version].crypto_frame_type):
                self._handshake.add(frame.offset, frame.data)
        handshake = bytes(self._handshake.data)
        if version == GOOGLE_Q050:
            google_quic.read_hello(self._findings, self._sender, handshake)
        elif (message := tls.first_message(handshake)) and message.type == tls.CLIENT_HELLO:
            tls.read_client_hello(self._findings, self._sender, message)
        if self._findings.client_is_done or len(handshake) > MAX_HELD_BYTES:
            self._findings.finish()  # QUIC encrypts the certificate.


def _initial_packets(datagram: bytes) -> Iterator[InitialPacket]:
    reader = ByteReader(datagram)
    for _ in range(_MAX_COALESCED_PACKETS):
        if reader.is_at_end:
            return
        start = reader.position
        first_byte = reader.number(1)
        version_number = reader.number(4)
        version = VERSIONS.get(version_number)
        packet_type = (first_byte >> 4) & 0x03
        if not first_byte & _LONG_HEADER_BIT or version is None or packet_type == version.retry_type:
            return
        destination_id = reader.take(reader.number(1))
        reader.take(reader.number(1))  # the source connection ID
        if packet_type == version.initial_type:
            reader.take(reader.varint())  # the token
        length = reader.varint()
        header = datagram[start : reader.position]
        protected = reader.take(length)
        if packet_type == version.initial_type:
            yield InitialPacket(version_number, destination_id, header, protected)


def _crypto_frames(frames: bytes, crypto_type: int) -> Iterator[CryptoFrame]:
    reader = ByteReader(frames)
    while True:
        if padding := _PADDING_AND_PINGS.match(frames, reader.position):
            reader.position = padding.end()
        if reader.is_at_end:
            return
        frame_type = reader.number(1)
        if frame_type == crypto_type:
            offset = reader.varint()
            yield CryptoFrame(offset, reader.take(reader.varint()))
        elif frame_type in (_ACK, _ACK_WITH_ECN):
            _skip_ack(reader, frame_type)
        else:
            return


def _skip_ack(reader: ByteReader, frame_type: int) -> None:
    reader.varint()  # the largest packet number
    reader.varint()  # the delay
    further_ranges = reader.varint()
    ecn_counts = 3 if frame_type == _ACK_WITH_ECN else 0
    for _ in range(1 + 2 * further_ranges + ecn_counts):  # Each further range is a gap and a length.
        reader.varint()
