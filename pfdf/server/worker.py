"""A gunicorn worker that runs Granian on the inherited socket, for HTTP/1.1 and HTTP/2 on one port."""

import asyncio
import logging
import os
import signal
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import uvloop
from gunicorn.workers.base import Worker

from pfdf.asgi.granian import File, copies_of, serve_on, stop_accepting
from pfdf.errors import SetupError
from pfdf.exiting import exit_now
from pfdf.server.connections import SPARE, affordable, close_idle

log = logging.getLogger(__name__)
_OLD_CONNECTIONS = 3600.0  # seconds for which those made with the last certificate go on


class GranianWorker(Worker):  # type: ignore[misc]
    def init_signals(self) -> None:
        super().init_signals()
        self._renewal = asyncio.Event()
        signal.signal(signal.SIGHUP, lambda *_: self._renewal.set())  # Until the loop runs, it must not end us.

    def run(self) -> None:
        # The server's threads hand each request back and forth. Where they share a core, this keeps each
        # from cutting the other short at every hand-over.
        with suppress(AttributeError, OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        uvloop.run(self._serve())

    async def _serve(self) -> None:
        loop, self._stop = asyncio.get_running_loop(), asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGQUIT):
            loop.add_signal_handler(number, self._stop.set)
        loop.add_signal_handler(signal.SIGHUP, self._renewal.set)
        self._servers: dict[Any, asyncio.Task[None]] = {}
        self._most, idle_time = affordable(self.wsgi.settings.max_connections), self.wsgi.settings.idle_time
        jobs = [asyncio.create_task(self._watch_master())]
        async with self.wsgi.running():
            try:
                first = self._start_server(self._fit_files())
            except OSError:  # A renewal began just after the files were checked.
                first = self._start_server(self._fit_files())
            self._servers[first].add_done_callback(self._server_ended)
            jobs.append(asyncio.create_task(self._renew_certificates(first)))
            jobs.append(
                asyncio.create_task(close_idle(self.sockets[0].getsockname()[1], idle_time, self._most, self.wsgi.busy))
            )
            await self._stop.wait()
            for server in self._servers:
                server.stop()
            await self.wsgi.finish_requests(self.cfg.graceful_timeout / 2)
        exit_now(0)  # From here, since closing the loop would wait for every task, even one that does not end.

    @property
    def _files(self) -> list[File]:
        return [self.cfg.certfile, self.cfg.keyfile, self.cfg.ca_certs]

    def _fit_files(self) -> list[File]:
        """A worker that starts in the middle of a renewal serves what the master read last, from a brief copy."""
        try:
            if self.cfg.certfile:
                self.wsgi.read_certificates()
        except SetupError:
            folder = tempfile.TemporaryDirectory()
            asyncio.get_running_loop().call_later(2, folder.cleanup)
            copies = [Path(folder.name, f"{number}.pem") for number in range(len(self.wsgi.certificates))]
            for copy, content in zip(copies, self.wsgi.certificates, strict=True):
                copy.write_bytes(content)
            return [*copies]
        return self._files

    def _start_server(self, tls: list[File]) -> Any:
        connections, ping_time = self._most + min(self._most // 2, SPARE), self.wsgi.settings.idle_time / 2
        server = serve_on(self.sockets[0].fileno(), self.wsgi, *tls, connections=connections, ping_time=ping_time)
        self._servers[server] = asyncio.create_task(server.serve())
        return server

    def _server_ended(self, _: object) -> None:
        self._stop.set()

    async def _renew_certificates(self, current: Any) -> None:
        """On SIGHUP, a second server takes the new connections. The first keeps its own, so no request fails."""
        while await self._renewal.wait():
            self._renewal.clear()
            with suppress(SetupError):  # The master has said why.
                self.wsgi.read_certificates()
                if self.cfg.certfile:
                    current = await self._succeed(current)

    async def _succeed(self, old: Any) -> Any:
        descriptors, new = copies_of(self.sockets[0].fileno()), self._start_server(self._files)
        await asyncio.wait([self._servers[new]], timeout=0.2)
        if self._servers[new].done():
            log.error(
                "the server refuses the new certificate, so the old one stays: %s", self._servers.pop(new).exception()
            )
            return old
        self._servers[new].add_done_callback(self._server_ended)
        self._servers[old].remove_done_callback(self._server_ended)
        stop_accepting(descriptors)
        asyncio.get_running_loop().call_later(_OLD_CONNECTIONS, old.stop)
        return new

    async def _watch_master(self) -> None:
        while os.getppid() == self.ppid:
            self.notify()
            await asyncio.sleep(0.25)
        os._exit(1)  # The master was killed. Its successor needs the port.
