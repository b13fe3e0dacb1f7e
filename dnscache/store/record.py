"""Entries as CBOR. Whatever has the wrong shape decodes to None: a bad record is a miss."""

from itertools import compress
from operator import attrgetter
from typing import Any

import cbor2

from dnscache.store import keys
from dnscache.store.entry import Entry
from dnscache.wire.codes import AAAA, ADDRESS_SIZES, CNAME, IN, RRSIG, SOA, A
from dnscache.wire.message import Question, Record
from dnscache.wire.names import is_name
from dnscache.wire.scan import NAME_LAYOUTS, names_in, signer_of, split_data

_FAMILIES = {A: "a4", AAAA: "a6"}
# Each stored key, and the attribute of `Entry` that it holds. Databases depend on the left side, which
# must never change. The right side follows the code.
_FLAGS = {
    "nxdomain": "nxdomain",
    "signed": "signed",
    "agreed": "agreed",
    "expired": "expired",
    "upstream_ad": "upstream_ad",
    "is_final": "ends_name",
}
_NUMBERS = {
    "secure_until": "secure_until",
    "anchors": "anchors",
    "denials": "denials",
    "first_denied_at": "first_denied_at",
    "seen_early_at": "seen_early_at",
}
_FACT_KEYS = (*_FLAGS, *_NUMBERS)
_FACTS = attrgetter(*_FLAGS.values(), *_NUMBERS.values())
# Kept under its own key, so that older versions do not read a failed lookup as "no IPv6 address".
_UNANSWERED = "a6_unanswered"
_BAD_SHAPE = (KeyError, TypeError, ValueError)

# A search for these bytes spares most records their decoding.
_SOA, _CHAIN, _RRSETS = cbor2.dumps("soa"), cbor2.dumps("chain"), cbor2.dumps("rrsets")
_ADDRESS = b"\xa2" + cbor2.dumps("ttl")  # Each address is a map of two, which starts with this key.

Addresses = list[tuple[int, bytes]]  # The TTL and the bytes of each.
# All that a reply says of one family: the type, the addresses, the SOA, NXDOMAIN, and the upstream's AD.
Outline = tuple[int, Addresses, Record | None, bool, bool]


def decode_map(value: bytes | None) -> dict[str, Any]:
    """The CBOR map in the value, or an empty one if it holds anything else."""
    if not value:
        return {}
    try:
        fields = cbor2.loads(value)
    except cbor2.CBORDecodeError:
        return {}
    return fields if isinstance(fields, dict) else {}


def decode_addresses(question: Question, value: bytes | None) -> Entry | None:
    """The entry for A or for AAAA from a name's address record, which holds both families."""
    return _decode_family(question, decode_map(value))


def outline_addresses(name: bytes, value: bytes) -> list[Outline]:
    """The answers in an address record, for bulk work that has no use for whole entries."""
    families, outlines = decode_map(value), []
    for kind, key in _FAMILIES.items():
        if (family := families.get(key)) is not None:
            try:
                fields, addresses, soa = _read_family(name, kind, family)
            except _BAD_SHAPE:
                continue
            is_nxdomain = not addresses and fields.get("nxdomain") is True
            outlines.append((kind, addresses, soa, is_nxdomain, fields.get("upstream_ad") is True))
    return outlines


def encode_addresses(question: Question, entry: Entry | None, old_value: bytes | None) -> bytes | None:
    """The old record with one family replaced, or None if that leaves it empty."""
    fields: dict[str, Any] = {"a4": None, "a6": None}
    families = decode_map(old_value)
    other = _decode_family(other_family(question), families) if families else None
    if other is not None and not other.is_unanswered:
        other_key = _FAMILIES[A + AAAA - question.type]
        fields[other_key] = _as_map(families[other_key])
    elif entry is None:
        return None
    elif other is not None:
        fields[_UNANSWERED] = int(other.learned_at)
    if entry is not None and entry.is_unanswered:
        fields[_UNANSWERED] = int(entry.learned_at)
    elif entry is not None:
        fields[_FAMILIES[question.type]] = _encode_family(question.type, entry)
    return cbor2.dumps(fields)


def encode_both(a: Entry, aaaa: Entry) -> bytes:
    """A name's whole record, from an answer for each family."""
    return cbor2.dumps({"a4": _encode_family(A, a), "a6": _encode_family(AAAA, aaaa)})


def other_family(question: Question) -> Question:
    """The question for AAAA if this one is for A, and the reverse."""
    return Question(question.name, A + AAAA - question.type, IN)


def merge(key: bytes, old_value: bytes | None, new_value: bytes, now: float) -> bytes | None:
    """Two copies of one record as one. In each family the newer wins, but addresses beat a mere denial."""
    merged = old_value
    for question in keys.questions_at(key):
        new, old = decode(question, new_value), decode(question, old_value)
        if new is None:
            continue
        if old is None or _replaces(question, new, old, now):
            merged = encode_addresses(question, new, merged) if keys.is_address(question) else new_value
    return merged


