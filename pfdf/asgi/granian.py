"""Granian's embedded server on a socket that is already listening. This uses a private part of it."""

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

File = Path | str | None


class _OnOpenSocket(Server):
    descriptor: int
    _sfd: Any
    _shd: Any

    def _init_shared_socket(self) -> None:
        self._ssp, self._sfd = None, self.descriptor
        self._shd = SocketHolder(self.descriptor, False, self.backlog)  # type: ignore[call-arg]


def serve_on(
    descriptor: int,
    app: Any,
    cert: File = None,
    key: File = None,
    client_ca: File = None,
    *,
    connections: int = 10_000,
    ping_time: float = 15,
) -> Server:
    """It speaks HTTP/1.1 and HTTP/2 on the one socket, with TLS if given a certificate.

    HTTP/2 clients are pinged, so the connections of those that live are never idle.
    """
    server = _OnOpenSocket(
        app,
        interface=Interfaces.ASGINL,
        backlog=2048,
        backpressure=connections,
        http2_settings=HTTP2Settings(
            max_headers_size=256 * 1024, keep_alive_interval=int(1000 * ping_time), keep_alive_timeout=600
        ),
        log_enabled=False,
        ssl_cert=Path(cert) if cert else None,
        ssl_key=Path(key) if key else None,
        ssl_ca=Path(client_ca) if client_ca else None,
        ssl_client_verify=bool(client_ca),
        ssl_protocol_min=SSLProtocols.tls12,
    )
    server.descriptor = os.dup(descriptor)
    return server


def copies_of(listener: int) -> list[int]:
    """The descriptors by which the servers of this process accept from that socket."""
    copies, wanted = [], os.fstat(listener)
    for descriptor in (int(each.name) for each in Path("/proc/self/fd").iterdir()):
        with suppress(OSError):
            if descriptor != listener and os.path.samestat(os.fstat(descriptor), wanted):
                copies.append(descriptor)
    return copies


def stop_accepting(descriptors: list[int]) -> None:
    """Granian can only stop altogether, which closes idle connections under their clients' next requests.

    So its descriptors are pointed at a socket to which nobody can connect, and it goes on serving those that it has.
    """
    with socket.socket(socket.AF_UNIX) as deserted, tempfile.TemporaryDirectory() as folder:
        deserted.bind(f"{folder}/s")
        deserted.listen()
        deserted.setblocking(False)
        for descriptor in descriptors:
            os.dup2(deserted.fileno(), descriptor, inheritable=False)
