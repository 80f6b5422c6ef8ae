"""A private CA, and certificates for loopback."""

import ssl
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

PEM = serialization.Encoding.PEM


class Authority:
    """`ca`, `cert` and `key` are files. The one certificate serves for a server and for a client."""

    def __init__(self, folder, hosts=("localhost", "127.0.0.1")):
        folder.mkdir(parents=True)
        self._folder = folder
        self._root = ec.generate_private_key(ec.SECP256R1())
        self.ca = folder / "ca.pem"
        usage = x509.KeyUsage(True, False, False, False, False, True, True, False, False)
        is_authority = x509.BasicConstraints(True, None)
        self.ca.write_bytes(_signed(folder.name, self._root, folder.name, self._root, is_authority, usage))
        self.cert, self.key = self.issue("", hosts)

    def issue(self, prefix, hosts):
        """Certify these names and addresses. Return the files of certificate and key, which start with `prefix`."""
        cert = self._folder / f"{prefix}cert.pem"
        key = self._folder / f"{prefix}key.pem"
        leaf = ec.generate_private_key(ec.SECP256R1())
        names = x509.SubjectAlternativeName(map(_alternative_name, hosts))
        cert.write_bytes(_signed(hosts[0], leaf, self._folder.name, self._root, names))
        key.write_bytes(leaf.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()))
        return cert, key

    def server_context(self, mutual=False):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.cert, self.key)
        context.set_alpn_protocols(["h2", "http/1.1"])
        if mutual:
            context.verify_mode = ssl.CERT_REQUIRED
            context.load_verify_locations(self.ca)
        return context

    def redis_lines(self):
        files = {"tls-cert-file": self.cert, "tls-key-file": self.key, "tls-ca-cert-file": self.ca}
        return [
            *(f'{name} "{path}"' for name, path in files.items()),
            "tls-auth-clients no",
            "tls-replication yes",
            "tls-cluster yes",
        ]


def _alternative_name(host):
    try:
        return x509.IPAddress(ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _signed(subject, key, issuer, issuer_key, *extensions):
    now = datetime.now(UTC)
    issuer, subject = (x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)]) for name in (issuer, subject))
    period = now - timedelta(hours=1), now + timedelta(days=1)
    builder = x509.CertificateBuilder(issuer, subject, key.public_key(), x509.random_serial_number(), *period)
    identifiers = (
        x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer_key.public_key()),
    )
    for extension in (*extensions, *identifiers):
        builder = builder.add_extension(extension, isinstance(extension, x509.BasicConstraints | x509.KeyUsage))
    return builder.sign(issuer_key, hashes.SHA256()).public_bytes(PEM)
