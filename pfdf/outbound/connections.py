"""The HTTP client's open connections, and what it has learnt about each address that it calls."""

import time
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Final, Literal

from pyreqwest.client import Client, ClientBuilder

from pfdf.outbound.targets import Destination
from pfdf.outbound.tls import ConfigureTls

HttpVersion = Literal["HTTP/1.1", "HTTP/2"]
HTTP_1: Final = "HTTP/1.1"
HTTP_2: Final = "HTTP/2"

_MAX_STREAMS = 64  # on one connection. Servers allow 100 or more, so requests that hang never block others.
_IDLE_ROUTE_SECONDS = 300.0  # for which we keep a route and its connections unused
_VERSION_MEMORY_SECONDS = 300.0  # for which we believe that a peer lacks HTTP/2, before we try that again
_STATUSES_THAT_MAY_ASK_FOR_HTTP_2 = 400, 426, 505
_PORT_FROM_THE_URI = 0  # to pyreqwest's `resolve`


@dataclass
class PooledConnection:
    """A pyreqwest client for one address, with a count of its requests under way.

    Over HTTP/2 it is one connection. Over HTTP/1.1 the library opens as many as it needs.
    """

    client: Client
    open_streams: int = 0
    """The number of requests under way. `HttpClient` raises it for each, and calls `release_stream` afterwards."""

    def release_stream(self) -> None:
        self.open_streams -= 1


@dataclass
class Route:
    """The way to one IP address of one destination: its connections, and what we know of the peer there.

    All times are by the monotonic clock. `HttpClient` sets `silent_since` before it tries the address, and resets
    `version` to None after a time-out or when all its tries have failed.
    """

    destination: Destination
    address: str
    used_at: float = 0.0
    """When `ConnectionPool.route_to` last gave it out. The methods below take this for the present time."""
    version: HttpVersion | None = None
    """The version in which the peer last answered; None if we must find out which it speaks."""
    version_learnt_at: float = 0.0
    silent_since: float = 0.0
    """When we last tried it, if it has not answered since; otherwise 0. The name's other addresses then go first."""
    connections: dict[tuple[HttpVersion, float], list[PooledConnection]] = field(default_factory=dict)
    """By their HTTP version and their time-out, both of which are fixed when a connection is made."""

    def versions_to_try(self) -> list[HttpVersion]:
        """List the HTTP version for each try of a request, if HTTP/2 is preferred. The first answer ends the tries."""
        if self.destination.is_https:
            return [HTTP_2]  # It is only an offer: TLS agrees on the version by itself.
        if self.version == HTTP_1 and self.used_at < self.version_learnt_at + _VERSION_MEMORY_SECONDS:
            return [HTTP_1]
        # The second try over HTTP/2 is for a peer that had just closed the connection.
        if self.version == HTTP_2:
            return [HTTP_2, HTTP_2]
        return [HTTP_2, HTTP_2, HTTP_1]

    def record_answer(self, version: HttpVersion, status: int) -> None:
        """Remember that the peer is there, and which version it speaks."""
        self.silent_since = 0.0
        if version == HTTP_1 and status in _STATUSES_THAT_MAY_ASK_FOR_HTTP_2:
            self.version = None  # So the next request tries HTTP/2 again.
        elif version != self.version or self.used_at >= self.version_learnt_at + _VERSION_MEMORY_SECONDS:
            self.version = version
            self.version_learnt_at = self.used_at


class ConnectionPool:
    """Keeps a route for each address that was called lately, and opens connections as they are needed."""

    def __init__(self, configure_tls: ConfigureTls) -> None:
        self._configure_tls = configure_tls
        self._routes: dict[tuple[str, str], Route] = {}  # by origin and address

    def route_to(self, destination: Destination, address: str) -> Route:
        """Find or add the route to an address, and mark it as used now. Adding one drops those that are idle."""
        now = time.monotonic()
        origin_and_address = destination.origin, address
        route = self._routes.get(origin_and_address)
        if route is None:
            self._drop_idle_routes(now)
            route = Route(destination, address)
            self._routes[origin_and_address] = route
        route.used_at = now
        return route

    def connection_with_room(self, route: Route, version: HttpVersion, timeout: float) -> PooledConnection:
        """Find or add a connection that has room for one more request."""
        connections = route.connections.setdefault((version, timeout), [])
        for connection in connections:
            if connection.open_streams < _MAX_STREAMS:
                return connection
        connection = PooledConnection(self._build_client(route, version, timedelta(seconds=timeout)))
        connections.append(connection)
        return connection

    def _drop_idle_routes(self, now: float) -> None:
        self._routes = {
            origin_and_address: route
            for origin_and_address, route in self._routes.items()
            if route.used_at > now - _IDLE_ROUTE_SECONDS
        }

    def _build_client(self, route: Route, version: HttpVersion, timeout: timedelta) -> Client:
        """Make a client that goes to the route's address and nowhere else, and that unpacks no answer."""
        destination = route.destination
        builder = ClientBuilder().no_proxy().follow_redirects(False).referer(False)
        builder = builder.gzip(False).brotli(False).zstd(False).deflate(False)
        builder = builder.timeout(timeout)
        if destination.is_name:  # If the library resolved it again, it could get an address that we have not checked.
            builder = builder.resolve(destination.host, route.address, _PORT_FROM_THE_URI)
        if destination.is_https:
            builder = self._configure_tls(builder)
        if version == HTTP_1:
            return builder.http1_only().build()
        builder = builder.http2(True) if destination.is_https else builder.http2_prior_knowledge()
        # Pings show a connection that has died without being closed.
        return builder.http2_keep_alive_interval(timeout).http2_keep_alive_timeout(timeout).build()
