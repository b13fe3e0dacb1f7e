"""Denial of existence with NSEC (RFC 4035 section 5.4)."""

import asyncio
from collections.abc import Iterable
from typing import NamedTuple

import dns.name
from dns.rdtypes.ANY.NSEC import NSEC

from dnscache.dnssec.validation.proof import Absence, Types, unproven
from dnscache.dnssec.validation.verdict import Insecure
from dnscache.formats.records import to_name
from dnscache.wire.names import WILDCARD, is_under, longest_suffix, suffixes


class _Gap(NamedTuple):
    """What one NSEC record says: no name lies between these two, and the first has these types."""

    owner: bytes
    next: bytes
    start: dns.name.Name  # The same two names, in a type that sorts in canonical order.
    end: dns.name.Name
    types: Types


class NsecProof:
    """A `Proof` from NSEC records, each of which spans the gap between two names that exist."""

    def __init__(self, gaps: list[_Gap]):
        self._gaps = gaps

    @classmethod
    async def from_records(cls, records: Iterable[tuple[bytes, NSEC]]) -> "NsecProof":
        """Make the proof from validated records and their owners, letting other work run meanwhile."""
        gaps = []
        for owner, data in records:
            await asyncio.sleep(0)  # Names with a hundred labels are slow to convert and compare.
            gaps.append(
                _Gap(owner, data.next.to_digestable(), to_name(owner), data.next, Types(data.windows))
            )
        return cls(gaps)

    async def deny_name(self, name: bytes) -> Absence:
        """Check that neither the name nor a wildcard for it exists."""
        # Some servers say NXDOMAIN for a name that only lacks the type. What is signed decides.
        if await self._types_at(name) is not None:
            return Absence.TYPE
        source = WILDCARD + await self._closest_encloser(name)
        if await self._types_at(source) is not None:
            return Absence.TYPE
        if await self._covering(source) is None:
            raise unproven("nothing proves that there is no wildcard")
        return Absence.NAME

    async def deny_type(self, name: bytes, kind: int) -> Absence | Insecure:
        """Check that the name, or the wildcard for it, has no record of the type."""
        if (types := await self._types_at(name)) is not None:
            return types.deny_at_owner(name, kind)
        if (types := await self._types_at(WILDCARD + await self._closest_encloser(name))) is None:
            raise unproven("nothing proves that the type is absent")
        types.deny(name, kind)
        return Absence.TYPE

    async def allow_wildcard(self, name: bytes, wildcard_parent: bytes) -> Absence:
        """Check that no name closer than the wildcard exists."""
        if await self._closest_encloser(name) != wildcard_parent:
            raise unproven("a wildcard was used although a closer name exists")
        return Absence.NAME

    async def _types_at(self, name: bytes) -> Types | None:
        """None unless the name is proven to exist."""
        for gap in self._gaps:
            if gap.owner == name:
                return gap.types
        covering = await self._covering(name)
        # A name with nothing but descendants has no NSEC record of its own.
        return Types(()) if covering and is_under(covering.next, name) else None

    async def _closest_encloser(self, name: bytes) -> bytes:
        """The longest ancestor that exists, of a name that is proven not to."""
        gap = await self._covering(name)
        if gap is None or is_under(gap.next, name):
            raise unproven("nothing proves that the name does not exist")
        encloser = longest_suffix(name, {*suffixes(gap.owner), *suffixes(gap.next)})
        assert encloser is not None  # All names share the root.
        return encloser

    async def _covering(self, name: bytes) -> _Gap | None:
        place = to_name(name)
        for gap in self._gaps:
            await asyncio.sleep(0)
            # The last record of a zone points back at the apex.
            inside = gap.start < place and (place < gap.end or gap.end <= gap.start)
            if inside and not (gap.types.ends_the_zone and is_under(name, gap.owner)):
                return gap
        return None