def _replaces(question: Question, new: Entry, old: Entry, now: float) -> bool:
    if new.is_unanswered != old.is_unanswered:
        return old.is_unanswered
    if keys.is_address(question) and new.negative != old.negative and not (new.ends_name or old.ends_name):
        return old.negative
    return not old.supersedes(new, now)


def decode(question: Question, value: bytes | None) -> Entry | None:
    """The entry for this question, of whatever kind its record is."""
    return decode_addresses(question, value) if keys.is_address(question) else decode_entry(question, value)


def decode_all(key: bytes, value: bytes) -> list[tuple[Question, Entry]]:
    """Every entry in a record, with its question. A damaged record has none."""
    questions = keys.questions_at(key)
    if not keys.is_address_key(key):
        return [(question, entry) for question in questions if (entry := decode_entry(question, value))]
    families = decode_map(value)
    return [(question, entry) for question in questions if (entry := _decode_family(question, families))]


def decode_entry(question: Question, value: bytes | None) -> Entry | None:
    """Read the record of a message or of an RRset."""
    fields = decode_map(value)
    try:
        entry = Entry(
            _number(fields["t"], 63),
            _number(fields["ttl"], 32),
            [_decode_record(record, question.name, question.cls) for record in fields.get("answers", ())],
            [_decode_record(record, question.name, question.cls) for record in fields.get("authority", ())],
            negative=fields.get("negative") is True,
            is_fallback=fields.get("fallback") is True,
            trust=_number(fields["trust"], 3),
            rrsets=[
                Question(_name(name), _number(kind, 16), question.cls)
                for name, kind in fields.get("rrsets", ())
            ],
        )
        _check_numbers(fields)
    except _BAD_SHAPE:
        return None
    _set_facts(entry, fields)
    return entry


def encode_entry(entry: Entry) -> bytes:
    """Write the record of a message or of an RRset. Fields that are empty or false are left out."""
    optional = {
        "answers": [_encode_record(record) for record in entry.answers],
        "authority": [_encode_record(record) for record in entry.authority],
        "rrsets": [[rrset.name, rrset.type] for rrset in entry.rrsets],
        "negative": entry.negative,
        "fallback": entry.is_fallback,
    }
    fields: dict[str, Any] = {"t": int(entry.learned_at), "ttl": entry.ttl, "trust": int(entry.trust)}
    fields |= {name: value for name, value in optional.items() if value}
    _add_facts(fields, entry)
    return cbor2.dumps(fields)


def names_mentioned(key: bytes, value: bytes) -> set[bytes]:
    """Every name that an entry's record gives away, in lower case."""
    found = {question.name for question in keys.questions_at(key)}
    if keys.is_address_key(key) and _SOA not in value and _CHAIN not in value:
        return found
    for _, entry in decode_all(key, value):
        found.update(rrset.name for rrset in entry.rrsets)
        for part in filter(None, (entry, entry.whole)):
            records = (*part.answers, *part.authority)
            found.update(names_in(records), (signer_of(r) for r in records if r.type == RRSIG and r.data))
    return found


def may_refer_to_rrsets(key: bytes, value: bytes) -> bool:
    """Whether part of the answer may be in other records. This decodes nothing."""
    return key.startswith(keys.MESSAGES) and _RRSETS in value


def newest_time(key: bytes, value: bytes) -> int:
    """When the newest answer in the record was learned."""
    return max((int(entry.learned_at) for _, entry in decode_all(key, value)), default=0)


def is_negative(key: bytes, value: bytes) -> bool:
    """Whether the record holds no positive answer, and so is the first to go when room is needed."""
    if not keys.is_address_key(key):
        fields = decode_map(value)
        return not fields or "negative" in fields
    if _ADDRESS in value:
        return False
    families = decode_map(value)
    try:
        return not any(family and _as_map(family)["a"] for family in map(families.get, _FAMILIES.values()))
    except _BAD_SHAPE:
        return True


def _decode_family(question: Question, families: dict[str, Any]) -> Entry | None:
    name, kind, _ = question
    family = families.get(_FAMILIES[kind])
    try:
        if family is None:
            if kind != AAAA or _UNANSWERED not in families:
                return None
            return Entry(_number(families[_UNANSWERED], 63), 0, negative=True, is_unanswered=True)
        fields, addresses, soa = _read_family(name, kind, family)
    except _BAD_SHAPE:
        return None
    answers = []
    for ttl, ip in addresses:
        answers.append(Record(name, kind, IN, ttl, ip))
    shortest = min(addresses)[0] if addresses else soa.ttl if soa else 0
    entry = Entry(fields["t"], shortest, answers, [soa] if soa else (), not answers)
    if len(fields) > 2:
        _set_facts(entry, fields)
        if "chain" in fields:
            entry.whole = _decode_whole(question, entry, fields)
    return entry


