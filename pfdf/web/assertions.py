"""Verifies client credentials assertions (TS 29.500 clauses 5.2.3.2.11 and 6.7.5).

An assertion is a short-lived JWT that an NF signs with the key of its own certificate. It proves who is calling even
when an SCP stands in between. The certificate must come with it, in `x5c`. We never fetch an `x5u`, since any caller
could then make us send a request to an address of its choice.
"""

import base64
from datetime import UTC, datetime

import orjson
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509 import verification
from cryptography.x509.oid import ExtendedKeyUsageOID

from pfdf.domain.access import AssertionRefused, Caller, check_assertion_claims
from pfdf.web.token_keys import claims_signed_by, parse_keys

_MAX_ASSERTION_BYTES = 16_384  # Enough for a chain of five large RSA certificates.
_MAX_REMEMBERED_BYTES = 32_000_000  # When it is reached, all assertions are forgotten and verified anew.
_INSTANCE_ID_PREFIX = "urn:uuid:"  # A certificate names its NF instance by such a URI among its alternative names.

# A certificate that lists its purposes must list one of these.
_JWT_SIGNING = x509.ObjectIdentifier("1.3.6.1.5.5.7.3.37")  # id-kp-jwt of RFC 9509, which is meant for assertions
_FITTING_PURPOSES = {_JWT_SIGNING, ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.ANY_EXTENDED_KEY_USAGE}

# What `cryptography` raises for a malformed certificate. It parses some parts only when they are used.
_BAD_CERTIFICATE_ERRORS = (ValueError, x509.InvalidVersion, x509.DuplicateExtension, x509.UnsupportedGeneralNameType)


class AssertionVerifier:
    """Verifies assertions against the certificates of the trusted CAs.

    That costs far more than a Fetch. So a sound assertion is remembered until it or one of its certificates expires.
    """

    def __init__(self, authorities: list[x509.Certificate]) -> None:
        self.authorities = authorities
        self._verified: dict[bytes, Caller] = {}
        self._remembered_bytes = 0

    def subject_of(self, assertion: bytes, now: float) -> str:
        """Return the NF instance id that an assertion proves, in lower case. Raise AssertionRefused if none."""
        caller = self._verified.get(assertion)
        if caller is None or caller.expires_at <= now:
            caller = _verify(assertion, self.authorities, now)
            self._remember(assertion, caller)
        return caller.name

    def _remember(self, assertion: bytes, caller: Caller) -> None:
        if self._remembered_bytes >= _MAX_REMEMBERED_BYTES:
            self._verified.clear()
            self._remembered_bytes = 0
        self._verified[assertion] = caller
        self._remembered_bytes += len(assertion)


def _verify(assertion: bytes, authorities: list[x509.Certificate], now: float) -> Caller:
    """Check an assertion's certificates, then its signature, and then its claims."""
    if len(assertion) > _MAX_ASSERTION_BYTES:
        raise AssertionRefused(f"it has more than {_MAX_ASSERTION_BYTES} bytes")
    try:
        chain = _trusted_chain(_certificates_in(assertion), authorities, now)
        signer = chain[0]
        _check_may_sign(signer)
        instance_ids = _instance_ids(signer)
        keys = parse_keys(signer.public_bytes(Encoding.PEM))
    except _BAD_CERTIFICATE_ERRORS:
        raise AssertionRefused("its x5c has a malformed certificate, or a key that is neither RSA nor EC") from None

    claims = claims_signed_by(keys, assertion)
    if claims is None:
        raise AssertionRefused("its signature is not that of its certificate")
    caller = check_assertion_claims(claims, instance_ids, now)

    chain_expires_at = min(certificate.not_valid_after_utc for certificate in chain).timestamp()
    return Caller(caller.name, min(caller.expires_at, chain_expires_at))


def _certificates_in(assertion: bytes) -> list[x509.Certificate]:
    """Read the certificates in the assertion's header. The signer's is the first. None of them is trusted yet."""
    encoded_header, _, _ = assertion.partition(b".")
    try:
        header = orjson.loads(base64.urlsafe_b64decode(encoded_header + b"=="))  # A JWT leaves the padding out.
    except ValueError:
        raise AssertionRefused("it is not a JWT") from None
    entries = header.get("x5c") if isinstance(header, dict) else None
    if not (isinstance(entries, list) and entries and all(isinstance(entry, str) for entry in entries)):
        raise AssertionRefused("it has no list of certificates in x5c, and an x5u is never fetched")
    return [x509.load_der_x509_certificate(base64.b64decode(entry)) for entry in entries]


def _trusted_chain(
    certificates: list[x509.Certificate], authorities: list[x509.Certificate], now: float
) -> list[x509.Certificate]:
    """Return the path from the first certificate to one of the CAs, each step of which is valid at present."""
    # The library's own rule would allow only certificates for TLS clients. `_check_may_sign` takes its place.
    signer_policy = verification.ExtensionPolicy.webpki_defaults_ee().may_be_present(
        x509.ExtendedKeyUsage, verification.Criticality.AGNOSTIC, None
    )
    # It would also refuse alternative names that are marked as critical, which TS 33.310 allows.
    signer_policy = signer_policy.require_present(x509.SubjectAlternativeName, verification.Criticality.AGNOSTIC, None)
    builder = (
        verification.PolicyBuilder()
        .store(verification.Store(authorities))
        .time(datetime.fromtimestamp(now, UTC))
        .extension_policies(ca_policy=verification.ExtensionPolicy.webpki_defaults_ca(), ee_policy=signer_policy)
    )
    signer, *intermediates = certificates
    try:
        return builder.build_client_verifier().verify(signer, intermediates).chain
    except verification.VerificationError as error:
        raise AssertionRefused(f"its certificate has no valid path to a trusted CA ({error})") from None


def _check_may_sign(certificate: x509.Certificate) -> None:
    """Raise AssertionRefused if a certificate limits its key to other uses than signing assertions."""
    for extension in certificate.extensions:
        usage = extension.value
        if isinstance(usage, x509.KeyUsage) and not usage.digital_signature:
            raise AssertionRefused("its certificate is not for signatures")
        if isinstance(usage, x509.ExtendedKeyUsage) and _FITTING_PURPOSES.isdisjoint(usage):
            raise AssertionRefused("its certificate is not for clients or for JWTs")


def _instance_ids(certificate: x509.Certificate) -> list[str]:
    """The NF instance ids that a certificate names, in lower case. Path validation has seen that it has names."""
    names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    uris = [uri.lower() for uri in names.get_values_for_type(x509.UniformResourceIdentifier)]
    return [uri.removeprefix(_INSTANCE_ID_PREFIX) for uri in uris if uri.startswith(_INSTANCE_ID_PREFIX)]
