"""All workarounds for Granian and gunicorn. pyproject.toml pins the versions that are named here.

    Version       What it lacks                                            Our workaround
    Granian 2.8   A public way to serve on a socket that already listens   `make_server`
    Granian 2.8   A way to change the certificate                          `HttpServers`
    Granian 2.8   A timeout for idle connections                           `close_idle_connections`
    Granian 2.8   Threads that do not interrupt the event loop             `use_batch_scheduling`
    gunicorn 27   A hook for regular work in the master                    `call_each_second`
    gunicorn 27   A hook that takes the place of its reload                `replace_reload`
    gunicorn 27   A hook that runs before --preload loads the application  `forget_preloaded_application`

The commands that serve HTTP use this module too, so it imports neither gunicorn nor any part of pfdf's server.
"""

import asyncio
import logging
import os
import socket
import struct
import tempfile
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from granian.constants import Interfaces, SSLProtocols
from granian.http import HTTP2Settings
from granian.net import SocketHolder  # type: ignore[attr-defined]
from granian.server.embed import Server
from starlette.types import ASGIApp, Receive, Scope, Send

from pfdf.errors import SetupError

if TYPE_CHECKING:
    from gunicorn.arbiter import Arbiter

log = logging.getLogger(__name__)

PemFile = Path | str | None
"""The path of a PEM file, or None if there is no such file."""

_LISTEN_BACKLOG = 2048  # Connections that may wait to be accepted.
_MAX_HTTP2_HEADER_BYTES = 256 * 1024  # The URI counts as a header, and a Fetch may name thousands of applications.
_PING_TIMEOUT_SECONDS = 600  # How long an HTTP/2 client may take to answer a ping before its connection is closed.

_OLD_SERVER_LIFETIME_SECONDS = 3600.0  # For so long, connections that were made with the old certificate go on.
_TRIAL_SECONDS = 0.2  # A server that cannot use its certificate ends within this time.
_TLS_COPY_LIFETIME_SECONDS = 2  # A server has read its files by then, and a private key should not lie around.
_PINGS_IN_AN_IDLE_TIME = 2  # An HTTP/2 client that answers pings is then never closed for being idle.

# Of Linux's `struct tcp_info`: tcpi_state, tcpi_last_data_sent, tcpi_last_data_recv and tcpi_bytes_received
_TCP_INFO = struct.Struct("=B43xI4xI72xQ")
_TCP_STATE_LISTEN = 10

_MAX_COUNT_INTERVAL_SECONDS = 0.5  # Counting the descriptors is cheap, and shows soon that there are too many.
_SCANS_IN_AN_IDLE_TIME = 4  # Scans are costly and so rare. A connection may outlast its idle time by a quarter.
_DESCRIPTORS_BETWEEN_PAUSES = 100  # A scan lets the event loop serve requests this often.
_PERCENT_KEPT_WHEN_FULL = 90  # Of the limit. This leaves room for new connections.
_MAX_SPARE_CONNECTIONS = 1000

_PeerAddress = tuple[str, int]
"""A client's IP address and port."""


# Granian 2.8 has no public way to take a socket that is already listening, so we override a private method.


class _ServerOnOpenSocket(Server):
    """A Granian server that accepts from `descriptor`, and binds no socket of its own."""

    descriptor: int
    _sfd: Any
    _shd: Any

    def _init_shared_socket(self) -> None:
        # Granian's names for how to bind the socket, for its descriptor, and for the wrapper that its Rust code takes.
        self._ssp = None
        self._sfd = self.descriptor
        self._shd = SocketHolder(self.descriptor, False, self.backlog)  # type: ignore[call-arg]


