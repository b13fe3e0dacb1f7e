"""Check the signatures of RRsets against the trusted keys of their zone."""

import asyncio
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

from dns.rdtypes.ANY.DNSKEY import DNSKEY
from dns.rdtypes.ANY.RRSIG import RRSIG

from dnscache.dnssec import crypto
from dnscache.dnssec.validation.rrsets import RRset
from dnscache.dnssec.validation.verdict import (
    DNSKEY_MISSING,
    DNSSEC_BOGUS,
    RRSIGS_MISSING,
    SIGNATURE_EXPIRED,
    SIGNATURE_NOT_YET_VALID,
    BogusError,
)
from dnscache.formats.records import to_name
from dnscache.wire.message import Record
from dnscache.wire.names import WILDCARD, is_under, labels, suffixes

_SLOW_CLOCK = 3600  # A signature may start this far ahead. There is no such grace at its end.
_MAX_RECORDS_ON_LOOP = 16

Candidate = tuple[Record, RRSIG, DNSKEY]


@dataclass(frozen=True)
class Zone:
    """A signed zone whose keys are trusted."""

    name: bytes
    keys: Mapping[tuple[int, int], Sequence[DNSKEY]]  # By algorithm and key tag.
    secure_until: float
    is_anchored: bool  # A trust anchor vouches for the keys, and not the parent zone.


@dataclass(frozen=True)
class Checked:
    """An RRset with a valid signature."""

    records: list[Record]  # The RRset, then its valid signatures, with the TTL that they allow.
    wildcard_parent: bytes | None  # If a wildcard made the RRset, which still needs a proof.
    secure_until: float


class Allowance:
    """How often one kind of work may still be done."""

    def __init__(self, amount: int, what: str):
        self._left = amount
        self._what = what

    def spend(self) -> None:
        """Count one more, or raise BogusError."""
        if not self._left:
            raise BogusError(DNSSEC_BOGUS, f"the answer needs too many {self._what}")
        self._left -= 1


class Budget:
    """How much work one reply may cause (CVE-2023-50387, CVE-2023-50868)."""

    def __init__(self, rrsets: int, hashes: int, lookups: int, spare_checks: int):
        self.rrsets = Allowance(rrsets, "signed RRsets")
        self.failures = Allowance(8, "attempts to find a signature that matches")
        self.hashes = Allowance(hashes, "NSEC3 hashes")
        self.lookups = Allowance(lookups, "key lookups")
        self.spare_checks = spare_checks  # For the other signatures of an RRset that has passed.

    @classmethod
    def for_answer(cls) -> "Budget":
        """The budget of an answer: a hash for each label of any name, and a lookup for each in ip6.arpa."""
        # A name has up to 127 labels, and one in ip6.arpa has 34.
        return cls(rrsets=40, hashes=160, lookups=48, spare_checks=12)

    @classmethod
    def for_link(cls) -> "Budget":
        """The budget of a key lookup. It has its own, since many answers may be waiting for it."""
        return cls(rrsets=8, hashes=40, lookups=0, spare_checks=0)


