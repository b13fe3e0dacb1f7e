"""What a reply teaches about its question. Every source of answers goes through here."""

from collections.abc import Sequence

from dnscache.store import keys
from dnscache.store.entry import Entry, Trust
from dnscache.wire.codes import (
    AA,
    AD,
    ADDRESS_SIZES,
    ANY,
    CNAME,
    DNAME,
    IN,
    NOERROR,
    NS,
    NSEC,
    NSEC3,
    NXDOMAIN,
    RA,
    RRSIG,
    SOA,
    TC,
)
from dnscache.wire.message import Message, Question, Record
from dnscache.wire.names import is_under

MAX_ALIASES = 16
_SOA_MIN_SIZE = 22

RRsets = dict[Question, list[Record]]


def extract(question: Question, reply: Message, now: float) -> Entry | None:
    """The entry that a reply amounts to. None for a failure, a referral, a loop or a contradiction."""
    rcode = reply.rcode
    if reply.flags & TC or rcode not in (NOERROR, NXDOMAIN):
        return None
    if keys.is_address(question) and (plain := _plain(question, reply, rcode, now)) is not None:
        return plain
    rrsets = group(reply.answers)
    followed = follow(question, rrsets)
    if followed is None:
        return None
    chain, end = followed
    negative = end not in rrsets
    if not negative and rcode == NXDOMAIN:
        return None
    if negative and rcode == NOERROR and _is_referral(reply, chain):
        return None
    answers = [record for rrset in chain for record in rrsets[rrset]]
    entry = Entry(now, 0, answers, negative=negative, nxdomain=rcode == NXDOMAIN)
    if not keys.is_address(question):
        return _complete(entry, reply, end)
    flat = _flatten(question, entry, reply)
    if flat is not None and (flat.signed or any(rrset.type == CNAME for rrset in chain)):
        size = ADDRESS_SIZES[question.type]
        entry.answers = [r for r in answers if r.type != question.type or len(r.data) == size]
        flat.whole = _complete(entry, reply, end)
    return flat


def unfinished_alias(question: Question, reply: Message) -> Question | None:
    """What is left to ask, if the reply holds aliases and says nothing about where they lead."""
    if not reply.answers or reply.answers[-1].type == question.type or reply.rcode != NOERROR:
        return None
    followed = follow(question, rrsets := group(reply.answers))
    if followed is None or followed[1] == question or followed[1] in rrsets or question.type == ANY:
        return None
    return None if any(record.type == SOA for record in reply.authority) else followed[1]


def group(records: Sequence[Record]) -> RRsets:
    """RRsets by lower-case name, type and class, each with its signatures and no record twice."""
    rrsets: RRsets = {}
    signatures = []
    seen = set()
    for record in records:
        name, kind, cls, ttl, data = record
        if (folded := name.lower()) != name:
            record = Record(folded, kind, cls, ttl, data)
        if kind == RRSIG:
            signatures.append(record)
        elif (identity := (folded, kind, cls, data)) not in seen:
            seen.add(identity)
            rrsets.setdefault(Question(folded, kind, cls), []).append(record)
    for signature in signatures:
        covered = Question(signature.name, int.from_bytes(signature.data[:2]), signature.cls)
        if covered in rrsets:
            rrsets[covered].append(signature)
    return rrsets


def follow(question: Question, rrsets: RRsets) -> tuple[list[Question], Question] | None:
    """The RRsets on the question's chain of aliases, in order, and what is asked at its end."""
    chain: list[Question] = []
    for _ in range(MAX_ALIASES + 1):
        if question in rrsets:
            return [*chain, question], question
        name, kind, cls = question
        alias = Question(name, CNAME, cls)
        if alias not in rrsets:
            return chain, question
        for rrset in rrsets:
            is_above = rrset.type == DNAME and rrset.cls == cls and rrset.name != name
            if is_above and rrset not in chain and is_under(name, rrset.name):
                chain.append(rrset)
        chain.append(alias)
        if not (target := rrsets[alias][0].data):
            return None
        question = Question(target.lower(), kind, cls)
    return None


