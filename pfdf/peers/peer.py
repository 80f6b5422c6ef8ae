"""Calls to one network function, with an access token from the NRF where it wants one."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection
from typing import Any, NoReturn
from urllib.parse import urlencode

import orjson

from pfdf.domain.backoff import backoff
from pfdf.errors import Unreachable
from pfdf.outbound.messages import MAX_ANSWER, Answer, Request
from pfdf.peers.health import Health
from pfdf.service import Service


class NoToken(Unreachable):
    """The NRF gave none."""


class Peer:
    """`scope` is the service to ask the NRF a token for; None for a peer outside the core."""

    def __init__(self, service: Service, kind: str, scope: str | None) -> None:
        self._service, self._kind = service, kind
        self._scope = scope if service.settings.nrf_url else None
        self._http = service.to_peers if scope else service.to_others
        self.health = Health(service.store, kind)
        # An NRF issues tokens only to those it knows, so a registration cannot wait for one.
        self._wants_token = bool(self._scope and service.settings.peer_tokens and scope != "nnrf-nfm")
        self._token, self._token_until = "", 0.0
        self._fetching = asyncio.Lock()

    async def call(
        self,
        method: str,
        uri: str,
        body: Any = None,
        *,
        media_type: str = "application/json",
        also: Collection[int] = (),
        limit: int = MAX_ANSWER,
        nullable: bool = False,
        timeout_factor: int = 1,
        named: bool = False,
        needs_body: bool = True,
    ) -> Answer:
        """Raises Unreachable unless the status is one of `also`, or a success with no body or a JSON one.

        Unless it `needs_body`, a JSON media type is enough: free5GC's UDR sends its JSON twice.
        """
        headers = {"User-Agent": self._service.user_agent} | ({} if body is None else {"Content-Type": media_type})
        request = Request(
            method, uri, None if body is None else orjson.dumps(body), headers, limit, timeout_factor, named
        )
        answer = await self._send(request, self._wants_token)
        if answer.status == 401 and self._scope:
            self._token_until, self._wants_token = 0.0, self._scope != "nnrf-nfm"
            answer = await self._send(request, with_token=True)
        if answer.status not in also and (needs_body or not (answer.ok and answer.media_type.endswith("json"))):
            _check(answer, nullable)
        return answer

    async def keep(self, step: Callable[[], Awaitable[float]]) -> NoReturn:
        """Repeats a step for ever: after the seconds that it returns, or with back-off while it fails."""
        failures = 0
        while True:
            try:
                async with self.health.watching():
                    pause, failures = await step(), 0
            except Unreachable as error:
                failures += 1
                pause = backoff(failures, error.retry_after)
            await asyncio.sleep(pause)

    async def _send(self, request: Request, with_token: bool) -> Answer:
        if with_token or time.monotonic() < self._token_until:
            request = request._replace(headers={**request.headers, "Authorization": f"Bearer {await self._bearer()}"})
        return await self._http.send(request)

    async def _bearer(self) -> str:
        """TS 29.510 clause 5.4.2.2."""
        async with self._fetching:
            if time.monotonic() >= self._token_until:
                try:
                    granted = _check(await self._service.to_peers.send(self._token_request()), nullable=False)
                    token, life = granted["access_token"], float(granted.get("expires_in", 300))
                    if not (token.isascii() and token.isprintable()):
                        raise ValueError
                except Unreachable as error:
                    raise NoToken(f"the NRF gave no access token: {error}") from error
                except (KeyError, TypeError, ValueError, AttributeError):
                    raise NoToken("the NRF gave no access token: its answer lacks one") from None
                self._token, self._token_until = token, time.monotonic() + life * 0.8
            return self._token

    def _token_request(self) -> Request:
        service = self._service
        form = {"grant_type": "client_credentials", "nfInstanceId": service.identity.instance_id, "nfType": "NEF"}
        body = urlencode({**form, "targetNfType": self._kind, "scope": self._scope}).encode()
        headers = {"User-Agent": service.user_agent, "Content-Type": "application/x-www-form-urlencoded"}
        return Request("POST", f"{service.settings.nrf_url}/oauth2/token", body, headers)


def _check(answer: Answer, nullable: bool) -> Any:
    content = answer.json()
    if not answer.ok:
        raise answer.failure()
    if not (isinstance(content, dict | list) or answer.body.strip() in (b"", b"null" if nullable else b"")):
        raise Unreachable(f"it answered {answer.status} with something other than a JSON object or array")
    return content
