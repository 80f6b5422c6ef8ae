"""The HTTP client for all that we send: HTTP/2 where the peer has it, bounded in time and size."""

import asyncio
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any
from urllib.parse import unquote, urljoin, urlsplit

from pyreqwest.client import Client, ClientBuilder
from pyreqwest.exceptions import ConnectError, PyreqwestError
from pyreqwest.response import Response

from pfdf.domain.callbacks import CallbackRule
from pfdf.errors import NoAnswer, Unreachable
from pfdf.outbound.messages import MAX_ANSWER, Answer, Request, seconds_to_wait
from pfdf.outbound.targets import Destination, Resolver, parse_target

__all__ = ["MAX_ANSWER", "Answer", "HttpClient", "Request"]
_MAY_WANT_HTTP2 = 400, 426, 505
_STREAMS = 64  # on one connection. Servers allow 100 or more, so requests that hang never block others.
_MEMORY = 300.0  # seconds for which we keep a connection unused, or believe that a peer lacks HTTP/2


@dataclass
class _Lane:
    client: Client
    busy: int = 0

    def release(self) -> None:
        self.busy -= 1


@dataclass
class _Route:
    """What we know of one address of one origin."""

    http2: bool | None = None
    used: float = 0.0
    learnt: float = 0.0
    silent_since: float = 0.0
    """When we last tried it and have had no answer since. The other addresses of its name then go first."""
    lanes: dict[tuple[bool, float], list[_Lane]] = field(default_factory=dict)
    """By whether they speak HTTP/2, and their time-out."""


