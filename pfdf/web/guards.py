"""Who may call each API. A guard runs before anything reads the request's body or the catalogue."""

import time
from hmac import compare_digest
from typing import Protocol

from starlette.types import Scope

from pfdf.admin.access import is_admin_token, needs_token
from pfdf.domain.access import SMF_SCOPE, Caller, Denied, af_caller, smf_caller
from pfdf.errors import Forbidden, Problem, Unavailable
from pfdf.service import Service
from pfdf.web.exchange import Exchange, api_root
from pfdf.web.operations import no_such_path
from pfdf.web.token_keys import TokenKeys

_MAX_REMEMBERED = 10_000
MISMATCH = "ACCESS_TOKEN_CLAIM_MISMATCH"


class Guard(Protocol):
    async def admit(self, scope: Scope, exchange: Exchange) -> None:
        """Raises a Problem, or returns and may have set `exchange.caller`."""


class TokenGuard:
    """OAuth2 bearer tokens (TS 29.500 clause 6.7.3). A token is verified once, and then known until it expires."""

    def __init__(self, service: Service, api: str, keys: TokenKeys) -> None:
        self._service, self._api, self.keys = service, api, keys

    async def admit(self, scope: Scope, exchange: Exchange) -> None:
        caller = self.keys.verified.get(exchange.headers.get(b"authorization", b""))
        if caller is None or caller.expires <= time.time():
            caller = await self.identify(scope, exchange.headers)
        exchange.caller = caller.name
        if self._api == "af":
            self.check_af(caller, exchange.arguments.get("scs_as_id"))

    def check_af(self, caller: Caller, scs_as_id: str | None) -> None:
        own = self._service.settings.afs.get(caller.name)
        if scs_as_id != caller.name and not (own and scs_as_id in own.scs_as_ids):
            raise Forbidden(MISMATCH, "The token is not for this scsAsId.")

    async def identify(self, scope: Scope, headers: dict[bytes, bytes]) -> Caller:
        token = bearer_token(headers)
        try:
            if token is None:
                raise Denied("", "This API needs an access token.")
            caller = await self._verify(token)
        except Denied as denial:
            raise self._refusal(denial, scope, headers) from None
        if len(self.keys.verified) >= _MAX_REMEMBERED:
            self.keys.verified.clear()
        self.keys.verified[headers[b"authorization"]] = caller
        return caller

    async def _verify(self, token: bytes) -> Caller:
        claims = self.keys.claims(token)
        if claims is None:  # Its key may be newer than ours.
            await self.keys.refresh()
            claims = self.keys.claims(token)
        if not self.keys.keys:
            raise Unavailable("The keys for access tokens cannot be fetched at present.")
        if claims is None:
            raise Denied("invalid_token", "The token is not signed by a trusted key.")
        settings, identity = self._service.settings, self._service.identity
        if self._api == "smf":
            return smf_caller(claims, identity.instance_id, settings.sbi_token_issuers, time.time(), settings.strict)
        return af_caller(claims, identity.aef_id, settings.af_token_issuers, time.time())

    def _refusal(self, denial: Denied, scope: Scope, headers: dict[bytes, bytes]) -> Problem:
        if denial.error is None:
            return Forbidden(MISMATCH, str(denial))
        root = api_root(scope, headers.get(b"host", b"").decode("latin-1"), self._service.settings.api_root)
        challenge = f'Bearer realm="{root}{self._service.release.root(self._api)}"'
        challenge += f', error="{denial.error}"' if denial.error else ""
        if denial.error != "insufficient_scope":
            return Problem(401, "UNAUTHORIZED", str(denial), headers={"WWW-Authenticate": challenge})
        challenge += f', scope="{SMF_SCOPE}"' if self._api == "smf" else ""
        return Problem(403, MISMATCH, str(denial), headers={"WWW-Authenticate": challenge})


class AdminGuard:
    def __init__(self, service: Service) -> None:
        self._service = service

    async def admit(self, scope: Scope, exchange: Exchange) -> None:
        check_admin(self._service, scope, exchange.headers)


def check_admin(service: Service, scope: Scope, headers: dict[bytes, bytes]) -> None:
    needed = needs_token(service, lambda name: headers.get(name.encode(), b"").decode("latin-1"))
    if needed and not is_admin_token(service, bearer_token(headers) or b"", scope["client"][0]):
        raise Problem(
            401, "UNAUTHORIZED", "This needs the admin token.", headers={"WWW-Authenticate": 'Bearer realm="pfdf"'}
        )


class SecretPathGuard:
    def __init__(self, secret: str) -> None:
        self._secret = secret.encode()

    async def admit(self, scope: Scope, exchange: Exchange) -> None:
        if not compare_digest(exchange.arguments["secret"].encode(), self._secret):
            raise no_such_path()


def bearer_token(headers: dict[bytes, bytes]) -> bytes | None:
    scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
    return token.strip() if scheme.lower() == b"bearer" else None


def token_guards(service: Service) -> dict[str, TokenGuard]:
    """For each API that this node serves and that needs tokens."""
    settings = service.settings
    sources = {"smf": ("sbi_token_keys", settings.sbi_token_keys), "af": ("af_token_keys", settings.af_token_keys)}
    return {
        api: TokenGuard(service, api, TokenKeys(service, setting, source))
        for api, (setting, source) in sources.items()
        if source and api in settings.faces
    }
