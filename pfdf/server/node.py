"""What gunicorn's master sets up before it forks the workers, so that whatever is wrong is said once and clearly.

A node is one gunicorn master with its workers. Its faces (PFDF_FACES) are the sets of routes that it serves: any of
"af", "smf" and "admin". `pfdf.gunicorn_conf` calls the methods of `ServerNode` from gunicorn's hooks.
"""

import logging
import resource
from contextlib import suppress

from connexion.exceptions import InvalidSpecification

from pfdf.domain.links import authority
from pfdf.errors import SetupError, StoreUnavailable
from pfdf.openapi.release import Release
from pfdf.server.startup_checks import check_against_release, check_exposure, check_port_is_free
from pfdf.service import Service, make_store
from pfdf.settings import Settings
from pfdf.store.embedded import EmbeddedStore
from pfdf.store.leases import delete_all_leases
from pfdf.web.app import AsgiApplication

log = logging.getLogger(__name__)

_DEFAULT_URL = "http://127.0.0.1:8080"  # Commands such as `pfdf watch` need no --url for this one.
_BYTES_IN_A_MEGABYTE = 1_000_000
_WANTED_DESCRIPTORS = 65536  # Each connection takes one, and the usual limit is only 1,024.
_MAX_SPECIFICATION_ERROR_CHARACTERS = 300  # Connexion's message may quote much of the document.


class ServerNode:
    """One node of pfdf, as its master process holds it: the parts that all workers inherit, and the embedded store.

    `service` and `application` exist once `start` has returned.
    """

    service: Service
    application: AsgiApplication

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.is_started = False
        self.embedded_store: EmbeddedStore | None = None
        """None if the store is an external one."""

    def start(self) -> None:
        """Check the settings, open the store and build the application. Raises SetupError if the node cannot serve."""
        try:
            check_exposure(self.settings)
            release = Release.load(self.settings.specs, retrieval_pull=self.settings.retrieval_pull)
            check_against_release(self.settings, release)
            _raise_descriptor_limit()
            if self.settings.redis_url:
                store_url = self.settings.redis_url.get_secret_value()
            else:
                store_url = self._start_embedded_store()
            # The embedded store has locked its folder by now. So if a running pfdf has both our folder and our port,
            # the error names the folder. This only tries the port; gunicorn binds it after `start` has returned.
            check_port_is_free(self.settings.bind)
            self.service = self._make_service(release, store_url)
            self.application = self._make_application()
            self.is_started = True
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        """Stop the embedded store, if there is one."""
        if self.embedded_store:
            self.embedded_store.stop()

    def greeting(self, host: str, port: int, worker_count: int) -> str:
        """The text that tells the operator that the node is ready. A log in JSON gets only its first line."""
        scheme = "https" if self.settings.tls_cert else "http"
        url = f"{scheme}://{authority(host, port)}"
        if self.embedded_store:
            store = f"embedded in {self.embedded_store.folder}"
        else:
            store = str(self.service.store.connection.topology)

        lines = [
            f"pfdf listens on {url} (HTTP/1.1 and HTTP/2; workers: {worker_count}; store: {store})",
            f"  Try:       curl {url}/readyz",
        ]
        if "smf" in self.settings.faces:
            url_flag = "" if url == _DEFAULT_URL else f" --url {url}"
            lines.append(f"  Watch:     pfdf watch{url_flag}")
        if self.settings.drain_to:
            lines.append(f"  Draining:  clients are sent to {self.settings.drain_to}")
        if "admin" in self.settings.faces:
            lines.append(f"  Console:   {url}/console/")
        lines.append(f"  API docs:  {url}/docs/")
        lines.append("  Stop with Ctrl-C.")
        return "\n".join(lines)

    def _start_embedded_store(self) -> str:
        """Start the embedded store, and return its URL."""
        max_memory = (self.settings.store_max_megabytes or 0) * _BYTES_IN_A_MEGABYTE  # 0 means no limit.
        self.embedded_store = EmbeddedStore(self.settings.data_dir, max_memory, self.settings.log_format)
        self.embedded_store.start()
        return self.embedded_store.url

    def _make_service(self, release: Release, store_url: str) -> Service:
        store = make_store(self.settings, store_url)
        try:
            store.open()
            if self.embedded_store:
                # No other node uses this store, so any lease in it is left from an earlier run, and our workers would
                # wait for it to expire.
                delete_all_leases(store)
            else:
                for risk in store.durability_risks():
                    log.warning(risk)
            service = Service(self.settings, release, store)
        except StoreUnavailable as error:
            raise SetupError(f"cannot use the store at {store.connection.topology}: {error.reason}") from error
        store.connection.close()  # The workers must not inherit open connections.
        return service

    def _make_application(self) -> AsgiApplication:
        try:
            return AsgiApplication(self.service)
        except InvalidSpecification as error:
            reason = error.message[:_MAX_SPECIFICATION_ERROR_CHARACTERS]
            raise SetupError(f"{self.settings.specs} is not valid OpenAPI: {reason}") from error


def _raise_descriptor_limit() -> None:
    """Let this process and its workers have many connections, as far as the system allows."""
    soft_limit, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted_limit = _WANTED_DESCRIPTORS
    if hard_limit != resource.RLIM_INFINITY:
        wanted_limit = min(hard_limit, wanted_limit)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft_limit, wanted_limit), hard_limit))
