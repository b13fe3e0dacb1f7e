"""The parts that every kind of record is made of. A reader raises one of BAD_SHAPE for a bad part."""

from itertools import compress
from operator import attrgetter
from typing import Any

from dnscache.store.entry import Entry
from dnscache.wire.message import Record
from dnscache.wire.names import is_name
from dnscache.wire.scan import NAME_LAYOUTS, split_data

Fields = dict[Any, Any]  # A CBOR map. A damaged one may have keys of any type.
BAD_SHAPE = (KeyError, TypeError, ValueError)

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
_PLACES = range(len(_FACT_KEYS))
_FACTS = attrgetter(*_FLAGS.values(), *_NUMBERS.values())


def add_facts(fields: Fields, entry: Entry) -> None:
    """Add the entry's flags and numbers, if set. A plain answer is stored as the original dnscache does."""
    if any(facts := _FACTS(entry)):
        for place in compress(_PLACES, facts):
            fields[_FACT_KEYS[place]] = facts[place]


def check_numbers(fields: Fields) -> None:
    """Check the numbers that `set_facts` will take."""
    for key in fields:
        if key in _NUMBERS:
            as_number(fields[key], 63)


def set_facts(entry: Entry, fields: Fields) -> None:
    """The reverse of `add_facts`."""
    for key, fact in fields.items():
        if key in _FLAGS:
            setattr(entry, _FLAGS[key], fact is True)
        elif key in _NUMBERS:
            setattr(entry, _NUMBERS[key], fact)
    if not entry.negative:
        entry.nxdomain = entry.ends_name = False


def encode_record(record: Record) -> list[bytes | int]:
    """A resource record without its class, which is that of the question."""
    return [record.name, record.type, record.ttl, record.data]


def decode_record(fields: Any, asked: bytes, cls: int) -> Record:
    """The reverse of `encode_record`, for a question about this name and class."""
    name, kind, ttl, data = fields
    if type(data) is not bytes or len(data) >> 16:
        raise ValueError("the data would not fit in a message")
    owner = asked if name == asked else as_name(name)
    record = Record(owner, as_number(kind, 16), cls, as_number(ttl, 32), data)
    if data and kind in NAME_LAYOUTS and b"".join(split_data(data, 0, len(data), NAME_LAYOUTS[kind])) != data:
        raise ValueError("a name in the data is compressed")
    return record


def as_name(value: object) -> bytes:
    """The value, if it is exactly one name."""
    if not isinstance(value, bytes) or not is_name(value):
        raise ValueError("not a name")
    return value


def as_number(value: object, bits: int) -> int:
    """The value, if it is a whole number that fits in this many bits."""
    if type(value) is not int or value >> bits:
        raise ValueError("not a number in range")
    return value