def delegation(question: Question, reply: Message) -> RRsets:
    """The NS RRsets of the authority section that lie above the question."""
    return {
        rrset: records
        for rrset, records in group(reply.authority).items()
        if rrset.type == NS and rrset.cls == question.cls and is_under(question.name, rrset.name)
    }


def _plain(question: Question, reply: Message, rcode: int, now: float) -> Entry | None:
    """The commonest replies, which have no chain to follow: the name's own addresses, or a simple denial."""
    name, kind, _ = question
    answers, authority = reply.answers, reply.authority
    if answers:
        size, shortest, seen = ADDRESS_SIZES[kind], answers[0].ttl, set()
        for owner, own_kind, cls, ttl, data in answers:
            if owner != name or own_kind != kind or cls != IN or len(data) != size or data in seen:
                return None
            seen.add(data)
            if ttl < shortest:
                shortest = ttl
        if rcode == NXDOMAIN:
            return None
        entry = Entry(now, shortest, tuple(answers))
    elif not authority:
        entry = Entry(now, 0, (), (), True, rcode == NXDOMAIN)
    elif len(authority) == 1 and _is_soa(soa := authority[0], IN):
        ttl = _negative_ttl(soa)
        entry = Entry(
            now, ttl, (), [Record(soa.name.lower(), SOA, IN, ttl, soa.data)], True, rcode == NXDOMAIN
        )
    else:
        return None
    entry.upstream_ad = reply.flags & AD != 0
    return entry


def _is_referral(reply: Message, chain: list[Question]) -> bool:
    """Whether the server only points elsewhere, and so says nothing about the name itself."""
    kinds = {record.type for record in reply.authority}
    return SOA not in kinds and (NS in kinds or (bool(chain) and not reply.flags & RA))


def _complete(entry: Entry, reply: Message, end: Question) -> Entry:
    """Give a chain of records its proofs, its TTL and its rank."""
    entry.authority = _proofs(reply, end, entry.negative)
    entry.ttl = min((record.ttl for record in (*entry.answers, *entry.authority)), default=0)
    entry.upstream_ad = bool(reply.flags & AD)
    entry.trust = Trust.AUTHORITATIVE_ANSWER if reply.flags & AA else Trust.ANSWER
    return entry


def _flatten(question: Question, chain: Entry, reply: Message) -> Entry | None:
    """The addresses at the end of the chain, under the asked name."""
    name, kind, _ = question
    addresses: list[Record] = []
    entry = Entry(chain.learned_at, 0, (), (), chain.negative, chain.nxdomain)
    entry.upstream_ad = bool(reply.flags & AD)
    alias_ttl = 2**32
    for record in chain.answers:
        if record.type == RRSIG:
            entry.signed = True
        elif record.type != kind:
            alias_ttl = min(alias_ttl, record.ttl)
        elif len(record.data) == ADDRESS_SIZES[kind]:
            addresses.append(Record(name, kind, IN, min(record.ttl, alias_ttl), record.data))
    if not entry.negative:
        entry.answers, entry.ttl = tuple(addresses), min([record.ttl for record in addresses], default=0)
        return entry if addresses else None
    for record in reply.authority:
        entry.signed |= record.type == RRSIG
        if _is_soa(record, IN) and not entry.authority:
            entry.ttl = _negative_ttl(record)
            entry.authority = [record._replace(name=record.name.lower(), ttl=entry.ttl)]
    return entry


def _proofs(reply: Message, end: Question, negative: bool) -> list[Record]:
    """The SOA of a negative answer, and the NSEC records that prove it or a wildcard."""
    proofs = []
    for rrset, records in group(reply.authority).items():
        if negative and _is_soa(records[0], end.cls) and is_under(end.name, rrset.name):
            proofs += [record._replace(ttl=_negative_ttl(records[0])) for record in records]
        elif rrset.type in (NSEC, NSEC3) and rrset.cls == end.cls:
            proofs += records
    return proofs


def _is_soa(record: Record, cls: int) -> bool:
    return record.type == SOA and record.cls == cls and len(record.data) >= _SOA_MIN_SIZE


def _negative_ttl(soa: Record) -> int:
    return min(soa.ttl, int.from_bytes(soa.data[-4:]))
