"""A private certificate authority."""

import ssl
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

SERVER_NAME = "dns.test"


class Authority:
    def __init__(self, folder):
        self._folder = folder
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._name = _name(f"authority {folder.name}")
        self.ca_file = str(folder / "ca.pem")
        certificate = self._sign(self._name, self._key, x509.BasicConstraints(ca=True, path_length=0), 1)
        (folder / "ca.pem").write_bytes(certificate)

    def issue(self, name=SERVER_NAME, ip="127.0.0.1", days_left=1):
        """The path of a file that holds a server's certificate and its key."""
        key = ec.generate_private_key(ec.SECP256R1())
        names = x509.SubjectAlternativeName([x509.DNSName(name), x509.IPAddress(ip_address(ip))])
        path = self._folder / f"{name}-{ip}-{days_left}.pem"
        path.write_bytes(
            self._sign(_name(name), key, names, days_left)
            + key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        )
        return str(path)

    def _sign(self, subject, key, extension, days_left):
        now, is_authority = datetime.now(UTC), key is self._key
        builder = (
            x509.CertificateBuilder()
            .subject_name(subject)
            .issuer_name(self._name)
            .public_key(key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(now - timedelta(days=7))
            .not_valid_after(now + timedelta(days=days_left))
            .add_extension(extension, critical=is_authority)
        )
        # Python 3.13 checks certificates strictly, and wants these.
        own_id = x509.SubjectKeyIdentifier.from_public_key(key.public_key())
        issuer_id = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        builder = builder.add_extension(own_id, critical=False).add_extension(issuer_id, critical=False)
        if is_authority:
            signs_certificates = x509.KeyUsage(*[False] * 5, True, *[False] * 3)
            builder = builder.add_extension(signs_certificates, critical=True)
        return builder.sign(self._key, hashes.SHA256()).public_bytes(Encoding.PEM)


def server_context(certificate, alpn=None):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate)
    if alpn:
        context.set_alpn_protocols([alpn])
    return context


def _name(text):
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])
