"""Carries out the steps of an operation: `Transport` with blocking calls, and `AsyncTransport` with asyncio.

Both use httpcore, which is pure Python. It starts no threads that a fork would lose, or that would outlive a script.

A connection serves one exchange at a time, also with HTTP/2. httpcore 1.0 cannot safely share one between threads, and
a request that times out would take the others on its connection with it.
"""

import asyncio
import logging
import os
import socket
import ssl
import threading
import time
import weakref
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Generic, TypeVar
from urllib.parse import urlsplit

import cachetools
import h2.exceptions
import httpcore

from pfdf.client.errors import BadArgument
from pfdf.client.steps import Exchange, Headers, NoReply, Pause, Reply, Result, Steps

# At the level DEBUG, hpack 4.2 logs the encoded headers of each HTTP/2 request, from which the token can be read.
logging.getLogger("hpack").setLevel(logging.INFO)

Connection = TypeVar("Connection", httpcore.HTTPConnection, httpcore.AsyncHTTPConnection)

_CONNECT_TIMEOUT_SECONDS = 5
_MAX_IDLE_SECONDS = 30  # A firewall may have forgotten a connection that was idle for longer.
_MAX_ASYNC_EXCHANGES = 32  # Further ones wait for their turn, so that many tasks do not open a connection each.
_TLS_FILES_SECONDS = 1  # New connections read the TLS files again after this time, and so find renewed ones.
_CLOSED_MEANWHILE = "this client was closed while the request was under way"

_BROKEN_CONNECTION_ERRORS = (
    httpcore.ReadError,
    httpcore.WriteError,
    httpcore.RemoteProtocolError,
    httpcore.ConnectionNotAvailable,
    h2.exceptions.H2Error,
)
_EXCHANGE_ERRORS = (
    *_BROKEN_CONNECTION_ERRORS,
    httpcore.ConnectError,
    httpcore.LocalProtocolError,
    httpcore.TimeoutException,
    OSError,
    UnicodeError,  # The host name is not one that can be looked up.
)


class _Pool(Generic[Connection]):
    """The connections of one process, until they are closed. A fork must not use them: it would get others' answers."""

    def __init__(self, connection_class: type[Connection], tls_context: Callable[[], ssl.SSLContext]) -> None:
        self.process_id = os.getpid()
        self.closed = threading.Event()
        self.busy_sockets: dict[Connection, socket.socket] = {}
        self._connection_class: type[Connection] = connection_class
        self._tls_context = cachetools.cached(cachetools.TTLCache(1, _TLS_FILES_SECONDS), lock=threading.Lock())(
            tls_context
        )
        self._idle: defaultdict[object, list[tuple[Connection, Any]]] = defaultdict(list)

    def take(self, exchange: Exchange) -> tuple[Connection, bool]:
        """Return a connection for an exchange, and whether it is fit for use. The caller must close one that is not."""
        try:
            connection, stream = self._idle[_route(exchange)].pop()
        except IndexError:
            return self._new_connection(exchange), True
        # If an idle connection has something to read, the server may have said goodbye.
        is_fit = connection.is_available() and not connection.has_expired() and not stream.get_extra_info("is_readable")
        if is_fit:
            self.busy_sockets[connection] = stream.get_extra_info("socket")
        return connection, is_fit

    def put_back(self, exchange: Exchange, connection: Connection, response: httpcore.Response) -> None:
        self._idle[_route(exchange)].append((connection, response.extensions["network_stream"]))

    def take_all(self) -> list[Connection]:
        idle, self._idle = self._idle, defaultdict(list)
        return [connection for entries in list(idle.values()) for connection, _ in entries]

    def _new_connection(self, exchange: Exchange) -> Connection:
        is_https = exchange.url.startswith("https:")
        return self._connection_class(
            _url(exchange).origin,
            ssl_context=self._tls_context() if is_https else None,
            keepalive_expiry=_MAX_IDLE_SECONDS,
            http1=is_https or not exchange.http2,
            http2=exchange.http2,
        )


