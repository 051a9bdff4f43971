"""A self-signed application instance certificate, as OPC UA Part 6, 6.2.2 describes it."""

import ipaddress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

_KEY_BITS = 2048  # all three of the link's security policies take it
_LONGEST_NAME = 64  # bytes, in a subject
_CLOCK_MARGIN = timedelta(days=1)  # a server whose clock is behind would refuse a certificate that starts now
_KEY_USAGE = x509.KeyUsage(
    digital_signature=True,
    content_commitment=True,  # nonRepudiation
    key_encipherment=True,
    data_encipherment=True,
    key_cert_sign=True,  # required of one that signs itself, although it is no authority
    key_agreement=False,
    crl_sign=False,
    encipher_only=False,
    decipher_only=False,
)


@dataclass(frozen=True)
class Identity:
    certificate_der: bytes
    private_key_pem: bytes
    valid_until: datetime


def self_signed(uri: str, host: str, organization: str, days: int) -> Identity:
    """For a client or a server. Raises ValueError, which names the option that is at fault."""
    subject, names = _subject(organization), _alternative_names(uri, host)
    key = rsa.generate_private_key(public_exponent=65537, key_size=_KEY_BITS)
    serial, now = x509.random_serial_number(), datetime.now(UTC)
    key_id = x509.SubjectKeyIdentifier.from_public_key(key.public_key())
    uses = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH])
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), serial)
        .not_valid_before(now - _CLOCK_MARGIN)
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(_KEY_USAGE, critical=True)
        .add_extension(uses, critical=False)
        .add_extension(names, critical=False)
        .add_extension(key_id, critical=False)
        .add_extension(
            x509.AuthorityKeyIdentifier(key_id.digest, [x509.DirectoryName(subject)], serial), critical=False
        )
        .sign(key, hashes.SHA256())
    )
    private_key = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    return Identity(certificate.public_bytes(Encoding.DER), private_key, certificate.not_valid_after_utc)


def _subject(organization: str) -> x509.Name:
    if not (organization.strip() and organization.isprintable() and len(organization.encode()) <= _LONGEST_NAME):
        raise ValueError(f"--organization must be a name of up to {_LONGEST_NAME} bytes")
    parts = {NameOID.ORGANIZATION_NAME: organization, NameOID.COMMON_NAME: "Plantwide"}
    return x509.Name([x509.NameAttribute(oid, value) for oid, value in parts.items()])


def _alternative_names(uri: str, host: str) -> x509.SubjectAlternativeName:
    if not (uri.isascii() and host.isascii() and uri and host):
        raise ValueError("--uri and --host must be ASCII, and not empty")
    try:
        machine: x509.GeneralName = x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        machine = x509.DNSName(host)
    return x509.SubjectAlternativeName([x509.UniformResourceIdentifier(uri), machine])
