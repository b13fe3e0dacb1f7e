"""Entries as CBOR. Whatever has the wrong shape decodes to None: a bad record is a miss."""

from typing import Any, TypeVar

import cbor2

from dnscache.store import keys
from dnscache.store.entry import Entry
from dnscache.wire.codes import AAAA, IN, SOA, A
from dnscache.wire.message import Question, Record
from dnscache.wire.names import is_name
from dnscache.wire.scan import NAME_LAYOUTS, names_in, split_data

ADDRESS_SIZES = {A: 4, AAAA: 16}
_FAMILIES = {A: "a4", AAAA: "a6"}
_FLAGS = ("nxdomain", "signed", "agreed", "expired", "upstream_ad")
_BAD_SHAPE = (KeyError, TypeError, ValueError)

_T = TypeVar("_T")


def decode_map(value: bytes | None) -> dict[str, Any]:
    """Empty unless the value is a CBOR map."""
    if not value:
        return {}
    try:
        fields = cbor2.loads(value)
    except cbor2.CBORDecodeError:
        return {}
    return fields if isinstance(fields, dict) else {}


def decode_addresses(question: Question, value: bytes | None) -> Entry | None:
    """One family of an address record."""
    name, kind, _ = question
    fields = decode_map(value).get(_FAMILIES[kind])
    if fields is None:
        return None
    try:
        answers = [
            Record(name, kind, IN, _number(address["ttl"], 32), _typed(address["ip"], bytes))
            for address in _typed(fields["a"], list)
        ]
        authority = [_decode_record(fields["soa"], question)] if "soa" in fields else ()
        if any(len(r.data) != ADDRESS_SIZES[kind] for r in answers) or any(r.type != SOA for r in authority):
            return None
        ttl = min([record.ttl for record in answers or authority], default=0)
        return _with_facts(Entry(_number(fields["t"], 63), ttl, answers, authority, not answers), fields)
    except _BAD_SHAPE:
        return None


def encode_addresses(question: Question, entry: Entry | None, old_value: bytes | None) -> bytes | None:
    """The old record with one family replaced, or None if that leaves it empty."""
    family = None
    if entry is not None:
        family = {"t": int(entry.learned_at), "a": [{"ttl": r.ttl, "ip": r.data} for r in entry.answers]}
        if entry.authority:
            family["soa"] = _encode_record(entry.authority[0])
        _add_facts(family, entry)
    fields: dict[str, Any] = {"a4": None, "a6": None}
    if old_value and decode_addresses(other_family(question), old_value):
        fields |= {name: value for name, value in decode_map(old_value).items() if name in fields}
    elif family is None:
        return None
    fields[_FAMILIES[question.type]] = family
    return cbor2.dumps(fields)


def other_family(question: Question) -> Question:
    return Question(question.name, A + AAAA - question.type, IN)


def merge(key: bytes, old_value: bytes | None, new_value: bytes, now: float) -> bytes | None:
    """Two copies of one record as one: newer wins, per family, and addresses beat an empty answer."""
    merged = old_value
    for question in keys.questions_at(key):
        new, old = decode(question, new_value), decode(question, old_value)
        if new is None:
            continue
        if old is not None and keys.is_address(question) and new.negative != old.negative:
            wins = old.negative
        else:
            wins = old is None or not old.supersedes(new, now)
        if wins:
            merged = encode_addresses(question, new, merged) if keys.is_address(question) else new_value
    return merged


def decode(question: Question, value: bytes | None) -> Entry | None:
    return decode_addresses(question, value) if keys.is_address(question) else decode_entry(question, value)


def decode_entry(question: Question, value: bytes | None) -> Entry | None:
    """A message or an RRset."""
    fields = decode_map(value)
    try:
        entry = Entry(
            _number(fields["t"], 63),
            _number(fields["ttl"], 32),
            [_decode_record(record, question) for record in fields.get("answers", ())],
            [_decode_record(record, question) for record in fields.get("authority", ())],
            negative=fields.get("negative") is True,
            trust=_number(fields["trust"], 3),
            rrsets=[
                Question(_name(name), _number(kind, 16), question.cls)
                for name, kind in fields.get("rrsets", ())
            ],
        )
        return _with_facts(entry, fields)
    except _BAD_SHAPE:
        return None


def encode_entry(entry: Entry) -> bytes:
    optional = {
        "answers": [_encode_record(record) for record in entry.answers],
        "authority": [_encode_record(record) for record in entry.authority],
        "rrsets": [[rrset.name, rrset.type] for rrset in entry.rrsets],
        "negative": entry.negative,
    }
    fields: dict[str, Any] = {"t": int(entry.learned_at), "ttl": entry.ttl, "trust": int(entry.trust)}
    fields |= {name: value for name, value in optional.items() if value}
    _add_facts(fields, entry)
    return cbor2.dumps(fields)


def names_mentioned(key: bytes, value: bytes) -> set[bytes]:
    """Every name that an entry's record gives away, in lower case."""
    found = set()
    for question in keys.questions_at(key):
        found.add(question.name)
        if entry := decode(question, value):
            found.update(names_in((*entry.answers, *entry.authority)), (rrset.name for rrset in entry.rrsets))
    return found


def newest_time(key: bytes, value: bytes) -> int:
    entries = (decode(question, value) for question in keys.questions_at(key))
    return max((int(entry.learned_at) for entry in entries if entry), default=0)


def is_negative(key: bytes, value: bytes) -> bool:
    """Whether the record holds no positive answer, and so is the first to go when room is needed."""
    fields = decode_map(value)
    if not keys.is_address_key(key):
        return not fields or "negative" in fields
    a4, a6 = fields.get("a4"), fields.get("a6")
    return not ((isinstance(a4, dict) and a4.get("a")) or (isinstance(a6, dict) and a6.get("a")))


def _add_facts(fields: dict[str, Any], entry: Entry) -> None:
    for flag in _FLAGS:
        if getattr(entry, flag):
            fields[flag] = True
    if entry.secure_until:
        fields["secure_until"] = entry.secure_until


def _with_facts(entry: Entry, fields: dict[str, Any]) -> Entry:
    for flag in fields.keys() & _FLAGS:
        setattr(entry, flag, fields[flag] is True)
    entry.nxdomain &= entry.negative
    if "secure_until" in fields:
        entry.secure_until = _number(fields["secure_until"], 63)
    return entry


def _encode_record(record: Record) -> list[bytes | int]:
    return [record.name, record.type, record.ttl, record.data]


def _decode_record(fields: Any, question: Question) -> Record:
    name, kind, ttl, data = fields
    owner = question.name if name == question.name else _name(name)
    record = Record(owner, _number(kind, 16), question.cls, _number(ttl, 32), _typed(data, bytes))
    _number(len(data), 16)
    if data and kind in NAME_LAYOUTS and b"".join(split_data(data, 0, len(data), NAME_LAYOUTS[kind])) != data:
        raise ValueError("a name in the data is compressed")
    return record


def _name(value: object) -> bytes:
    name = _typed(value, bytes)
    if not is_name(name):
        raise ValueError("not a name")
    return name


def _number(value: object, bits: int) -> int:
    if type(value) is not int or value >> bits:
        raise ValueError("not a number in range")
    return value


def _typed(value: object, kind: type[_T]) -> _T:
    if not isinstance(value, kind):
        raise TypeError(kind)
    return value
