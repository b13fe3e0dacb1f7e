"""Key pairs, key tags and DS records."""

import re
from dataclasses import dataclass, field
from typing import Any

import dns.name
import dns.rdatatype
import dns.rrset
from dns.rdtypes.ANY.DNSKEY import DNSKEY
from dns.rdtypes.dnskeybase import Flag

from dnscache.dnssec import crypto
from dnscache.errors import UserError
from dnscache.formats.records import to_name
from dnscache.wire import names

ALGORITHMS = {"RSASHA256": 8, "RSASHA512": 10, "ECDSAP256SHA256": 13, "ECDSAP384SHA384": 14, "ED25519": 15}
DEFAULT_TTL = 3600

_SHORT_NAMES = {"ECDSA256": 13, "ECDSAP256": 13, "ECDSA384": 14, "ECDSAP384": 14}
_DIGESTS = {"SHA256": crypto.SHA256, "SHA384": crypto.SHA384}
_DEFAULT_RSA_BITS = 2048
_RSA_BITS = range(1024, 4097)


class DnssecError(UserError):
    """A key, signature or file is unfit. The message says why."""


@dataclass(frozen=True)
class SigningKey:
    """A zone's key pair. Get one from `generate_key` or `load_key`."""

    zone: dns.name.Name
    dnskey: DNSKEY
    private_key: Any = field(repr=False, compare=False)  # An object of the cryptography package.

    @property
    def tag(self) -> int:
        """The number by which RRSIG and DS records refer to this key."""
        return key_tag(self.dnskey)

    @property
    def is_ksk(self) -> bool:
        """Whether this is a key-signing key."""
        return bool(self.dnskey.flags & Flag.SEP)

    def to_rrset(self, ttl: int = DEFAULT_TTL) -> dns.rrset.RRset:
        """The public half, as the zone publishes it."""
        return dns.rrset.from_rdata(self.zone, ttl, self.dnskey)


def generate_key(
    zone: str | dns.name.Name,
    algorithm: str | int = "ECDSAP256SHA256",
    *,
    ksk: bool = False,
    bits: int | None = None,
) -> SigningKey:
    """A new zone-signing key, or a key-signing key. `bits` is for RSA: 1024 to 4096, by default 2048."""
    owner = parse_name(zone) if isinstance(zone, str) else zone.derelativize(dns.name.root)
    number = _choose(algorithm, ALGORITHMS, _SHORT_NAMES, "algorithm")
    key_class: Any = crypto.private_key_class(number)
    if number in crypto.RSA_ALGORITHMS:
        if bits is not None and bits not in _RSA_BITS:
            raise DnssecError(f"an RSA key has 1024 to 4096 bits, not {bits}")
        pair = key_class.generate(bits or _DEFAULT_RSA_BITS)
    elif bits is None:
        pair = key_class.generate()
    else:
        raise DnssecError("only RSA keys have a choice of size")
    flags = Flag.ZONE | Flag.SEP if ksk else Flag.ZONE
    return SigningKey(owner.canonicalize(), pair.public_key().to_dnskey(flags), pair.key)


def key_tag(dnskey: DNSKEY) -> int:
    """The number by which RRSIG and DS records refer to this key. Two keys can share one."""
    return int(dnskey.key_id())


def make_ds(dnskeys: dns.rrset.RRset, digest: str | int = "SHA256") -> dns.rrset.RRset:
    """A DS record for each key of a DNSKEY RRset, with the digest SHA256 or SHA384."""
    if dnskeys.rdtype != dns.rdatatype.DNSKEY or not dnskeys or not dnskeys.name.is_absolute():
        raise DnssecError("DS records are made from DNSKEY records with an absolute name")
    digest_type = _choose(digest, _DIGESTS, {}, "digest")
    records = [crypto.digest(dnskeys.name, key, digest_type) for key in dnskeys]
    return dns.rrset.from_rdata_list(dnskeys.name, dnskeys.ttl, records)


def parse_name(text: str) -> dns.name.Name:
    """Read the name of a zone as a person types it."""
    try:
        return to_name(names.from_typed(text))
    except ValueError as error:
        raise DnssecError(str(error)) from None


def _choose(choice: str | int, known: dict[str, int], aliases: dict[str, int], what: str) -> int:
    word = re.sub(r"[-_/ ]", "", choice).upper() if isinstance(choice, str) else str(int(choice))
    spellings = known | aliases | {str(number): number for number in known.values()}
    if word not in spellings:
        raise DnssecError(f"the {what} {choice!r} is not supported: use one of {', '.join(known)}")
    return spellings[word]
