"""Everything that a store holds, in a fixed order."""

from collections.abc import Iterator
from typing import Protocol

from dnscache.cache import messages
from dnscache.cache.imported import Kept
from dnscache.cache.policy import Policy
from dnscache.store import keys, record
from dnscache.store.entry import Entry
from dnscache.wire.message import Question


class Readable(Protocol):
    def get(self, key: bytes, /) -> bytes | None: ...

    def scan(self, key_range: tuple[bytes, bytes | None], /) -> Iterator[tuple[bytes, bytes]]: ...


def answers(source: Readable, policy: Policy) -> Iterator[tuple[Question, Entry]]:
    """What the daemon would serve: addresses, then the other types."""
    for key_range in (*keys.ADDRESS_RANGES, keys.MESSAGE_RANGE):
        for key, value in source.scan(key_range):
            for question in keys.questions_at(key):
                if keys.is_address_key(key):
                    found = record.decode_addresses(question, value)
                else:
                    found = messages.load(source.get, policy, question)
                if entry := policy.admit(question, found):
                    yield question, entry


def kept(source: Readable) -> Iterator[Kept]:
    return filter(None, (Kept.decode(value) for _, value in source.scan(keys.KEPT_RANGE)))
