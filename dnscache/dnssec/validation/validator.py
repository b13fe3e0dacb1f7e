"""Decide whether an upstream's answer is secure, insecure or bogus (RFC 4035 section 5)."""

import asyncio
from collections.abc import Callable, Iterable
from dataclasses import asdict, replace
from functools import partial

from dnscache.cache.extract import MAX_ALIASES
from dnscache.dnssec.anchors import Anchors
from dnscache.dnssec.validation.authority import Authority
from dnscache.dnssec.validation.checker import Budget, Checker, Zone
from dnscache.dnssec.validation.keycache import Fetch, KeyCache
from dnscache.dnssec.validation.proof import Absence
from dnscache.dnssec.validation.rrsets import RRset, Section, group, name_in_own_zone
from dnscache.dnssec.validation.verdict import DNSSEC_BOGUS, BogusError, Insecure, Status, Verdict
from dnscache.wire.codes import AD, ANY, CNAME, DNAME, IN, NOERROR, NXDOMAIN, QR, RA, RCODE, RD, SERVFAIL, SOA
from dnscache.wire.message import Message, Question, Record
from dnscache.wire.names import MAX_NAME_SIZE, suffixes
from dnscache.wire.scan import WireError, read_name

__all__ = ["Status", "Validator", "Verdict"]


class Validator:
    """Checks replies against the anchors, except for names under the `insecure` suffixes."""

    def __init__(
        self, anchors: Anchors, fetch: Fetch, clock: Callable[[], float], insecure: Iterable[bytes] = ()
    ):
        exempt = {suffix.lower() for suffix in insecure}
        self._clock = clock
        self._new_cache = partial(KeyCache, anchors, exempt, fetch, clock)
        self._keys = self._new_cache()

    def forget(self) -> None:
        """Drop all keys. Validations under way keep the old cache, so they cannot refill the new one."""
        self._keys.retire()
        self._keys = self._new_cache()

    async def validate(self, question: Question, reply: Message) -> Verdict:
        """Judge a reply. Bad data and failed fetches give a bogus verdict. Its message has AD clear."""
        try:
            return await _Validation(self._keys, self._clock(), question, reply).run()
        except WireError:
            return _bogus(question, BogusError(DNSSEC_BOGUS, "the answer is malformed"))
        except BogusError as error:
            return _bogus(question, error)


def _bogus(question: Question, error: BogusError) -> Verdict:
    return Verdict(Status.BOGUS, Message(0, QR | RD | RA | SERVFAIL, [question]), **asdict(error))


