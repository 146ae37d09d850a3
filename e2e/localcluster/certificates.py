"""Throwaway certificate authorities, for TLS to Redis and to the API server."""

import ipaddress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from workerscaler.redis.endpoint import TlsFiles

_SIGNING = x509.KeyUsage(True, False, False, False, False, True, True, False, False)


class Identity(NamedTuple):
    certificate: Path
    key: Path


def _name(common):
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, common)])


def _host(text):
    try:
        return x509.IPAddress(ipaddress.ip_address(text))
    except ValueError:
        return x509.DNSName(text)


class Authority:
    def __init__(self, folder, name="authority", key_identifiers=True):
        self._folder, self._name, self._key_identifiers = Path(folder), name, key_identifiers
        self._key = ec.generate_private_key(ec.SECP256R1())
        is_authority = x509.BasicConstraints(ca=True, path_length=None)
        self.certificate = self._sign(name, self._key, [is_authority, _SIGNING], days=2)

    def issue(self, name, hosts=("127.0.0.1", "localhost"), days=2):
        """A certificate for a server or a client. With `days` below 0 it has expired."""
        key = ec.generate_private_key(ec.SECP256R1())
        path = self._folder / f"{self._name}-{name}.key"
        form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
        path.write_bytes(key.private_bytes(*form, serialization.NoEncryption()))
        names = x509.SubjectAlternativeName([_host(host) for host in hosts])
        return Identity(self._sign(name, key, [names], days), path)

    def files(self, identity=()):
        """What a client needs to trust this authority, and to show `identity`."""
        return TlsFiles(*(path.read_bytes() for path in (self.certificate, *identity)))

    def redis_settings(self, port, *, mutual=False, **issued):
        """Lines of redis.conf that add a TLS port."""
        server = self.issue(f"redis-{port}", **issued)
        return [
            f"tls-port {port}",
            f'tls-cert-file "{server.certificate}"',
            f'tls-key-file "{server.key}"',
            f'tls-ca-cert-file "{self.certificate}"',
            f"tls-auth-clients {'yes' if mutual else 'no'}",
        ]

    def _sign(self, name, key, extensions, days):
        now = datetime.now(UTC)
        builder = x509.CertificateBuilder(
            issuer_name=_name(self._name),
            subject_name=_name(name),
            public_key=key.public_key(),
            serial_number=x509.random_serial_number(),
            not_valid_before=now - timedelta(days=7),
            not_valid_after=now + timedelta(days=days),
        )
        # Python 3.13 refuses a chain without key identifiers.
        identifiers = [
            x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()),
        ]
        for extension in extensions + identifiers * self._key_identifiers:
            builder = builder.add_extension(extension, isinstance(extension, x509.BasicConstraints))
        path = self._folder / f"{self._name}-{name}.crt"
        signed = builder.sign(self._key, hashes.SHA256())
        path.write_bytes(signed.public_bytes(serialization.Encoding.PEM))
        return path
