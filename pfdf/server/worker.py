"""A gunicorn worker that runs Granian on the inherited sockets, for HTTP/1.1 and HTTP/2 on one port."""

import asyncio
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import uvloop
from granian.constants import Interfaces, SSLProtocols
from granian.http import HTTP2Settings
from granian.net import SocketHolder  # type: ignore[attr-defined]
from granian.server.embed import Server
from gunicorn.workers.base import Worker

_MAX_CONNECTIONS = 10_000


class _OnInheritedSocket(Server):
    descriptor: int
    _sfd: Any
    _shd: Any

    def _init_shared_socket(self) -> None:
        self._ssp, self._sfd = None, self.descriptor
        self._shd = SocketHolder(self.descriptor, False, self.backlog)  # type: ignore[call-arg]


class GranianWorker(Worker):  # type: ignore[misc]
    def run(self) -> None:
        # The server's threads hand each request back and forth. Where they share a core, this keeps each
        # from cutting the other short at every hand-over.
        with suppress(AttributeError, OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        uvloop.run(self._serve())
        # Granian's threads may still be calling into Python, which would crash an interpreter that is winding down.
        sys.stderr.flush()
        os._exit(0)

    async def _serve(self) -> None:
        loop = asyncio.get_running_loop()
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGQUIT):
            loop.add_signal_handler(number, stop.set)
        watch = asyncio.create_task(self._watch_master())
        async with self.wsgi.running():
            servers = [self._server(listener) for listener in self.sockets]
            serving = [asyncio.create_task(server.serve()) for server in servers]
            await asyncio.wait([asyncio.create_task(stop.wait()), *serving], return_when=asyncio.FIRST_COMPLETED)
            for server in servers:
                server.stop()  # type: ignore[no-untyped-call]
            await self.wsgi.finish_requests(self.cfg.graceful_timeout / 2)
        watch.cancel()

    async def _watch_master(self) -> None:
        while os.getppid() == self.ppid:
            self.notify()
            await asyncio.sleep(0.25)
        os._exit(1)  # The master was killed. Its successor needs the port.

    def _server(self, listener: Any) -> Server:
        server = _OnInheritedSocket(
            self.wsgi,
            interface=Interfaces.ASGINL,
            backlog=self.cfg.backlog,
            backpressure=_MAX_CONNECTIONS,
            http2_settings=HTTP2Settings(max_headers_size=256 * 1024),
            log_enabled=False,
            ssl_cert=self.cfg.certfile and Path(self.cfg.certfile),
            ssl_key=self.cfg.keyfile and Path(self.cfg.keyfile),
            ssl_ca=self.cfg.ca_certs and Path(self.cfg.ca_certs),
            ssl_client_verify=bool(self.cfg.ca_certs),
            ssl_protocol_min=SSLProtocols.tls12,
        )
        server.descriptor = os.dup(listener.fileno())
        return server
