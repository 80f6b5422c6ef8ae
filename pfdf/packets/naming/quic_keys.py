"""Decrypts a client's Initial packets, whose keys anyone can derive (RFC 9001 clause 5)."""

import hmac
from typing import NamedTuple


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
