"""A gunicorn worker that runs Granian on the inherited sockets, for HTTP/1.1 and HTTP/2 on one port."""

import asyncio
import os
import signal
from contextlib import suppress

import uvloop
from gunicorn.workers.base import Worker

from pfdf.exiting import exit_now
from pfdf.server.connections import SPARE, affordable, close_idle
from pfdf.server.granian import serve_on


class GranianWorker(Worker):  # type: ignore[misc]
    def run(self) -> None:
        # The server's threads hand each request back and forth. Where they share a core, this keeps each
        # from cutting the other short at every hand-over.
        with suppress(AttributeError, OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        uvloop.run(self._serve())

    async def _serve(self) -> None:
        loop = asyncio.get_running_loop()
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGQUIT):
            loop.add_signal_handler(number, stop.set)
        watch = asyncio.create_task(self._watch_master())
        tls = self.cfg.certfile, self.cfg.keyfile, self.cfg.ca_certs
        settings = self.wsgi.settings
        most, idle_time = affordable(settings.max_connections), settings.idle_time
        async with self.wsgi.running():
            limits = {"connections": most + min(most // 2, SPARE), "ping_time": idle_time / 2}
            servers = [serve_on(each.fileno(), self.wsgi, *tls, **limits) for each in self.sockets]
            closing = asyncio.create_task(close_idle(self.sockets[0].getsockname()[1], idle_time, most, self.wsgi.busy))
            serving = [asyncio.create_task(server.serve()) for server in servers]
            await asyncio.wait([asyncio.create_task(stop.wait()), *serving], return_when=asyncio.FIRST_COMPLETED)
            for server in servers:
                server.stop()  # type: ignore[no-untyped-call]
            await self.wsgi.finish_requests(self.cfg.graceful_timeout / 2)
        closing.cancel()
        watch.cancel()
        exit_now(0)  # From here, since closing the loop would wait for every task, even one that does not end.

    async def _watch_master(self) -> None:
        while os.getppid() == self.ppid:
            self.notify()
            await asyncio.sleep(0.25)
        os._exit(1)  # The master was killed. Its successor needs the port.
