"""Replies that are ready to send, found by the bytes of the query without parsing it.

The hit loops in `loop.py` and `_hits.c` only copy the ID and the spelling, fill in the TTL and rotate
the addresses. Everything else is decided here and in the resolver.
"""

import asyncio
import struct
from collections import OrderedDict
from collections.abc import Callable

from dnscache.hits.table import BEFORE_ADDRESS, NAME_IN_KEY, AddressRun, Ready, Table, name_in
from dnscache.wire.codes import ADDRESS_SIZES, HEADER_SIZE, IN
from dnscache.wire.message import Question
from dnscache.wire.scan import read_name

DEFAULT_MEMORY = 48 << 20
_OPT_SIZE = 11
_MAX_FORMS = 16  # The replies for one name, which differ in the type, flags or size asked for.
# The four counts of a header with one question, without and with EDNS.
_ONE_QUESTION = (b"\0\1\0\0\0\0\0\0", b"\0\1\0\0\0\0\0\1")
_TYPE_AND_CLASS = struct.Struct("!HH")
_RECORD_HEAD = struct.Struct("!HHIH")
_NO_ADDRESS_RUN = AddressRun()

# Uses are reported in steps: small ones while queries come, so that hits stay cheap, and then larger ones.
_STEP_SECONDS = 0.05
_BUSY_STEP, _IDLE_STEP = 20, 500
_MAX_LOOSE_MARKS = 1024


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


class ReadyReplies:
    """The ready replies within a limit of memory, and the marks that say which questions were asked.

    Telling the store of each hit would be slow, so a hit only marks its reply, and the cache collects
    the marks later. When a marked reply is removed, or a question was answered without one, the
    question itself is kept as a *loose mark*. All names are in lower case.
    """

    def __init__(self, new_table: Callable[[], Table] = Table, max_bytes: int = DEFAULT_MEMORY) -> None:
        self.table = new_table()
        self._new_table = new_table
        self._max_bytes = max_bytes
        self._loose_marks: OrderedDict[Question, None] = OrderedDict()
        self._was_used = asyncio.Event()

    def __len__(self) -> int:
        return len(self.table)

    def add(
        self,
        packet: bytes,
        has_edns: bool,
        reply: bytes,
        ttl_offsets: list[int],
        question: Question,
        since: float,
        until: float,
        expiry: float,
    ) -> None:
        """Let the hit loop answer queries like the valid `packet` with `reply`, from `since` to `until`.

        The TTLs at `ttl_offsets` count down to `expiry`. If memory is full, other replies make room.
        """
        name, table = question.name, self.table
        found = key_for(packet)
        if found is None or packet[4:HEADER_SIZE] != _ONE_QUESTION[has_edns]:
            return
        key, end = found
        # A zero byte inside a label, or bytes after the last record, would mislead `key_for`.
        if end != HEADER_SIZE + len(name) - 1 or len(key) != end + 3 + has_edns * _OPT_SIZE:
            return
        forms = table.keys_of(name)
        if len(forms) >= _MAX_FORMS and key not in forms:
            self.discard(name)
        reply = reply[:HEADER_SIZE] + name + reply[end + 1 :]
        table.put(key, Ready(reply, ttl_offsets, _address_run(reply, question), since, until, expiry))
        while table.size() > self._max_bytes:
            # Replies with no mark go first, so that a flood of names asked once spares those in use.
            unmarked = table.oldest(False)
            self._remove(unmarked if unmarked and unmarked != key else table.oldest(True) or key)

    def discard(self, name: bytes) -> None:
        """Remove every reply for one name."""
        for key in self.table.keys_of(name):
            self._remove(key)

    def clear(self) -> None:
        """Send none of the present replies again. This takes no time, however many there are."""
        self.table.retire(False)
        self.table.retire(True)

    def clear_stale(self) -> None:
        """As `clear`, but only for the stale replies."""
        self.table.retire(True)

    def forget_all(self) -> None:
        """Free all replies, and drop the marks too."""
        self.table = self._new_table()
        self._loose_marks.clear()

    def note_hits(self) -> None:
        """Called when the hit loop has sent replies, and so may have marked some."""
        self._was_used.set()

    def note_use(self, question: Question) -> None:
        """Mark a question that was answered outside the hit loop."""
        self._loose_marks[question] = None
        self._was_used.set()

    def claim_use(self, question: Question) -> bool:
        """Take the marks of one question, and say whether it had any."""
        was_used = question in self._loose_marks
        if was_used:
            del self._loose_marks[question]
        for key in self.table.keys_of(question.name):
            if _question_in(key) == question and self.table.unmark(key):
                was_used = True
        return was_used

    def take_used(self, limit: int | None = None) -> list[Question]:
        """Take up to `limit` marks, or all of them, and return their questions."""
        used: list[Question] = []
        while limit is None or len(used) < limit:
            if self._loose_marks:
                used.append(self._loose_marks.popitem(last=False)[0])
            elif key := self.table.oldest(True):
                self.table.unmark(key)
                used.append(_question_in(key))
            else:
                break
        return used

    async def report_uses(self, record: Callable[[Question], None]) -> None:
        """Pass each marked question to `record`, until cancelled. With no marks left, it sets no timer."""
        while True:
            if not self._loose_marks and self.table.oldest(True) is None:
                await self._was_used.wait()
            self._was_used.clear()
            await asyncio.sleep(_STEP_SECONDS)
            step = _BUSY_STEP if self._was_used.is_set() else _IDLE_STEP
            # Loose marks take memory that nothing else bounds, so they may not pile up.
            for question in self.take_used(max(step, len(self._loose_marks) - _MAX_LOOSE_MARKS)):
                record(question)

    def _remove(self, key: bytes) -> None:
        if self.table.remove(key):
            self._loose_marks[_question_in(key)] = None


def _question_in(key: bytes) -> Question:
    name = name_in(key)
    return Question(name, *_TYPE_AND_CLASS.unpack_from(key, NAME_IN_KEY + len(name)))


def _address_run(reply: bytes, question: Question) -> AddressRun:
    """Find the addresses that answer the question, if there are several. Aliases may come before them."""
    answers, size = reply[6] << 8 | reply[7], ADDRESS_SIZES.get(question.type)
    if answers < 2 or size is None or question.cls != IN:
        return _NO_ADDRESS_RUN
    offset = HEADER_SIZE + len(question.name) + _TYPE_AND_CLASS.size
    starts = []
    for _ in range(answers):
        offset = read_name(reply, offset)[1]
        kind, _, _, length = _RECORD_HEAD.unpack_from(reply, offset)
        offset += _RECORD_HEAD.size
        if kind == question.type and length == size:
            starts.append(offset)
        offset += length
    if len(starts) < 2 or starts[-1] - starts[0] != (len(starts) - 1) * (BEFORE_ADDRESS + size):
        return _NO_ADDRESS_RUN
    return AddressRun(starts[0], len(starts), size)
