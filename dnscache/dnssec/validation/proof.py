"""What NSEC and NSEC3 proofs have in common."""

from collections.abc import Iterable
from enum import Enum, auto
from typing import Protocol

from dnscache.dnssec.validation.verdict import NSEC_MISSING, BogusError, Insecure
from dnscache.wire.codes import ANY, CNAME, DNAME, DS, NS, NSEC, RRSIG, SOA, TYPES
from dnscache.wire.names import ROOT

UNSIGNED_ZONE = Insecure("the zone is unsigned")

# A zone that signs as it answers lists only these for a name that has no records.
_BOOKKEEPING_TYPES = (RRSIG, NSEC, TYPES["NXNAME"])


class Absence(Enum):
    """What a proof shows to be missing."""

    NAME = auto()
    TYPE = auto()
    TYPE_AT_DELEGATION = auto()


class Proof(Protocol):
    """Reasons from verified records of one zone. Each method raises BogusError if they fall short."""

    async def deny_name(self, name: bytes) -> Absence | Insecure:
        """Neither the name nor a wildcard for it exists."""

    async def deny_type(self, name: bytes, kind: int) -> Absence | Insecure:
        """The name, or the wildcard for it, has no record of the type."""

    async def allow_wildcard(self, name: bytes, wildcard_parent: bytes) -> Absence | Insecure:
        """No name closer than the wildcard exists."""


class Types:
    """The type bitmap of an NSEC or NSEC3 record."""

    def __init__(self, windows: Iterable[tuple[int, bytes]]):
        self._windows = dict(windows)

    def __contains__(self, kind: int) -> bool:
        index, bit = divmod(kind & 0xFF, 8)
        bitmap = self._windows.get(kind >> 8, b"")
        return index < len(bitmap) and bool(bitmap[index] & 0x80 >> bit)

    @property
    def is_delegation(self) -> bool:
        """Whether this is the parent's side of a zone cut."""
        return NS in self and SOA not in self

    @property
    def ends_the_zone(self) -> bool:
        """Whether the zone has no say about the names below (RFC 6840 section 4.1)."""
        return self.is_delegation or DNAME in self

    def deny_at_owner(self, name: bytes, kind: int) -> Absence | Insecure:
        """Like `deny`, for the name's own record, which may also show that an unsigned zone starts there."""
        if kind != DS and self.is_delegation and DS not in self:
            return UNSIGNED_ZONE
        return self.deny(name, kind)

    def deny(self, name: bytes, kind: int) -> Absence:
        """Raise BogusError unless the bitmap shows that the name has no record of the type."""
        if self._has_data() if kind == ANY else (kind in self or CNAME in self):
            raise unproven("the denial lists the very type that it denies, or an alias")
        # At a cut, the parent speaks for DS alone, and the child for all else.
        if (SOA in self and name != ROOT) if kind == DS else self.is_delegation:
            raise unproven("the denial is from the wrong side of a zone cut")
        return Absence.TYPE_AT_DELEGATION if self.is_delegation else Absence.TYPE

    def _has_data(self) -> bool:
        listed = sum(int.from_bytes(bitmap).bit_count() for bitmap in self._windows.values())
        return listed > sum(kind in self for kind in _BOOKKEEPING_TYPES)


def unproven(reason: str) -> BogusError:
    """The error for a denial or a wildcard answer whose proof falls short."""
    return BogusError(NSEC_MISSING, reason)
