"""Checks that a node can serve as its settings say. Each raises SetupError, with a message that names the remedy."""

import logging
import socket
import time
from copy import deepcopy

from pfdf.domain.features import SmfFeature
from pfdf.errors import BadRequest, SetupError
from pfdf.openapi.release import Release
from pfdf.openapi.schemas import Schema
from pfdf.settings import Settings, is_loopback, split_address

log = logging.getLogger(__name__)

_WILDCARD_HOSTS = ("0.0.0.0", "::")
_PORT_WAIT_SECONDS = 1  # After kill -9 of a master, its workers hold the port for a moment more.
_PORT_RETRY_SECONDS = 0.1


def check_exposure(settings: Settings) -> None:
    """Check that a node which other machines can reach guards its APIs, and can tell its peers where it is."""
    if is_loopback(settings.bind):
        return
    _check_guards(settings)
    _check_own_address(settings)


def check_against_release(settings: Settings, release: Release) -> None:
    """Check the settings whose meaning depends on the release of the 3GPP APIs that is served."""
    if settings.drain_to and SmfFeature.ES3XX not in release.smf_features:
        raise SetupError("PFDF_DRAIN_TO: this release of the APIs has no redirects")
    _check_smf_locations(settings, release)


def check_port_is_free(bind: str) -> None:
    """Check that the node could listen on `bind`, which is HOST:PORT."""
    host, port = split_address(bind)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    deadline = time.monotonic() + _PORT_WAIT_SECONDS
    while True:
        try:
            socket.create_server((host, port), family=family).close()
            return
        except OSError as error:
            if time.monotonic() > deadline:
                # Python adds "(while attempting to bind on address ...)", which our message says already.
                reason, _, _ = (error.strerror or str(error)).partition(" (while")
                raise SetupError(f"cannot listen on {bind}: {reason}; choose another address with --bind") from error
            time.sleep(_PORT_RETRY_SECONDS)


def _check_guards(settings: Settings) -> None:
    """Refuse an API that asks for neither a token nor a client certificate, and warn of one that is guarded weakly."""
    missing_settings = " and ".join(_missing_token_key_settings(settings))
    if not missing_settings:
        if not settings.tls_cert:
            log.warning("without TLS, tokens cross the network in the clear: set PFDF_TLS_CERT, or end TLS in a proxy")
    elif settings.tls_client_ca:
        log.warning("without %s, any holder of a client certificate can act for any other", missing_settings)
    else:
        risk = f"anyone who can reach {settings.bind} could use an API that has no guard"
        if not settings.insecure:
            raise SetupError(f"{risk}: set {missing_settings} or PFDF_TLS_CLIENT_CA, or pass --insecure")
        log.warning(risk)


def _missing_token_key_settings(settings: Settings) -> list[str]:
    """The names of the settings that the served APIs lack for checking tokens."""
    names = []
    if "af" in settings.faces and not settings.af_token_keys:
        names.append("PFDF_AF_TOKEN_KEYS")
    if "smf" in settings.faces and not settings.sbi_token_keys:
        names.append("PFDF_SBI_TOKEN_KEYS")
    return names


def _check_own_address(settings: Settings) -> None:
    """Refuse to give peers an address such as 0.0.0.0 as ours."""
    tells_peers_its_address = any((settings.nrf_url, settings.nwdaf_url, settings.capif_url))
    if not tells_peers_its_address or settings.api_root:
        return
    host, _port = split_address(settings.bind)
    if host in _WILDCARD_HOSTS:
        raise SetupError(f"peers cannot call {settings.bind}: set PFDF_API_ROOT to where they reach this node")


def _check_smf_locations(settings: Settings, release: Release) -> None:
    """Check that each SMF's location is a UserPlaneLocationArea of TS 29.122, if the release has that type."""
    document = release.documents["af"]
    area_schema = document["components"]["schemas"].get("UserPlaneLocationArea")
    if not area_schema:
        return
    for smf, location in settings.smf_locations.items():
        checked_location = deepcopy(location)  # The check removes the members that it does not know.
        try:
            Schema(document, area_schema).check(checked_location)
        except BadRequest as error:
            raise SetupError(f"PFDF_SMF_LOCATIONS: {smf}: {error}") from error
        if checked_location != location:
            raise SetupError(f"PFDF_SMF_LOCATIONS: {smf}: a member is not one of UserPlaneLocationArea")
