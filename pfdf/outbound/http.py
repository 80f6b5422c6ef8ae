"""The HTTP client for all that pfdf sends: HTTP/2 where the peer has it, and bounded in time and size.

A request goes through these methods of `HttpClient`, each of which calls the next:

    send             follows redirects
    _send_in_time    sets the time limit, and resolves the destination or the SCP
    _try_addresses   tries the addresses in turn
    _try_versions    tries HTTP/2, and then HTTP/1.1
    _exchange        sends the request once, and reads the answer

A try that broke after it had connected may have reached the peer. The caller always learns of such a try: the
answer has `repeated` set, or the error is NoAnswer.

Every notification passes through here. So never keep a caught error in a variable beyond its `except` block. Its
traceback would form a cycle with the frame, and keep the request's body in memory until the garbage collector runs.
"""

import asyncio
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple
from urllib.parse import urljoin, urlsplit

from pyreqwest.exceptions import ConnectError, PyreqwestError
from pyreqwest.response import Response

from pfdf.domain.callbacks import CallbackRule
from pfdf.domain.headers.timing import timing_headers
from pfdf.errors import NoAnswer, Unreachable
from pfdf.outbound import redirects
from pfdf.outbound.connections import HTTP_1, HTTP_2, ConnectionPool, HttpVersion, PooledConnection, Route
from pfdf.outbound.messages import MAX_QUOTED_CHARACTERS, Answer, Request, seconds_to_wait
from pfdf.outbound.targets import Destination, Resolver, parse_target
from pfdf.outbound.tls import ConfigureTls

__all__ = ["Answer", "HttpClient", "Request"]

_MAX_REDIRECTS = 3
_STATUSES_WITH_RETRY_AFTER = 429, 503

# Among the causes of a pyreqwest error, this text shows that nothing was sent. The class ConnectError does not show
# that, since it is also raised for a connection that breaks later.
_NEVER_CONNECTED = "client error (Connect)"


class _TimeLimit(NamedTuple):
    """The time that all tries of a request share."""

    seconds: float
    ends_at: float
    """By the monotonic clock."""

    def seconds_left(self) -> float:
        return max(0.0, self.ends_at - time.monotonic())


