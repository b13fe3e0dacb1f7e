"""The layout of the database. The original dnscache reads no key that starts with a zero byte."""

import struct
from collections.abc import Callable, Iterator

from dnscache.wire import names
from dnscache.wire.codes import AAAA, ADDRESS_SIZES, IN, A
from dnscache.wire.message import Question

KeyRange = tuple[bytes, bytes | None]  # From a key up to another, or to the end.
Slice = list[tuple[bytes, bytes]]  # A few keys and their values, in order.

# Settings hold no cached name. All but STATE outlast `flush --all`.
SETTINGS = b"\0#"
APPLIED_RULES = b"\0#applied"  # The --no-cache rules under which the records were last checked.
IDENTITY = b"\0#identity"  # When Tor's identity last changed. Only with --shared-cache.
POLICY = b"\0#policy"
REFUSALS = b"\0#refusals"  # The types that each server has answered with NOTIMP.
STATE = b"\0#state"  # The format, the number of entries, and the counters of the order of eviction.
ALL_SETTINGS = (APPLIED_RULES, IDENTITY, POLICY, REFUSALS, STATE)

UNFINISHED_FLUSH = b"\0f"  # The names of a flush that is under way, so that a crash cannot undo it.
KEPT = b"\0k"  # Entries of imported files that are held only for the next export.
MESSAGES = b"\0m"  # Answers other than addresses; see cache/messages.py.
PAGES = b"\0o"  # The order of eviction; see leveldb/order.py.
RRSETS = b"\0r"  # The records that messages refer to.
MARKS = b"\0t"  # These cancel keys in earlier pages.
ADDRESSES = b"\1"  # No prefix: this is where they start. The root's key is empty, and sorts first.

SETTINGS_RANGE = (SETTINGS, b"\0$")
ADDRESS_RANGES = ((b"", b"\0"), (ADDRESSES, None))
KEPT_RANGE = (KEPT, b"\0l")
MESSAGE_RANGE = (MESSAGES, b"\0n")
RRSET_RANGE = (RRSETS, b"\0s")
MARKS_RANGE = (MARKS, b"\0u")
# Every record that is about a name, in order. All but the kept ones count for --max-entries.
RECORD_RANGES = (ADDRESS_RANGES[0], KEPT_RANGE, MESSAGE_RANGE, RRSET_RANGE, ADDRESS_RANGES[1])
# Release 1.0 kept the order of eviction here.
OLD_QUEUE_RANGE = (b"\0q", b"\0r")
OLD_PLACES_RANGE = (b"\0u", b"\0v")

_SUFFIX = struct.Struct("!xHH")

address_key = names.to_ascii  # Where the addresses of a lower-case name are kept.


def just_after(key: bytes) -> bytes:
    """The lowest key that sorts after this one, from which a scan goes on."""
    return key + b"\0"


def in_slices(read: Callable[[KeyRange], Slice], key_range: KeyRange) -> Iterator[Slice]:
    """Go through a whole range with a function that reads only the first few records of a range."""
    while found := read(key_range):
        yield found
        key_range = (just_after(found[-1][0]), key_range[1])


def is_address(question: Question) -> bool:
    """Whether the answer belongs in an address record."""
    return question.type in ADDRESS_SIZES and question.cls == IN


def is_address_key(key: bytes) -> bool:
    """Whether the key is that of an address record."""
    return key[:1] != b"\0"


def is_entry_key(key: bytes) -> bool:
    """Whether the record counts for --max-entries."""
    return key[:1] != b"\0" or key.startswith((MESSAGES, RRSETS))


def key_of(question: Question) -> bytes:
    """Where the answer to this lower-case question is kept. A and AAAA share one key."""
    return address_key(question.name) if is_address(question) else _typed_key(MESSAGES, question)


def rrset_key(rrset: Question) -> bytes:
    """Where an RRset that messages refer to is kept."""
    return _typed_key(RRSETS, rrset)


def questions_at(key: bytes) -> tuple[Question, ...]:
    """What an entry's key stands for; nothing if it is not a name."""
    try:
        if is_address_key(key):
            name = _name(key)
            return Question(name, A, IN), Question(name, AAAA, IN)
        return (Question(_name(key[2 : -_SUFFIX.size]), *_SUFFIX.unpack(key[-_SUFFIX.size :])),)
    except (ValueError, struct.error):
        return ()


def _typed_key(prefix: bytes, question: Question) -> bytes:
    return prefix + names.to_ascii(question.name) + _SUFFIX.pack(question.type, question.cls)


def _name(text: bytes) -> bytes:
    if not text:
        return names.ROOT
    if b"\\" in text and text.isascii():
        return names.from_text(text.decode()).lower()
    # The original escapes nothing, so its keys may hold any byte.
    return names.from_labels(text.lower().split(b"."))
