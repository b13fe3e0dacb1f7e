"""Replies that are ready to send, found by the bytes of the query without parsing it.

`loop.py` and `_hits.c` read the table. All that they may do with an entry is decided
here and in the resolver: they only copy the ID and the spelling, and fill in the TTL.
"""

from typing import NamedTuple, Protocol

from dnscache.wire.codes import HEADER_SIZE
from dnscache.wire.message import Question

_OPT_SIZE = 11
_MAX_FORMS = 16  # Of one name: types, flags and sizes.
_ONE_QUESTION = (b"\0\1\0\0\0\0\0\0", b"\0\1\0\0\0\0\0\1")


class Ready(NamedTuple):
    parts: tuple[bytes, ...]  # The reply after its ID, cut at each TTL that counts down.
    since: float
    until: float
    expiry: float  # What the TTL counts down to. A reply past it is a stale one.
    question: Question


def key_for(packet: bytes) -> tuple[bytes, int] | None:
    """The query without ID, letter case and EDNS options, and the offset where its name ends.

    No reply depends on those. The packet may be anything: only a valid query's key is in the table.
    """
    end = packet.find(0, HEADER_SIZE)
    if end < 0:
        return None
    tail = packet[end:]
    size = len(tail)
    offset = 5 + _OPT_SIZE
    if size >= offset:
        if tail[offset - 2] << 8 | tail[offset - 1] != size - offset:
            return None
        while offset + 4 <= size:
            offset += 4 + (tail[offset + 2] << 8 | tail[offset + 3])
        if offset != size:
            return None
        tail = tail[: 3 + _OPT_SIZE] + b"\0\0"
    return packet[2:HEADER_SIZE] + packet[HEADER_SIZE:end].lower() + tail, end


class Table(Protocol):
    """Each hit loop brings the table that suits it."""

    def __len__(self) -> int: ...

    def __setitem__(self, key: bytes, ready: Ready, /) -> None: ...

    def __delitem__(self, key: bytes, /) -> None: ...

    def clear(self) -> None: ...

    def unmark(self, key: bytes, /) -> None:
        """A loop need report only the first use of a reply, and the first after this call."""
        ...


class DictTable(dict[bytes, Ready]):
    def unmark(self, key: bytes) -> None:
        """The Python loop reports every use."""


class ReadyReplies:
    def __init__(self) -> None:
        self.table: Table = DictTable()
        self._keys: dict[bytes, tuple[bytes, ...]] = {}

    def add(self, packet: bytes, has_edns: bool, ready: Ready) -> None:
        """`packet` is a valid query, and `ready` holds the reply to it in lower case."""
        name = ready.question.name
        found = key_for(packet)
        if found is None or packet[4:HEADER_SIZE] != _ONE_QUESTION[has_edns]:
            return
        key, end = found
        # A zero byte inside a label, or bytes after the last record, would mislead `key_for`.
        if end != HEADER_SIZE + len(name) - 1 or len(key) != end + 3 + has_edns * _OPT_SIZE:
            return
        if key not in self._keys.get(name, ()):
            if len(self._keys.get(name, ())) >= _MAX_FORMS:
                self.discard(name)
            self._keys[name] = (*self._keys.get(name, ()), key)
        self.table[key] = ready

    def discard(self, name: bytes) -> None:
        for key in self._keys.pop(name, ()):
            del self.table[key]

    def unmark(self, name: bytes) -> None:
        for key in self._keys.get(name, ()):
            self.table.unmark(key)

    def clear(self) -> None:
        self.table.clear()
        self._keys.clear()
