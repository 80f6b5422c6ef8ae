"""gunicorn's configuration: `gunicorn -c python:pfdf.gunicorn_conf`. `pfdf serve` runs just that.

So does a plain `gunicorn` in a checkout, through the `gunicorn.conf.py` there.

gunicorn reads its settings and its hooks from this module by their names. The hooks stand in the order in which it
calls them, and all but `post_fork` run in the master process, which gunicorn calls the arbiter.
"""

import gc
import logging
import multiprocessing
import signal
import ssl
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

from gunicorn.arbiter import Arbiter
from gunicorn.config import Config
from gunicorn.workers.base import Worker

from pfdf.asgi.adapter import call_each_second, forget_preloaded_application, replace_reload
from pfdf.domain.links import authority
from pfdf.errors import SetupError
from pfdf.peers.announcements import withdraw_if_last
from pfdf.server.node import ServerNode
from pfdf.server.worker import GranianWorker
from pfdf.settings import load_settings
from pfdf.system.logs import configure_logging
from pfdf.web.app import AsgiApplication

log = logging.getLogger("pfdf")

# Workers collect garbage far less often than Python would. Requests leave almost no reference cycles, and a full
# collection walks the whole mirror.
_WORKER_GC_THRESHOLDS = (50_000, 20, 20)

try:
    _node = ServerNode(load_settings())
except SetupError as _error:
    sys.exit(f"pfdf: {_error}")


def _optional_path(path: Path | None) -> str | None:
    return str(path) if path else None


# gunicorn's settings

bind = _node.settings.bind
workers = _node.settings.workers
worker_class = "pfdf.server.worker.GranianWorker"
wsgi_app = "pfdf.gunicorn_conf:_application_or_placeholder()"
proc_name = "pfdf"
loglevel = "debug" if _node.settings.log_level == "debug" else "warning"
graceful_timeout = 20  # The seconds in which a worker must finish its requests and end its background tasks.
certfile = _optional_path(_node.settings.tls_cert)
keyfile = _optional_path(_node.settings.tls_key)
ca_certs = _optional_path(_node.settings.tls_client_ca)
cert_reqs = ssl.CERT_REQUIRED if ca_certs else ssl.CERT_NONE
control_socket_disable = True
# These two matter only to gunicorn's own worker, `--worker-class asgi`.
http_protocols = "h2,h1"
http2_cleartext = "both"


def application() -> AsgiApplication:
    """Give a worker the application that the master has built. If the master has built none, say what to type."""
    if not _node.is_started:  # gunicorn has not read this module as its configuration, so none of the hooks has run.
        print("pfdf: run `gunicorn -c python:pfdf.gunicorn_conf`, and name no application", file=sys.stderr)
        sys.exit(Arbiter.APP_LOAD_ERROR)  # With any ordinary status, the master would start worker after worker.
    return _node.application


def _application_or_placeholder() -> AsgiApplication | Callable[[], AsgiApplication]:
    """Like `application`, but for --preload and --check-config too, which load it before any hook has run.

    Those need only something callable. `on_starting` discards it, so it never gets a request.
    """
    return application() if _node.is_started else application


# gunicorn's hooks


def on_starting(arbiter: Arbiter) -> None:
    """Start the node, before gunicorn listens. If it cannot start, exit with a message of one line."""
    configure_logging(_node.settings.log_level, _node.settings.log_format)
    try:
        _adopt_gunicorn_flags(arbiter.cfg)
        _node.start()
    except SetupError as error:
        sys.exit(f"pfdf: {error}")
    forget_preloaded_application(arbiter)
    if _node.embedded_store:
        call_each_second(arbiter, _node.embedded_store.supervise)  # It replaces a supervisor that has died.
    if issubclass(arbiter.worker_class, GranianWorker):
        replace_reload(arbiter, partial(_renew_certificates, arbiter))
    gc.freeze()  # Workers then share these objects' memory, and their collections skip them.


def when_ready(arbiter: Arbiter) -> None:
    """Tell the operator where the node listens."""
    host, port, *_ = arbiter.LISTENERS[0].getsockname()
    greeting = _node.greeting(host, port, arbiter.num_workers)
    if _node.settings.log_format == "json":
        log.info(greeting.splitlines()[0])
    else:
        print(greeting, flush=True)


def pre_fork(arbiter: Arbiter, worker: Worker) -> None:
    """Give a new worker the first row of the node's shared counters that no living worker uses.

    `counter_row` is our own attribute on gunicorn's worker. `post_fork` reads it in the new process.
    """
    used_rows = {other_worker.counter_row for other_worker in arbiter.WORKERS.values()}
    row = 0
    while row in used_rows:
        row += 1
    worker.counter_row = row


def post_fork(_arbiter: Arbiter, worker: Worker) -> None:
    """Set up a new worker, in its own process."""
    _node.service.counters.use_row(worker.counter_row)
    gc.set_threshold(*_WORKER_GC_THRESHOLDS)
    if _node.embedded_store:
        _node.embedded_store.disown()  # Or the worker would keep the store alive after the master's end.


def on_exit(_arbiter: Arbiter) -> None:
    """Remove our entry from the NRF if this is the last node, and stop the embedded store."""
    try:
        # In a child, because the HTTP library's threads would abort the master's interpreter while it winds down.
        # Each request of the child has a time-out, so the wait for it ends.
        withdrawal = multiprocessing.get_context("fork").Process(target=withdraw_if_last, args=[_node.service])
        withdrawal.start()
        withdrawal.join()
    finally:
        _node.stop()


def _adopt_gunicorn_flags(config: Config) -> None:
    """Put into our settings what gunicorn's own flags, such as --bind, may have overridden."""
    if bool(config.certfile) != bool(config.keyfile):
        raise SetupError("--certfile and --keyfile go together")
    overridden = {
        "bind": _bind_address(config),
        "tls_cert": Path(config.certfile) if config.certfile else None,
        "tls_key": Path(config.keyfile) if config.keyfile else None,
    }
    _node.settings = _node.settings.model_copy(update=overridden)


def _bind_address(config: Config) -> str:
    """Return where gunicorn will listen, as HOST:PORT. It also takes short forms: `:8080` means `0.0.0.0:8080`."""
    if len(config.bind) > 1 or config.bind[0].startswith(("unix:", "fd:")):
        raise SetupError("--bind takes one HOST:PORT")
    host, port = config.address[0]
    return authority(host or "0.0.0.0", port)


def _renew_certificates(arbiter: Arbiter) -> None:
    """Handle SIGHUP: read the TLS files again, and have the workers do so if the files can be used."""
    try:
        _node.service.read_certificates()
    except SetupError as error:
        log.error("the old certificates stay: %s", error)
        return
    arbiter.kill_workers(signal.SIGHUP)  # Despite its name, this only sends the signal.
    log.info("the certificates are read again")
