"""What the claims of an access token allow (TS 29.510 clause 6.3.5.2.4, TS 29.522 clause 7.2).

The claims of a client credentials assertion (TS 29.500 clause 6.7.5) are checked here too. The signature of either
has been verified before anything here is called.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, TypeGuard

SMF_SCOPE = "nnef-pfdmanagement"
"""The name of the service toward SMFs, which is also the scope that their tokens need."""
AF_API_NAME = "3gpp-pfd-management"
"""The name of the API toward AFs, which their tokens must grant."""

_CAPIF_PREFIX = "3gpp#"

# The claims that name a network. Of an SNPN only the PLMN id counts, since no setting gives us a network id (NID).
_PRODUCER_NETWORK_CLAIMS = "producerPlmnId", "producerSnpnId"
_CONSUMER_NETWORK_CLAIMS = "consumerPlmnId", "consumerSnpnId"

# The claims that restrict a token to something that our NF profile does not have, each with the reason for a refusal
_UNMET_RESTRICTIONS = {
    "producerNfSetId": "this PFDF is in no NF set",
    "producerNfServiceSetId": "this PFDF is in no NF service set",
    "applicableResourceContentFilters": "this PFDF has no content filters",
}

_MAX_CLOCK_LEAD_SECONDS = 60  # An assertion is used as soon as it is made, perhaps by an NF whose clock is ahead.

TokenClaims = Mapping[str, Any]
"""The payload of a JWT. Any claim may be missing, or of the wrong type."""


class Caller(NamedTuple):
    """The party whose token or assertion was accepted."""

    name: str
    expires_at: float
    """When the token or assertion expires, in seconds since 1970."""
    source_id: str | None = None
    """The token's `sourceNfInstanceId`: the NF on whose behalf the caller asks, if there is one."""


class TokenRefused(Exception):
    """A token does not allow the request.

    `error` is an error code of RFC 6750, or None for a valid token that is meant for another server.
    """

    def __init__(self, error: str | None, reason: str) -> None:
        super().__init__(reason)
        self.error = error


class AssertionRefused(Exception):
    """A client credentials assertion does not prove who is calling. The message is such as "it is not a JWT"."""


def authorise_smf(
    claims: TokenClaims, instance_id: str, issuers: Collection[str], now: float, strict: bool = False
) -> Caller:
    """Return the SMF that an NRF's token belongs to, or raise if the token does not allow our service.

    `instance_id` is our own NF instance id. `issuers` are the trusted NRFs; if there are none, any is trusted.
    """
    caller = _identify(claims, "sub", issuers, now)

    audience = {name.lower() for name in _audience(claims)}
    is_for_us = "nef" in audience or instance_id.lower() in audience
    # free5GC's NRF leaves `aud` empty. The scope alone then says for whom the token is.
    scope_suffices = not strict and claims.get("aud") in ("", [], [""])
    if not (is_for_us or scope_suffices):
        raise TokenRefused(None, "The token's audience is neither NEF nor this instance.")
    if SMF_SCOPE not in _scopes(claims):
        raise TokenRefused("insufficient_scope", f"The token's scope lacks {SMF_SCOPE}.")
    source_id = claims.get("sourceNfInstanceId")
    return caller._replace(source_id=source_id if isinstance(source_id, str) else None)


def check_restrictions(claims: TokenClaims, plmns: Collection[str]) -> None:
    """Raise TokenRefused if an NRF's token is restricted to other producers than us.

    `plmns` are our own, such as "001-01". If there are none, we cannot tell a foreign network, and any passes.
    Claims that name slices always pass: our profile names no slice, which means that we serve all of them.
    """
    for name, reason in _UNMET_RESTRICTIONS.items():
        if claims.get(name) not in (None, "", []):
            raise TokenRefused(None, f"The token has {name}, but {reason}.")
    if not plmns:
        return

    producer_plmns = _plmns_in(claims, _PRODUCER_NETWORK_CLAIMS)
    consumer_plmns = _plmns_in(claims, _CONSUMER_NETWORK_CLAIMS)
    # A roaming consumer's token names its network and ours. One that names only the consumer's is for use within that.
    target_plmns = producer_plmns or consumer_plmns
    for name, plmn in target_plmns.items():
        if plmn not in plmns:
            raise TokenRefused(None, f"By its {name}, the token is for a network that this PFDF does not serve.")


def _plmns_in(claims: TokenClaims, names: Collection[str]) -> dict[str, str]:
    """The PLMN, such as "001-01", in each of these claims that the token has, by the claim's name."""
    plmns = {}
    for name in names:
        match claims.get(name):
            case None:
                continue
            case {"mcc": str(mcc), "mnc": str(mnc)}:
                plmns[name] = f"{mcc}-{mnc}"
            case _:
                raise TokenRefused("invalid_token", f"The token's {name} is not an object with mcc and mnc as strings.")
    return plmns