class _Validation:
    """Follows one question through a reply, and keeps only the records on that way."""

    def __init__(self, keys: KeyCache, now: float, question: Question, reply: Message):
        self._keys = keys
        self._question = question
        self._reply = reply
        self._rcode = reply.rcode
        self._checker = Checker(now, Budget.for_answer())
        self._answer_section = group(reply.answers)
        self._authority_section = group(reply.authority)
        self._authority = Authority(self._authority_section, self._checker)
        self._answers: list[Record] = []
        self._secure_rrsets: dict[tuple[bytes, int], float] = {}
        self._insecure: Insecure | None = None

    async def run(self) -> Verdict:
        if self._rcode in (NOERROR, NXDOMAIN):
            await self._follow_chain()
        else:
            self._note(Insecure("an error has no records to check"))
        message = replace(
            self._reply,
            flags=self._reply.flags & ~(AD | RCODE) | self._rcode & RCODE,
            questions=[self._question],
            answers=self._answers,
            authority=self._authority.records,
            additional=(),
        )
        if insecure := self._insecure:
            verdict = Verdict(Status.INSECURE, message, 0.0, insecure.extended_error, insecure.reason)
            return replace(verdict, secure_rrsets=self._secure_rrsets)
        return Verdict(Status.SECURE, message, self._checker.secure_until, secure_rrsets=self._secure_rrsets)

    async def _follow_chain(self) -> None:
        name, kind = self._question.name.lower(), self._question.type
        # An alias is itself the answer to these types. But some servers follow it even so and say
        # NXDOMAIN of its target, which then needs its proof.
        stops_at_alias = kind in (CNAME, ANY) and self._rcode == NOERROR
        for _ in range(MAX_ALIASES + 1):
            await asyncio.sleep(0)
            cname = self._answer_section.get((name, CNAME))
            if dname := self._find_above(self._answer_section, DNAME, name, strictly=True):
                name = await self._redirect(name, dname)
                if stops_at_alias:
                    return
            elif (wanted := self._wanted_at(name)) and (self._rcode == NOERROR or not cname):
                for rrset in wanted:
                    if await self._take(rrset) and self._rcode != NOERROR:
                        raise BogusError(DNSSEC_BOGUS, "the answer denies a name and holds its records")
                return
            elif cname:
                await self._take(cname)
                name = _target(cname).lower()
            else:
                await self._deny(name, kind)
                return
        raise BogusError(DNSSEC_BOGUS, "the chain of aliases is too long, or a loop")

    def _wanted_at(self, name: bytes) -> list[RRset]:
        """The RRsets that answer the question. For ANY, every one must pass (RFC 6840 section 4.2)."""
        at_name = (rrset for rrset in self._answer_section.values() if rrset.name == name)
        return [rrset for rrset in at_name if self._question.type in (rrset.type, ANY)]

    async def _redirect(self, name: bytes, dname: RRset) -> bytes:
        """The CNAME beside a DNAME is unsigned, so make our own."""
        position = len(self._answers)
        # A chain may pass one DNAME twice.
        earlier = [r for r in self._answers if r.type == DNAME and r.name.lower() == dname.name]
        if not earlier:
            await self._take(dname)
        ttl = (earlier or self._answers[position:])[0].ttl
        target = name[: -len(dname.name)] + _target(dname)
        if len(target) > MAX_NAME_SIZE:
            raise BogusError(DNSSEC_BOGUS, "a DNAME leads to a name that is too long")
        self._answers.append(Record(name, CNAME, IN, ttl, target))
        if secure_until := self._secure_rrsets.get((dname.name, DNAME)):
            self._secure_rrsets[name, CNAME] = secure_until
        return target.lower()

    async def _take(self, rrset: RRset) -> bool:
        """Add the RRset to the answer, and say whether its zone is signed."""
        zone = await self._zone_for(name_in_own_zone(rrset.name, rrset.type), rrset)
        if isinstance(zone, Insecure):
            self._note(zone)
            self._answers += rrset.as_received()
            return False
        checked = await self._checker.check(rrset, zone, allow_wildcard=rrset.type != DNAME)
        self._answers += checked.records
        secure_until = checked.secure_until
        if checked.wildcard_parent:
            proof = await self._authority.allow_wildcard(zone, rrset.name, checked.wildcard_parent)
            if isinstance(proof, Insecure):
                self._note(proof)
                return True
            secure_until = self._checker.secure_until  # This takes in the signatures of the proof.
        self._secure_rrsets[rrset.name, rrset.type] = secure_until
        return True

    async def _deny(self, name: bytes, kind: int) -> None:
        soa = self._find_above(self._authority_section, SOA, name_in_own_zone(name, kind))
        zone = await self._zone_for(name_in_own_zone(name, kind), soa)
        if isinstance(zone, Insecure):
            self._note(zone)
            self._authority.keep_unchecked(soa, zone.apex)
            return
        absence = await self._authority.deny(zone, name, kind, self._rcode)
        self._note(absence)
        if absence in (Absence.TYPE, Absence.TYPE_AT_DELEGATION):
            self._rcode = NOERROR

    async def _zone_for(self, name: bytes, evidence: RRset | None) -> Zone | Insecure:
        """The signer's zone or, with no credible signer, whichever zone turns out to hold the name."""
        signers = evidence.signers() if evidence else []
        signer = next((zone for zone in self._possible_zones(name) if zone in signers), None)
        return await self._keys.zone_of(signer or name, self._checker.budget, is_signer=signer is not None)

    def _find_above(self, section: Section, kind: int, name: bytes, strictly: bool = False) -> RRset | None:
        owners = self._possible_zones(name)[strictly:]
        return next((section[owner, kind] for owner in owners if (owner, kind) in section), None)

    def _possible_zones(self, name: bytes) -> list[bytes]:
        """The name and its ancestors up to its anchor. What lies above an anchor has no say below it."""
        anchor = self._keys.anchor_for(name) or b""
        return [suffix for suffix in suffixes(name) if len(suffix) >= len(anchor)]

    def _note(self, finding: Absence | Insecure) -> None:
        if isinstance(finding, Insecure) and self._insecure is None:
            self._insecure = finding


def _target(alias: RRset) -> bytes:
    return read_name(alias.records[0].data, 0)[0]