class HttpClient:
    """Sends requests to one kind of peer, at the addresses that `resolver` allows.

    `timeout` is in seconds, and starts anew after a redirect. Without `http2` the client speaks only HTTP/1.1, as
    AFs do. If `scp` is the API root of an SCP, all requests go through that.

    `secure` is no flag, but the function that sets up TLS for each new https connection: it gives the CAs to trust
    and the certificate to show. `longest_rest` is the most seconds that an answer's `retry_after` may be, whatever
    the peer's `Retry-After` asks for. The client itself never waits for that time; the caller does.
    """

    def __init__(
        self,
        resolver: Resolver,
        timeout: float,
        secure: ConfigureTls,
        *,
        http2: bool = True,
        scp: str | None = None,
        longest_rest: float = 300,
    ) -> None:
        self.resolver = resolver
        self._timeout = timeout
        self._prefers_http2 = http2
        self._scp = scp
        self._max_retry_after = longest_rest
        self._pool = ConnectionPool(secure)
        # The operator chose the SCP, so its own address need not lie in the networks allowed for callbacks.
        # That does not hold for an SCP that a redirect names, since any subscriber could send such a redirect.
        self._next_hop_resolver = Resolver(CallbackRule(private=True)) if scp else resolver

    def renew_tls(self, configure_tls: ConfigureTls) -> None:
        """Replace `secure`, to use new certificates from now on. Requests under way end on their old connections."""
        self._pool = ConnectionPool(configure_tls)

    async def send(self, request: Request) -> Answer:
        """Send a request and return the final answer, whatever its status. Raises Unreachable if none comes.

        It follows up to three redirects, of which one may be a 307 to another URI. If a 308 has moved the URI for good,
        the answer's `moved_to` has the new one. The client does not remember that, so the caller should. A redirect to
        another SCP moves no URI, and holds for this request only.
        """
        moved_to = None
        temporary_redirect: Answer | None = None
        was_repeated = False
        for _ in range(1 + _MAX_REDIRECTS):
            answer = await self._send_in_time(request)
            if answer.repeated:
                was_repeated = True
            if redirects.is_redirect_to_another_scp(answer):
                request = redirects.through_another_scp(request, answer, self._scp)
                continue

            location = redirects.location_to_follow(request, answer, temporary_redirect is not None)
            if location is None:
                if temporary_redirect:
                    answer = answer._replace(headers=temporary_redirect.headers)
                if moved_to or was_repeated:
                    return answer._replace(moved_to=moved_to, repeated=was_repeated)
                return answer

            request = redirects.to_another_uri(request, location)
            if answer.status == redirects.TEMPORARY_REDIRECT:
                temporary_redirect = answer
            if temporary_redirect is None:  # A 308 after a 307 is not about the URI that we were asked to call.
                moved_to = location
        raise Unreachable("it redirects too often")

    def _scp_for(self, request: Request) -> str | None:
        """The API root of the SCP that a request goes through; None if it goes straight to its destination."""
        return request.other_scp or self._scp

    async def _send_in_time(self, request: Request) -> Answer:
        """Send a request to its destination or to the SCP. The lookup and all tries share one time limit."""
        destination = self.resolver.destination_of(request.uri)
        timeout_seconds = self._timeout * request.timeout_factor
        limit = _TimeLimit(timeout_seconds, ends_at=time.monotonic() + timeout_seconds)
        try:
            async with asyncio.timeout(timeout_seconds):
                resolver = self.resolver if request.other_scp else self._next_hop_resolver
                next_hop = destination
                if scp := self._scp_for(request):
                    await self.resolver.check_for_scp(destination)
                    next_hop = resolver.destination_of(scp)
                addresses = await resolver.allowed_addresses(next_hop)
                return await self._try_addresses(request, next_hop, addresses, limit)
        except TimeoutError as error:
            raise NoAnswer(f"no answer within {timeout_seconds:g} s", timed_out=True) from error

    async def _try_addresses(
        self, request: Request, next_hop: Destination, addresses: list[str], limit: _TimeLimit
    ) -> Answer:
        """Try one address after another while their connections fail. Those that were silent lately come last."""
        untried = sorted(addresses, key=lambda address: self._pool.route_to(next_hop, address).silent_since)
        may_have_arrived = False
        while True:
            route = self._pool.route_to(next_hop, untried.pop(0))
            try:
                answer = await self._try_versions(request, route, limit)
            except Unreachable as error:
                may_repeat = not (request.only_once and isinstance(error, NoAnswer))
                if untried and may_repeat and isinstance(error.__cause__, ConnectError):
                    if isinstance(error, NoAnswer):
                        may_have_arrived = True
                    continue
                if may_have_arrived:
                    raise NoAnswer(str(error)) from error
                raise
            return answer._replace(repeated=True) if may_have_arrived else answer

    async def _try_versions(self, request: Request, route: Route, limit: _TimeLimit) -> Answer:
        """Try one HTTP version after another at one address, and remember in the route which one works."""
        route.silent_since = route.used_at  # That is now. `record_answer` clears it if the peer answers.
        untried: list[HttpVersion] = route.versions_to_try() if self._prefers_http2 else [HTTP_1]
        previous_version = route.version
        arrived_count = 0  # of the tries that may have reached the peer
        while True:
            version = untried.pop(0)
            try:
                connection = self._pool.connection_with_room(route, version, limit.seconds)
                answer = await self._exchange(request, connection, limit)
            except PyreqwestError as error:
                if isinstance(error, TimeoutError):
                    route.version = None
                    raise
                if _NEVER_CONNECTED not in _causes_of(error):
                    arrived_count += 1
                if arrived_count and request.only_once:
                    # Only a peer that lacks HTTP/2 is sure not to have read the request.
                    may_repeat = HTTP_1 in untried and await self._lacks_http2(request, route, limit)
                    untried = [HTTP_1] if may_repeat else []
                if untried:
                    continue
                route.version = None
                raise _failure_for(error, arrived_count) from error

            route.record_answer(version, answer.status)
            # Any tries that broke were over HTTP/2. Only a peer that speaks it, as this answer or the one before
            # shows, can have read them.
            if arrived_count and HTTP_2 in (version, previous_version):
                return answer._replace(repeated=True)
            return answer

    async def _lacks_http2(self, request: Request, route: Route, limit: _TimeLimit) -> bool:
        """Find out whether a peer speaks only HTTP/1.1, by a request that changes nothing."""
        probe = request._replace(method="OPTIONS", body=None, only_once=False)
        try:
            await self._try_versions(probe, route, limit)
        except Unreachable:
            return False
        return route.version == HTTP_1

    async def _exchange(self, request: Request, connection: PooledConnection, limit: _TimeLimit) -> Answer:
        """Send a request once on a connection, and read its whole answer."""
        task = asyncio.current_task()
        assert task
        earlier_cancellations = task.cancelling()

        uri = request.uri
        headers = request.headers
        if scp := self._scp_for(request):
            uri = _uri_at_scp(scp, request)
            headers = _headers_for_scp(request)
        if request.states_timeout:
            headers = {**headers, **timing_headers(time.time(), limit.seconds_left())}
        builder = connection.client.request(request.method, uri).headers(headers)
        if request.body is not None:
            builder = builder.body_bytes(request.body)

        connection.open_streams += 1
        try:
            async with builder.build_streamed() as response:
                if response.status == 204:  # The usual answer to a notification. It has no body to wait for.
                    wanted = _wanted_headers(response, request.wanted_headers)
                    return Answer(204, b"", location=None, relayed=bool(scp), headers=wanted)
                body = bytearray()
                while (chunk := await response.body_reader.read_chunk()) is not None:
                    body += memoryview(chunk)
                    _raise_if_cancelled(task, earlier_cancellations)
                    if len(body) > request.limit:
                        raise NoAnswer(f"its answer is longer than {request.limit} bytes")
                return self._answer_from(request, response, bytes(body))
        except asyncio.CancelledError:
            # The library goes on with the request until its own time-out, so the stream stays in use until then.
            # Count it once more, to make up for the release in `finally`.
            connection.open_streams += 1
            asyncio.get_running_loop().call_later(limit.seconds, connection.release_stream)
            raise
        finally:
            connection.release_stream()
            _raise_if_cancelled(task, earlier_cancellations)

    def _answer_from(self, request: Request, response: Response, body: bytes) -> Answer:
        retry_after: float = 0
        if response.status in _STATUSES_WITH_RETRY_AFTER:
            retry_after = min(seconds_to_wait(_header(response, "retry-after")), self._max_retry_after)
        media_type, _, _parameters = _header(response, "content-type").partition(";")
        return Answer(
            response.status,
            body,
            location=_absolute_location(request.uri, response),
            media_type=media_type.strip().lower(),
            retry_after=retry_after,
            relayed=bool(self._scp_for(request)),
            headers=_wanted_headers(response, request.wanted_headers),
        )


