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

from pfdf.errors import NoAnswer, Unreachable
from pfdf.outbound.targets import Resolver, Target, parse_target

MAX_ANSWER = 1_000_000  # bytes
_MAY_WANT_HTTP2 = 400, 426, 505
_FROM_A_GATEWAY = 408, 502, 503, 504
_STREAMS = 64  # on one connection. Servers allow 100 or more, so requests that hang never block others.
_MEMORY = 300.0  # seconds for which we keep a connection unused, or believe that a peer lacks HTTP/2


class Request(NamedTuple):
    method: str
    uri: str
    body: bytes | None = None
    headers: Mapping[str, str] = {}
    limit: int = MAX_ANSWER
    stretch: int = 1
    """By which the time-out is multiplied."""


class Answer(NamedTuple):
    status: int
    body: bytes
    location: str | None
    moved_to: str | None = None
    """Where a 308 said that the URI asked for now lies."""
    repeated: bool = False
    """A first try got no answer, and may still be carried out."""

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    def after(self, a_broken_try: bool) -> "Answer":
        return self._replace(repeated=True) if a_broken_try else self

    def check_final(self, cause: str | None = None) -> None:
        """A proxy answers so when it has given up waiting, while the peer may still be at work."""
        if self.status in _FROM_A_GATEWAY and not (self.status == 503 and cause):  # With a cause, it is the peer's own.
            raise NoAnswer(f"it answered {self.status} {cause or ''}".strip(), timed_out=self.status in (408, 504))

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
    lanes: dict[tuple[bool, float], list[_Lane]] = field(default_factory=dict)
    """By whether they speak HTTP/2, and their time-out."""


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
        moved_to, detoured, repeated = None, False, False
        for _ in range(4):
            target = parse_target(request.uri)
            answer = await self._deliver(request, target)
            repeated |= answer.repeated
            if answer.status not in (307, 308) or not answer.location or (detoured and answer.status == 307):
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

    async def _deliver(self, request: Request, target: Target) -> Answer:
        timeout, broke = self._timeout * request.stretch, False
        try:
            async with asyncio.timeout(timeout):
                addresses = await self.resolver.addresses(target)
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

    async def _negotiate(self, request: Request, target: Target, address: str) -> Answer:
        route = self._route(target, address)
        route.silent_since = route.used
        if target.secure or not self._http2:
            versions = [self._http2]  # TLS agrees on the version by itself.
        elif route.http2 is False and route.used < route.learnt + _MEMORY:
            versions = [False]
        else:  # The second try is for a peer that had just closed the connection.
            versions = [True, True] if route.http2 else [True, True, False]
        timeout, spoke_http2, broke = self._timeout * request.stretch, route.http2, False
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
        builder = lane.client.request(request.method, request.uri).headers(request.headers)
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
                return Answer(response.status, bytes(body), _location(request.uri, response))
        except asyncio.CancelledError:
            # The library goes on with the request until its own time-out, and the stream is taken until then.
            lane.busy += 1
            asyncio.get_running_loop().call_later(seconds, lane.release)
            raise
        finally:
            lane.release()
            _honour_cancellation(task, cancellations)

    def _route(self, target: Target, address: str) -> _Route:
        now, key = time.monotonic(), (target.origin, address)
        if key not in self._routes:
            self._routes = {known: route for known, route in self._routes.items() if route.used > now - _MEMORY}
            self._routes[key] = _Route()
        self._routes[key].used = now
        return self._routes[key]

    def _lane(self, route: _Route, target: Target, address: str, http2: bool, timeout: float) -> _Lane:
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


def _location(base: str, response: Response) -> str | None:
    try:
        stated = response.get_header("location")
        return stated and urljoin(base, stated)
    except ValueError:  # It is not ASCII, or not a URI.
        return None
