"""gunicorn's configuration: `gunicorn -c python:pfdf.gunicorn_conf`. `pfdf serve` runs just that."""

import gc
import logging
import multiprocessing
import signal
import ssl
import sys
from functools import partial
from typing import Any

from pfdf.errors import SetupError
from pfdf.logs import configure_logging
from pfdf.peers.announcements import withdraw_if_last
from pfdf.server.node import Node
from pfdf.server.worker import GranianWorker
from pfdf.settings import load_settings
from pfdf.web.app import AsgiApplication

try:
    _node = Node(load_settings())
except SetupError as _error:
    sys.exit(f"pfdf: {_error}")

bind = _node.settings.bind
workers = _node.settings.workers
worker_class = "pfdf.server.worker.GranianWorker"
wsgi_app = "pfdf.gunicorn_conf:application()"
proc_name = "pfdf"
loglevel = "debug" if _node.settings.log_level == "debug" else "warning"
graceful_timeout = 20
certfile, keyfile, ca_certs = (
    path and str(path) for path in (_node.settings.tls_cert, _node.settings.tls_key, _node.settings.tls_client_ca)
)
cert_reqs = ssl.CERT_REQUIRED if ca_certs else ssl.CERT_NONE
control_socket_disable = True
# These two serve gunicorn's own worker, `--worker-class asgi`.
http_protocols = "h2,h1"
http2_cleartext = "both"


def application() -> AsgiApplication:
    return _node.application


def on_starting(arbiter: Any) -> None:
    configure_logging(_node.settings.log_level, _node.settings.log_format)
    try:
        if len(arbiter.cfg.bind) > 1 or arbiter.cfg.bind[0].startswith(("unix:", "fd:")):
            raise SetupError("--bind takes one HOST:PORT")
        _node.settings = _node.settings.model_copy(update={"bind": arbiter.cfg.bind[0]})
        _node.start()
    except SetupError as error:
        sys.exit(f"pfdf: {error}")
    if embedded := _node.embedded:
        manage_workers = arbiter.manage_workers

        def manage_all() -> None:  # The master calls this each second, and has no hook for it.
            embedded.supervise()
            manage_workers()

        arbiter.manage_workers = manage_all
    if issubclass(arbiter.worker_class, GranianWorker):
        arbiter.handle_hup = partial(_renew_certificates, arbiter)
    gc.freeze()  # Workers then share these objects' memory, and their collections skip them.


def _renew_certificates(arbiter: Any) -> None:
    """In place of gunicorn's reload, which would replace the workers and close their connections."""
    try:
        _node.service.read_certificates()
    except SetupError as error:
        return logging.getLogger("pfdf").error("the old certificates stay: %s", error)
    arbiter.kill_workers(signal.SIGHUP)
    return logging.getLogger("pfdf").info("the certificates are read again")


def when_ready(arbiter: Any) -> None:
    host, port, *_ = arbiter.LISTENERS[0].getsockname()
    greeting = _node.greeting(host, port, arbiter.num_workers)
    if _node.settings.log_format == "json":
        logging.getLogger("pfdf").info(greeting.splitlines()[0])
    else:
        print(greeting, flush=True)


def pre_fork(arbiter: Any, worker: Any) -> None:
    taken = {other.counter_row for other in arbiter.WORKERS.values()}
    worker.counter_row = min(set(range(len(taken) + 1)) - taken)


def post_fork(_arbiter: Any, worker: Any) -> None:
    _node.service.counters.use_row(worker.counter_row)
    gc.set_threshold(50_000, 20, 20)  # Requests leave almost no cycles, and a full collection walks the whole mirror.
    if _node.embedded:
        _node.embedded.disown()


def on_exit(_arbiter: Any) -> None:
    try:
        # In a child, so that the master never has the HTTP library's threads (see pfdf.exiting).
        farewell = multiprocessing.get_context("fork").Process(target=withdraw_if_last, args=[_node.service])
        farewell.start()
        farewell.join()
    finally:
        _node.stop()
