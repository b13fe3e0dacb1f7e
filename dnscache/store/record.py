"""Entries as CBOR. Whatever has the wrong shape decodes to None: a bad record is a miss."""

from operator import attrgetter
from typing import Any, TypeVar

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
_FACTS = attrgetter(*_FLAGS.values(), *_NUMBERS.values())
# Kept under its own key, so that older versions do not read a failed lookup as "no IPv6 address".
_UNANSWERED = "a6_unanswered"
_BAD_SHAPE = (KeyError, TypeError, ValueError)

_T = TypeVar("_T")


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
    name, kind, _ = question
    families = decode_map(value)
    fields = families.get(_FAMILIES[kind])
    try:
        if fields is None:
            if kind != AAAA or _UNANSWERED not in families:
                return None
            return Entry(_number(families[_UNANSWERED], 63), 0, negative=True, is_unanswered=True)
        answers = [
            Record(name, kind, IN, _number(address["ttl"], 32), _typed(address["ip"], bytes))
            for address in _typed(fields["a"], list)
        ]
        authority = [_decode_record(fields["soa"], question)] if "soa" in fields else ()
        if any(len(r.data) != ADDRESS_SIZES[kind] for r in answers) or any(r.type != SOA for r in authority):
            return None
        ttl = min([record.ttl for record in answers or authority], default=0)
        entry = _with_facts(Entry(_number(fields["t"], 63), ttl, answers, authority, not answers), fields)
        if "chain" in fields:
            entry.whole = _decode_whole(question, entry, fields)
        return entry
    except _BAD_SHAPE:
        return None


def encode_addresses(question: Question, entry: Entry | None, old_value: bytes | None) -> bytes | None:
    """The old record with one family replaced, or None if that leaves it empty."""
    fields: dict[str, Any] = {"a4": None, "a6": None}
    other = decode_addresses(other_family(question), old_value) if old_value else None
    if other is not None and not other.is_unanswered:
        fields |= {name: value for name, value in decode_map(old_value).items() if name in fields}
    elif entry is None:
        return None
    elif other is not None:
        fields[_UNANSWERED] = int(other.learned_at)
    fields[_FAMILIES[question.type]] = None
    if entry is not None and entry.is_unanswered:
        fields[_UNANSWERED] = int(entry.learned_at)
    elif entry is not None:
        fields[_FAMILIES[question.type]] = _encode_family(question, entry)
    return cbor2.dumps(fields)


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


def decode_entry(question: Question, value: bytes | None) -> Entry | None:
    """Read the record of a message or of an RRset."""
    fields = decode_map(value)
    try:
        entry = Entry(
            _number(fields["t"], 63),
            _number(fields["ttl"], 32),
            [_decode_record(record, question) for record in fields.get("answers", ())],
            [_decode_record(record, question) for record in fields.get("authority", ())],
            negative=fields.get("negative") is True,
            is_fallback=fields.get("fallback") is True,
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
    found = set()
    for question in keys.questions_at(key):
        found.add(question.name)
        if entry := decode(question, value):
            found.update(rrset.name for rrset in entry.rrsets)
            for part in filter(None, (entry, entry.whole)):
                records = (*part.answers, *part.authority)
                found.update(names_in(records), (signer_of(r) for r in records if r.type == RRSIG and r.data))
    return found


def newest_time(key: bytes, value: bytes) -> int:
    """When the newest answer in the record was learned."""
    entries = (decode(question, value) for question in keys.questions_at(key))
    return max((int(entry.learned_at) for entry in entries if entry), default=0)


def is_negative(key: bytes, value: bytes) -> bool:
    """Whether the record holds no positive answer, and so is the first to go when room is needed."""
    fields = decode_map(value)
    if not keys.is_address_key(key):
        return not fields or "negative" in fields
    a4, a6 = fields.get("a4"), fields.get("a6")
    return not ((isinstance(a4, dict) and a4.get("a")) or (isinstance(a6, dict) and a6.get("a")))


def _encode_family(question: Question, entry: Entry) -> dict[str, Any]:
    family = {"t": int(entry.learned_at), "a": [{"ttl": r.ttl, "ip": r.data} for r in entry.answers]}
    if entry.authority:
        family["soa"] = _encode_record(entry.authority[0])
    if whole := entry.whole:
        family["chain"] = [_encode_record(r) for r in whole.answers if r.type != question.type]
        family["proof"] = [_encode_record(r) for r in whole.authority]
    _add_facts(family, entry)
    return family


def _decode_whole(question: Question, flat: Entry, fields: dict[str, Any]) -> Entry | None:
    """The addresses are stored once, and are put back here at the end of their chain of aliases."""
    try:
        chain = [_decode_record(record, question) for record in fields["chain"]]
        proof = [_decode_record(record, question) for record in fields["proof"]]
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
        fields |= {name: fact for name, fact in zip((*_FLAGS, *_NUMBERS), facts, strict=True) if fact}


def _with_facts(entry: Entry, fields: dict[str, Any]) -> Entry:
    for name, fact in fields.items():
        if name in _FLAGS:
            setattr(entry, _FLAGS[name], fact is True)
        elif name in _NUMBERS:
            setattr(entry, _NUMBERS[name], _number(fact, 63))
    entry.nxdomain &= entry.negative
    entry.ends_name &= entry.negative
    return entry


def _encode_record(record: Record) -> list[bytes | int]:
    return [record.name, record.type, record.ttl, record.data]


def _decode_record(fields: Any, question: Question) -> Record:
    name, kind, ttl, data = fields
    owner = question.name if name == question.name else _name(name)
    record = Record(owner, _number(kind, 16), question.cls, _number(ttl, 32), _typed(data, bytes))
    _number(len(data), 16)  # Raises if the data would not fit in a message.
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
