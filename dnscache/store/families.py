"""One family of an address record: what is known of a name's A records, or of its AAAA records."""

from typing import Any

from dnscache.store.entry import Entry
from dnscache.store.parts import (
    BAD_SHAPE,
    Fields,
    add_facts,
    check_numbers,
    decode_record,
    encode_record,
    set_facts,
)
from dnscache.wire.codes import ADDRESS_SIZES, CNAME, IN, RRSIG, SOA
from dnscache.wire.message import Question, Record

Addresses = list[tuple[int, bytes]]  # The TTL and the bytes of each.


def decode(question: Question, family: object) -> Entry | None:
    """The entry that a stored family holds. None if it has the wrong shape."""
    name, kind, _ = question
    if (found := read(name, kind, family)) is None:
        return None
    fields, addresses, soa = found
    answers = []
    for ttl, ip in addresses:
        answers.append(Record(name, kind, IN, ttl, ip))
    shortest = min(addresses)[0] if addresses else soa.ttl if soa else 0
    entry = Entry(fields["t"], shortest, answers, [soa] if soa else (), not answers)
    if len(fields) > 2:
        set_facts(entry, fields)
        if "chain" in fields:
            entry.whole = _decode_whole(question, entry, fields)
    return entry


def read(name: bytes, kind: int, family: object) -> tuple[Fields, Addresses, Record | None] | None:
    """A family's fields, its addresses and its SOA, all checked. None if it has the wrong shape."""
    try:
        fields = family if isinstance(family, dict) else _from_arrays(family)
        learned_at, stored = fields["t"], fields["a"]
        if type(learned_at) is not int or learned_at >> 63 or type(stored) is not list:
            return None
        addresses, size, soa = [], ADDRESS_SIZES[kind], None
        for address in stored:
            ttl, ip = address["ttl"], address["ip"]
            if type(ttl) is not int or ttl >> 32 or type(ip) is not bytes or len(ip) != size:
                return None
            addresses.append((ttl, ip))
        if len(fields) > 2:  # Most families hold nothing but the time and the addresses.
            check_numbers(fields)
            if "soa" in fields and (soa := decode_record(fields["soa"], name, IN)).type != SOA:
                return None
    except BAD_SHAPE:
        return None
    return fields, addresses, soa


def has_addresses(family: object) -> bool:
    """Whether a stored family, in either form, lists any address. Nothing else is checked."""
    if isinstance(family, list):
        return len(family) == 2 and bool(family[1])
    return isinstance(family, dict) and bool(family.get("a"))


def encode(kind: int, entry: Entry) -> Fields:
    """The entry as the family of this type."""
    addresses = []
    for answer in entry.answers:
        addresses.append({"ttl": answer.ttl, "ip": answer.data})
    family: Fields = {"t": int(entry.learned_at), "a": addresses}
    if entry.authority:
        family["soa"] = encode_record(entry.authority[0])
    if whole := entry.whole:
        family["chain"] = [encode_record(r) for r in whole.answers if r.type != kind]
        family["proof"] = [encode_record(r) for r in whole.authority]
    add_facts(family, entry)
    return family


def _decode_whole(question: Question, flat: Entry, fields: Fields) -> Entry | None:
    """The addresses are stored once, and are put back here at the end of their chain of aliases."""
    try:
        chain = [decode_record(record, question.name, question.cls) for record in fields["chain"]]
        proof = [decode_record(record, question.name, question.cls) for record in fields["proof"]]
    except BAD_SHAPE:
        return None
    if any(record.type in ADDRESS_SIZES or not record.data for record in (*chain, *proof)):
        return None
    owner = next((record.data.lower() for record in reversed(chain) if record.type == CNAME), question.name)
    signatures = [r for r in chain if r.type == RRSIG and int.from_bytes(r.data[:2]) == question.type]
    aliases = [record for record in chain if record not in signatures]
    answers = [*aliases, *(address._replace(name=owner) for address in flat.answers), *signatures]
    return Entry(flat.learned_at, flat.ttl, answers, proof, flat.negative, flat.nxdomain)


def _from_arrays(family: object) -> Fields:
    """The original's release 0.1.2 wrote a family as `[t, [[[192, 0, 2, 1], ttl], ...]]`."""
    learned_at, addresses = _list(family)
    return {"t": learned_at, "a": [{"ttl": ttl, "ip": bytes(_list(ip))} for ip, ttl in _list(addresses)]}


def _list(value: object) -> list[Any]:
    if not isinstance(value, list):
        raise TypeError("not a list")
    return value
