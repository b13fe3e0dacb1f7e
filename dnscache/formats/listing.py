"""Everything that a store holds, in a fixed order."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

from dnscache.cache import messages
from dnscache.cache.extract import group
from dnscache.cache.policy import Policy
from dnscache.formats.imported import OriginalEntry
from dnscache.store import keys, record
from dnscache.store.entry import Entry
from dnscache.wire.message import Question, Record

# What a stored entry is to the daemon.
ANSWER = "answer"  # It is served.
UNANSWERED = "unanswered"  # The lookup has only ever failed, and clients get an empty answer.
FALLBACK = "fallback"  # The last reply, which is served only while the upstream gives none.
HIDDEN = "hidden"  # It is not served: the policy forbids it, or a part of it is gone.
SHARED = "shared"  # An RRset that is part of a served answer.
RRSET = "rrset"  # An RRset that is part of none.
DAMAGED = "damaged"  # It cannot be decoded.

_ANSWER_RANGES = (*keys.ADDRESS_RANGES, keys.MESSAGE_RANGE)


class Readable(Protocol):
    """The reading half of a store."""

    def get(self, key: bytes, /) -> bytes | None:
        """The value under this key, if there is one."""

    def scan(self, key_range: tuple[bytes, bytes | None], /) -> Iterator[tuple[bytes, bytes]]:
        """The keys and values in this range, in order."""


class Item(NamedTuple):
    """One thing that is stored under a key. If it is DAMAGED, it has neither question nor entry."""

    kind: str
    key: bytes
    question: Question | None = None
    entry: Entry | None = None


def answers(source: Readable, policy: Policy) -> Iterator[tuple[Question, Entry]]:
    """What the upstream has said and the daemon would serve: addresses, then the other types."""
    for kind, _, question, entry in _answer_items(source, policy):
        if kind == ANSWER and question and entry:
            yield question, entry


def everything(source: Readable, policy: Policy) -> Iterator[Item]:
    """Each entry that --max-entries counts, whether or not it is served."""
    served: set[int] = set()
    for item in _answer_items(source, policy):
        if item.kind == ANSWER and item.entry and item.entry.rrsets:
            served.update(_fingerprint(*rrset) for rrset in group(item.entry.answers).items())
        yield item
    for key, value in source.scan(keys.RRSET_RANGE):
        rrset = next(iter(keys.questions_at(key)), None)
        entry = record.decode_entry(rrset, value) if rrset else None
        if rrset is None or entry is None:
            yield Item(DAMAGED, key)
        else:
            is_served = _fingerprint(rrset, entry.answers) in served
            yield Item(SHARED if is_served else RRSET, key, rrset, entry)


def kept(source: Readable) -> Iterator[OriginalEntry]:
    """The entries of imported packet caches that are held only for the next export."""
    return filter(None, (OriginalEntry.decode(value) for _, value in source.scan(keys.KEPT_RANGE)))


def _answer_items(source: Readable, policy: Policy) -> Iterator[Item]:
    for key_range in _ANSWER_RANGES:
        for key, value in source.scan(key_range):
            found = [(question, record.decode(question, value)) for question in keys.questions_at(key)]
            if not any(stored for _, stored in found):
                yield Item(DAMAGED, key)
            for question, stored in found:
                if stored:
                    for kind, entry in _classify(source, policy, question, stored):
                        yield Item(kind, key, question, entry)


def _classify(source: Readable, policy: Policy, question: Question, stored: Entry) -> list[tuple[str, Entry]]:
    """What is served of a stored entry, and what is not. --deny-private can make it both."""
    is_whole = keys.is_address(question) or stored.is_fallback
    whole = stored if is_whole else messages.load(source.get, policy, question)
    served = policy.admit(question, whole)
    if whole is None or served is None:
        return [(HIDDEN, whole or stored)]
    parts = [(UNANSWERED if served.is_unanswered else FALLBACK if served.is_fallback else ANSWER, served)]
    if served is not whole:
        parts.append((HIDDEN, replace(whole, answers=[r for r in whole.answers if r not in served.answers])))
    return parts


def _fingerprint(rrset: Question, records: Sequence[Record]) -> int:
    return hash((rrset, frozenset(member.data for member in records)))
