"""One link of the chain of trust: from a zone's keys to what lies one label below."""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import replace

from dns.rdtypes.ANY.DNSKEY import DNSKEY
from dns.rdtypes.ANY.DS import DS

from dnscache.dnssec import crypto
from dnscache.dnssec.keys import key_tag
from dnscache.dnssec.validation.authority import Authority
from dnscache.dnssec.validation.checker import Checker, Zone
from dnscache.dnssec.validation.proof import UNSIGNED_ZONE, Absence
from dnscache.dnssec.validation.rrsets import Data, RRset, decode, group
from dnscache.dnssec.validation.verdict import (
    DNSKEY_MISSING,
    DNSSEC_BOGUS,
    RRSIGS_MISSING,
    UNSUPPORTED_ALGORITHM,
    UNSUPPORTED_DIGEST,
    BogusError,
    Insecure,
)
from dnscache.formats.records import to_name
from dnscache.wire import codes
from dnscache.wire.message import Message
from dnscache.wire.names import is_under, parent, suffixes

Link = Zone | Insecure | None  # A signed zone starts at the name, an unsigned one does, or none does.

_MAX_KEYS = 32  # In one DNSKEY or DS RRset.


async def from_anchor(name: bytes, anchor: Sequence[DS], reply: Message, checker: Checker) -> Zone:
    """Like `from_digests`, but tells an upstream that carries no DNSSEC records from one that lies."""
    if reply.rcode in (codes.NOTIMP, codes.FORMERR):
        reason = "the upstream does not answer DNSKEY queries"
        raise BogusError(DNSKEY_MISSING, reason, upstream_lacks_dnssec=True)
    _refuse_error(reply, codes.DNSKEY)
    if not any(record.type == codes.RRSIG for record in (*reply.answers, *reply.authority)):
        raise BogusError(RRSIGS_MISSING, "the upstream sends no signatures", upstream_lacks_dnssec=True)
    return await from_digests(name, anchor, reply, checker, is_anchored=True)


async def delegation(
    name: bytes, above: Zone, reply: Message, checker: Checker
) -> list[DS] | Insecure | None:
    """What the reply to a DS query proves: a signed zone's digests, an unsigned zone, or no zone cut."""
    _refuse_error(reply, codes.DS)
    answers, authority = group(reply.answers), Authority(group(reply.authority), checker)
    if rrset := answers.get((name, codes.DS)):
        await checker.check(rrset, above)
        return _supported(await _decode_all(rrset, DS))
    # No zone starts below a DNAME, or at a CNAME.
    for owner in suffixes(parent(name)):
        if is_under(owner, above.name) and (rrset := answers.get((owner, codes.DNAME))):
            await checker.check(rrset, above)
            return None
    if rrset := answers.get((name, codes.CNAME)):
        source = (await checker.check(rrset, above, allow_wildcard=True)).wildcard_parent
        # A wildcard's signature fits every name, so it counts only with a proof that this one is absent.
        absence = await authority.allow_wildcard(above, name, source) if source else None
    else:
        absence = await authority.deny(above, name, codes.DS, reply.rcode)
    if absence is Absence.TYPE_AT_DELEGATION:
        return UNSIGNED_ZONE
    return absence if isinstance(absence, Insecure) else None


async def from_digests(
    name: bytes, digests: Sequence[DS], reply: Message, checker: Checker, is_anchored: bool = False
) -> Zone:
    """The zone's keys from the reply to a DNSKEY query, if one that the digests vouch for has signed them."""
    _refuse_error(reply, codes.DNSKEY)
    rrset = group(reply.answers).get((name, codes.DNSKEY))
    if rrset is None:
        raise BogusError(DNSKEY_MISSING, "a signed zone came without its keys")
    keys: dict[tuple[int, int], list[DNSKEY]] = {}
    vouched: dict[tuple[int, int], list[DNSKEY]] = {}
    owner = to_name(name)
    for key in filter(crypto.is_usable, await _decode_all(rrset, DNSKEY)):
        await asyncio.sleep(0)
        identity = (key.algorithm, key_tag(key))
        keys.setdefault(identity, []).append(key)
        wanted = {(ds.digest_type, ds.digest) for ds in digests if (ds.algorithm, ds.key_tag) == identity}
        kinds = {kind for kind, _ in wanted}
        if any((kind, crypto.digest(owner, key, kind).digest) in wanted for kind in kinds):
            vouched.setdefault(identity, []).append(key)
    if not vouched:
        reason = "no key of the zone matches its DS records or trust anchor"
        raise BogusError(DNSKEY_MISSING, reason, suggests_wrong_anchor=is_anchored)
    zone = Zone(name, vouched, math.inf, is_anchored)
    await checker.check(rrset, zone)
    return replace(zone, keys=keys, secure_until=checker.secure_until)


def _refuse_error(reply: Message, kind: int) -> None:
    """An error is an outage. It says nothing against the zone, or against what is known of it."""
    if reply.rcode not in (codes.NOERROR, codes.NXDOMAIN):
        reason = f"the upstream answered a {codes.type_name(kind)} query with {codes.rcode_name(reply.rcode)}"
        raise BogusError(codes.EDE_NO_REACHABLE_AUTHORITY, reason)


async def _decode_all(rrset: RRset, expected: type[Data]) -> list[Data]:
    if len(rrset.records) > _MAX_KEYS:
        raise BogusError(DNSSEC_BOGUS, f"a zone has too many {codes.type_name(rrset.type)} records")
    await asyncio.sleep(0)
    return [data for record in rrset.records if (data := decode(record, expected)) is not None]


def _supported(digests: list[DS]) -> list[DS] | Insecure:
    """A zone that we have no means to check counts as unsigned (RFC 4035 section 5.2)."""
    if not digests:
        raise BogusError(DNSSEC_BOGUS, "a zone's DS records are malformed")
    if supported := [ds for ds in digests if crypto.is_supported(ds)]:
        # SHA-1 counts only where there is nothing better (RFC 4509 section 3).
        return [ds for ds in supported if ds.digest_type != crypto.SHA1] or supported
    if any(ds.algorithm in crypto.VERIFIED_ALGORITHMS for ds in digests):
        return Insecure("the zone's DS records use an unsupported digest", UNSUPPORTED_DIGEST)
    return Insecure("the zone is signed with an unsupported algorithm", UNSUPPORTED_ALGORITHM)
