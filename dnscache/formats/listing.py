"""Everything that a store holds, in a fixed order."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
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

Filter = Callable[[bytes, bytes], bool]  # It is given a key and its value.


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
    for key, value in answer_records(source):
        yield from answers_in(source, policy, key, value)


def answer_records(source: Readable) -> Iterator[tuple[bytes, bytes]]:
    """The keys and values of the address records, and then of the messages."""
    return chain.from_iterable(map(source.scan, _ANSWER_RANGES))


def answers_in(
    source: Readable, policy: Policy, key: bytes, value: bytes
) -> Iterator[tuple[Question, Entry]]:
    """Those of the `answers` that one record holds."""
    for kind, _, question, entry in _answer_items(source, policy, key, value):
        if kind == ANSWER and question and entry:
            yield question, entry


def everything(
    source: Readable, policy: Policy, is_wanted: Filter = lambda key, value: True
) -> Iterator[Item]:
    """Each entry that --max-entries counts, whether or not it is served.

    A record that is not wanted is passed over undecoded, unless its answer is partly in other records.
    """
    served: set[int] = set()
    for key, value in answer_records(source):
        if is_wanted(key, value) or record.may_refer_to_rrsets(key, value):
            for item in _answer_items(source, policy, key, value):
                if item.kind == ANSWER and item.entry and item.entry.rrsets:
                    served.update(_fingerprint(*rrset) for rrset in group(item.entry.answers).items())
                yield item
    for key, value in source.scan(keys.RRSET_RANGE):
        if is_wanted(key, value):
            if not (found := record.decode_all(key, value)):
                yield Item(DAMAGED, key)
            for rrset, entry in found:
                yield Item(
                    SHARED if _fingerprint(rrset, entry.answers) in served else RRSET, key, rrset, entry
                )


def kept(source: Readable) -> Iterator[OriginalEntry]:
    """The entries of imported packet caches that are held only for the next export."""
    return filter(None, (OriginalEntry.decode(value) for _, value in source.scan(keys.KEPT_RANGE)))


def _answer_items(source: Readable, policy: Policy, key: bytes, value: bytes) -> Iterator[Item]:
    """What is served of a record's entries, and what is not. --deny-private can make an entry both."""
    if not (found := record.decode_all(key, value)):
        yield Item(DAMAGED, key)
    for question, stored in found:
        whole = _whole(source, policy, question, stored)
        served = policy.admit(question, whole)
        if whole is None or served is None:
            yield Item(HIDDEN, key, question, whole or stored)
            continue
        yield Item(_kind_of(served), key, question, served)
        if served is not whole:
            denied = [answer for answer in whole.answers if answer not in served.answers]
            yield Item(HIDDEN, key, question, replace(whole, answers=denied))


def _whole(source: Readable, policy: Policy, question: Question, stored: Entry) -> Entry | None:
    """The entry with its shared RRsets filled in. None if one of them is gone."""
    if keys.is_address(question) or stored.is_fallback:
        return stored
    return messages.load(source.get, policy, question)


def _kind_of(served: Entry) -> str:
    return UNANSWERED if served.is_unanswered else FALLBACK if served.is_fallback else ANSWER


def _fingerprint(rrset: Question, records: Sequence[Record]) -> int:
    return hash((rrset, frozenset(member.data for member in records)))
