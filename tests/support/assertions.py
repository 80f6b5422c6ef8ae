"""A CA for network functions, and the client credentials assertions that those sign (TS 29.500 clause 6.7.5)."""

import base64
import time
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding
from joserfc import jws, jwt
from joserfc.jwk import ECKey, RSAKey

SMF_ID = "5a7bd676-ceeb-44bb-95e0-f6a55a328b03"
OTHER_ID = "0c3e2e0c-9d5f-4a43-8d0e-3c7f1f6f2a11"

_CA_USAGE = x509.KeyUsage(False, False, False, False, False, True, True, False, False)


class Holder:
    """A key with its certificate, which `issuer` has signed. Without an issuer it is a root."""

    def __init__(self, name, issuer, extensions, algorithm="ES256", valid_for=timedelta(days=1), critical=()):
        self.algorithm = algorithm
        self.key = ECKey.generate_key("P-256") if algorithm == "ES256" else RSAKey.generate_key(2048)
        self.name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
        signer = issuer or self
        now = datetime.now(UTC)
        period = now - timedelta(days=1), now + valid_for
        serial = x509.random_serial_number()
        builder = x509.CertificateBuilder(signer.name, self.name, self.key.public_key, serial, *period)
        key_id = x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.key.public_key)
        for extension in (*extensions, key_id):
            is_critical = isinstance(extension, (x509.BasicConstraints, x509.KeyUsage, *critical))
            builder = builder.add_extension(extension, is_critical)
        self.certificate = builder.sign(signer.key.private_key, hashes.SHA256())
        self.pem = self.certificate.public_bytes(Encoding.PEM)
        own_entry = base64.b64encode(self.certificate.public_bytes(Encoding.DER)).decode()
        self.x5c = [own_entry, *issuer.x5c] if issuer else []

    def assertion(self, header=None, **claims):
        """Sign an assertion for an NEF. A claim or a member of the header that is None is left out."""
        now = int(time.time())
        claims = {"sub": SMF_ID, "iat": now, "exp": now + 600, "aud": ["NRF", "NEF"]} | claims
        header = {"alg": self.algorithm, "x5c": self.x5c} | (header or {})
        registry = jws.JWSRegistry(algorithms=[self.algorithm])
        registry.check_header = lambda _: None  # Some tests want a malformed one.
        return jwt.encode(_without_none(header), _without_none(claims), self.key, registry=registry)


def authority(name="root", issuer=None, **options):
    return Holder(name, issuer, [x509.BasicConstraints(True, None), _CA_USAGE], **options)


def network_function(issuer, *extensions, instance_id=SMF_ID, **options):
    """The certificate names the NF instance as TS 33.310 has it, unless `instance_id` is None."""
    names = [x509.DNSName("smf.example")]
    if instance_id:
        names.append(x509.UniformResourceIdentifier(f"urn:uuid:{instance_id}"))
    return Holder("smf", issuer, [x509.SubjectAlternativeName(names), *extensions], **options)


def _without_none(members):
    return {name: value for name, value in members.items() if value is not None}
