"""Decides who may call each API. A guard runs before anything reads the request's body or any PFDs.

`app.py` calls the guard of the request's API with its Exchange, which holds what is known about the request so far.
At that stage, `exchange.arguments` has only the path variables.
"""

import re
import time
from hmac import compare_digest
from typing import NamedTuple, Protocol

from starlette.types import Scope

from pfdf.admin.access import is_admin_token, needs_token
from pfdf.domain.access import (
    SMF_SCOPE,
    AssertionRefused,
    Caller,
    TokenRefused,
    authorise_af,
    authorise_smf,
    check_restrictions,
)
from pfdf.errors import BadRequest, Fault, Forbidden, Problem, Unavailable
from pfdf.service import Service
from pfdf.web.assertions import AssertionVerifier
from pfdf.web.exchange import Exchange, api_root
from pfdf.web.operations import no_such_path
from pfdf.web.token_keys import TokenKeys

_JWT = re.compile(rb"[\w-]+\.[\w-]+\.[\w-]+")  # The syntax of an assertion (TS 29.500 clause 5.2.3.2.11)
_MAX_REMEMBERED_TOKENS = 10_000  # This bounds their memory. When it is reached, all are forgotten and verified anew.
_CLAIM_MISMATCH = "ACCESS_TOKEN_CLAIM_MISMATCH"


class Guard(Protocol):
    """Checks the caller of each request to one API."""

    async def admit(self, scope: Scope, exchange: Exchange) -> None:
        """Raise a Problem if the request may not go on. A guard that learns who calls sets `exchange.caller`."""


class TokenGuard:
    """Guards the SMFs' or the AFs' API with OAuth2 bearer tokens (TS 29.500 clause 6.7.3).

    Checking a signature costs more than a whole Fetch. So a token is verified once, and remembered until it expires.
    """

    def __init__(self, service: Service, api: str, keys: TokenKeys) -> None:
        self._service = service
        self._api = api
        self.keys = keys

    async def admit(self, scope: Scope, exchange: Exchange) -> None:
        caller = self.keys.verified_callers.get(exchange.headers.get(b"authorization", b""))
        if caller is None or caller.expires_at <= time.time():
            caller = await self.identify(scope, exchange.headers)
        exchange.caller = caller.name
        if self._api == "af":
            self.check_scs_as_id(caller, exchange.arguments.get("scs_as_id"))

    def admitted_caller(self, exchange: Exchange) -> Caller:
        """The caller whom `admit` has just let in. Await nothing in between, or the token may have been forgotten."""
        return self.keys.verified_callers[exchange.headers[b"authorization"]]

    def check_scs_as_id(self, caller: Caller, scs_as_id: str | None) -> None:
        """Raise Forbidden unless an AF may act as this scsAsId: its own name, or one that the settings give it."""
        if scs_as_id == caller.name:
            return
        af_settings = self._service.settings.afs.get(caller.name)
        if af_settings is None or scs_as_id not in af_settings.scs_as_ids:
            raise Forbidden(_CLAIM_MISMATCH, "The token is not for this scsAsId.")

    async def identify(self, scope: Scope, headers: dict[bytes, bytes]) -> Caller:
        """Verify a request's token, remember it, and return whose it is. Raise a Problem if it gives no access."""
        token = _bearer_token(headers)
        try:
            if token is None:
                raise TokenRefused("", "This API needs an access token.")  # RFC 6750 has no error code for this case.
            caller = await self._verify(token)
        except TokenRefused as denial:
            raise self._refusal(denial, scope, headers) from None
        if len(self.keys.verified_callers) >= _MAX_REMEMBERED_TOKENS:
            self.keys.verified_callers.clear()
        self.keys.verified_callers[headers[b"authorization"]] = caller
        return caller

    async def _verify(self, token: bytes) -> Caller:
        """Check a token's signature, and then its claims. Raise TokenRefused if either gives no access."""
        claims = self.keys.verified_claims(token)
        if claims is None:  # Its key may be newer than ours.
            await self.keys.refresh()
            claims = self.keys.verified_claims(token)
        if not self.keys.has_keys:
            raise Unavailable("The keys for access tokens cannot be fetched at present.")
        if claims is None:
            raise TokenRefused("invalid_token", "The token is not signed by a trusted key.")

        settings = self._service.settings
        identity = self._service.identity
        if self._api == "af":
            return authorise_af(claims, identity.aef_id, settings.af_token_issuers, time.time())
        caller = authorise_smf(claims, identity.instance_id, settings.sbi_token_issuers, time.time(), settings.strict)
        check_restrictions(claims, settings.plmns)
        return caller

    def _refusal(self, denial: TokenRefused, scope: Scope, headers: dict[bytes, bytes]) -> Problem:
        """Make the 401 or 403 for a denial, with the challenge of RFC 6750 clause 3 where that has one."""
        if denial.error is None:  # The token is sound, but meant for someone else.
            return Forbidden(_CLAIM_MISMATCH, str(denial))

        host = headers.get(b"host", b"").decode("latin-1")
        realm = api_root(scope, host, self._service.settings.api_root) + self._service.release.root(self._api)
        challenge = f'Bearer realm="{realm}"'
        if denial.error:  # It is empty if the request had no token at all.
            challenge += f', error="{denial.error}"'
        if denial.error != "insufficient_scope":
            return Problem(401, "UNAUTHORIZED", str(denial), headers={"WWW-Authenticate": challenge})
        if self._api == "smf":
            challenge += f', scope="{SMF_SCOPE}"'
        return Problem(403, _CLAIM_MISMATCH, str(denial), headers={"WWW-Authenticate": challenge})