class Checker:
    """Does the checks for one reply, and remembers how long their result holds."""

    def __init__(self, now: float, budget: Budget):
        self.budget = budget
        self.secure_until = math.inf
        self.ttl = math.inf
        self._now = now

    async def check(self, rrset: RRset, zone: Zone, allow_wildcard: bool = False) -> Checked:
        """Find a valid signature of the RRset by a key of the zone, or raise BogusError."""
        self.budget.rrsets.spend()
        await asyncio.sleep(0)
        candidates = (each for each in _candidates(rrset, zone, allow_wildcard) if self._is_current(each[1]))
        for record, signature, key in candidates:
            if await _matches(rrset, signature, key):
                valid = {record: signature}
                break
            self.budget.failures.spend()
        else:
            raise await self._explain(rrset, zone)
        # A client that validates for itself may need another signature than the one that convinced us.
        for record, spare, key in islice(candidates, self.budget.spare_checks):
            self.budget.spare_checks -= 1
            if record not in valid and spare.labels == signature.labels and await _matches(rrset, spare, key):
                valid[record] = spare
        return self._accept(rrset, zone, valid, _wildcard_parent(rrset.name, signature))

    def _is_current(self, signature: RRSIG) -> bool:
        return bool(signature.inception - _SLOW_CLOCK <= self._now < signature.expiration)

    def _accept(self, rrset: RRset, zone: Zone, valid: dict[Record, RRSIG], source: bytes | None) -> Checked:
        records = [*rrset.records, *valid]
        expiration = min(signature.expiration for signature in valid.values())
        # RFC 4035 section 5.3.3.
        ttl = min(
            int(expiration - self._now),
            *(signature.original_ttl for signature in valid.values()),
            *(record.ttl for record in records),
        )
        secure_until = min(zone.secure_until, expiration)
        self.secure_until = min(self.secure_until, secure_until)
        self.ttl = min(self.ttl, ttl)
        return Checked([record._replace(ttl=ttl) for record in records], source, secure_until)

    async def _explain(self, rrset: RRset, zone: Zone) -> BogusError:
        signatures = [signature for _, signature in _signed_by(zone, rrset)]
        if not signatures:
            return BogusError(RRSIGS_MISSING, "records of a signed zone came without its signature")
        signatures = [each for each in signatures if (each.algorithm, each.key_tag) in zone.keys]
        if not signatures:
            return BogusError(DNSKEY_MISSING, "no trusted key of the zone made the signature")
        if all(signature.expiration <= self._now for signature in signatures):
            error = BogusError(SIGNATURE_EXPIRED, "a signature has expired")
        elif all(signature.inception - _SLOW_CLOCK > self._now for signature in signatures):
            error = BogusError(SIGNATURE_NOT_YET_VALID, "a signature is not valid yet")
        else:
            return BogusError(DNSSEC_BOGUS, "a signature does not match its records")
        # Any zone may forget to sign again. If the root seems to have, our clock is the likelier fault.
        if zone.is_anchored and (first := next(_candidates(rrset, zone, allow_wildcard=True), None)):
            error.suggests_wrong_clock = await _matches(rrset, *first[1:])
        return error


def _candidates(rrset: RRset, zone: Zone, allow_wildcard: bool) -> Iterator[Candidate]:
    """Each signature with each key that could have made it."""
    depths = range(len(labels(zone.name)), len(labels(rrset.name)) + 1)
    for record, signature in _signed_by(zone, rrset):
        if signature.labels in depths and (allow_wildcard or not _wildcard_parent(rrset.name, signature)):
            for key in zone.keys.get((signature.algorithm, signature.key_tag), ()):
                yield record, signature, key


def _signed_by(zone: Zone, rrset: RRset) -> list[tuple[Record, RRSIG]]:
    if not is_under(rrset.name, zone.name):
        return []
    return [pair for pair in rrset.signatures if pair[1].signer.to_digestable() == zone.name]


def _wildcard_parent(owner: bytes, signature: RRSIG) -> bytes | None:
    """`example` if the signature says that `*.example` made the records, and None if no wildcard did."""
    source = list(suffixes(owner))[-1 - int(signature.labels)]
    return None if owner in (source, WILDCARD + source) else source


async def _matches(rrset: RRset, signature: RRSIG, key: DNSKEY) -> bool:
    def check() -> bool:
        data = rrset.signed_data
        return data is not None and crypto.matches(to_name(rrset.name), data, signature, key)

    # A check is quick, so it is enough to let other queries run before each one. Putting a large
    # RRset into canonical form is slow and cannot be paused, so that goes to a thread.
    if len(rrset.records) > _MAX_RECORDS_ON_LOOP:
        return await asyncio.to_thread(check)
    await asyncio.sleep(0)
    return check()
