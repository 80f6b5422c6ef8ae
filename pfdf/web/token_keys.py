"""The public keys with which access tokens are verified.

They come from a file with PEM blocks or a JWKS, or from a URL, and are read again and again so that they can rotate.
"""

import asyncio
import re
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import orjson
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat, load_pem_public_key
from joserfc import jws
from joserfc.errors import JoseError
from joserfc.jwk import ECKey, RSAKey

from pfdf.domain.access import Caller
from pfdf.errors import SetupError, Unreachable
from pfdf.outbound.http import Request
from pfdf.peers.health import PeerHealth
from pfdf.service import Service
from pfdf.system.files import marked_encoding

_RSA_ALGORITHMS = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"]
_ALGORITHM_OF_CURVE = {"P-256": "ES256", "P-384": "ES384", "P-521": "ES512"}
_PEM_BLOCK = re.compile(r"-----BEGIN (CERTIFICATE|PUBLIC KEY|RSA PUBLIC KEY)-----.*?-----END \1-----", re.DOTALL)
_MAX_TOKEN_HEADER_BYTES = 16_384  # A token's header may carry a certificate chain.

_SHORT_INTERVAL_SECONDS = 1.0  # Between readings of a file or of a failing URL. No URL is ever asked more often.
_URL_INTERVAL_SECONDS = 60.0  # Between readings of a URL that works, unless a token with an unknown key comes.

# All that the libraries raise for a key or a token that is malformed, or of a kind that we do not take
_BAD_INPUT_ERRORS = (JoseError, UnsupportedAlgorithm, ValueError, TypeError, KeyError, AttributeError)


class VerificationKey(NamedTuple):
    """A public key that may have signed tokens."""

    public_key: RSAKey | ECKey
    registry: jws.JWSRegistry
    """joserfc's rules for the key. They allow only the algorithms that suit it, whatever a token asks for."""


def parse_keys(content: bytes) -> list[VerificationKey]:
    """Return all public RSA and EC signing keys in PEM text, a JWKS or a single JWK. Raise ValueError if it has none.

    Keys of other kinds, and malformed ones, are skipped.
    """
    text = content.decode(marked_encoding(content) or "utf-8", "replace")
    keys = []
    for candidate in _candidate_keys(text):
        with suppress(*_BAD_INPUT_ERRORS):
            jwk = _jwk_from_pem(candidate.encode()) if isinstance(candidate, str) else candidate
            keys.append(_key_from_jwk(jwk))
    if not keys:
        raise ValueError("it has no public RSA or EC signing key, as PEM or JWKS")
    return keys


def _candidate_keys(text: str) -> list[Any]:
    """Return the PEM blocks in a text, or else the JWKs in it. None of them has been checked."""
    if pem_blocks := [match[0] for match in _PEM_BLOCK.finditer(text)]:
        return pem_blocks
    try:
        document = orjson.loads(text)
        jwks = document.get("keys", [document])
    except _BAD_INPUT_ERRORS:
        return []
    return jwks if isinstance(jwks, list) else []


def _jwk_from_pem(pem: bytes) -> dict[str, Any]:
    """Convert the public key in a PEM block, which may be a certificate, to a JWK."""
    is_certificate = b"CERTIFICATE" in pem
    public_key = x509.load_pem_x509_certificate(pem).public_key() if is_certificate else load_pem_public_key(pem)
    key_class = ECKey if hasattr(public_key, "curve") else RSAKey
    return key_class.import_key(public_key.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)).as_dict()


def _key_from_jwk(jwk: dict[str, Any]) -> VerificationKey:
    """Import a JWK. Raise one of _BAD_INPUT_ERRORS unless it is an RSA or EC key for signatures."""
    if jwk.get("use", "sig") != "sig":
        raise ValueError("the key is not for signatures")
    public_key: RSAKey | ECKey
    if jwk["kty"] == "RSA":
        public_key = RSAKey.import_key(jwk)
        algorithms = _RSA_ALGORITHMS
    else:
        public_key = ECKey.import_key(jwk)
        algorithms = [_ALGORITHM_OF_CURVE[jwk["crv"]]]
    if "alg" in jwk:
        if jwk["alg"] not in algorithms:
            raise ValueError("the key's algorithm does not suit it")
        algorithms = [jwk["alg"]]

    registry = jws.JWSRegistry(algorithms=algorithms, strict_check_header=False)
    registry.max_header_length = _MAX_TOKEN_HEADER_BYTES
    return VerificationKey(public_key, registry)