def make_server(
    descriptor: int,
    app: ASGIApp,
    cert: PemFile = None,
    key: PemFile = None,
    client_ca: PemFile = None,
    *,
    max_connections: int = 10_000,
    ping_interval_seconds: float = 15,
) -> Server:
    """Make a server for `app` on a copy of a listening socket's descriptor. Await its `serve()` to run it.

    It speaks HTTP/1.1 and HTTP/2 on the one socket: with TLS if given a certificate, and with mutual TLS if given the
    clients' CA too. It pings HTTP/2 clients at the given interval, so the connections of live ones are never idle.
    """
    http2_settings = HTTP2Settings(
        max_headers_size=_MAX_HTTP2_HEADER_BYTES,
        keep_alive_interval=int(1000 * ping_interval_seconds),  # Granian takes this one in milliseconds.
        keep_alive_timeout=_PING_TIMEOUT_SECONDS,
    )
    server = _ServerOnOpenSocket(
        app,
        interface=Interfaces.ASGINL,  # ASGI without the lifespan protocol
        backlog=_LISTEN_BACKLOG,
        backpressure=max_connections,
        http2_settings=http2_settings,
        log_enabled=False,
        # Unless it is incremental, Granian's set-up of logging closes all log handlers that the process already has.
        log_dictconfig={"incremental": True, "handlers": {}},
        ssl_cert=Path(cert) if cert else None,
        ssl_key=Path(key) if key else None,
        ssl_ca=Path(client_ca) if client_ca else None,
        ssl_client_verify=bool(client_ca),
        ssl_protocol_min=SSLProtocols.tls12,
    )
    server.descriptor = os.dup(descriptor)
    return server


# Granian 2.8 cannot change a server's certificate. So a second server starts on the same socket and takes all new
# connections, while the first goes on serving those that it has.


def _other_descriptors_of(listener: int) -> list[int]:
    """Find this process's other descriptors for a listening socket. They are those from which its servers accept."""
    listener_stat = os.fstat(listener)
    copies = []
    for link in Path("/proc/self/fd").iterdir():
        descriptor = int(link.name)
        with suppress(OSError):  # It may have been closed since the folder was listed.
            if descriptor != listener and os.path.samestat(os.fstat(descriptor), listener_stat):
                copies.append(descriptor)
    return copies


def _stop_accepting(descriptors: list[int]) -> None:
    """Make the servers that accept from these descriptors take no new connections, but go on serving those they have.

    Granian can only stop altogether, which closes idle connections just as their clients may send the next request.
    So its descriptors are pointed at a socket to which nobody can connect, since its file is deleted at once.
    """
    with socket.socket(socket.AF_UNIX) as unreachable, tempfile.TemporaryDirectory() as folder:
        unreachable.bind(f"{folder}/s")
        unreachable.listen()
        unreachable.setblocking(False)
        for descriptor in descriptors:
            os.dup2(unreachable.fileno(), descriptor, inheritable=False)


class ServingTlsFiles(NamedTuple):
    """The paths of the files with which a server speaks TLS. All are None for plain HTTP."""

    certificate: PemFile = None
    key: PemFile = None
    client_ca: PemFile = None


class RenewableApplication(Protocol):
    """An ASGI application that can read its TLS files again."""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None: ...

    def read_certificates(self) -> None:
        """Read the files. Raise SetupError, and change nothing, if one of them cannot be used."""

    @property
    def certificates(self) -> list[bytes]:
        """The contents of the files when they could last be used, in the order of the fields of ServingTlsFiles."""


class HttpServers:
    """A worker's HTTP servers: the one that accepts connections, and earlier ones that still have an old certificate.

    They serve `application` on the listening socket whose descriptor is `listener`. If the one that accepts
    connections ends, for whatever reason, `on_end` is called.
    """

    _accepting_server: Server  # Set by `start`.

    def __init__(
        self,
        application: RenewableApplication,
        listener: int,
        tls_files: ServingTlsFiles,
        max_connections: int,
        idle_time: float,
        on_end: Callable[[], None],
    ) -> None:
        self._application = application
        self._listener = listener
        self._tls_files = tls_files
        self._max_connections = max_connections
        self._idle_time = idle_time
        self._on_end = on_end
        self._tasks: dict[Server, asyncio.Task[None]] = {}

    def start(self) -> None:
        """Start the first server.

        A worker may start while the TLS files are being replaced. It then serves with copies of the last usable ones.
        """
        try:
            if self._tls_files.certificate:
                self._application.read_certificates()
            server = self._start_server(self._tls_files)
        except (SetupError, OSError):
            server = self._start_server(_write_temporary_tls_files(self._application.certificates))
        self._tasks[server].add_done_callback(self._accepting_server_ended)
        self._accepting_server = server

    def stop(self) -> None:
        """Tell all servers to stop. This does not wait for them."""
        for server in self._tasks:
            server.stop()  # type: ignore[no-untyped-call]

    async def renew_certificates(self) -> None:
        """Read the TLS files again, for serving and for our own requests. If they cannot be used, nothing changes."""
        with suppress(SetupError):  # The master reads the same files, and logs what is wrong with them.
            self._application.read_certificates()
            if self._tls_files.certificate:
                await self._replace_accepting_server()

    async def _replace_accepting_server(self) -> None:
        old_server = self._accepting_server
        old_descriptors = _other_descriptors_of(self._listener)  # Before the new server makes its own copies.
        new_server = self._start_server(self._tls_files)
        new_task = self._tasks[new_server]
        await asyncio.wait([new_task], timeout=_TRIAL_SECONDS)
        if new_task.done():
            del self._tasks[new_server]
            log.error("the server refuses the new certificate, so the old one stays: %s", new_task.exception())
            return

        new_task.add_done_callback(self._accepting_server_ended)
        self._tasks[old_server].remove_done_callback(self._accepting_server_ended)
        _stop_accepting(old_descriptors)
        asyncio.get_running_loop().call_later(_OLD_SERVER_LIFETIME_SECONDS, old_server.stop)
        self._accepting_server = new_server

    def _start_server(self, tls_files: ServingTlsFiles) -> Server:
        server = make_server(
            self._listener,
            self._application,
            tls_files.certificate,
            tls_files.key,
            tls_files.client_ca,
            max_connections=self._max_connections + _spare_connections(self._max_connections),
            ping_interval_seconds=self._idle_time / _PINGS_IN_AN_IDLE_TIME,
        )
        self._tasks[server] = asyncio.create_task(server.serve())
        return server

    def _accepting_server_ended(self, _task: asyncio.Task[None]) -> None:
        self._on_end()


