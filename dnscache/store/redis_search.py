"""Find and delete the records in Redis that a flush is about.

An alias holds its target's name only in its value, so every record has to be read.
redis-py does that five times as fast with hiredis, which is why the extra installs it.
"""

import re
from collections.abc import Callable, Sequence
from typing import Protocol, cast

from redis.asyncio import Redis
from redis.exceptions import ResponseError

from dnscache.store import keys, record

_PAGE = 1000  # Keys at a time. Queries wait for a few milliseconds while a page is read.
_NO_NAMES = (b"\0#a", b"\0#b")  # No record has these keys. Without a hash tag, their Cluster slots differ.


class Names(Protocol):
    """The names to flush, as `control.patterns.Patterns` holds them."""

    def matches(self, name: bytes) -> bool:
        """Whether this is one of the names."""

    def may_be_in(self, key: bytes, value: bytes) -> bool:
        """A quick test, which is false only if the record holds none of the names."""


def mentions(key: bytes, value: bytes, matches: Callable[[bytes], bool]) -> bool:
    """Whether a record is about a matching name, or leads to one as an alias does."""
    if any(matches(question.name) for question in keys.questions_at(key)):
        return True  # This spares the decoding.
    return any(map(matches, record.names_mentioned(key, value)))


async def delete_names(client: Redis, prefixes: Sequence[bytes], names: Names) -> None:
    """Delete what can be deleted under these prefixes. Raises ResponseError if anything may remain."""
    refusal = None
    for prefix in prefixes:
        cursor, glob = None, re.sub(rb"[*?[\]\\]", rb"\\\g<0>", prefix) + b"*"
        while cursor != 0:
            cursor, page = await client.scan(cursor or 0, glob, count=_PAGE)
            found = cast(list[bytes], page)
            try:
                values = cast(list[bytes | None], await client.mget(found)) if found else []
            except ResponseError as error:  # The keys still tell most of the names.
                refusal, values = error, [None] * len(found)
            records = ((key[len(prefix) :], value or b"") for key, value in zip(found, values, strict=True))
            if doomed := [
                prefix + key
                for key, value in records
                if names.may_be_in(key, value) and mentions(key, value, names.matches)
            ]:
                await client.delete(*doomed)
    # A Cluster node lists only its own keys, and does not say that there are others. But it refuses this
    # command unless all our keys belong to it.
    await client.delete(*(prefixes[0] + key for key in _NO_NAMES))
    if refusal:
        raise refusal
