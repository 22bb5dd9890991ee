"""The OPC UA server's own certificate, as OPC 10000-6, section 6.2.2 asks for it."""

import ipaddress
import logging
import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from coatwave.writing import replacing, write_whole

log = logging.getLogger("coatwave")

LIFETIME = timedelta(days=7305)  # 20 years: when it ends, every PLC must trust a new one
_CLOCK_ERROR = timedelta(days=1)  # a PLC's clock may be in another time zone


def ascii_name(name: str) -> str:
    """A PC's name as DNS has it. A certificate can hold no other letters."""
    try:
        return name.encode("idna").decode()
    except UnicodeError:
        return re.sub(r"[^A-Za-z0-9-]", "-", name)[:63] or "localhost"


def application_uri(name: str) -> str:
    return f"urn:{ascii_name(name)}:coatwave"


def key_and_certificate(folder: Path, name: str, host: str) -> tuple[Path, Path]:
    """Those that exist are kept while they are valid, since the clients trust them."""
    key_path, path = folder / "coatwave-opcua-key.pem", folder / "coatwave-opcua.der"
    if _still_valid(key_path, path, name):
        return key_path, path
    if path.exists():
        log.warning("%s is renewed. Each OPC UA client must trust it again.", path)
    key = rsa.generate_private_key(public_exponent=65537, key_size=2048)
    formats = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    with replacing(key_path) as draft:
        draft.touch(0o600)
        draft.write_bytes(key.private_bytes(*formats, serialization.NoEncryption()))
    write_whole(path, _certificate(key, name, host).public_bytes(serialization.Encoding.DER))
    return key_path, path


def _still_valid(key_path: Path, path: Path, name: str) -> bool:
    try:
        key = serialization.load_pem_private_key(key_path.read_bytes(), None)
        found = x509.load_der_x509_certificate(path.read_bytes())
        names = found.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (FileNotFoundError, ValueError, x509.ExtensionNotFound):
        return False
    return (
        found.public_key() == key.public_key()
        and datetime.now(UTC) < found.not_valid_after_utc
        and application_uri(name) in names.get_values_for_type(x509.UniformResourceIdentifier)
    )


def _certificate(key: rsa.RSAPrivateKey, name: str, host: str) -> x509.Certificate:
    names = [x509.UniformResourceIdentifier(application_uri(name)), x509.DNSName(ascii_name(name))]
    with suppress(ValueError):
        if not (address := ipaddress.ip_address(host)).is_unspecified:
            names.append(x509.IPAddress(address))
    subject = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, f"coatwave@{ascii_name(name)}"[:64]),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "coatwave"),
        ]
    )
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_cert_sign=True,  # required of a self-signed certificate, though it is no CA
        key_agreement=False,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    uses = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
    public, now = key.public_key(), datetime.now(UTC)
    builder = x509.CertificateBuilder(
        subject, subject, public, x509.random_serial_number(), now - _CLOCK_ERROR, now + LIFETIME
    )
    for extension, critical in [
        (x509.BasicConstraints(ca=False, path_length=None), True),
        (usage, True),
        (x509.ExtendedKeyUsage(uses), False),
        (x509.SubjectAlternativeName(names), False),
        (x509.SubjectKeyIdentifier.from_public_key(public), False),
        (x509.AuthorityKeyIdentifier.from_issuer_public_key(public), False),
    ]:
        builder = builder.add_extension(extension, critical)
    return builder.sign(key, hashes.SHA256())
