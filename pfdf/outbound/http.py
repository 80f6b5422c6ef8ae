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
from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote, urljoin, urlsplit

from pyreqwest.exceptions import ConnectError, PyreqwestError
from pyreqwest.response import Response

from pfdf.domain.callbacks import CallbackRule
from pfdf.errors import NoAnswer, Unreachable
from pfdf.outbound.connections import HTTP_1, HTTP_2, ConnectionPool, HttpVersion, PooledConnection, Route
from pfdf.outbound.messages import MAX_QUOTED_CHARACTERS, Answer, Request, seconds_to_wait
from pfdf.outbound.targets import Destination, Resolver, parse_target
from pfdf.outbound.tls import ConfigureTls

__all__ = ["Answer", "HttpClient", "Request"]

_MAX_REDIRECTS = 3
_TEMPORARY_REDIRECT = 307
_PERMANENT_REDIRECT = 308
_STATUSES_WITH_RETRY_AFTER = 429, 503

# Among the causes of a pyreqwest error, this text shows that nothing was sent. The class ConnectError does not show
# that, since it is also raised for a connection that breaks later.
_NEVER_CONNECTED = "client error (Connect)"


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
        self._next_hop_resolver = Resolver(CallbackRule(private=True)) if scp else resolver

    def renew_tls(self, configure_tls: ConfigureTls) -> None:
        """Replace `secure`, to use new certificates from now on. Requests under way end on their old connections."""
        self._pool = ConnectionPool(configure_tls)

    async def send(self, request: Request) -> Answer:
        """Send a request and return the final answer, whatever its status. Raises Unreachable if none comes.

        It follows up to three redirects, of which one may be a 307. If a 308 has moved the URI for good, the answer's
        `moved_to` has the new one. The client does not remember that, so the caller should.
        """
        moved_to = None
        has_followed_temporary = False
        was_repeated = False
        for _ in range(1 + _MAX_REDIRECTS):
            destination = parse_target(request.uri)
            answer = await self._send_in_time(request, destination)
            if answer.repeated:
                was_repeated = True

            location = _location_to_follow(request, answer, has_followed_temporary)
            if location is None:
                if moved_to or was_repeated:
                    return answer._replace(moved_to=moved_to, repeated=was_repeated)
                return answer

            request = _redirected(request, destination, location)
            if answer.status == _TEMPORARY_REDIRECT:
                has_followed_temporary = True
            if not has_followed_temporary:  # A 308 after a 307 is not about the URI that we were asked to call.
                moved_to = location
        raise Unreachable("it redirects too often")

    async def _send_in_time(self, request: Request, destination: Destination) -> Answer:
        """Send a request to its destination or to the SCP. The lookup and all tries share one time limit."""
        timeout_seconds = self._timeout * request.timeout_factor
        try:
            async with asyncio.timeout(timeout_seconds):
                next_hop = destination
                if self._scp:
                    await self.resolver.check_for_scp(destination)
                    next_hop = parse_target(self._scp)
                addresses = await self._next_hop_resolver.allowed_addresses(next_hop)
                return await self._try_addresses(request, next_hop, addresses, timeout_seconds)
        except TimeoutError as error:
            raise NoAnswer(f"no answer within {timeout_seconds:g} s", timed_out=True) from error

    async def _try_addresses(
        self, request: Request, next_hop: Destination, addresses: list[str], timeout_seconds: float
    ) -> Answer:
        """Try one address after another while their connections fail. Those that were silent lately come last."""
        untried = sorted(addresses, key=lambda address: self._pool.route_to(next_hop, address).silent_since)
        may_have_arrived = False
        while True:
            route = self._pool.route_to(next_hop, untried.pop(0))
            try:
                answer = await self._try_versions(request, route, timeout_seconds)
            except Unreachable as error:
                if untried and isinstance(error.__cause__, ConnectError):
                    if isinstance(error, NoAnswer):
                        may_have_arrived = True
                    continue
                if may_have_arrived:
                    raise NoAnswer(str(error)) from error
                raise
            return answer._replace(repeated=True) if may_have_arrived else answer

    async def _try_versions(self, request: Request, route: Route, timeout_seconds: float) -> Answer:
        """Try one HTTP version after another at one address, and remember in the route which one works."""
        route.silent_since = route.used_at  # That is now. `record_answer` clears it if the peer answers.
        untried: list[HttpVersion] = route.versions_to_try() if self._prefers_http2 else [HTTP_1]
        previous_version = route.version
        may_have_arrived = False
        while True:
            version = untried.pop(0)
            try:
                connection = self._pool.connection_with_room(route, version, timeout_seconds)
                answer = await self._exchange(request, connection, timeout_seconds)
            except PyreqwestError as error:
                if isinstance(error, TimeoutError):
                    route.version = None
                    raise
                if _NEVER_CONNECTED not in _causes_of(error):
                    may_have_arrived = True
                if untried:
                    continue
                route.version = None
                raise _failure_for(error, may_have_arrived) from error

            route.record_answer(version, answer.status)
            # Any tries that broke were over HTTP/2. Only a peer that speaks it, as this answer or the one before
            # shows, can have read them.
            if may_have_arrived and HTTP_2 in (version, previous_version):
                return answer._replace(repeated=True)
            return answer

    async def _exchange(self, request: Request, connection: PooledConnection, timeout_seconds: float) -> Answer:
        """Send a request once on a connection, and read its whole answer."""
        task = asyncio.current_task()
        assert task
        earlier_cancellations = task.cancelling()

        uri = request.uri
        headers = request.headers
        if self._scp:
            uri = _uri_at_scp(self._scp, request)
            headers = _headers_for_scp(request)
        builder = connection.client.request(request.method, uri).headers(headers)
        if request.body is not None:
            builder = builder.body_bytes(request.body)

        connection.open_streams += 1
        try:
            async with builder.build_streamed() as response:
                if response.status == 204:  # The usual answer to a notification. Its body and headers are not read.
                    return Answer(204, b"", location=None, relayed=bool(self._scp))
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
            asyncio.get_running_loop().call_later(timeout_seconds, connection.release_stream)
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
            relayed=bool(self._scp),
        )


