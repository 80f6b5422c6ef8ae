"""Reads the server name and the certificate in a TLS handshake (RFC 5246 and RFC 8446)."""

import re
import struct
import warnings
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from pfdf.packets.naming.findings import End, Findings, host_names
from pfdf.packets.naming.stream import OrderedStream

START = re.compile(
    rb"""
      \x16\x03[\x00-\x04]..[\x01\x02\x0b]  # a ClientHello, a ServerHello or a Certificate
    | \x15\x03[\x00-\x03]\x00\x02\x01      # a warning, such as that the server does not know the name
    | \x17\x03[\x00-\x03]                  # application data
    """,
    re.VERBOSE | re.DOTALL,
)
"""The records with which we may first see one end."""

CLIENT_HELLO = 1
MAX_MESSAGE_BYTES = 32_768  # A certificate with a thousand names fits.

_ALERT_RECORD = 21
_HANDSHAKE_RECORD = 22
_RECORD_HEADER_BYTES = 5  # type, version, length
_MESSAGE_HEADER_BYTES = 4  # type, length
_EXTENSION_HEADER = struct.Struct("!HH")  # type, length
_SERVER_HELLO = 2
_CERTIFICATE = 11
_SESSION_ID_OFFSET = 34  # In both hellos, the version and 32 random bytes come before it.
_SERVER_NAME_EXTENSION = 0
_SUPPORTED_VERSIONS_EXTENSION = 43


class HandshakeMessage(NamedTuple):
    """A handshake message, or as much of it as has arrived."""

    type: int
    body: bytes
    is_whole: bool


class TlsReader:
    """Reads the records that one end of a TCP connection sends."""

    def __init__(self, findings: Findings, sender: End, receiver: End) -> None:
        self._findings = findings
        self._sender = sender
        self._receiver = receiver
        self._handshake = bytearray()  # the content of handshake records, from the first message that is not whole
        self._record_type = _HANDSHAKE_RECORD
        self._missing_bytes = 0  # of the current record
        self._is_encrypted = False

    def read(self, stream: OrderedStream) -> bool:
        """Consume what has arrived. Return whether the bytes that follow are for this reader too."""
        while stream.data and not self._is_encrypted:
            if self._missing_bytes:
                content = stream.consume(self._missing_bytes)
                self._missing_bytes -= len(content)
                if self._record_type == _HANDSHAKE_RECORD:
                    self._handshake += content
            elif len(stream.data) >= _RECORD_HEADER_BYTES:
                self._start_record(stream.consume(_RECORD_HEADER_BYTES))
            else:
                break
        self._read_messages()
        if self._is_encrypted:
            self._note_encryption()
        return not self._is_encrypted and len(self._handshake) <= MAX_MESSAGE_BYTES

    def _start_record(self, header: bytes) -> None:
        self._record_type = header[0]
        self._missing_bytes = int.from_bytes(header[3:])
        self._is_encrypted = self._record_type not in (_HANDSHAKE_RECORD, _ALERT_RECORD)

    def _note_encryption(self) -> None:
        """A client encrypts only after it has the certificate. A server's packets may be seen before the client's."""
        if self._receiver == self._findings.client:
            self._findings.server_is_done = True
        else:
            self._findings.finish()

    def _read_messages(self) -> None:
        while message := first_message(self._handshake):
            if message.type == CLIENT_HELLO:
                read_client_hello(self._findings, self._sender, message)
            elif message.type == _SERVER_HELLO and message.is_whole:
                self._read_server_hello(message.body)
            elif message.type == _CERTIFICATE and self._sender != self._findings.client:
                self._read_certificates(message.body)
            if not message.is_whole:
                return
            del self._handshake[: _MESSAGE_HEADER_BYTES + len(message.body)]

    def _read_server_hello(self, body: bytes) -> None:
        self._findings.client = self._receiver
        position = _after_vector(body, _SESSION_ID_OFFSET, 1) + 3  # the cipher suite and the compression method
        # Only TLS 1.3 has this extension here, and it encrypts the certificate.
        if _extension(body, position, _SUPPORTED_VERSIONS_EXTENSION) is not None:
            self._findings.server_is_done = True

    def _read_certificates(self, body: bytes) -> None:
        """Read the first certificate, which is the server's own, without waiting for the rest of the chain."""
        end = _after_vector(body, 3, 3)  # The length of the whole chain comes first.
        if end > len(body) or self._findings.server_is_done:
            return
        names = certificate_names(body[6:end])
        self._findings.evidence.common_names = names.common
        self._findings.evidence.alternative_names = names.alternative
        self._findings.server_is_done = True


def first_message(handshake: bytes | bytearray) -> HandshakeMessage | None:
    """Return the message with which these bytes begin, or None if its header is not whole."""
    if len(handshake) < _MESSAGE_HEADER_BYTES:
        return None
    end = _after_vector(handshake, 1, 3)
    return HandshakeMessage(handshake[0], bytes(handshake[_MESSAGE_HEADER_BYTES:end]), is_whole=end <= len(handshake))


def read_client_hello(findings: Findings, sender: End, hello: HandshakeMessage, *, has_cookie: bool = False) -> None:
    """Note the server name as soon as it has arrived, even if the rest has not. Only DTLS has a cookie."""
    if findings.client_is_done:
        return
    findings.client = sender
    position = _after_vector(hello.body, _SESSION_ID_OFFSET, 1)
    if has_cookie:
        position = _after_vector(hello.body, position, 1)
    position = _after_vector(hello.body, position, 2)  # cipher suites
    position = _after_vector(hello.body, position, 1)  # compression methods
    extension = _extension(hello.body, position, _SERVER_NAME_EXTENSION)
    if extension is not None:
        # RFC 6066 clause 3: the length of the list, the type of its one name, and the length of that name come first.
        findings.note_client_hello(sender, extension[5 : _after_vector(extension, 3, 2)])
    elif hello.is_whole:
        findings.note_client_hello(sender, b"")


def _extension(body: bytes, list_position: int, wanted_type: int) -> bytes | None:
    """Return the content of a hello's extension, if all of it is there."""
    position = list_position + 2  # the length of the list
    while position + _EXTENSION_HEADER.size <= len(body):
        extension_type, length = _EXTENSION_HEADER.unpack_from(body, position)
        start = position + _EXTENSION_HEADER.size
        position = start + length
        if extension_type == wanted_type and position <= len(body):
            return body[start:position]
    return None


def _after_vector(data: bytes | bytearray, position: int, length_bytes: int) -> int:
    """Return where a field ends that begins with its own length. That is beyond the data if the field is cut off."""
    start = position + length_bytes
    return start + int.from_bytes(data[position:start])


class CertificateNames(NamedTuple):
    """The host names in a certificate. They may begin with `*.`."""

    common: tuple[str, ...]
    alternative: tuple[str, ...]


@lru_cache(maxsize=256)  # Many connections go to the same few servers.
def certificate_names(der: bytes) -> CertificateNames:
    """Return the names that can be read. The certificate is not verified."""
    from cryptography import x509  # This is slow to import, and TLS 1.3 never needs it.

    common: list[str] = []
    alternative: list[str] = []
    # For odd certificates, the library has many kinds of errors and warnings, with no common base.
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        certificate = x509.load_der_x509_certificate(der)
        attributes = certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
        common = [str(attribute.value) for attribute in attributes]
        extension = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
        alternative = extension.value.get_values_for_type(x509.DNSName)
    return CertificateNames(host_names(common, wildcards=True), host_names(alternative, wildcards=True))
