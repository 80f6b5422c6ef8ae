"""Calls one network function, with an access token from the NRF where it wants one."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection
from typing import NamedTuple, NoReturn
from urllib.parse import urlencode

import orjson

from pfdf.domain.backoff import backoff
from pfdf.errors import Rejected, Unreachable
from pfdf.outbound.messages import MAX_ANSWER_BYTES, Answer, Request
from pfdf.peers.health import PeerHealth
from pfdf.service import Service

REGISTRATION_SCOPE = "nnrf-nfm"

_DENIAL_STATUSES = 400, 401  # those of `invalid_client` (RFC 6749 clause 5.2)
_DEFAULT_TOKEN_SECONDS = 300  # if the NRF does not say how long a token lives
_USED_SHARE_OF_TOKEN_LIFE = 0.8  # A token is replaced early, so that it does not expire on its way to the peer.


class NoToken(Unreachable):
    """A call needed an access token, and the NRF gave none."""


class TokenDenied(NoToken):
    """The NRF has answered that it will not give us a token, for instance because we are not registered."""


class _AccessToken(NamedTuple):
    """An OAuth2 token from the NRF."""

    value: str
    use_until: float
    """By the monotonic clock."""


_EXPIRED_TOKEN = _AccessToken("", use_until=0.0)


class PeerClient:
    """Sends JSON requests to one service of one peer, and checks the answers.

    `nf_type` is the kind of peer, such as "UDR". It also names the peer in logs and in `pfdf status`. `scope` is the
    service for which to ask the NRF for a token. It is None for a peer outside the core, which gets no token and is
    never called through the SCP.
    """

    def __init__(self, service: Service, nf_type: str, scope: str | None) -> None:
        settings = service.settings
        self.health = PeerHealth(service.store, nf_type)
        self._service = service
        self._nf_type = nf_type
        self._scope = scope
        self._http = service.to_peers if scope else service.to_others
        self._can_get_tokens = bool(scope and settings.nrf_url)
        # An NRF issues tokens only to functions that it knows. So a call about our registration goes without one,
        # unless we have one already or the NRF answers 401.
        self._may_wait_for_token = self._can_get_tokens and scope != REGISTRATION_SCOPE
        # Whether to get a token before each call that lacks one. The peer's first 401 can also turn this on.
        self._always_sends_token = self._may_wait_for_token and settings.peer_tokens
        self._token = _EXPIRED_TOKEN
        self._token_lock = asyncio.Lock()

    async def call(
        self,
        method: str,
        uri: str,
        body: object = None,
        *,
        media_type: str = "application/json",
        expected_errors: Collection[int] = (),
        needs_body: bool = True,
        allow_null: bool = False,
        max_answer_bytes: int = MAX_ANSWER_BYTES,
        timeout_factor: int = 1,
        path_ends_in_id: bool = False,
    ) -> Answer:
        """Send `body` as JSON, and return the answer. Raises Unreachable if that is no sound success.

        A sound success is a 2xx with no body, or a JSON object or array, or with `allow_null` a JSON null. Without
        `needs_body`, a JSON media type is enough, because free5GC's UDR sends its JSON twice in one body.
        An answer whose status is among `expected_errors` is returned unchecked.

        `max_answer_bytes` becomes the `Request.limit`, the most bytes that the answer's body may have.
        `timeout_factor` multiplies the time-out. `path_ends_in_id` becomes `Request.named`, with which no redirect
        to another id is followed.

        This records nothing in `health`. That is left to `repeat_forever`, or else to the caller.
        """
        headers = {"User-Agent": self._service.user_agent}
        content = None
        if body is not None:
            headers["Content-Type"] = media_type
            content = orjson.dumps(body)
        request = Request(
            method, uri, content, headers, limit=max_answer_bytes, timeout_factor=timeout_factor, named=path_ends_in_id
        )
        answer = await self._send_authorized(request)

        if answer.status in expected_errors:
            return answer
        if not needs_body and answer.ok and answer.media_type.endswith("json"):
            return answer
        _check_success(answer, allow_null=allow_null)
        return answer

    async def repeat_forever(self, step: Callable[[], Awaitable[float]]) -> NoReturn:
        """Run a step again and again, and record in `health` how it goes.

        The step returns the seconds until its next run. While it raises Unreachable, it is retried with back-off.
        """
        failures = 0
        while True:
            try:
                async with self.health.recording():
                    pause_seconds = await step()
                failures = 0
            except Unreachable as error:
                failures += 1
                pause_seconds = backoff(failures, error.retry_after)
            await asyncio.sleep(pause_seconds)

    async def _send_authorized(self, request: Request) -> Answer:
        """Send a request, with a token if we have one or know that the peer wants one. After a 401, get a new one."""
        if self._always_sends_token or self._has_valid_token():
            answer = await self._send_with_token(request)
        else:
            answer = await self._http.send(request)
        if answer.status == 401 and self._can_get_tokens:
            self._token = _EXPIRED_TOKEN
            self._always_sends_token = self._may_wait_for_token
            answer = await self._send_with_token(request)
        return answer

    async def _send_with_token(self, request: Request) -> Answer:
        async with self._token_lock:  # Calls that run side by side share one request for a token.
            if not self._has_valid_token():
                self._token = await self._fetch_token()
            headers = {**request.headers, "Authorization": f"Bearer {self._token.value}"}
        return await self._http.send(request._replace(headers=headers))

    def _has_valid_token(self) -> bool:
        return time.monotonic() < self._token.use_until

    async def _fetch_token(self) -> _AccessToken:
        """Ask the NRF for an access token (TS 29.510 clause 5.4.2.2). Raises NoToken if it gives none."""
        try:
            answer = await self._service.to_peers.send(self._token_request())
            _check_success(answer, allow_null=False)
            return _token_in(answer)
        except Unreachable as error:
            is_denial = isinstance(error, Rejected) and error.status in _DENIAL_STATUSES
            error_class = TokenDenied if is_denial else NoToken
            raise error_class(f"the NRF gave no access token: {error}") from error
        except (KeyError, TypeError, ValueError, AttributeError):
            raise NoToken("the NRF gave no access token: its answer lacks one") from None

    def _token_request(self) -> Request:
        form = {
            "grant_type": "client_credentials",
            "nfInstanceId": self._service.identity.instance_id,
            "nfType": "NEF",
            "targetNfType": self._nf_type,
            "scope": self._scope,
        }
        headers = {"User-Agent": self._service.user_agent, "Content-Type": "application/x-www-form-urlencoded"}
        return Request("POST", f"{self._service.settings.nrf_url}/oauth2/token", urlencode(form).encode(), headers)


def _check_success(answer: Answer, *, allow_null: bool) -> None:
    """Raise Unreachable unless the answer is a success, and its body is empty or JSON of the kind that we expect."""
    if not answer.ok:
        raise answer.failure()
    if isinstance(answer.json(), dict | list):
        return
    body = answer.body.strip()
    if not body or (allow_null and body == b"null"):
        return
    raise Unreachable(f"it answered {answer.status} with something other than a JSON object or array")


def _token_in(answer: Answer) -> _AccessToken:
    """Read an AccessTokenRsp. A body of another shape raises KeyError, TypeError, ValueError or AttributeError."""
    grant = answer.json()
    value = grant["access_token"]
    life_seconds = float(grant.get("expires_in", _DEFAULT_TOKEN_SECONDS))
    if not (value.isascii() and value.isprintable()):
        raise ValueError("the token cannot be sent in a header")
    return _AccessToken(value, use_until=time.monotonic() + life_seconds * _USED_SHARE_OF_TOKEN_LIFE)