def _location_to_follow(request: Request, answer: Answer, has_followed_temporary: bool) -> str | None:
    """Return the URI that an answer redirects to, or None if the answer is final.

    Only a 307 or 308 is followed, since the other redirects allow the method to change.
    """
    if not answer.location or answer.status not in (_TEMPORARY_REDIRECT, _PERMANENT_REDIRECT):
        return None
    if answer.status == _TEMPORARY_REDIRECT and has_followed_temporary:
        return None
    if request.named and _last_segment(answer.location) != _last_segment(request.uri):
        return None  # The path ends in a resource's id, and the redirect leads to a resource with another id.
    return answer.location


def _last_segment(uri: str) -> str:
    _, _, segment = urlsplit(uri).path.rpartition("/")
    return unquote(segment)


def _redirected(request: Request, old_destination: Destination, location: str) -> Request:
    """Make the request that follows a redirect. It never leaves https, and never shows our token to another origin."""
    new_destination = parse_target(location)
    if old_destination.is_https and not new_destination.is_https:
        raise Unreachable("it redirects from https to http")
    headers = dict(request.headers)
    if new_destination.origin != old_destination.origin:
        headers.pop("Authorization", None)
    return request._replace(uri=location, headers=headers)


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


def _failure_for(error: PyreqwestError, may_have_arrived: bool) -> Unreachable:
    """Turn the library's error into ours, in the words of its innermost cause."""
    causes = _causes_of(error)
    reason = causes[-1] if causes else type(error).__name__
    error_class = NoAnswer if may_have_arrived else Unreachable
    return error_class(reason[:MAX_QUOTED_CHARACTERS])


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


def _absolute_location(request_uri: str, response: Response) -> str | None:
    """Return the `Location` header as an absolute URI, or None if it is missing or not a URI."""
    location = _header(response, "location")
    if not location:
        return None
    try:
        return urljoin(request_uri, location)
    except ValueError:
        return None