class Transport:
    """Runs operations with blocking calls. Any thread may use it, and so may a fork."""

    def __init__(self, tls_context: Callable[[], ssl.SSLContext]) -> None:
        self._tls_context = tls_context
        self._start_anew()

    def run(self, steps: Steps[Result]) -> Result:
        """Carry out an operation, and return its result or raise its error."""
        pool = self._own_pool()
        outcome: Reply | NoReply | None = None
        while True:
            try:
                step = steps.send(outcome)
            except StopIteration as end:
                return end.value  # type: ignore[no-any-return]
            if isinstance(step, Pause):
                pool.closed.wait(step.seconds)
            else:
                outcome = self._exchange(step, pool)
            if pool.closed.is_set():
                _close_idle(pool)
                raise BadArgument(_CLOSED_MEANWHILE)

    def close(self) -> None:
        """Close the connections, and end the operations under way. A later operation opens a new connection."""
        pool = self._own_pool()
        self._start_anew()
        pool.closed.set()
        for busy_socket in pool.busy_sockets.copy().values():
            with suppress(OSError):
                socket.socket.shutdown(busy_socket, socket.SHUT_RDWR)  # This wakes the thread that waits for it.
        _close_idle(pool)

    def _own_pool(self) -> _Pool[httpcore.HTTPConnection]:
        pool = self._pool
        if pool.process_id != os.getpid():
            self._start_anew()
            _close_idle(pool)  # This sends nothing, so the parent's connections go on.
        return self._pool

    def _start_anew(self) -> None:
        self._pool = _Pool(httpcore.HTTPConnection, self._tls_context)
        weakref.finalize(self, _close_idle, self._pool)

    def _exchange(self, exchange: Exchange, pool: _Pool[httpcore.HTTPConnection]) -> Reply | NoReply:
        def note_socket(event: str, details: dict[str, Any]) -> None:
            if event in ("connection.connect_tcp.complete", "connection.start_tls.complete"):
                stream = details["return_value"]
                pool.busy_sockets[connection] = stream.get_extra_info("socket")
                if pool.closed.is_set():
                    stream.close()

        connection, is_fit = pool.take(exchange)
        while not is_fit:
            connection.close()
            connection, is_fit = pool.take(exchange)
        try:
            response = connection.handle_request(_request(exchange, trace=note_socket))
            content = bytearray()
            for chunk in response.iter_stream():
                content += chunk
                _check_length(content, exchange)
            response.close()
        except BaseException as error:
            connection.close()
            if isinstance(error, _EXCHANGE_ERRORS):
                return _no_reply(error, exchange)
            raise
        finally:
            pool.busy_sockets.pop(connection, None)
        pool.put_back(exchange, connection, response)
        return Reply(response.status, Headers(response.headers), bytes(content))


class AsyncTransport:
    """Runs operations on an asyncio event loop. In another loop or a fork, it starts with new connections."""

    def __init__(self, tls_context: Callable[[], ssl.SSLContext]) -> None:
        self._tls_context = tls_context
        self._pool = _Pool(httpcore.AsyncHTTPConnection, tls_context)
        self._loop: asyncio.AbstractEventLoop | None = None

    async def run(self, steps: Steps[Result]) -> Result:
        """Carry out an operation, and return its result or raise its error."""
        pool = self._own_pool()
        outcome: Reply | NoReply | None = None
        while True:
            try:
                step = steps.send(outcome)
            except StopIteration as end:
                return end.value  # type: ignore[no-any-return]
            if isinstance(step, Pause):
                await asyncio.sleep(step.seconds)
            else:
                async with self._turns:
                    outcome = await self._exchange(step, pool)
            if pool.closed.is_set():
                await _aclose_idle(pool)

    async def aclose(self) -> None:
        """Close the idle connections now, and each other one after its exchange. A later operation opens a new one."""
        pool = self._own_pool()
        self._pool = _Pool(httpcore.AsyncHTTPConnection, self._tls_context)
        pool.closed.set()
        await _aclose_idle(pool)

    def _own_pool(self) -> _Pool[httpcore.AsyncHTTPConnection]:
        loop = asyncio.get_running_loop()
        if self._loop is not loop or self._pool.process_id != os.getpid():
            self._loop = loop
            self._pool = _Pool(httpcore.AsyncHTTPConnection, self._tls_context)
            self._turns = asyncio.Semaphore(_MAX_ASYNC_EXCHANGES)
        return self._pool

    async def _exchange(self, exchange: Exchange, pool: _Pool[httpcore.AsyncHTTPConnection]) -> Reply | NoReply:
        connection, is_fit = pool.take(exchange)
        while not is_fit:
            await connection.aclose()
            connection, is_fit = pool.take(exchange)
        try:
            response = await connection.handle_async_request(_request(exchange))
            content = bytearray()
            async for chunk in response.aiter_stream():
                content += chunk
                _check_length(content, exchange)
            await response.aclose()
        except BaseException as error:
            await connection.aclose()
            if isinstance(error, _EXCHANGE_ERRORS):
                return _no_reply(error, exchange)
            raise
        finally:
            pool.busy_sockets.pop(connection, None)
        pool.put_back(exchange, connection, response)
        return Reply(response.status, Headers(response.headers), bytes(content))