def _uri_at_scp(scp_root: str, request: Request) -> str:
    """Put the path and query of a request behind the SCP's API root (TS 29.500 clause 6.10.2.4)."""
    parts = urlsplit(request.uri)
    uri = scp_root + (parts.path or "/")
    return f"{uri}?{parts.query}" if parts.query else uri


def _headers_for_scp(request: Request) -> Mapping[str, str]:
    """Add the header that tells the SCP where to relay a request. It names the very host that the resolver checked."""
    return {**request.headers, "3gpp-Sbi-Target-apiRoot": parse_target(request.uri).origin}


def _causes_of(error: PyreqwestError) -> list[str]:
    """List the messages of the errors behind one of the library's, from the outermost to the innermost."""
    details = getattr(error, "details", {})
    return [cause["message"] for cause in details.get("causes") or ()]


def _failure_for(error: PyreqwestError, arrived_count: int) -> Unreachable:
    """Turn the library's error into ours, in the words of its innermost cause."""
    causes = _causes_of(error)
    reason = (causes[-1] if causes else type(error).__name__)[:MAX_QUOTED_CHARACTERS]
    return NoAnswer(reason, tries=arrived_count) if arrived_count else Unreachable(reason)


def _raise_if_cancelled(task: asyncio.Task[Any], earlier_cancellations: int) -> None:
    """Raise a cancellation that pyreqwest has swallowed. It swallows one that comes while its result is ready.

    `earlier_cancellations` is what `task.cancelling()` gave before the request was sent.
    """
    if task.cancelling() > earlier_cancellations:
        raise asyncio.CancelledError


def _header(response: Response, name: str) -> str:
    """Return a header's value, or an empty string if it is missing or not ASCII."""
    try:
        return response.get_header(name) or ""
    except ValueError:
        return ""


def _wanted_headers(response: Response, names: Sequence[str]) -> dict[str, str]:
    """Return those of these headers that an answer has. One with a value that is not ASCII counts as missing."""
    headers = {}
    for name in names:
        try:
            values = response.get_header_all(name)
        except ValueError:
            continue
        if values:
            headers[name] = ", ".join(values)
    return headers


def _absolute_location(request_uri: str, response: Response) -> str | None:
    """Return the `Location` header as an absolute URI, or None if it is missing or not a URI."""
    location = _header(response, "location")
    if not location:
        return None
    try:
        return urljoin(request_uri, location)
    except ValueError:
        return None
