"""The worker class that gunicorn runs: one process, with an event loop and an HTTP server."""

import asyncio
import os
import resource
import signal
from typing import TYPE_CHECKING

import uvloop
from gunicorn.workers.base import Worker

from pfdf.asgi.adapter import HttpServers, ServingTlsFiles, close_idle_connections, use_batch_scheduling
from pfdf.system.exiting import exit_now

if TYPE_CHECKING:  # The benchmarks also run this worker with a bare application, and without the rest of pfdf.
    from pfdf.web.app import AsgiApplication

_HEARTBEAT_SECONDS = 0.25  # This is also how long a worker may outlive a master that was killed.
_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGQUIT)


class GranianWorker(Worker):  # type: ignore[misc]
    """A gunicorn worker that runs Granian on the master's socket, for HTTP/1.1 and HTTP/2 on one port.

    On SIGHUP it reads the TLS files again. On SIGTERM, SIGINT or SIGQUIT it finishes its requests and ends.
    """

    wsgi: "AsgiApplication"
    """The application. gunicorn sets this attribute, and names it `wsgi` even for an ASGI application."""

    def init_signals(self) -> None:
        """Set the signal handlers that hold until the event loop runs. gunicorn calls this just after the fork."""
        super().init_signals()
        self._renewal_requested = asyncio.Event()
        # Without a handler, an early SIGHUP would end the process.
        signal.signal(signal.SIGHUP, lambda _number, _frame: self._renewal_requested.set())

    def run(self) -> None:
        """Serve until told to stop, then end the process. gunicorn calls this once it has loaded the application."""
        use_batch_scheduling()
        uvloop.run(self._serve())

    async def _serve(self) -> None:
        stop_requested = asyncio.Event()
        self._handle_signals_in_loop(stop_requested)
        application = self.wsgi
        listener = self.sockets[0]
        _host, port, *_ = listener.getsockname()
        idle_time = application.settings.idle_time
        max_connections = _affordable_connections(application.settings.max_connections)
        tls_files = ServingTlsFiles(self.cfg.certfile, self.cfg.keyfile, self.cfg.ca_certs)
        servers = HttpServers(
            application, listener.fileno(), tls_files, max_connections, idle_time, on_end=stop_requested.set
        )

        # The list keeps the tasks alive, since the event loop holds them only weakly.
        tasks = [asyncio.create_task(self._watch_master())]
        async with application.running():
            servers.start()
            tasks.append(asyncio.create_task(self._renew_certificates_on_request(servers)))
            closing = close_idle_connections(port, idle_time, max_connections, application.busy_clients)
            tasks.append(asyncio.create_task(closing))
            await stop_requested.wait()
            servers.stop()
            # The master kills us after the graceful timeout. Requests get half of that time. The other half is for
            # the background tasks, which end when we leave `application.running()`.
            await application.finish_requests(self.cfg.graceful_timeout / 2)
        exit_now(0)  # From here, since closing the loop would wait for every task, even one that does not end.

    def _handle_signals_in_loop(self, stop_requested: asyncio.Event) -> None:
        loop = asyncio.get_running_loop()
        for stop_signal in _STOP_SIGNALS:
            loop.add_signal_handler(stop_signal, stop_requested.set)
        loop.add_signal_handler(signal.SIGHUP, self._renewal_requested.set)

    async def _renew_certificates_on_request(self, servers: HttpServers) -> None:
        while True:
            await self._renewal_requested.wait()
            self._renewal_requested.clear()
            await servers.renew_certificates()

    async def _watch_master(self) -> None:
        """Keep telling the master that this worker is alive, and end the process at once if the master is gone."""
        while os.getppid() == self.ppid:
            self.notify()
            await asyncio.sleep(_HEARTBEAT_SECONDS)
        os._exit(1)  # The master was killed, and its successor needs the port.


def _affordable_connections(wanted_count: int) -> int:
    """How many client connections a worker can keep. Half of its descriptors stay free for its own requests."""
    max_descriptors, _hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    return min(wanted_count, max_descriptors // 2)
