"""All that gunicorn's master sets up before it forks, so that whatever is wrong is said once and clearly."""

import logging
import resource
import socket
import time
from contextlib import suppress
from copy import deepcopy

from connexion.exceptions import InvalidSpecification

from pfdf.domain.features import SmfFeature
from pfdf.errors import BadRequest, SetupError, StoreUnavailable
from pfdf.links import authority
from pfdf.openapi.release import Release
from pfdf.openapi.schemas import Schema
from pfdf.service import Service, make_store
from pfdf.settings import Settings, is_loopback, split_address
from pfdf.store.embedded import EmbeddedStore
from pfdf.store.leases import void_leases
from pfdf.web.app import AsgiApplication

log = logging.getLogger(__name__)


class Node:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.embedded: EmbeddedStore | None = None
        self.service: Service
        self.application: AsgiApplication

    def start(self) -> None:
        try:
            self._start()
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        if self.embedded:
            self.embedded.stop()

    def greeting(self, host: str, port: int, workers: int) -> str:
        root = f"{'https' if self.settings.tls_cert else 'http'}://{authority(host, port)}"
        store = f"embedded in {self.embedded.folder}" if self.embedded else self.service.store.connection.topology
        flag = "" if root == "http://127.0.0.1:8080" else f" --url {root}"
        tips = f"  Watch:     pfdf watch{flag}\n" if "smf" in self.settings.faces else ""
        tips += f"  Draining:  clients are sent to {self.settings.drain_to}\n" if self.settings.drain_to else ""
        tips += f"  Console:   {root}/console/\n" if "admin" in self.settings.faces else ""
        return (
            f"pfdf listens on {root} (HTTP/1.1 and HTTP/2; workers: {workers}; store: {store})\n"
            f"  Try:       curl {root}/readyz\n"
            f"{tips}"
            f"  API docs:  {root}/docs/\n"
            "  Stop with Ctrl-C."
        )

    def _start(self) -> None:
        settings = self.settings
        _check_exposure(settings)
        release = Release.load(settings.specs, retrieval_pull=settings.retrieval_pull)
        _check_against(release, settings)
        _allow_many_connections()
        if settings.redis_url:
            url = settings.redis_url.get_secret_value()
        else:
            self.embedded = EmbeddedStore(
                settings.data_dir, (settings.store_max_megabytes or 0) * 1_000_000, settings.log_format
            )
            self.embedded.start()
            url = self.embedded.url
        _check_port(settings.bind)
        store = make_store(settings, url)
        try:
            store.open()
            if self.embedded:
                void_leases(store)
            for risk in () if self.embedded else store.risks():
                log.warning(risk)
            self.service = Service(settings, release, store)
        except StoreUnavailable as error:
            raise SetupError(f"cannot use the store at {store.connection.topology}: {error.reason}") from error
        store.connection.close()
        try:
            self.application = AsgiApplication(self.service)
        except InvalidSpecification as error:
            raise SetupError(f"{settings.specs} is not valid OpenAPI: {error.message[:300]}") from error


def _check_exposure(settings: Settings) -> None:
    if is_loopback(settings.bind):
        return
    keys = {
        "af": ("PFDF_AF_TOKEN_KEYS", settings.af_token_keys),
        "smf": ("PFDF_SBI_TOKEN_KEYS", settings.sbi_token_keys),
    }
    unguarded = [name for face, (name, value) in keys.items() if face in settings.faces and not value]
    if unguarded and not settings.tls_client_ca:
        risk = f"anyone who can reach {settings.bind} could use an API that has no guard"
        if not settings.insecure:
            raise SetupError(f"{risk}: set {' and '.join(unguarded)} or PFDF_TLS_CLIENT_CA, or pass --insecure")
        log.warning(risk)
    elif unguarded:
        log.warning("without %s, any holder of a client certificate can act for any other", " and ".join(unguarded))
    elif not settings.tls_cert:
        log.warning("without TLS, tokens cross the network in the clear: set PFDF_TLS_CERT, or end TLS in a proxy")
    announces = settings.nrf_url or settings.nwdaf_url or settings.capif_url
    if announces and not settings.api_root and split_address(settings.bind)[0] in ("0.0.0.0", "::"):
        raise SetupError(f"peers cannot call {settings.bind}: set PFDF_API_ROOT to where they reach this node")


def _check_against(release: Release, settings: Settings) -> None:
    if settings.drain_to and SmfFeature.ES3XX not in release.smf_features:
        raise SetupError("PFDF_DRAIN_TO: this release of the APIs has no redirects")
    document = release.documents["af"]
    if area := document["components"]["schemas"].get("UserPlaneLocationArea"):
        for smf, stated in settings.smf_locations.items():
            checked = deepcopy(stated)
            try:
                Schema(document, area).check(checked)
            except BadRequest as error:
                raise SetupError(f"PFDF_SMF_LOCATIONS: {smf}: {error}") from error
            if checked != stated:
                raise SetupError(f"PFDF_SMF_LOCATIONS: {smf}: a member is not one of UserPlaneLocationArea")


def _check_port(bind: str) -> None:
    """After kill -9 of a master, its workers hold the port for a moment more."""
    host, port = split_address(bind)
    deadline = time.monotonic() + 1
    while True:
        try:
            return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
        except OSError as error:
            if time.monotonic() > deadline:
                reason = (error.strerror or str(error)).partition(" (while")[0]
                raise SetupError(f"cannot listen on {bind}: {reason}; choose another address with --bind") from error
            time.sleep(0.1)


def _allow_many_connections() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        wanted = 65536 if hard == resource.RLIM_INFINITY else min(hard, 65536)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