def _spare_connections(max_connections: int) -> int:
    """How many connections to accept beyond the limit, so that new clients get in until the next scan makes room.

    Granian enforces the limit plus these. They come out of the half of the descriptors that is otherwise kept free.
    """
    return min(max_connections // 2, _MAX_SPARE_CONNECTIONS)


def _write_temporary_tls_files(contents: list[bytes]) -> ServingTlsFiles:
    """Write the certificate, its key and perhaps the clients' CA to files that are soon deleted."""
    folder = tempfile.TemporaryDirectory()
    asyncio.get_running_loop().call_later(_TLS_COPY_LIFETIME_SECONDS, folder.cleanup)
    paths = []
    for number, content in enumerate(contents):
        path = Path(folder.name, f"{number}.pem")
        path.write_bytes(content)
        paths.append(path)
    return ServingTlsFiles(*paths)


# Granian 2.8 has no timeout for a connection that sends nothing or reads nothing, and does not show us its connections.
# So we find them among this process's file descriptors, and ask the kernel how long each has been idle. That works only
# on Linux; elsewhere, nothing is closed.


class _ClientConnection(NamedTuple):
    """A client's connection to our port, as a scan found it."""

    descriptor: int
    peer: _PeerAddress
    has_sent_data: bool
    """Whether the client has ever sent a byte."""
    idle_seconds: float
    """The time since data last went in either direction."""


async def close_idle_connections(
    port: int, idle_time: float, max_connections: int, get_busy_peers: Callable[[], set[_PeerAddress]]
) -> None:
    """Keep closing the connections to `port` that have been idle for `idle_time` seconds, or are too many.

    `get_busy_peers` gives the clients that are waiting for us. Their connections are never closed, and one more scan
    spares them after that. An answer that has just begun is not yet on the wire, so to the kernel its connection looks
    as if it had been idle for the whole wait.
    """
    loop = asyncio.get_running_loop()
    scan_interval = idle_time / _SCANS_IN_AN_IDLE_TIME
    next_scan_at = 0.0
    busy_at_last_scan: set[_PeerAddress] = set()
    while True:
        await asyncio.sleep(min(_MAX_COUNT_INTERVAL_SECONDS, scan_interval))
        with suppress(OSError):
            descriptor_names = os.listdir("/proc/self/fd")  # noqa: PTH208 (a Path for each of thousands is slow)
            if len(descriptor_names) < max_connections and loop.time() < next_scan_at:
                continue
            next_scan_at = loop.time() + scan_interval
            connections = await _scan(descriptor_names, port)
            busy_now = get_busy_peers()
            for connection in _choose_to_close(connections, busy_now | busy_at_last_scan, idle_time, max_connections):
                _shut_down(connection)
            busy_at_last_scan = busy_now


async def _scan(descriptor_names: list[str], port: int) -> list[_ClientConnection]:
    """Find the connections to our port among these descriptors."""
    connections = []
    for count, name in enumerate(descriptor_names, start=1):
        with suppress(OSError):  # It is not a socket, or has been closed meanwhile.
            if connection := _describe(int(name), port):
                connections.append(connection)
        if count % _DESCRIPTORS_BETWEEN_PAUSES == 0:
            await asyncio.sleep(0)
    return connections


def _describe(descriptor: int, port: int) -> _ClientConnection | None:
    """Ask the kernel about a socket. Return None unless it is a client's connection to our port."""
    with _duplicate_socket(descriptor) as duplicate:
        if duplicate.family not in (socket.AF_INET, socket.AF_INET6):
            return None
        _host, local_port, *_ = duplicate.getsockname()
        if local_port != port:
            return None
        tcp_info = duplicate.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        tcp_info = tcp_info.ljust(_TCP_INFO.size, b"\0")  # An old kernel gives fewer fields.
        state, milliseconds_since_sent, milliseconds_since_received, bytes_received = _TCP_INFO.unpack(tcp_info)
        if state == _TCP_STATE_LISTEN:
            return None
        return _ClientConnection(
            descriptor=descriptor,
            peer=_peer_address(duplicate),
            has_sent_data=bytes_received > 0,
            idle_seconds=min(milliseconds_since_sent, milliseconds_since_received) / 1000,
        )


def _choose_to_close(
    connections: list[_ClientConnection], busy_peers: Container[_PeerAddress], idle_time: float, max_connections: int
) -> list[_ClientConnection]:
    """Choose the connections that have been idle for too long, and more if there are too many.

    To make room, those that have never sent anything go first, and then those that have been idle longest.
    """
    excess_count = 0
    if len(connections) > max_connections:
        excess_count = len(connections) - max_connections * _PERCENT_KEPT_WHEN_FULL // 100
    candidates = [connection for connection in connections if connection.peer not in busy_peers]
    candidates.sort(key=_closing_order)
    idle_too_long = [connection for connection in candidates[excess_count:] if connection.idle_seconds > idle_time]
    return candidates[:excess_count] + idle_too_long


def _closing_order(connection: _ClientConnection) -> tuple[bool, float]:
    """The sort key that puts first the connections to close first."""
    never_used_first = connection.has_sent_data  # False sorts before True.
    longest_idle_first = -connection.idle_seconds
    return never_used_first, longest_idle_first


def _shut_down(connection: _ClientConnection) -> None:
    """End a connection. Granian notices that, and closes its own descriptor."""
    with suppress(OSError), _duplicate_socket(connection.descriptor) as duplicate:
        if _peer_address(duplicate) == connection.peer:  # Since the scan, another may have got the same descriptor.
            duplicate.shutdown(socket.SHUT_RDWR)


def _peer_address(connected_socket: socket.socket) -> _PeerAddress:
    host, port, *_ = connected_socket.getpeername()
    return host, port


@contextmanager
def _duplicate_socket(descriptor: int) -> Iterator[socket.socket]:
    """Open a socket on a copy of the descriptor, so that Granian may close its own at any time."""
    copied_descriptor = os.dup(descriptor)
    try:
        duplicate = socket.socket(fileno=copied_descriptor)
    except OSError:
        os.close(copied_descriptor)
        raise
    with duplicate:
        yield duplicate


# Granian 2.8 runs threads of its own beside the event loop.


def use_batch_scheduling() -> None:
    """Ask Linux not to interrupt one of our threads as soon as it wakes another.

    Granian's threads and the event loop hand each request back and forth. Where they share a core, each would otherwise
    cut the other short at every hand-over.
    """
    with suppress(AttributeError, OSError):  # Other systems lack the call, and a sandbox may forbid it.
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


# gunicorn 27 lacks three hooks, so we change attributes of its arbiter, the object that runs the master process.


def call_each_second(arbiter: "Arbiter", work: Callable[[], None]) -> None:
    """Have the master do some regular work, by wrapping a method that it calls each second."""
    manage_workers = arbiter.manage_workers

    def work_and_manage_workers() -> None:
        work()
        manage_workers()

    arbiter.manage_workers = work_and_manage_workers


def replace_reload(arbiter: "Arbiter", on_sighup: Callable[[], None]) -> None:
    """Have the master handle SIGHUP our way. Its own reload would replace the workers and close their connections."""
    arbiter.handle_hup = on_sighup


def forget_preloaded_application(arbiter: "Arbiter") -> None:
    """Drop what --preload has loaded before any hook has run, so that each worker asks for the application again."""
    arbiter.app.callable = None
