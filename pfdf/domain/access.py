"""What the claims of a verified access token allow (TS 29.510 clause 6.3.5.2.4, TS 29.522 clause 7.2)."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

SMF_SCOPE, AF_API = "nnef-pfdmanagement", "3gpp-pfd-management"


class Caller(NamedTuple):
    name: str
    expires: float


class Denied(Exception):
    """`error` is a code of RFC 6750, or None for a sound token that is meant for someone else."""

    def __init__(self, error: str | None, reason: str) -> None:
        super().__init__(reason)
        self.error = error


def smf_caller(
    claims: Mapping[str, Any], instance_id: str, issuers: Collection[str], now: float, strict: bool = False
) -> Caller:
    """free5GC's NRF leaves `aud` empty. The scope then says for whom the token is."""
    caller = _caller(claims, "sub", issuers, now)
    excused = not strict and claims.get("aud") in ("", [], [""])
    if not excused and not {"nef", instance_id.lower()} & {name.lower() for name in _audience(claims)}:
        raise Denied(None, "The token's audience is neither NEF nor this instance.")
    if SMF_SCOPE not in _scopes(claims):
        raise Denied("insufficient_scope", f"The token's scope lacks {SMF_SCOPE}.")
    return caller


def af_caller(claims: Mapping[str, Any], aef_id: str, issuers: Collection[str], now: float) -> Caller:
    capif = [scope.removeprefix("3gpp#") for scope in _scopes(claims) if scope.startswith("3gpp#")]
    # In a CAPIF token without `sub`, `iss` is the API invoker, so only the key says who issued it.
    caller = _caller(claims, "iss", (), now) if capif and "sub" not in claims else _caller(claims, "sub", issuers, now)
    grants = (grant.rpartition(":") for scope in capif for grant in scope.split(";"))
    if any(aef == aef_id and AF_API in apis.split(",") for aef, _, apis in grants):
        return caller
    if AF_API not in _scopes(claims):
        raise Denied("insufficient_scope", f"The token's scope does not grant {AF_API} at this AEF.")
    if aef_id not in _audience(claims):
        raise Denied(None, "The token's audience is not this AEF.")
    return caller


def _caller(claims: Mapping[str, Any], subject: str, issuers: Collection[str], now: float) -> Caller:
    name, issuer, expires, starts = claims.get(subject), claims.get("iss"), claims.get("exp"), claims.get("nbf", 0)
    if not (isinstance(expires, int | float) and isinstance(starts, int | float) and starts <= now < expires):
        raise Denied("invalid_token", "The token has expired, is not valid yet, or has no expiry.")
    if issuers and not (isinstance(issuer, str) and issuer in issuers):
        raise Denied("invalid_token", "The token's issuer is not trusted.")
    if not (isinstance(name, str) and name):
        raise Denied("invalid_token", "The token does not say whose it is.")
    return Caller(name, expires)


def _audience(claims: Mapping[str, Any]) -> list[str]:
    stated = claims.get("aud")
    return [name for name in (stated if isinstance(stated, list) else [stated]) if isinstance(name, str)]


def _scopes(claims: Mapping[str, Any]) -> list[str]:
    scope = claims.get("scope")
    return scope.split() if isinstance(scope, str) else []
