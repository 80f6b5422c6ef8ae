"""Reads the server name in the Initial packets of a QUIC client (RFC 9000), or in the hello (CHLO) of Google's QUIC.

Initial packets are encrypted, but anyone can derive their keys (RFC 9001 clause 5).
"""

import hmac
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from pfdf.packets.naming import tls
from pfdf.packets.naming.findings import End, Findings
from pfdf.packets.naming.stream import MAX_HELD_BYTES, ByteReader, CutOffError, OrderedStream

_LONG_HEADER_BIT = 0x80
_MIN_INITIAL_DATAGRAM_BYTES = 1200  # RFC 9000 clause 14.1
_MAX_ID_BYTES = 20
_MAX_COALESCED_PACKETS = 8  # Real datagrams have up to three, and each costs a decryption.
_PADDING_AND_PINGS = re.compile(rb"[\x00\x01]*")
_ACK = 2
_ACK_WITH_ECN = 3

GOOGLE_START = re.compile(rb"(?:[\x00-\x7f].{8}|[\x80-\xff])Q0[0-4][0-9]", re.DOTALL)
"""The flags, then the connection ID unless this is a long header, and then the version."""

_GOOGLE_HELLO = re.compile(rb"CHLO(?P<tag_count>.)\x00\x00\x00", re.DOTALL)
_GOOGLE_TAG = struct.Struct("<4sI")  # its name, and where its value ends


class Version(NamedTuple):
    """How a version of QUIC marks and protects its Initial packets."""

    salt: bytes
    label_prefix: bytes = b"quic"
    initial_type: int = 0
    retry_type: int = 3
    crypto_frame_type: int = 6


GOOGLE_Q050 = int.from_bytes(b"Q050")

_DRAFT_22 = Version(bytes.fromhex("7fbcdb0e7c66bbe9193a96cd21519ebd7a02644a"))
_DRAFT_23 = Version(bytes.fromhex("c3eef712c72ebb5a11a7d2432bb46365bef9f502"))
_DRAFT_29 = Version(bytes.fromhex("afbfec289993d24c9e9786f19c6111e04390a899"))
_VERSION_1 = Version(bytes.fromhex("38762cf7f55934b34d179ae6a4c80cadccbb7f0a"))
_VERSION_2 = Version(bytes.fromhex("0dede3def700a6db819381be6e269dcbf9bd2ed9"), b"quicv2", initial_type=1, retry_type=0)
_DRAFTS = 0xFF000000  # plus the number of the draft

VERSIONS = {
    0x00000001: _VERSION_1,
    0x6B3343CF: _VERSION_2,
    0x709A50C4: _VERSION_2._replace(salt=bytes.fromhex("a707c203a59b47184a1d62ca570406ea7ae3e5d3")),  # its draft
    _DRAFTS + 22: _DRAFT_22,
    **{_DRAFTS + draft: _DRAFT_23 for draft in range(23, 29)},
    **{_DRAFTS + draft: _DRAFT_29 for draft in range(29, 33)},
    **{_DRAFTS + draft: _VERSION_1 for draft in range(33, 35)},
    0x0A0A0A0A: _DRAFT_29,  # Some clients send this to make the server list its versions.
    # Meta's mvfst
    0xFACEB001: _DRAFT_22,
    0xFACEB002: _DRAFT_23,
    0xFACEB00E: _DRAFT_23,
    # Google's own versions
    GOOGLE_Q050: Version(bytes.fromhex("504574efd066fe2f9d945cfcdbd3a7f0d3b56b45"), crypto_frame_type=8),
    int.from_bytes(b"T050"): Version(bytes.fromhex("7ff579e5acd072915580304c43a2367c60488310"), crypto_frame_type=8),
    int.from_bytes(b"T051"): Version(bytes.fromhex("7a4edef4e7ccee5fa4506c19124fc8ccda6e033d"), crypto_frame_type=8),
}

_SAMPLE_OFFSET = 4  # from the start of the packet number, which has at most this many bytes
_SAMPLE_BYTES = 16
_KEY_BYTES = 16
_NONCE_BYTES = 12
_SECRET_BYTES = 32


class InitialKeys:
    """The client's keys for Initial packets, which follow from the connection ID that it first sent to."""

    def __init__(self, version: Version, destination_id: bytes) -> None:
        initial_secret = hmac.digest(version.salt, destination_id, "sha256")  # HKDF-Extract
        secret = _expand_label(initial_secret, b"client in", _SECRET_BYTES)
        self._key = _expand_label(secret, version.label_prefix + b" key", _KEY_BYTES)
        self._iv = _expand_label(secret, version.label_prefix + b" iv", _NONCE_BYTES)
        self._header_key = _expand_label(secret, version.label_prefix + b" hp", _KEY_BYTES)

    def decrypt(self, header: bytes, protected: bytes) -> bytes | None:
        """Return a packet's frames, or None if these are not its keys. `protected` begins with the packet number."""
        # These are slow to import, and many captures have no QUIC.
        from cryptography.exceptions import InvalidTag
        from cryptography.hazmat.primitives.ciphers import Cipher, aead, algorithms, modes

        sample = protected[_SAMPLE_OFFSET : _SAMPLE_OFFSET + _SAMPLE_BYTES]
        if len(sample) < _SAMPLE_BYTES:
            return None
        mask = Cipher(algorithms.AES(self._header_key), modes.ECB()).encryptor().update(sample)
        first_byte = header[0] ^ (mask[0] & 0x0F)
        number_bytes = (first_byte & 0x03) + 1
        number = int.from_bytes(protected[:number_bytes]) ^ int.from_bytes(mask[1 : 1 + number_bytes])
        plain_header = bytes([first_byte]) + header[1:] + number.to_bytes(number_bytes)
        nonce = (int.from_bytes(self._iv) ^ number).to_bytes(_NONCE_BYTES)
        try:
            return aead.AESGCM(self._key).decrypt(nonce, protected[number_bytes:], plain_header)
        except InvalidTag:
            return None


def _expand_label(secret: bytes, label: bytes, length: int) -> bytes:
    """HKDF-Expand-Label of RFC 8446 clause 7.1, with no context, for at most the 32 bytes of one round."""
    full_label = b"tls13 " + label
    info = length.to_bytes(2) + bytes([len(full_label)]) + full_label + b"\x00"
    return hmac.digest(secret, info + b"\x01", "sha256")[:length]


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
            read_google_hello(self._findings, self._sender, handshake)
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


def read_google_hello(findings: Findings, sender: End, data: bytes) -> None:
    """Note the server name, if these bytes hold a hello up to the end of that name.

    Google's QUIC came before the standard. Up to version Q046 the hello is sent in the clear. The headers before it
    differ by version, so we search for its tag.
    """
    hello = _GOOGLE_HELLO.search(data)
    if not hello:
        return
    values_position = hello.end() + ord(hello["tag_count"]) * _GOOGLE_TAG.size
    if values_position > len(data):
        return
    values = data[values_position:]
    name = b""
    start = 0
    for tag, end in _GOOGLE_TAG.iter_unpack(data[hello.end() : values_position]):
        if tag == b"SNI\x00":
            if end > len(values):
                return
            name = values[start:end]
        start = end
    findings.note_client_hello(sender, name)
    findings.finish()
