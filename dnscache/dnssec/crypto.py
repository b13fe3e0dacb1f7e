"""The only module that calls dnspython's cryptography, and the algorithms that it can check."""

import warnings
from typing import cast

import dns.exception
import dns.name
import dns.rdata
import dns.rdataset
from cryptography.exceptions import InternalError, UnsupportedAlgorithm
from cryptography.utils import CryptographyDeprecationWarning
from dns.rdtypes.ANY.DNSKEY import DNSKEY
from dns.rdtypes.ANY.DS import DS
from dns.rdtypes.ANY.RRSIG import RRSIG
from dns.rdtypes.dnskeybase import Flag

with warnings.catch_warnings():
    # dnspython imports DSA, which we never use, and the warning would reach every user's terminal.
    warnings.simplefilter("ignore", CryptographyDeprecationWarning)
    import dns.dnssec
    import dns.dnssecalgs

if not dns.dnssecalgs.algorithms:
    # With an old cryptography, dnspython imports well and fails at the first signature.
    raise ModuleNotFoundError("cryptography is too old for dnspython", name="a newer cryptography")

private_key_class = dns.dnssecalgs.get_algorithm_cls
make_signature = dns.dnssec.sign
nsec3_hash = dns.dnssec.nsec3_hash

SHA1, SHA256, SHA384 = 1, 2, 4
RSA_ALGORITHMS = frozenset((5, 7, 8, 10))
_RSA_WITH_SHA1 = frozenset((5, 7))

_MAX_RSA_EXPONENT_SIZE = 8
_MAX_RSA_MODULUS_SIZE = 512

# A key and its valid signature of itself, to find out whether SHA-1 signatures can be checked here.
_SHA1_KEY = (
    "256 3 5 "
    "AwEAAdpC8D1AeMfvqQ0kXeiCQvQwwTElkZIe29F3i9cwmb8UplT2LFyw1pJHm36Jzx7GeBen0lx39T7X1OsJNUEn"
    "vGFFuwyAU2gznQZOiS0r9Mzqz/O7cKeHq5Ilg+04x33mp8WQa3/qlGHkEgDJn9rTAoSZ2QQDIgoRflTobNJuqIkz"
)
_SHA1_SIGNATURE = (
    "DNSKEY 5 0 0 1 0 40087 . "
    "IF3hKtXqgB/xAqXBXB84N6CoHFaaiUy9F8+qLdnAhDILWfuPxs+IxA0dn8drvWqt83a6GcXy/zWtex5zmqTX5CO2"
    "gw/PRowf6BXv14tr1VY4ahCXmZhB3Hsw2F3KngWu9vBgqG1xwlguwkHlirLMWtQJEWSlKhoCqj73S5/UmEw="
)


def is_supported(ds: DS) -> bool:
    """Whether we can check both the digest and the signatures of the key that it stands for."""
    return ds.algorithm in VERIFIED_ALGORITHMS and ds.digest_type in (SHA1, SHA256, SHA384)


def is_usable(key: DNSKEY) -> bool:
    """Whether it is a zone key that is not revoked, of an algorithm and a size that we check."""
    if key.flags & (Flag.ZONE | Flag.REVOKE) != Flag.ZONE or key.protocol != 3 or not key.key:
        return False
    if key.algorithm in RSA_ALGORITHMS and not 0 < key.key[0] <= _MAX_RSA_EXPONENT_SIZE:
        return False
    size = len(key.key) - (1 + key.key[0] if key.algorithm in RSA_ALGORITHMS else 0)
    return key.algorithm in VERIFIED_ALGORITHMS and size <= _MAX_RSA_MODULUS_SIZE


def digest(owner: dns.name.Name, key: DNSKEY, digest_type: int) -> DS:
    """The DS record of the key."""
    return dns.dnssec.make_ds(owner, key, dns.dnssec.DSDigest(digest_type), validating=True)  # type: ignore[attr-defined]


def matches(owner: dns.name.Name, records: dns.rdataset.Rdataset, signature: RRSIG, key: DNSKEY) -> bool:
    """Whether the key made this signature of these records. The dates are the caller's to check."""
    if signature.labels < len(owner) - 1:
        # dnspython does this too, but refuses an expansion that itself starts with an asterisk.
        owner = dns.name.Name((b"*", *owner.labels[-signature.labels - 1 :]))
    keys = dns.rdataset.from_rdata(0, key)
    try:
        dns.dnssec.validate_rrsig(
            (owner, records), signature, {signature.signer: keys}, now=signature.inception
        )
    except (dns.exception.DNSException, UnsupportedAlgorithm, InternalError, ValueError):
        return False
    return True


def find_algorithms() -> frozenset[int]:
    """The algorithms whose signatures we can check. Some systems turn SHA-1 off in OpenSSL."""
    algorithms = RSA_ALGORITHMS | {13, 14, 15, 16}  # ECDSA P-256 and P-384, Ed25519 and Ed448.
    key = cast(DNSKEY, dns.rdata.from_text("IN", "DNSKEY", _SHA1_KEY))
    signature = cast(RRSIG, dns.rdata.from_text("IN", "RRSIG", _SHA1_SIGNATURE))
    has_sha1 = matches(dns.name.root, dns.rdataset.from_rdata(0, key), signature, key)
    return algorithms if has_sha1 else algorithms - _RSA_WITH_SHA1


VERIFIED_ALGORITHMS = find_algorithms()