def check_assertion_claims(claims: TokenClaims, certified_ids: Collection[str], now: float) -> Caller:
    """Return the NF that an assertion names, or raise AssertionRefused (TS 29.500 table 5.2.3.2.11-1).

    `certified_ids` are the NF instance ids in the signer's certificate. They and the returned name are in lower case.
    """
    expires_at = claims.get("exp")
    if not (_is_time(expires_at) and now < expires_at):
        raise AssertionRefused("its exp is missing or has passed")
    start_times = {"iat": claims.get("iat"), "nbf": claims.get("nbf", now)}  # Only `iat` is required.
    for name, starts_at in start_times.items():
        if not (_is_time(starts_at) and starts_at <= now + _MAX_CLOCK_LEAD_SECONDS):
            raise AssertionRefused(f"its {name} is missing or lies in the future")
    if "NEF" not in _audience(claims):
        raise AssertionRefused("its aud lacks NEF")
    subject = claims.get("sub")
    if not (isinstance(subject, str) and subject.lower() in certified_ids):
        raise AssertionRefused("its sub is not the NF instance id in its certificate")
    return Caller(subject.lower(), expires_at)


def _is_time(value: object) -> TypeGuard[float]:
    """Whether a claim is a JSON number. Python takes `true` for one too."""
    return isinstance(value, int | float) and not isinstance(value, bool)


def authorise_af(claims: TokenClaims, aef_id: str, issuers: Collection[str], now: float) -> Caller:
    """Return the AF that a token belongs to, or raise if the token does not allow our API.

    `aef_id` is our own id as an API exposing function. Either a CAPIF scope pairs it with the API's name, or a plain
    scope names the API and the audience names us. If there are no `issuers`, any is trusted.
    """
    scopes = _scopes(claims)
    capif_scopes = [scope for scope in scopes if scope.startswith(_CAPIF_PREFIX)]
    name_claim = "iss" if capif_scopes and "sub" not in claims else "sub"
    issuer_is_invoker = claims.get("iss") == claims.get(name_claim)
    has_plain_scope = AF_API_NAME in scopes
    has_capif_grant = any(_grants_our_api(scope, aef_id) for scope in capif_scopes)
    relies_on_plain_scope = has_plain_scope and not has_capif_grant
    if capif_scopes and issuer_is_invoker and not relies_on_plain_scope:
        issuers = ()  # In such a CAPIF token, only the signing key says who issued it.
    caller = _identify(claims, name_claim, issuers, now)

    if has_capif_grant:
        return caller
    if not has_plain_scope:
        raise TokenRefused("insufficient_scope", f"The token's scope does not grant {AF_API_NAME} at this AEF.")
    if aef_id not in _audience(claims):
        raise TokenRefused(None, "The token's audience is not this AEF.")
    return caller


def _grants_our_api(capif_scope: str, aef_id: str) -> bool:
    """Whether a scope of the form `3gpp#aef1:api1,api2;aef2:api3` pairs this AEF with the API toward AFs."""
    for grant in capif_scope.removeprefix(_CAPIF_PREFIX).split(";"):
        granted_aef, _, api_names = grant.rpartition(":")
        if granted_aef == aef_id and AF_API_NAME in api_names.split(","):
            return True
    return False


def _identify(claims: TokenClaims, name_claim: str, issuers: Collection[str], now: float) -> Caller:
    """Check the token's lifetime and its issuer, and return the caller that the claim `name_claim` names."""
    not_before = claims.get("nbf", 0)
    expires_at = claims.get("exp")
    has_begun = isinstance(not_before, int | float) and not_before <= now
    if not (has_begun and isinstance(expires_at, int | float) and now < expires_at):
        raise TokenRefused("invalid_token", "The token has expired, is not valid yet, or has no expiry.")

    issuer = claims.get("iss")
    if issuers and not (isinstance(issuer, str) and issuer in issuers):
        raise TokenRefused("invalid_token", "The token's issuer is not trusted.")

    name = claims.get(name_claim)
    if not (isinstance(name, str) and name):
        raise TokenRefused("invalid_token", "The token does not say whose it is.")
    return Caller(name, expires_at)


def _audience(claims: TokenClaims) -> list[str]:
    """The names in `aud`, which is one name or a list of them."""
    audience = claims.get("aud")
    names = audience if isinstance(audience, list) else [audience]
    return [name for name in names if isinstance(name, str)]


def _scopes(claims: TokenClaims) -> list[str]:
    scope = claims.get("scope")
    return scope.split() if isinstance(scope, str) else []
