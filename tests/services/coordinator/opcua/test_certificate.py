"""The certificate that `plantwide opcua-certificate` makes, against OPC UA Part 6, 6.2.2."""

import ipaddress
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from tests.support.platform import PLANTWIDE, plantwide, run


def made(folder, *options):
    run(PLANTWIDE, "opcua-certificate", folder / "own", *options)
    return x509.load_der_x509_certificate((folder / "own.der").read_bytes())


def extension(certificate, kind):
    return certificate.extensions.get_extension_for_class(kind).value


def test_it_is_an_application_instance_certificate_and_no_authority(tmp_path):
    certificate = made(tmp_path)
    certificate.verify_directly_issued_by(certificate)
    assert (certificate.version, certificate.signature_hash_algorithm.name) == (x509.Version.v3, "sha256")
    assert extension(certificate, x509.BasicConstraints) == x509.BasicConstraints(ca=False, path_length=None)
    assert {part.oid for part in certificate.subject} == {NameOID.COMMON_NAME, NameOID.ORGANIZATION_NAME}
    names = [x509.UniformResourceIdentifier("urn:plantwide"), x509.DNSName("localhost")]
    assert list(extension(certificate, x509.SubjectAlternativeName)) == names
    usage = extension(certificate, x509.KeyUsage)
    assert usage.digital_signature and usage.content_commitment and usage.key_encipherment and usage.data_encipherment
    assert usage.key_cert_sign and not usage.crl_sign
    uses = {ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH}
    assert set(extension(certificate, x509.ExtendedKeyUsage)) == uses
    own_key = extension(certificate, x509.SubjectKeyIdentifier).digest
    assert extension(certificate, x509.AuthorityKeyIdentifier).key_identifier == own_key
    assert certificate.not_valid_before_utc < datetime.now(UTC) - timedelta(hours=23)


def test_it_names_the_sites_organisation_and_an_address_as_an_address(tmp_path):
    certificate = made(tmp_path, "--organization", "Süd Chemie", "--host", "127.0.0.1")
    assert certificate.subject.get_attributes_for_oid(NameOID.ORGANIZATION_NAME)[0].value == "Süd Chemie"
    names = extension(certificate, x509.SubjectAlternativeName)
    assert names.get_values_for_type(x509.IPAddress) == [ipaddress.ip_address("127.0.0.1")]


@pytest.mark.parametrize(("option", "value"), [("--organization", " "), ("--uri", "urn:süd")])
def test_a_bad_option_is_named_and_nothing_is_written(tmp_path, option, value):
    done = plantwide("opcua-certificate", "own", option, value, cwd=tmp_path)
    assert (done.returncode, option in done.stderr, list(tmp_path.iterdir())) == (2, True, [])