def token_guards(service: Service) -> dict[str, TokenGuard]:
    """Make a guard for each API that this node serves and for which token keys are configured, by the API's name."""
    settings = service.settings
    guards = {}
    if "smf" in settings.faces and settings.sbi_token_keys:
        guards["smf"] = TokenGuard(service, "smf", TokenKeys(service, "sbi_token_keys", settings.sbi_token_keys))
    if "af" in settings.faces and settings.af_token_keys:
        guards["af"] = TokenGuard(service, "af", TokenKeys(service, "af_token_keys", settings.af_token_keys))
    return guards


class _AssertionHeader(NamedTuple):
    """A header that carries an assertion, with the causes of TS 29.500 clause 6.7.5 for refusing it."""

    name: str
    token_claim: str
    """The claim of the access token that must name the same NF instance."""
    failure_cause: str
    mismatch_cause: str


_OWN_ASSERTION = _AssertionHeader(
    "3gpp-Sbi-Client-Credentials", "sub", "CCA_VERIFICATION_FAILURE", "TOKEN_CCA_MISMATCH"
)
_SOURCE_ASSERTION = _AssertionHeader(
    "3gpp-Sbi-Source-NF-Client-Credentials",
    "sourceNfInstanceId",
    "SOURCE_NF_CCA_VERIFICATION_FAILURE",
    "TOKEN_SOURCE_NF_CCA_MISMATCH",
)
_OWN_ASSERTION_KEY = _OWN_ASSERTION.name.lower().encode()
_SOURCE_ASSERTION_KEY = _SOURCE_ASSERTION.name.lower().encode()


