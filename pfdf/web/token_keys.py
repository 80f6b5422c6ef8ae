"""The keys with which access tokens are verified: from a PEM or JWKS file, or a JWKS URL, read again as they rotate."""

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

from pfdf.errors import SetupError, Unreachable
from pfdf.files import marked_encoding
from pfdf.outbound.http import Request
from pfdf.peers.health import Health
from pfdf.service import Service

_RSA = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"]
_CURVES = {"P-256": "ES256", "P-384": "ES384", "P-521": "ES512"}
_PEM = re.compile(r"-----BEGIN (CERTIFICATE|PUBLIC KEY|RSA PUBLIC KEY)-----.*?-----END \1-----", re.DOTALL)
_SOONEST, _URL_PERIOD = 1.0, 60.0  # seconds between two readings
_UNUSABLE = JoseError, UnsupportedAlgorithm, ValueError, TypeError, KeyError, AttributeError


class Key(NamedTuple):
    key: RSAKey | ECKey
    registry: jws.JWSRegistry
    """It allows only the algorithms that suit the key, whatever a token asks for."""


def parse_keys(content: bytes) -> list[Key]:
    """All public RSA and EC signing keys in it. Raises ValueError if there is none."""
    text = content.decode(marked_encoding(content) or "utf-8", "replace")
    stated: Any = [match[0] for match in _PEM.finditer(text)]
    with suppress(*_UNUSABLE):
        stated = stated or (document := orjson.loads(text)).get("keys", [document])
    keys = []
    for each in stated if isinstance(stated, list) else ():
        with suppress(*_UNUSABLE):
            keys.append(_key(_public_jwk(each.encode()) if isinstance(each, str) else each))
    if not keys:
        raise ValueError("it has no public RSA or EC signing key, as PEM or JWKS")
    return keys


def _public_jwk(pem: bytes) -> Any:
    public = x509.load_pem_x509_certificate(pem).public_key() if b"CERTIFICATE" in pem else load_pem_public_key(pem)
    kind = ECKey if hasattr(public, "curve") else RSAKey
    return kind.import_key(public.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)).as_dict()


def _key(jwk: Any) -> Key:
    if jwk.get("use", "sig") != "sig":
        raise ValueError
    key = RSAKey.import_key(jwk) if jwk["kty"] == "RSA" else ECKey.import_key(jwk)
    suitable = _RSA if jwk["kty"] == "RSA" else [_CURVES[jwk["crv"]]]
    allowed = [suitable[suitable.index(jwk["alg"])]] if "alg" in jwk else suitable
    registry = jws.JWSRegistry(algorithms=allowed, strict_check_header=False)
    registry.max_header_length = 16_384  # A header may carry a certificate chain.
    return Key(key, registry)


class TokenKeys:
    """When the source fails, the keys last read stay in force."""

    def __init__(self, service: Service, setting: str, source: str) -> None:
        self._service, self._source = service, source
        self._is_url = source.startswith(("http://", "https://"))
        self._health = Health(service.store, setting)
        self._reading = asyncio.Lock()
        self._content, self._read_at, self._rest_until = b"", -_SOONEST, 0.0
        self.keys: list[Key] = []
        self.verified: dict[bytes, Any] = {}
        """For the user of these keys to remember results in. It is emptied when they change."""
        if not self._is_url:
            try:
                self._adopt(self._read_file())
            except Unreachable as error:
                raise SetupError(f"PFDF_{setting.upper()}: {error}") from error

    def claims(self, token: bytes) -> dict[str, Any] | None:
        """None unless one of the keys has signed it."""
        for key, registry in self.keys:
            with suppress(*_UNUSABLE, RecursionError):
                claims = orjson.loads(jws.deserialize_compact(token, key, registry=registry).payload)
                return claims if isinstance(claims, dict) else None
        return None

    async def refresh(self) -> None:
        """A URL is asked once a second at most, however many unknown tokens come."""
        async with self._reading:
            if self._is_url and time.monotonic() < max(self._read_at + _SOONEST, self._rest_until):
                return
            with suppress(Unreachable):
                async with self._health.watching():
                    self._adopt(await self._download() if self._is_url else self._read_file())
            self._read_at = time.monotonic()

    async def follow(self) -> None:
        while True:
            await self.refresh()
            await asyncio.sleep(_URL_PERIOD if self._is_url and not self._health.failing else _SOONEST)

    def _read_file(self) -> bytes:
        try:
            return Path(self._source).read_bytes()
        except OSError as error:
            raise Unreachable(f"cannot read the file: {error.strerror}") from error

    async def _download(self) -> bytes:
        answer = await self._service.to_others.send(Request("GET", self._source))
        if not answer.ok:
            self._rest_until = time.monotonic() + answer.retry_after
            raise answer.failure()
        return answer.body

    def _adopt(self, content: bytes) -> None:
        if content != self._content or not self.keys:
            try:
                self.keys, self._content = parse_keys(content), content
            except ValueError as error:
                raise Unreachable(str(error)) from error
            self.verified.clear()
