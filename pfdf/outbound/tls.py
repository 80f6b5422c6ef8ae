"""Checks the TLS files at start, and sets up our requests with them."""

import ssl
from collections.abc import Callable
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from pyreqwest.client import ClientBuilder

from pfdf.errors import SetupError
from pfdf.settings import Settings


def check_tls_files(settings: Settings) -> None:
    pairs = {"PFDF_TLS_CERT": (settings.tls_cert, settings.tls_key)}
    pairs["PFDF_TLS_OUTBOUND_CERT"] = settings.tls_outbound_cert, settings.tls_outbound_key
    for name, (cert, key) in pairs.items():
        try:
            if cert and key:
                ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(cert, key, password="")
        except OSError as error:
            reason = "they are not a certificate and its unencrypted key" if isinstance(error, ssl.SSLError) else None
            raise SetupError(f"{name}: cannot use {cert} with {key}: {reason or error.strerror}") from error
        if cert and x509.load_der_x509_certificate(_certificates(name, cert)[0]).version is not x509.Version.v3:
            raise SetupError(f"{name}: {cert} is not an X.509 v3 certificate: issue it again with a subjectAltName")
    _certificates("PFDF_TLS_CLIENT_CA", settings.tls_client_ca)


def outbound_tls(settings: Settings) -> Callable[[ClientBuilder], ClientBuilder]:
    """Trusts the operator's CA besides the system's, and shows our certificate to peers that ask for one."""
    cert, key = settings.tls_outbound_cert or settings.tls_cert, settings.tls_outbound_key or settings.tls_key
    return client_tls("PFDF_TLS_CA", settings.tls_ca, cert, key)


def client_tls(
    ca_name: str, ca: Path | None, cert: Path | None, key: Path | None
) -> Callable[[ClientBuilder], ClientBuilder]:
    authorities = _certificates(ca_name, ca)
    identity = cert.read_bytes() + b"\n" + key.read_bytes() if cert and key else None

    def secure(builder: ClientBuilder) -> ClientBuilder:
        for authority in authorities:
            builder = builder.add_root_certificate_der(authority)
        return builder.identity_pem(identity) if identity else builder

    return secure


def _certificates(name: str, file: Path | None) -> list[bytes]:
    try:
        certificates = x509.load_pem_x509_certificates(file.read_bytes()) if file else []
    except OSError as error:
        raise SetupError(f"{name}: cannot read {file}: {error.strerror}") from error
    except ValueError as error:
        raise SetupError(f"{name}: {file} has no PEM certificate") from error
    return [certificate.public_bytes(Encoding.DER) for certificate in certificates]
