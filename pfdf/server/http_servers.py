"""Runs Granian's HTTP server in a worker, and changes its TLS certificate without failing a request.

A Granian server cannot change its certificate. So a second server starts on the same socket and takes all new
connections, while the first goes on serving those that it has.
"""

import asyncio
import logging
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from granian.server.embed import Server as GranianServer

from pfdf.asgi.granian import PemFile, make_server, other_descriptors_of, stop_accepting
from pfdf.errors import SetupError
from pfdf.server.connections import spare_connections

if TYPE_CHECKING:
    from pfdf.web.app import AsgiApplication

log = logging.getLogger(__name__)

_OLD_SERVER_LIFETIME_SECONDS = 3600.0  # For so long, connections that were made with the old certificate go on.
_TRIAL_SECONDS = 0.2  # A server that cannot use its certificate ends within this time.
_TLS_COPY_LIFETIME_SECONDS = 2  # A server has read its files by then, and a private key should not lie around.
_PINGS_IN_AN_IDLE_TIME = 2  # An HTTP/2 client that answers pings is then never closed for being idle.


class ServingTlsFiles(NamedTuple):
    """The paths of the files with which a server speaks TLS. All are None for plain HTTP."""

    certificate: PemFile = None
    key: PemFile = None
    client_ca: PemFile = None


class HttpServers:
    """A worker's HTTP servers: the one that accepts connections, and earlier ones that still have an old certificate.

    They serve `application` on the listening socket whose descriptor is `listener`. If the one that accepts
    connections ends, for whatever reason, `on_end` is called.
    """

    _accepting_server: GranianServer  # Set by `start`.

    def __init__(
        self,
        application: "AsgiApplication",
        listener: int,
        tls_files: ServingTlsFiles,
        max_connections: int,
        on_end: Callable[[], None],
    ) -> None:
        self._application = application
        self._listener = listener
        self._tls_files = tls_files
        self._max_connections = max_connections
        self._on_end = on_end
        self._tasks: dict[GranianServer, asyncio.Task[None]] = {}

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
        old_descriptors = other_descriptors_of(self._listener)  # Before the new server makes its own copies.
        new_server = self._start_server(self._tls_files)
        new_task = self._tasks[new_server]
        await asyncio.wait([new_task], timeout=_TRIAL_SECONDS)
        if new_task.done():
            del self._tasks[new_server]
            log.error("the server refuses the new certificate, so the old one stays: %s", new_task.exception())
            return

        new_task.add_done_callback(self._accepting_server_ended)
        self._tasks[old_server].remove_done_callback(self._accepting_server_ended)
        stop_accepting(old_descriptors)
        asyncio.get_running_loop().call_later(_OLD_SERVER_LIFETIME_SECONDS, old_server.stop)
        self._accepting_server = new_server

    def _start_server(self, tls_files: ServingTlsFiles) -> GranianServer:
        server = make_server(
            self._listener,
            self._application,
            tls_files.certificate,
            tls_files.key,
            tls_files.client_ca,
            max_connections=self._max_connections + spare_connections(self._max_connections),
            ping_interval_seconds=self._application.settings.idle_time / _PINGS_IN_AN_IDLE_TIME,
        )
        self._tasks[server] = asyncio.create_task(server.serve())
        return server

    def _accepting_server_ended(self, _task: asyncio.Task[None]) -> None:
        self._on_end()


def _write_temporary_tls_files(contents: list[bytes]) -> ServingTlsFiles:
    """Write the certificate, its key and perhaps the clients' CA to files that are soon deleted.

    `contents` has them in that order, which is also the order of the fields of ServingTlsFiles.
    """
    folder = tempfile.TemporaryDirectory()
    asyncio.get_running_loop().call_later(_TLS_COPY_LIFETIME_SECONDS, folder.cleanup)
    paths = []
    for number, content in enumerate(contents):
        path = Path(folder.name, f"{number}.pem")
        path.write_bytes(content)
        paths.append(path)
    return ServingTlsFiles(*paths)
