"""Builds the first bytes that clients and servers send. QUIC packets are encrypted by aioquic, not by our own code."""

from aioquic.buffer import encode_uint_var
from aioquic.quic.crypto import CryptoPair

QUIC_V1 = 1
QUIC_V2 = 0x6B3343CF


def vector(length_bytes: int, content: bytes) -> bytes:
    """A field that begins with its own length."""
    return len(content).to_bytes(length_bytes) + content


def client_hello(name: str | None, *, padding: int = 0, cookie: bytes | None = None) -> bytes:
    """A ClientHello message. The padding comes before the server name. Only DTLS has a cookie."""
    extensions = b"\x00\x15" + vector(2, bytes(padding))
    if name is not None:
        extensions += b"\x00\x00" + vector(2, vector(2, b"\x00" + vector(2, name.encode())))
    extensions += b"\x00\x2b" + vector(2, b"\x02\x03\x04")
    body = b"\x03\x03" + bytes(range(32)) + vector(1, b"")
    if cookie is not None:
        body += vector(1, cookie)
    body += vector(2, b"\x13\x01") + vector(1, b"\x00") + vector(2, extensions)
    return b"\x01" + vector(3, body)


def tls_record(content: bytes, record_type: int = 22) -> bytes:
    """A TLS record, by default of the handshake."""
    return bytes([record_type]) + b"\x03\x03" + vector(2, content)


def crypto_frame(offset: int, data: bytes) -> bytes:
    """A QUIC frame with a piece of the handshake."""
    return b"\x06" + encode_uint_var(offset) + encode_uint_var(len(data)) + data


def quic_packet(
    frames: bytes,
    *,
    version: int = QUIC_V1,
    number: int = 0,
    destination_id: bytes = b"original",
    keys_from: bytes | None = None,
    token: bytes = b"",
) -> bytes:
    """A client's Initial packet. Its keys follow from `keys_from`, or else from its destination ID."""
    frames = frames.ljust(4, b"\x00")
    first_byte = b"\xd1" if version == QUIC_V2 else b"\xc1"
    header = first_byte + version.to_bytes(4) + vector(1, destination_id) + vector(1, b"client")
    header += encode_uint_var(len(token)) + token
    header += encode_uint_var(2 + len(frames) + 16) + number.to_bytes(2)  # 16 bytes authenticate it.
    keys = CryptoPair()
    keys.setup_initial(keys_from or destination_id, is_client=True, version=version)
    return keys.encrypt_packet(header, frames, number)


def quic_initial(name: str, version: int = QUIC_V1) -> bytes:
    """The first datagram of a QUIC client that asks for this server."""
    return quic_packet(crypto_frame(0, client_hello(name)).ljust(1200, b"\x00"), version=version)
