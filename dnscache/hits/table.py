"""The table of ready replies in Python. `_table.h` is the same table in C, in a quarter of the memory.

A table only stores: `ready.py` decides what goes in and what goes out.
"""

from collections import OrderedDict
from typing import NamedTuple

from dnscache.wire.codes import HEADER_SIZE

NAME_IN_KEY = HEADER_SIZE - 2  # A key starts with the query's header, less the ID.
BEFORE_ADDRESS = 12  # In an address record: a compressed owner, the type, class, TTL and length.
_OBJECTS_SIZE = 650  # About what Python's objects add to the bytes of one reply.


class AddressRun(NamedTuple):
    """Consecutive address records in a reply, which take turns at being first."""

    start: int = 0  # The offset of the first address itself, not of its record.
    addresses: int = 0
    address_size: int = 0


class Ready(NamedTuple):
    """A reply, and the time during which it may be sent."""

    reply: bytes  # With the question's name in lower case.
    ttl_offsets: list[int]  # Where the TTLs are that count down.
    run: AddressRun
    since: float
    until: float
    expiry: float  # What the TTLs count down to. A reply that is sent after it is a stale one.


def name_in(key: bytes) -> bytes:
    """The name that a key asks for."""
    return key[NAME_IN_KEY : key.index(0, NAME_IN_KEY) + 1]


class HeldReply:
    """A ready reply in the form that the Python loop sends fastest."""

    __slots__ = ("expiry", "generation", "is_marked", "key", "parts", "run", "since", "turn", "until")

    def __init__(self, key: bytes, ready: Ready, generation: int) -> None:
        self.key = key
        starts = [2, *[offset + 4 for offset in ready.ttl_offsets]]
        ends = [*ready.ttl_offsets, None]
        # The reply after its ID, cut at each TTL that counts down.
        self.parts = tuple([ready.reply[start:end] for start, end in zip(starts, ends, strict=True)])
        self.run = ready.run if ready.run.addresses else None
        self.since, self.until, self.expiry = ready.since, ready.until, ready.expiry
        self.generation = generation
        self.turn = 0
        self.is_marked = False

    def size(self) -> int:
        """Roughly the bytes of memory that this takes."""
        return _OBJECTS_SIZE + 2 * len(self.key) + sum([len(part) + 48 for part in self.parts])

    def rotated(self, reply: bytes, run: AddressRun) -> bytes:
        """The reply with the next address first."""
        start, addresses, size = run
        self.turn = (self.turn + 1) % addresses
        if not self.turn:
            return reply
        stride = BEFORE_ADDRESS + size
        cut, end = start + self.turn * stride, start + addresses * stride - BEFORE_ADDRESS
        between = reply[cut - BEFORE_ADDRESS : cut]
        return reply[:start] + reply[cut:end] + between + reply[start : cut - BEFORE_ADDRESS] + reply[end:]


class Table:
    """Ready replies by key. Each stands in one of two queues: marked as used, or not.

    The hit loop marks a reply when it sends it. A reply joins the end of a queue when its mark changes.
    """

    def __init__(self) -> None:
        self.replies: dict[bytes, HeldReply] = {}
        self.generations = [0, 0]  # For fresh and for stale replies. One with an older number is not sent.
        self._queues: tuple[OrderedDict[bytes, None], ...] = (OrderedDict(), OrderedDict())
        self._keys: dict[bytes, list[bytes]] = {}
        self._size = 0

    def __len__(self) -> int:
        return len(self.replies)

    def size(self) -> int:
        """The bytes of memory that the replies take."""
        return self._size

    def put(self, key: bytes, ready: Ready) -> None:
        """Add a reply, or replace one and keep its mark."""
        was_marked = self.remove(key)
        held = self.replies[key] = HeldReply(key, ready, self.generations[ready.expiry <= ready.since])
        held.is_marked = was_marked
        self._queues[was_marked][key] = None
        self._keys.setdefault(name_in(key), []).append(key)
        self._size += held.size()

    def remove(self, key: bytes) -> bool:
        """Delete a reply, and say whether it was marked."""
        held = self.replies.pop(key, None)
        if held is None:
            return False
        del self._queues[held.is_marked][key]
        keys = self._keys[name := name_in(key)]
        keys.remove(key)
        if not keys:
            del self._keys[name]
        self._size -= held.size()
        return held.is_marked

    def unmark(self, key: bytes) -> bool:
        """Take the mark off a reply, and say whether it had one."""
        held = self.replies.get(key)
        if held is None or not held.is_marked:
            return False
        self.move(held, is_marked=False)
        return True

    def keys_of(self, name: bytes) -> list[bytes]:
        """The keys of all replies for one name."""
        return list(self._keys.get(name, ()))

    def oldest(self, is_marked: bool) -> bytes | None:
        """The key at the head of one queue."""
        return next(iter(self._queues[is_marked]), None)

    def retire(self, is_stale: bool) -> None:
        """Stop sending all the stale or all the fresh replies held now. They keep their places and marks."""
        self.generations[is_stale] += 1

    def move(self, held: HeldReply, is_marked: bool) -> None:
        """Put a reply at the end of one queue."""
        del self._queues[held.is_marked][held.key]
        self._queues[is_marked][held.key] = None
        held.is_marked = is_marked
