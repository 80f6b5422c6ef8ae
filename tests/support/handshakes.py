"""Builds the first bytes that clients and servers send. QUIC packets are encrypted by aioquic, not by our own code."""

from datetime import datetime

from aioquic.buffer import encode_uint_var
from aioquic.quic.crypto import CryptoPair
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding
from h2.connection import H2Connection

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


def server_hello(*, is_tls_13: bool = False) -> bytes:
    """A ServerHello message."""
    extensions = b"\x00\x2b" + vector(2, b"\x03\x04") if is_tls_13 else b""
    return b"\x02" + vector(3, b"\x03\x03" + bytes(32) + vector(1, b"") + b"\x13\x01\x00" + vector(2, extensions))


def certificate_message(common_name: str, *alternative_names: str) -> bytes:
    """A Certificate message of TLS 1.2."""
    key = Ed25519PrivateKey.from_private_bytes(bytes(32))
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, common_name)])
    builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1, datetime(2020, 1, 1), datetime(2040, 1, 1))
    if alternative_names:
        extension = x509.SubjectAlternativeName([x509.DNSName(name) for name in alternative_names])
        builder = builder.add_extension(extension, critical=False)
    der = builder.sign(key, None).public_bytes(Encoding.DER)
    return b"\x0b" + vector(3, vector(3, vector(3, der)))


def dtls_datagrams(name: str, fragment_bytes: int = 1000) -> list[bytes]:
    """A DTLS ClientHello, with one fragment in each datagram."""
    body = client_hello(name, cookie=b"cookie")[4:]
    datagrams = []
    for offset in range(0, len(body), fragment_bytes):
        header = b"\x01" + len(body).to_bytes(3) + b"\x00\x01" + offset.to_bytes(3)
        fragment = header + vector(3, body[offset : offset + fragment_bytes])
        datagrams.append(b"\x16\xfe\xfd" + bytes(8) + vector(2, fragment))
    return datagrams


def google_quic_hello(name: str) -> bytes:
    """The first datagram of a client of Google's QUIC, version Q043."""
    tags = b"PAD\x00" + (900).to_bytes(4, "little") + b"SNI\x00" + (900 + len(name)).to_bytes(4, "little")
    return b"\x09connectnQ043\x01" + bytes(12) + b"\x80\x01CHLO\x02\x00\x00\x00" + tags + b"-" * 900 + name.encode()


def http2_requests(authority: str, *paths: str) -> bytes:
    """What a client of HTTP/2 sends to post a short body to each path."""
    connection = H2Connection()
    connection.initiate_connection()
    for path in paths:
        stream_id = connection.get_next_available_stream_id()
        headers = [(":method", "POST"), (":scheme", "http"), (":authority", authority), (":path", path)]
        connection.send_headers(stream_id, headers, priority_weight=10)
        connection.send_data(stream_id, b"body", end_stream=True)
    return connection.data_to_send()
