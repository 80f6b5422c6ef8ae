"""Checks the operator's TLS files, and sets up the connections that pfdf opens with them."""

import ssl
from collections.abc import Callable
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from pyreqwest.client import ClientBuilder

from pfdf.errors import SetupError
from pfdf.settings import Settings

ConfigureTls = Callable[[ClientBuilder], ClientBuilder]
"""A function that gives a new connection the CAs to trust and the certificate to show.

`HttpClient` takes one as its argument `secure`.
"""


def check_tls_files(settings: Settings) -> None:
    """Raise SetupError if our serving certificate, our outbound certificate or the clients' CA cannot be used."""
    _check_own_certificate("PFDF_TLS_CERT", settings.tls_cert, settings.tls_key)
    _check_own_certificate("PFDF_TLS_OUTBOUND_CERT", settings.tls_outbound_cert, settings.tls_outbound_key)
    if settings.tls_client_ca:
        _read_certificates("PFDF_TLS_CLIENT_CA", settings.tls_client_ca)


def assertion_authorities(settings: Settings) -> list[x509.Certificate]:
    """Read the CAs that certify the signers of client credentials assertions. Without the setting there are none."""
    if not settings.sbi_assertion_ca:
        return []
    certificates = _read_certificates("PFDF_SBI_ASSERTION_CA", settings.sbi_assertion_ca)
    return [x509.load_der_x509_certificate(certificate) for certificate in certificates]


def outbound_tls(settings: Settings) -> ConfigureTls:
    """Set up TLS for the server's requests. Without an outbound certificate, the serving one is shown."""
    cert = settings.tls_outbound_cert or settings.tls_cert
    key = settings.tls_outbound_key or settings.tls_key
    return client_tls("PFDF_TLS_CA", settings.tls_ca, cert, key)


def client_tls(ca_name: str, ca: Path | None, cert: Path | None, key: Path | None) -> ConfigureTls:
    """Set up TLS to trust `ca` besides the system's CAs, and to show `cert` to peers that ask for a certificate.

    The files are read now. `ca_name` is the setting or flag that gave `ca`, for error messages.
    """
    authorities = _read_certificates(ca_name, ca) if ca else []
    cert_and_key = None
    if cert and key:
        cert_and_key = cert.read_bytes() + b"\n" + key.read_bytes()

    def configure_tls(builder: ClientBuilder) -> ClientBuilder:
        for authority in authorities:
            builder = builder.add_root_certificate_der(authority)
        if cert_and_key:
            builder = builder.identity_pem(cert_and_key)
        return builder

    return configure_tls


def _check_own_certificate(setting: str, cert: Path | None, key: Path | None) -> None:
    if not cert:
        return
    if key:
        _check_key_fits(setting, cert, key)
    own_certificate, *_chain = _read_certificates(setting, cert)
    if x509.load_der_x509_certificate(own_certificate).version is not x509.Version.v3:
        raise SetupError(f"{setting}: {cert} is not an X.509 v3 certificate: issue it again with a subjectAltName")


def _check_key_fits(setting: str, cert: Path, key: Path) -> None:
    try:
        # The empty password keeps OpenSSL from asking for one at the terminal.
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(cert, key, password="")
    except OSError as error:
        is_about_content = isinstance(error, ssl.SSLError)
        reason = "they are not a certificate and its unencrypted key" if is_about_content else error.strerror
        raise SetupError(f"{setting}: cannot use {cert} with {key}: {reason}") from error


def _read_certificates(setting: str, file: Path) -> list[bytes]:
    """Read all certificates of a PEM file, and return each as DER."""
    try:
        certificates = x509.load_pem_x509_certificates(file.read_bytes())
    except OSError as error:
        raise SetupError(f"{setting}: cannot read {file}: {error.strerror}") from error
    except ValueError as error:
        raise SetupError(f"{setting}: {file} has no PEM certificate") from error
    return [certificate.public_bytes(Encoding.DER) for certificate in certificates]
