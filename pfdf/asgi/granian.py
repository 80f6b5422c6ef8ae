"""Runs Granian's embedded HTTP server on a socket that is already listening.

Granian has no public way to take such a socket, so this overrides a private method. That is why pyproject.toml pins
Granian's minor version.
"""

import os
import socket
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from granian.constants import Interfaces, SSLProtocols
from granian.http import HTTP2Settings
from granian.net import SocketHolder  # type: ignore[attr-defined]
from granian.server.embed import Server
from starlette.types import ASGIApp

PemFile = Path | str | None
"""The path of a PEM file, or None if there is no such file."""

_LISTEN_BACKLOG = 2048  # Connections that may wait to be accepted.
_MAX_HTTP2_HEADER_BYTES = 256 * 1024  # The URI counts as a header, and a Fetch may name thousands of applications.
_PING_TIMEOUT_SECONDS = 600  # How long an HTTP/2 client may take to answer a ping before its connection is closed.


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


def other_descriptors_of(listener: int) -> list[int]:
    """Find this process's other descriptors for a listening socket. They are those from which its servers accept."""
    listener_stat = os.fstat(listener)
    copies = []
    for link in Path("/proc/self/fd").iterdir():
        descriptor = int(link.name)
        with suppress(OSError):  # It may have been closed since the folder was listed.
            if descriptor != listener and os.path.samestat(os.fstat(descriptor), listener_stat):
                copies.append(descriptor)
    return copies


def stop_accepting(descriptors: list[int]) -> None:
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