def _close_idle(pool: _Pool[httpcore.HTTPConnection]) -> None:
    for connection in pool.take_all():
        connection.close()


async def _aclose_idle(pool: _Pool[httpcore.AsyncHTTPConnection]) -> None:
    for connection in pool.take_all():
        await connection.aclose()


class _TimeLeft:
    """The timeouts for httpcore, which asks for one before each wait. They share one deadline.

    With a fixed timeout for each read, a server's HTTP/2 pings would keep an unanswered request waiting for ever.
    """

    def __init__(self, seconds: float) -> None:
        self._deadline = time.monotonic() + seconds

    def get(self, kind_of_wait: str, _default: object = None) -> float:
        seconds_left = self._deadline - time.monotonic()
        if seconds_left <= 0:
            raise httpcore.ReadTimeout
        return min(seconds_left, _CONNECT_TIMEOUT_SECONDS) if kind_of_wait == "connect" else seconds_left


def _route(exchange: Exchange) -> object:
    """What exchanges must have in common to use the same connection."""
    parts = urlsplit(exchange.url)
    return parts.scheme, parts.netloc, exchange.http2


def _url(exchange: Exchange) -> httpcore.URL:
    parts = urlsplit(exchange.url)
    target = f"{parts.path or '/'}?{parts.query}".removesuffix("?")
    return httpcore.URL(scheme=parts.scheme, host=parts.hostname or "", port=parts.port, target=target)


def _request(exchange: Exchange, **extensions: object) -> httpcore.Request:
    headers = {"Host": urlsplit(exchange.url).netloc, **exchange.headers}
    if exchange.content is not None or exchange.method in ("POST", "PUT", "PATCH"):
        headers["Content-Length"] = str(len(exchange.content or b""))
    extensions["timeout"] = _TimeLeft(exchange.timeout_seconds)
    fields = [(name.encode(), value.encode()) for name, value in headers.items()]
    return httpcore.Request(
        exchange.method, _url(exchange), headers=fields, content=exchange.content, extensions=extensions
    )


def _check_length(content: bytearray, exchange: Exchange) -> None:
    if len(content) > exchange.max_reply_bytes:
        raise OSError(f"its answer is longer than {exchange.max_reply_bytes} bytes")


def _no_reply(error: BaseException, exchange: Exchange) -> NoReply:
    if isinstance(error, httpcore.ConnectTimeout):
        return NoReply("the attempt to connect timed out")
    if isinstance(error, httpcore.TimeoutException):
        return NoReply(f"no answer within {exchange.timeout_seconds:g} s")
    return NoReply(_reason_for(error), connection_broke=isinstance(error, _BROKEN_CONNECTION_ERRORS))


def _reason_for(error: BaseException) -> str:
    """Describe the innermost cause of an error in a few words."""
    description = str(error)
    while inner_error := error.exceptions[0] if isinstance(error, BaseExceptionGroup) else error.__cause__:
        error = inner_error
        description = str(error) or description
    if isinstance(error, ssl.SSLCertVerificationError):
        description = error.verify_message
    elif isinstance(error, ssl.SSLError | socket.gaierror):
        description = error.strerror or description
    elif isinstance(error, OSError) and error.errno:
        description = os.strerror(error.errno)
    return description.rstrip(".") or "the connection was closed"
