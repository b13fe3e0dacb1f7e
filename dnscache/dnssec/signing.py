"""Sign an RRset, and verify a signature."""

import time
from datetime import UTC, datetime

import dns.name
import dns.rdatatype
import dns.rrset
from dns.rdtypes.ANY.RRSIG import RRSIG

from dnscache.dnssec import crypto
from dnscache.dnssec.keys import DnssecError, SigningKey, key_tag

DEFAULT_VALIDITY = 30 * 86400
_BACKDATING = 3600  # For validators whose clocks are slow.
_END_OF_TIME = 2**32


def sign(
    rrset: dns.rrset.RRset,
    key: SigningKey,
    *,
    inception: float | None = None,
    expiration: float | None = None,
) -> dns.rrset.RRset:
    """The RRSIG of an RRset. Times are Unix times; by default from an hour ago, for 30 days from now."""
    if not rrset.name.is_subdomain(key.zone):
        raise DnssecError(f"{rrset.name} is outside the key's zone, {key.zone}")
    if not rrset or rrset.rdtype == dns.rdatatype.RRSIG:
        raise DnssecError("an RRset that is empty, or of type RRSIG, cannot be signed")
    start = time.time() if inception is None else inception
    if expiration is None:
        expiration = start + DEFAULT_VALIDITY
    if inception is None:
        inception = start - _BACKDATING
    if not (0 <= inception < _END_OF_TIME and 0 <= expiration < _END_OF_TIME):
        raise DnssecError("a signature's dates must lie between 1970 and 2106")
    if expiration <= inception:
        raise DnssecError(
            f"the signature would expire at {_date(expiration)}, not after it starts at {_date(inception)}"
        )
    try:
        signature = crypto.make_signature(
            rrset, key.private_key, key.zone, key.dnskey, int(inception), int(expiration)
        )
    except dns.name.NeedAbsoluteNameOrOrigin:
        raise DnssecError(f"the data of {rrset.name} holds a relative name") from None
    return dns.rrset.from_rdata(rrset.name, rrset.ttl, signature)


def verify(
    rrset: dns.rrset.RRset,
    rrsigs: dns.rrset.RRset,
    dnskeys: dns.rrset.RRset,
    *,
    now: float | None = None,
) -> RRSIG:
    """The first signature that one of the keys made and that is valid now. Otherwise raises DnssecError."""
    if rrsigs.rdtype != dns.rdatatype.RRSIG or dnskeys.rdtype != dns.rdatatype.DNSKEY:
        raise DnssecError("verify takes an RRset, its RRSIG records and DNSKEY records, in this order")
    faults = []
    for signature in rrsigs:
        if rrsigs.name != rrset.name or signature.type_covered != rrset.rdtype:
            continue
        fault = _find_fault(rrset, signature, dnskeys, time.time() if now is None else now)
        if fault is None:
            assert isinstance(signature, RRSIG)
            return signature
        faults.append(f"the signature by key {signature.key_tag} {fault}")
    raise DnssecError("; ".join(faults) or "there is no signature")


def _find_fault(rrset: dns.rrset.RRset, signature: RRSIG, dnskeys: dns.rrset.RRset, now: float) -> str | None:
    if not rrset.name.is_subdomain(signature.signer):
        return f"is from another zone, {signature.signer}"
    if signature.algorithm not in crypto.VERIFIED_ALGORITHMS:
        return f"uses algorithm {signature.algorithm:d}, which is not supported"
    wanted = (signature.signer, signature.algorithm, signature.key_tag)
    keys = [key for key in dnskeys if (dnskeys.name, key.algorithm, key_tag(key)) == wanted]
    if not keys:
        return f"needs a DNSKEY of {signature.signer} that was not given"
    if not any(crypto.matches(rrset.name, rrset, signature, key) for key in keys):
        return "does not match the records"
    if now > signature.expiration:
        return f"expired at {_date(signature.expiration)}"
    if now < signature.inception:
        return f"is not valid before {_date(signature.inception)}"
    return None


def _date(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S} UTC"