class HttpClient:
    """Without `http2` it speaks HTTP/1.1 alone, as AFs do. With `scp`, all requests go through that."""

    def __init__(
        self,
        resolver: Resolver,
        timeout: float,
        secure: Callable[[ClientBuilder], ClientBuilder],
        *,
        http2: bool = True,
        scp: str | None = None,
        longest_rest: float = 300,
    ) -> None:
        self.resolver, self._timeout, self._http2, self._secure = resolver, timeout, http2, secure
        self._scp, self._longest_rest = scp, longest_rest
        self._own_choice = Resolver(CallbackRule(private=True)) if scp else resolver
        self._routes: dict[tuple[str, str], _Route] = {}

    def renew_tls(self, secure: Callable[[ClientBuilder], ClientBuilder]) -> None:
        """Requests under way end on their old connections."""
        self._secure, self._routes = secure, {}

    async def send(self, request: Request) -> Answer:
        """Follows up to three redirects, of which one may be a 307. Raises Unreachable if no final answer comes."""
        moved_to, detoured, repeated = None, False, False
        for _ in range(4):
            target = parse_target(request.uri)
            answer = await self._deliver(request, target)
            repeated |= answer.repeated
            if not answer.location or not _may_follow(request, answer) or (detoured and answer.status == 307):
                return answer._replace(moved_to=moved_to, repeated=repeated) if moved_to or repeated else answer
            following = parse_target(answer.location)
            if target.secure and not following.secure:
                raise Unreachable("it redirects from https to http")
            same = following.origin == target.origin
            headers = {name: value for name, value in request.headers.items() if same or name != "Authorization"}
            request = request._replace(uri=answer.location, headers=headers)
            detoured = detoured or answer.status == 307
            moved_to = moved_to if detoured else answer.location
        raise Unreachable("it redirects too often")

    async def _deliver(self, request: Request, target: Destination) -> Answer:
        timeout, broke = self._timeout * request.timeout_factor, False
        try:
            async with asyncio.timeout(timeout):
                if self._scp:
                    await self.resolver.judge(target)
                    target = parse_target(self._scp)
                addresses = await self._own_choice.addresses(target)
                *others, last = sorted(addresses, key=lambda address: self._route(target, address).silent_since)
                for address in others:
                    try:
                        return (await self._negotiate(request, target, address)).after(broke)
                    except Unreachable as error:
                        if not isinstance(error.__cause__, ConnectError):
                            raise
                        broke |= isinstance(error, NoAnswer)
                return (await self._negotiate(request, target, last)).after(broke)
        except TimeoutError as error:
            raise NoAnswer(f"no answer within {timeout:g} s", timed_out=True) from error
        except Unreachable as error:
            if broke:
                raise NoAnswer(str(error)) from error
            raise

    async def _negotiate(self, request: Request, target: Destination, address: str) -> Answer:
        route = self._route(target, address)
        route.silent_since = route.used
        if target.secure or not self._http2:
            versions = [self._http2]  # TLS agrees on the version by itself.
        elif route.http2 is False and route.used < route.learnt + _MEMORY:
            versions = [False]
        else:  # The second try is for a peer that had just closed the connection.
            versions = [True, True] if route.http2 else [True, True, False]
        timeout, spoke_http2, broke = self._timeout * request.timeout_factor, route.http2, False
        while True:
            http2 = versions.pop(0)
            try:
                answer = await self._exchange(request, self._lane(route, target, address, http2, timeout), timeout)
            except PyreqwestError as error:
                causes = [each["message"] for each in getattr(error, "details", {}).get("causes") or ()]
                broke |= "client error (Connect)" not in causes  # Its ConnectError is also for one that breaks later.
                if isinstance(error, TimeoutError):
                    route.http2 = None
                    raise
                if not versions:
                    route.http2 = None
                    raise (NoAnswer if broke else Unreachable)([type(error).__name__, *causes][-1][:200]) from error
            else:
                if not http2 and answer.status in _MAY_WANT_HTTP2:
                    route.http2 = None
                elif route.http2 != http2 or route.used >= route.learnt + _MEMORY:
                    route.http2, route.learnt = http2, route.used
                route.silent_since = 0.0
                # What broke over HTTP/2 was never read by a peer that does not speak it.
                return answer.after(broke and bool(http2 or spoke_http2))

    async def _exchange(self, request: Request, lane: _Lane, seconds: float) -> Answer:
        task = asyncio.current_task()
        assert task
        cancellations = task.cancelling()
        uri, headers = _through(self._scp, request) if self._scp else (request.uri, request.headers)
        builder = lane.client.request(request.method, uri).headers(headers)
        if request.body is not None:
            builder = builder.body_bytes(request.body)
        lane.busy += 1
        try:
            async with builder.build_streamed() as response:
                body = bytearray()
                while response.status != 204 and (chunk := await response.body_reader.read_chunk()) is not None:
                    body += memoryview(chunk)
                    _honour_cancellation(task, cancellations)
                    if len(body) > request.limit:
                        raise NoAnswer(f"its answer is longer than {request.limit} bytes")
                return self._answer(request, response, bytes(body))
        except asyncio.CancelledError:
            # The library goes on with the request until its own time-out, and the stream is taken until then.
            lane.busy += 1
            asyncio.get_running_loop().call_later(seconds, lane.release)
            raise
        finally:
            lane.release()
            _honour_cancellation(task, cancellations)

    def _answer(self, request: Request, response: Response, body: bytes) -> Answer:
        status, relayed = response.status, bool(self._scp)
        if status == 204:
            return Answer(status, body, None, relayed=relayed)
        rest = min(seconds_to_wait(_header(response, "retry-after")), self._longest_rest) if status in (429, 503) else 0
        media_type = _header(response, "content-type").partition(";")[0].strip().lower()
        return Answer(status, body, _location(request.uri, response), None, False, media_type, rest, relayed)

    def _route(self, target: Destination, address: str) -> _Route:
        now, key = time.monotonic(), (target.origin, address)
        if key not in self._routes:
            self._routes = {known: route for known, route in self._routes.items() if route.used > now - _MEMORY}
            self._routes[key] = _Route()
        self._routes[key].used = now
        return self._routes[key]

    def _lane(self, route: _Route, target: Destination, address: str, http2: bool, timeout: float) -> _Lane:
        lanes = route.lanes.setdefault((http2, timeout), [])
        for lane in lanes:
            if lane.busy < _STREAMS:
                return lane
        builder = ClientBuilder().no_proxy().follow_redirects(False).referer(False)
        builder = builder.gzip(False).brotli(False).zstd(False).deflate(False)
        builder = builder.timeout(timedelta(seconds=timeout))
        if target.is_name:  # The name could resolve to something else the next time, unchecked.
            builder = builder.resolve(target.host, address, 0)
        if target.secure:
            builder = self._secure(builder)
        if http2:  # Pings show a connection that died without a word.
            builder = builder.http2(True) if target.secure else builder.http2_prior_knowledge()
            pause = timedelta(seconds=timeout)
            builder = builder.http2_keep_alive_interval(pause).http2_keep_alive_timeout(pause)
        else:
            builder = builder.http1_only()
        lanes.append(_Lane(builder.build()))
        return lanes[-1]


def _honour_cancellation(task: asyncio.Task[Any], earlier: int) -> None:
    """pyreqwest swallows a cancellation that comes when its result is there already."""
    if task.cancelling() > earlier:
        raise asyncio.CancelledError


def _through(scp: str, request: Request) -> tuple[str, Mapping[str, str]]:
    """TS 29.500 clause 6.10.2.4. The header names the very host that the callback rule has judged."""
    parts, root = urlsplit(request.uri), parse_target(request.uri).origin
    uri = f"{scp}{parts.path or '/'}{'?' * bool(parts.query)}{parts.query}"
    return uri, {**request.headers, "3gpp-Sbi-Target-apiRoot": root}


def _may_follow(request: Request, answer: Answer) -> bool:
    if answer.status not in (307, 308):
        return False
    old, new = (unquote(urlsplit(uri or "").path.rpartition("/")[2]) for uri in (request.uri, answer.location))
    return old == new or not request.named


def _header(response: Response, name: str) -> str:
    try:
        return response.get_header(name) or ""
    except ValueError:  # It is not ASCII.
        return ""


def _location(base: str, response: Response) -> str | None:
    try:
        return urljoin(base, stated) if (stated := _header(response, "location")) else None
    except ValueError:  # It is not a URI.
        return None