class AssertionGuard:
    """Guards the SMFs' API by verifying the client credentials assertions that a request has, after its token if any.

    A request may have the caller's own assertion, and that of a source NF on whose behalf it calls. Neither is
    required. So an assertion gives no access, and does not set `exchange.caller`.
    """

    def __init__(self, service: Service, token_guard: TokenGuard | None) -> None:
        self._service = service
        self._token_guard = token_guard
        self._verifier = AssertionVerifier(service.assertion_authorities)

    async def admit(self, scope: Scope, exchange: Exchange) -> None:
        if self._token_guard:
            await self._token_guard.admit(scope, exchange)
        if _OWN_ASSERTION_KEY in exchange.headers or _SOURCE_ASSERTION_KEY in exchange.headers:
            self._check_assertions(exchange)

    def _check_assertions(self, exchange: Exchange) -> None:
        own_id = self._proven_id(_OWN_ASSERTION, exchange.headers.get(_OWN_ASSERTION_KEY))
        source_id = self._proven_id(_SOURCE_ASSERTION, exchange.headers.get(_SOURCE_ASSERTION_KEY))
        if self._token_guard:
            caller = self._token_guard.admitted_caller(exchange)
            _check_same_instance(_OWN_ASSERTION, own_id, caller.name)
            _check_same_instance(_SOURCE_ASSERTION, source_id, caller.source_id)

    def _proven_id(self, header: _AssertionHeader, assertion: bytes | None) -> str | None:
        """The NF instance id that an assertion proves, or None if there is no assertion. Raises a Problem."""
        if assertion is None:
            return None
        if not _JWT.fullmatch(assertion.strip()):
            raise BadRequest("INVALID_MSG_FORMAT", Fault(f"header {header.name}", "this must be a signed JWT"))
        authorities = self._service.assertion_authorities
        if self._verifier.authorities is not authorities:  # The file was read again, so earlier results are void.
            self._verifier = AssertionVerifier(authorities)
        try:
            return self._verifier.subject_of(assertion.strip(), time.time())
        except AssertionRefused as refusal:
            raise Forbidden(header.failure_cause, f"{header.name} is refused: {refusal}.") from None


def _check_same_instance(header: _AssertionHeader, proven_id: str | None, id_in_token: str | None) -> None:
    """Raise Forbidden if an assertion was sent, and the token names another NF instance or none."""
    if proven_id is not None and proven_id != (id_in_token or "").lower():
        raise Forbidden(header.mismatch_cause, f"The token's {header.token_claim} is not the subject of {header.name}.")


class AdminGuard:
    """Guards the admin API with the admin token."""

    def __init__(self, service: Service) -> None:
        self._service = service

    async def admit(self, scope: Scope, exchange: Exchange) -> None:
        check_admin(self._service, scope, exchange.headers)


def check_admin(service: Service, scope: Scope, headers: dict[bytes, bytes]) -> None:
    """Raise a Problem unless a request has the admin token. Where none is configured, it must be local instead."""

    def header(name: str) -> str:
        return headers.get(name.encode(), b"").decode("latin-1")

    if not needs_token(service, header):
        return
    client_address = scope["client"][0]
    if not is_admin_token(service, _bearer_token(headers) or b"", client_address):
        challenge = {"WWW-Authenticate": 'Bearer realm="pfdf"'}
        raise Problem(401, "UNAUTHORIZED", "This needs the admin token.", headers=challenge)


class SecretPathGuard:
    """Guards the NWDAF's callback, whose path holds a secret. With a wrong one, the path seems not to exist."""

    def __init__(self, secret: str) -> None:
        self._secret = secret.encode()

    async def admit(self, scope: Scope, exchange: Exchange) -> None:
        if not compare_digest(exchange.arguments["secret"].encode(), self._secret):
            raise no_such_path()


def api_guards(service: Service, token_guard_of_api: dict[str, TokenGuard]) -> dict[str, Guard]:
    """The one guard of each API, by the API's name. An API for which no check is configured has none."""
    settings = service.settings
    guards: dict[str, Guard] = {**token_guard_of_api, "admin": AdminGuard(service)}
    if settings.sbi_assertion_ca:
        guards["smf"] = AssertionGuard(service, token_guard_of_api.get("smf"))
    if settings.nwdaf_url:
        guards["nwdaf"] = SecretPathGuard(service.identity.callback_secret)
    return guards


def _bearer_token(headers: dict[bytes, bytes]) -> bytes | None:
    scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
    return token.strip() if scheme.lower() == b"bearer" else None
