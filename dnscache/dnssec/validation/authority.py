"""Verify the authority section of a reply, and draw from it the proofs that something is absent."""

from itertools import islice

from dns.rdtypes.ANY.NSEC import NSEC
from dns.rdtypes.ANY.NSEC3 import NSEC3

from dnscache.dnssec.validation import nsec3
from dnscache.dnssec.validation.checker import Checker, Zone
from dnscache.dnssec.validation.nsec import NsecProof
from dnscache.dnssec.validation.proof import Absence, Proof, unproven
from dnscache.dnssec.validation.rrsets import Data, RRset, Section, decode
from dnscache.dnssec.validation.verdict import DNSSEC_BOGUS, UNSUPPORTED_ITERATIONS, BogusError, Insecure
from dnscache.wire import codes
from dnscache.wire.message import Record
from dnscache.wire.names import is_under

_MAX_DENIAL_RRSETS = 32  # A denial needs three, and each wildcard alias that leads to it one more.


class Authority:
    """The authority section of one reply. A method raises BogusError if it does not prove the claim."""

    def __init__(self, section: Section, checker: Checker):
        self.records: list[Record] = []  # What may be passed on to the client.
        self._section = section
        self._checker = checker
        self._proofs: dict[bytes, Proof | Insecure] = {}
        denials = (rrset for rrset in section.values() if rrset.type in (codes.NSEC, codes.NSEC3))
        self._denials = list(islice(denials, _MAX_DENIAL_RRSETS))

    async def deny(self, zone: Zone, name: bytes, kind: int, rcode: int) -> Absence | Insecure:
        """Prove that the name is absent, as NXDOMAIN claims, or else that it lacks the type."""
        if soa := self._section.get((zone.name, codes.SOA)):
            self.records[:0] = (await self._checker.check(soa, zone)).records
        proof = await self._proof(zone)
        if isinstance(proof, Insecure):
            return proof
        if rcode == codes.NXDOMAIN and (absence := await proof.deny_name(name)) is not Absence.TYPE:
            return absence
        return await proof.deny_type(name, kind)

    async def allow_wildcard(self, zone: Zone, name: bytes, wildcard_parent: bytes) -> Absence | Insecure:
        """Prove that the wildcard was the closest match for the name."""
        proof = await self._proof(zone)
        return proof if isinstance(proof, Insecure) else await proof.allow_wildcard(name, wildcard_parent)

    def keep_unchecked(self, soa: RRset | None, apex: bytes) -> None:
        """Pass on the denial of the unsigned zone at `apex`. `soa` is the SOA at or above the denied name."""
        if soa is None or not is_under(soa.name, apex):
            # A stray SOA still gives the denial its TTL, but must not pass for that of a signed zone.
            strays = (rrset.records[0] for rrset in self._section.values() if rrset.type == codes.SOA)
            self.records[:0] = [stray._replace(name=apex) for stray in islice(strays, 1)]
            return
        self.records[:0] = soa.as_received()
        passed = {(record.name.lower(), record.type) for record in self.records}
        for rrset in self._denials:
            if is_under(rrset.name, soa.name) and (rrset.name, rrset.type) not in passed:
                self.records += rrset.as_received()

    async def _proof(self, zone: Zone) -> Proof | Insecure:
        if zone.name not in self._proofs:
            self._proofs[zone.name] = await self._build_proof(zone)
        return self._proofs[zone.name]

    async def _build_proof(self, zone: Zone) -> Proof | Insecure:
        if plain := await self._verified(zone, codes.NSEC, NSEC):
            if not all(is_under(data.next.to_digestable(), zone.name) for _, data in plain):
                raise BogusError(DNSSEC_BOGUS, "an NSEC record reaches out of its zone")
            return await NsecProof.from_records(plain)
        hashed = await self._verified(zone, codes.NSEC3, NSEC3)
        hashed = [(owner, data) for owner, data in hashed if nsec3.is_usable(zone.name, owner, data)]
        if not hashed:
            raise unproven("the answer has no signed NSEC or NSEC3 record to prove an absence")
        # Only now, with the signatures checked, can the count be believed (RFC 9276 section 3.2).
        if hashed[0][1].iterations > nsec3.MAX_ITERATIONS:
            return Insecure("the zone uses too many NSEC3 iterations", UNSUPPORTED_ITERATIONS)
        return nsec3.Nsec3Proof(zone.name, hashed, self._checker.budget)

    async def _verified(self, zone: Zone, kind: int, expected: type[Data]) -> list[tuple[bytes, Data]]:
        found = []
        for rrset in self._denials:
            if rrset.type == kind and zone.name in rrset.signers():
                self.records += (await self._checker.check(rrset, zone)).records
                if (data := decode(rrset.records[0], expected)) is not None:
                    found.append((rrset.name, data))
        return found
