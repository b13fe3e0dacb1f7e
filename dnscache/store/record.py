"""Entries as CBOR. Whatever has the wrong shape decodes to None: a bad record is a miss."""

from typing import Any

import cbor2

from dnscache.store import families, keys
from dnscache.store.entry import Entry
from dnscache.store.parts import (
    BAD_SHAPE,
    Fields,
    add_facts,
    as_name,
    as_number,
    check_numbers,
    decode_record,
    encode_record,
    set_facts,
)
from dnscache.wire.codes import AAAA, IN, A
from dnscache.wire.message import Question, Record
from dnscache.wire.scan import names_and_signers

_FAMILIES = {A: "a4", AAAA: "a6"}
# Kept under its own key, so that older versions do not read a failed lookup as "no IPv6 address".
_UNANSWERED = "a6_unanswered"

# A search for these bytes spares most records their decoding.
_SOA, _CHAIN, _RRSETS = cbor2.dumps("soa"), cbor2.dumps("chain"), cbor2.dumps("rrsets")
_ADDRESS = b"\xa2" + cbor2.dumps("ttl")  # Each address is a map of two, which starts with this key.

# All that a reply says of one family: the type, the addresses, the SOA, NXDOMAIN, and the upstream's AD.
Outline = tuple[int, families.Addresses, Record | None, bool, bool]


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
    stored, outlines = decode_map(value), []
    for kind, key in _FAMILIES.items():
        if (family := stored.get(key)) is not None and (found := families.read(name, kind, family)):
            fields, addresses, soa = found
            is_nxdomain = not addresses and fields.get("nxdomain") is True
            outlines.append((kind, addresses, soa, is_nxdomain, fields.get("upstream_ad") is True))
    return outlines


def encode_addresses(question: Question, entry: Entry | None, old_value: bytes | None) -> bytes | None:
    """The old record with one family replaced, or None if that leaves it empty."""
    name, kind, _ = question
    fields: Fields = {"a4": None, "a6": None}
    if old_value:
        old, other = decode_map(old_value), A + AAAA - kind
        if (family := old.get(_FAMILIES[other])) is not None:
            if found := families.read(name, other, family):
                fields[_FAMILIES[other]] = found[0]
        elif kind == A and (since := _unanswered_since(old)) is not None:
            fields[_UNANSWERED] = since
    if entry is None:
        return cbor2.dumps(fields) if fields["a4"] or fields["a6"] else None
    if entry.is_unanswered:
        fields[_UNANSWERED] = int(entry.learned_at)
    else:
        fields[_FAMILIES[kind]] = families.encode(kind, entry)
    return cbor2.dumps(fields)


def encode_both(a: Entry, aaaa: Entry) -> bytes:
    """A name's whole record, from an answer for each family."""
    return cbor2.dumps({"a4": families.encode(A, a), "a6": families.encode(AAAA, aaaa)})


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
    fields = decode_map(value)
    return [(question, entry) for question in questions if (entry := _decode_family(question, fields))]


def decode_entry(question: Question, value: bytes | None) -> Entry | None:
    """Read the record of a message or of an RRset."""
    fields = decode_map(value)
    try:
        entry = Entry(
            as_number(fields["t"], 63),
            as_number(fields["ttl"], 32),
            [decode_record(record, question.name, question.cls) for record in fields.get("answers", ())],
            [decode_record(record, question.name, question.cls) for record in fields.get("authority", ())],
            negative=fields.get("negative") is True,
            is_fallback=fields.get("fallback") is True,
            trust=as_number(fields["trust"], 3),
            rrsets=[
                Question(as_name(name), as_number(kind, 16), question.cls)
                for name, kind in fields.get("rrsets", ())
            ],
        )
        check_numbers(fields)
    except BAD_SHAPE:
        return None
    set_facts(entry, fields)
    return entry


def encode_entry(entry: Entry) -> bytes:
    """Write the record of a message or of an RRset. Fields that are empty or false are left out."""
    optional = {
        "answers": [encode_record(record) for record in entry.answers],
        "authority": [encode_record(record) for record in entry.authority],
        "rrsets": [[rrset.name, rrset.type] for rrset in entry.rrsets],
        "negative": entry.negative,
        "fallback": entry.is_fallback,
    }
    fields: Fields = {"t": int(entry.learned_at), "ttl": entry.ttl, "trust": int(entry.trust)}
    fields |= {name: value for name, value in optional.items() if value}
    add_facts(fields, entry)
    return cbor2.dumps(fields)


def names_mentioned(key: bytes, value: bytes) -> set[bytes]:
    """Every name that an entry's record gives away, in lower case."""
    found = {question.name for question in keys.questions_at(key)}
    if keys.is_address_key(key) and _SOA not in value and _CHAIN not in value:
        return found
    for _, entry in decode_all(key, value):
        found.update(rrset.name for rrset in entry.rrsets)
        for part in filter(None, (entry, entry.whole)):
            found |= names_and_signers((*part.answers, *part.authority))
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
    fields = decode_map(value)
    return not (families.has_addresses(fields.get("a4")) or families.has_addresses(fields.get("a6")))


def _decode_family(question: Question, fields: Fields) -> Entry | None:
    if (family := fields.get(_FAMILIES[question.type])) is not None:
        return families.decode(question, family)
    if question.type == AAAA and (since := _unanswered_since(fields)) is not None:
        return Entry(since, 0, negative=True, is_unanswered=True)
    return None


def _unanswered_since(fields: Fields) -> int | None:
    since = fields.get(_UNANSWERED)
    return since if type(since) is int and not since >> 63 else None