def _read_family(name: bytes, kind: int, family: object) -> tuple[dict[str, Any], Addresses, Record | None]:
    """A family's fields, its addresses and its SOA. Raises one of _BAD_SHAPE."""
    fields = family if type(family) is dict else _as_map(family)
    learned_at, stored = fields["t"], fields["a"]
    if type(learned_at) is not int or learned_at >> 63 or type(stored) is not list:
        raise ValueError("not a family")
    addresses, size, soa = [], ADDRESS_SIZES[kind], None
    for address in stored:
        ttl, ip = address["ttl"], address["ip"]
        if type(ttl) is not int or ttl >> 32 or type(ip) is not bytes or len(ip) != size:
            raise ValueError("not an address")
        addresses.append((ttl, ip))
    if len(fields) > 2:  # Most families hold nothing but the time and the addresses.
        _check_numbers(fields)
        if "soa" in fields and (soa := _decode_record(fields["soa"], name, IN)).type != SOA:
            raise ValueError("not an SOA")
    return fields, addresses, soa


def _as_map(family: object) -> dict[str, Any]:
    """A family in today's form. The original's release 0.1.2 wrote `[t, [[[192, 0, 2, 1], ttl], ...]]`."""
    if isinstance(family, dict):
        return family
    learned_at, addresses = _list(family)
    return {"t": learned_at, "a": [{"ttl": ttl, "ip": bytes(_list(ip))} for ip, ttl in _list(addresses)]}


def _encode_family(kind: int, entry: Entry) -> dict[str, Any]:
    family: dict[str, Any] = {
        "t": int(entry.learned_at),
        "a": [{"ttl": r.ttl, "ip": r.data} for r in entry.answers],
    }
    if entry.authority:
        family["soa"] = _encode_record(entry.authority[0])
    if whole := entry.whole:
        family["chain"] = [_encode_record(r) for r in whole.answers if r.type != kind]
        family["proof"] = [_encode_record(r) for r in whole.authority]
    _add_facts(family, entry)
    return family


def _decode_whole(question: Question, flat: Entry, fields: dict[str, Any]) -> Entry | None:
    """The addresses are stored once, and are put back here at the end of their chain of aliases."""
    try:
        chain = [_decode_record(record, question.name, question.cls) for record in fields["chain"]]
        proof = [_decode_record(record, question.name, question.cls) for record in fields["proof"]]
    except _BAD_SHAPE:
        return None
    if any(record.type in ADDRESS_SIZES or not record.data for record in (*chain, *proof)):
        return None
    owner = next((record.data.lower() for record in reversed(chain) if record.type == CNAME), question.name)
    signatures = [r for r in chain if r.type == RRSIG and int.from_bytes(r.data[:2]) == question.type]
    aliases = [record for record in chain if record not in signatures]
    answers = [*aliases, *(address._replace(name=owner) for address in flat.answers), *signatures]
    return Entry(flat.learned_at, flat.ttl, answers, proof, flat.negative, flat.nxdomain)


def _add_facts(fields: dict[str, Any], entry: Entry) -> None:
    """Add the entry's flags and numbers, if set. A plain answer is stored as the original dnscache does."""
    if any(facts := _FACTS(entry)):
        fields.update(compress(zip(_FACT_KEYS, facts, strict=True), facts))


def _check_numbers(fields: dict[str, Any]) -> None:
    for key in fields:
        if key in _NUMBERS:
            _number(fields[key], 63)


def _set_facts(entry: Entry, fields: dict[str, Any]) -> None:
    for key, fact in fields.items():
        if key in _FLAGS:
            setattr(entry, _FLAGS[key], fact is True)
        elif key in _NUMBERS:
            setattr(entry, _NUMBERS[key], fact)
    if not entry.negative:
        entry.nxdomain = entry.ends_name = False


def _encode_record(record: Record) -> list[bytes | int]:
    return [record.name, record.type, record.ttl, record.data]


def _decode_record(fields: Any, asked: bytes, cls: int) -> Record:
    name, kind, ttl, data = fields
    if type(data) is not bytes or len(data) >> 16:
        raise ValueError("the data would not fit in a message")
    owner = asked if name == asked else _name(name)
    record = Record(owner, _number(kind, 16), cls, _number(ttl, 32), data)
    if data and kind in NAME_LAYOUTS and b"".join(split_data(data, 0, len(data), NAME_LAYOUTS[kind])) != data:
        raise ValueError("a name in the data is compressed")
    return record


def _name(value: object) -> bytes:
    if not isinstance(value, bytes) or not is_name(value):
        raise ValueError("not a name")
    return value


def _number(value: object, bits: int) -> int:
    if type(value) is not int or value >> bits:
        raise ValueError("not a number in range")
    return value


def _list(value: object) -> list[Any]:
    if not isinstance(value, list):
        raise TypeError("not a list")
    return value
