"""Reads the names in a server's certificate."""

import warnings
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from pfdf.packets.naming.findings import host_names


class CertificateNames(NamedTuple):
    """The host names in a certificate. They may begin with `*.`."""

    common: tuple[str, ...]
    alternative: tuple[str, ...]


@lru_cache(maxsize=256)  # Many connections go to the same few servers.
def certificate_names(der: bytes) -> CertificateNames:
    """Return the names that can be read. The certificate is not verified."""
    from cryptography import x509  # This is slow to import, and TLS 1.3 never needs it.

    common: list[str] = []
    alternative: list[str] = []
    # For odd certificates, the library has many kinds of errors and warnings, with no common base.
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        certificate = x509.load_der_x509_certificate(der)
        attributes = certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
        common = [str(attribute.value) for attribute in attributes]
        extension = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
        alternative = extension.value.get_values_for_type(x509.DNSName)
    return CertificateNames(host_names(common, wildcards=True), host_names(alternative, wildcards=True))