def claims_signed_by(keys: list[VerificationKey], token: bytes) -> dict[str, Any] | None:
    """Return a JWT's claims if one of these keys has signed it, and else None. The claims are not checked."""
    for key in keys:
        with suppress(*_BAD_INPUT_ERRORS, RecursionError):  # A deeply nested header raises RecursionError.
            signed = jws.deserialize_compact(token, key.public_key, registry=key.registry)
            claims = orjson.loads(signed.payload)
            return claims if isinstance(claims, dict) else None
    return None


class TokenKeys:
    """The present keys from one file or URL. When that fails, the keys that were last read stay in force.

    `setting_name` is the setting whose value `source` is, for errors and for the status. A file is read at once, so
    that a bad one keeps the node from starting.
    """

    def __init__(self, service: Service, setting_name: str, source: str) -> None:
        self._service = service
        self._source = source
        self._is_url = source.startswith(("http://", "https://"))
        self._health = PeerHealth(service.store, setting_name)
        self._refresh_lock = asyncio.Lock()
        self._last_read_at = -_SHORT_INTERVAL_SECONDS
        self._retry_after_ends_at = 0.0  # The URL's server has asked to be left alone until then.
        self._keys: list[VerificationKey] = []
        self._content = b""  # What the keys were parsed from.
        self.verified_callers: dict[bytes, Caller] = {}
        """Where the guard remembers callers by their Authorization header. It is emptied when the keys change."""

        if not self._is_url:
            try:
                self._adopt(self._read_file())
            except Unreachable as error:
                raise SetupError(f"PFDF_{setting_name.upper()}: {error}") from error

    @property
    def has_keys(self) -> bool:
        """False until the source has been read with success for the first time."""
        return bool(self._keys)

    def verified_claims(self, token: bytes) -> dict[str, Any] | None:
        """Return a token's claims if one of the keys has signed it, and else None. The claims are not checked."""
        return claims_signed_by(self._keys, token)

    async def refresh(self) -> None:
        """Read the source again. A URL is asked once a second at most, however many unknown tokens come."""
        async with self._refresh_lock:
            next_download_at = max(self._last_read_at + _SHORT_INTERVAL_SECONDS, self._retry_after_ends_at)
            if self._is_url and time.monotonic() < next_download_at:
                return
            with suppress(Unreachable):
                async with self._health.recording():  # It records the failure for the operator.
                    content = await self._download() if self._is_url else self._read_file()
                    self._adopt(content)
            self._last_read_at = time.monotonic()

    async def keep_current(self) -> None:
        """Refresh the keys at intervals, until cancelled."""
        while True:
            await self.refresh()
            is_working_url = self._is_url and not self._health.failing
            await asyncio.sleep(_URL_INTERVAL_SECONDS if is_working_url else _SHORT_INTERVAL_SECONDS)

    def _read_file(self) -> bytes:
        try:
            return Path(self._source).read_bytes()
        except OSError as error:
            raise Unreachable(f"cannot read the file: {error.strerror}") from error

    async def _download(self) -> bytes:
        answer = await self._service.to_others.send(Request("GET", self._source))
        if not answer.ok:
            self._retry_after_ends_at = time.monotonic() + answer.retry_after
            raise answer.failure()
        return answer.body

    def _adopt(self, content: bytes) -> None:
        """Put the keys in `content` in force. Raise Unreachable, and change nothing, if it has none."""
        if content == self._content and self._keys:
            return
        try:
            self._keys = parse_keys(content)
        except ValueError as error:
            raise Unreachable(str(error)) from error
        self._content = content
        self.verified_callers.clear()
