"""Denial of existence with NSEC3 (RFC 5155 section 8)."""

import asyncio
import base64
from collections.abc import Sequence
from typing import NamedTuple

from dns.rdtypes.ANY.NSEC3 import NSEC3

from dnscache.dnssec import crypto
from dnscache.dnssec.validation.checker import Budget
from dnscache.dnssec.validation.proof import Absence, Types, unproven
from dnscache.dnssec.validation.verdict import Insecure
from dnscache.formats.records import to_name
from dnscache.wire.codes import DS
from dnscache.wire.names import WILDCARD, labels, parent, suffixes

MAX_ITERATIONS = 150  # RFC 9276 leaves the limit to the validator. This one is Unbound's.
_SHA1 = 1
_OPT_OUT = 1
_OPTED_OUT = Insecure("the name is in an NSEC3 opt-out range")


class _Gap(NamedTuple):
    """What one NSEC3 record says: no name has a hash between these two."""

    start: str  # Hashes, in the base32 that keeps their order.
    end: str
    opt_out: bool
    types: Types


def is_usable(zone: bytes, owner: bytes, data: NSEC3) -> bool:
    """Whether the record belongs to the zone's chain, and has a hash and flags that we know."""
    return owner != zone and parent(owner) == zone and data.algorithm == _SHA1 and data.flags in (0, _OPT_OUT)


class Nsec3Proof:
    """A `Proof` from NSEC3 records, each of which spans the gap between the hashes of two names."""

    def __init__(self, zone: bytes, records: Sequence[tuple[bytes, NSEC3]], budget: Budget):
        self._zone = zone
        self._budget = budget
        self._hashes: dict[bytes, str] = {}
        # A proof comes from one chain, and each further set of parameters would multiply the hashing.
        self._salt, self._iterations = records[0][1].salt, records[0][1].iterations
        self._gaps = [
            _Gap(
                labels(owner)[0].upper().decode("latin-1"),
                base64.b32hexencode(data.next).decode(),
                data.flags == _OPT_OUT,
                Types(data.windows),
            )
            for owner, data in records
            if (data.salt, data.iterations) == (self._salt, self._iterations)
        ]

    async def deny_name(self, name: bytes) -> Absence | Insecure:
        """Check that neither the name nor a wildcard for it exists."""
        encloser, gap = await self._closest_encloser(name)
        if await self._covering(WILDCARD + encloser) is None:
            raise unproven("nothing proves that there is no wildcard")
        return _OPTED_OUT if gap.opt_out else Absence.NAME

    async def deny_type(self, name: bytes, kind: int) -> Absence | Insecure:
        """Check that the name, or the wildcard for it, has no record of the type."""
        if match := await self._matching(name):
            return match.types.deny_at_owner(name, kind)
        encloser, gap = await self._closest_encloser(name)
        if kind == DS and gap.opt_out:
            return _OPTED_OUT
        if match := await self._matching(WILDCARD + encloser):
            match.types.deny(name, kind)
        elif not gap.opt_out:  # With opt-out, an empty name above unsigned delegations has no record.
            raise unproven("nothing proves that the type is absent")
        return _OPTED_OUT if gap.opt_out else Absence.TYPE

    async def allow_wildcard(self, name: bytes, wildcard_parent: bytes) -> Absence | Insecure:
        """Check that no name closer than the wildcard exists."""
        next_closer = next(suffix for suffix in suffixes(name) if parent(suffix) == wildcard_parent)
        gap = await self._covering(next_closer)
        if gap is None:
            raise unproven("nothing proves that no name is closer than the wildcard")
        return _OPTED_OUT if gap.opt_out else Absence.NAME

    async def _closest_encloser(self, name: bytes) -> tuple[bytes, _Gap]:
        """The longest ancestor that exists, and the gap where its child on the way to the name would be."""
        while name != self._zone:
            if match := await self._matching(parent(name)):
                gap = await self._covering(name)
                if gap is None or match.types.ends_the_zone:
                    break
                return parent(name), gap
            name = parent(name)
        raise unproven("nothing proves that the name does not exist")

    async def _matching(self, name: bytes) -> _Gap | None:
        hashed = await self._hash(name)
        return next((gap for gap in self._gaps if gap.start == hashed), None)

    async def _covering(self, name: bytes) -> _Gap | None:
        hashed = await self._hash(name)
        if await self._matching(name):
            return None
        for gap in self._gaps:
            after, before = gap.start < hashed, hashed < gap.end
            # The last record of the chain points back at the first.
            if (after and before) if gap.start < gap.end else (after or before):
                return gap
        return None

    async def _hash(self, name: bytes) -> str:
        if name not in self._hashes:
            self._budget.hashes.spend()
            await asyncio.sleep(0)
            self._hashes[name] = crypto.nsec3_hash(to_name(name), self._salt, self._iterations, _SHA1)
        return self._hashes[name]
