"""The HTTP client for all that we send: HTTP/2 where the peer has it, bounded in time and size."""

import asyncio
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, NamedTuple
from urllib.parse import urljoin

import orjson
from pyreqwest.client import Client, ClientBuilder
from pyreqwest.exceptions import ConnectError, PyreqwestError
from pyreqwest.response import Response

from pfdf.errors import Unreachable
from pfdf.outbound.targets import Resolver, Target, parse_target

MAX_ANSWER = 1_000_000  # bytes
_MAY_WANT_HTTP2 = 400, 426, 505
_STREAMS = 64  # on one connection. Servers allow 100 or more, so requests that hang never block others.
_MEMORY = 300.0  # seconds for which we keep a connection unused, or believe that a peer lacks HTTP/2


class Request(NamedTuple):
    method: str
    uri: str
    body: bytes | None = None
    headers: Mapping[str, str] = {}
    limit: int = MAX_ANSWER


class Answer(NamedTuple):
    status: int
    body: bytes
    location: str | None
    moved_to: str | None = None
    """Where a 308 said that the URI asked for now lies."""

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    def json(self) -> Any:
        """None for a body that is not JSON."""
        try:
            return orjson.loads(self.body)
        except orjson.JSONDecodeError:
            return None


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
    lanes: dict[bool, list[_Lane]] = field(default_factory=lambda: {True: [], False: []})


class HttpClient:
    """Without `http2` it speaks HTTP/1.1 alone, as AFs do."""

    def __init__(
        self,
        resolver: Resolver,
        timeout: float,
        secure: Callable[[ClientBuilder], ClientBuilder],
        *,
        http2: bool = True,
    ) -> None:
        self.resolver, self._timeout, self._http2, self._secure = resolver, timeout, http2, secure
        self._routes: dict[tuple[str, str], _Route] = {}

    async def send(self, request: Request) -> Answer:
        """Follows up to three redirects, of which one may be a 307. Raises Unreachable if no final answer comes."""
        moved_to, detoured = None, False
        for _ in range(4):
            target = parse_target(request.uri)
            answer = await self._deliver(request, target)
            if answer.status not in (307, 308) or not answer.location or (detoured and answer.status == 307):
                return answer._replace(moved_to=moved_to) if moved_to else answer
            following = parse_target(answer.location)
            if target.secure and not following.secure:
                raise Unreachable("it redirects from https to http")
            same = following.origin == target.origin
            headers = {name: value for name, value in request.headers.items() if same or name != "Authorization"}
            request = request._replace(uri=answer.location, headers=headers)
            detoured = detoured or answer.status == 307
            moved_to = moved_to if detoured else answer.location
        raise Unreachable("it redirects too often")

    async def _deliver(self, request: Request, target: Target) -> Answer:
        try:
            async with asyncio.timeout(self._timeout):
                addresses = await self.resolver.addresses(target)
                *others, last = sorted(addresses, key=lambda address: self._route(target, address).silent_since)
                for address in others:
                    try:
                        return await self._negotiate(request, target, address)
                    except ConnectError:
                        continue
                return await self._negotiate(request, target, last)
        except TimeoutError as error:
            raise Unreachable(f"no answer within {self._timeout:g} s") from error
        except PyreqwestError as error:
            causes = getattr(error, "details", {}).get("causes") or [{"message": type(error).__name__}]
            raise Unreachable(causes[-1]["message"][:200]) from error

    async def _negotiate(self, request: Request, target: Target, address: str) -> Answer:
        route = self._route(target, address)
        route.silent_since = route.used
        if target.secure or not self._http2:
            versions = [self._http2]  # TLS agrees on the version by itself.
        elif route.http2 is False and route.used < route.learnt + _MEMORY:
            versions = [False]
        else:  # The second try is for a peer that had just closed the connection.
            versions = [True, True] if route.http2 else [True, True, False]
        while True:
            http2 = versions.pop(0)
            try:
                answer = await self._exchange(request, self._lane(route, target, address, http2))
            except PyreqwestError as error:
                if not versions or isinstance(error, TimeoutError):
                    route.http2 = None
                    raise
            else:
                if not http2 and answer.status in _MAY_WANT_HTTP2:
                    route.http2 = None
                elif route.http2 != http2 or route.used >= route.learnt + _MEMORY:
                    route.http2, route.learnt = http2, route.used
                route.silent_since = 0.0
                return answer

    async def _exchange(self, request: Request, lane: _Lane) -> Answer:
        builder = lane.client.request(request.method, request.uri).headers(request.headers)
        if request.body is not None:
            builder = builder.body_bytes(request.body)
        lane.busy += 1
        try:
            async with builder.build_streamed() as response:
                body = bytearray()
                while response.status != 204 and (chunk := await response.body_reader.read_chunk()) is not None:
                    body += memoryview(chunk)
                    if len(body) > request.limit:
                        raise Unreachable(f"its answer is longer than {request.limit} bytes")
                return Answer(response.status, bytes(body), _location(request.uri, response))
        except asyncio.CancelledError:
            # The library goes on with the request until its own time-out, and the stream is taken until then.
            lane.busy += 1
            asyncio.get_running_loop().call_later(self._timeout, lane.release)
            raise
        finally:
            lane.release()

    def _route(self, target: Target, address: str) -> _Route:
        now, key = time.monotonic(), (target.origin, address)
        if key not in self._routes:
            self._routes = {known: route for known, route in self._routes.items() if route.used > now - _MEMORY}
            self._routes[key] = _Route()
        self._routes[key].used = now
        return self._routes[key]

    def _lane(self, route: _Route, target: Target, address: str, http2: bool) -> _Lane:
        for lane in route.lanes[http2]:
            if lane.busy < _STREAMS:
                return lane
        builder = ClientBuilder().no_proxy().follow_redirects(False).referer(False)
        builder = builder.gzip(False).brotli(False).zstd(False).deflate(False)
        builder = builder.timeout(timedelta(seconds=self._timeout))
        if target.is_name:  # The name could resolve to something else the next time, unchecked.
            builder = builder.resolve(target.host, address, 0)
        if target.secure:
            builder = self._secure(builder)
        if http2:  # Pings show a connection that died without a word.
            builder = builder.http2(True) if target.secure else builder.http2_prior_knowledge()
            pause = timedelta(seconds=self._timeout)
            builder = builder.http2_keep_alive_interval(pause).http2_keep_alive_timeout(pause)
        else:
            builder = builder.http1_only()
        route.lanes[http2].append(_Lane(builder.build()))
        return route.lanes[http2][-1]


def _location(base: str, response: Response) -> str | None:
    try:
        stated = response.get_header("location")
        return stated and urljoin(base, stated)
    except ValueError:  # It is not ASCII, or not a URI.
        return None
