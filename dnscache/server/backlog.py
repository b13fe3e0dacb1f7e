"""Queries that wait for the resolver: whose turn it is, and how soon it comes."""

import asyncio
from collections import OrderedDict, deque
from collections.abc import Callable

from dnscache.hits.loop import Received
from dnscache.stats import Stats

_ROOM = 4 << 20  # In bytes. It holds about 10,000 ordinary queries.
_OBJECTS_SIZE = 350  # What Python's objects add to the bytes of one query.
_PAUSE_FOR_DISK = 0.002


class Pace:
    """Slows a stream of queries down while the disk is behind. Ready replies are never held up.

    Otherwise a flood of new names would pile answers up in memory, where a crash loses them.
    """

    def __init__(self, is_disk_behind: Callable[[], bool]) -> None:
        self._is_disk_behind = is_disk_behind
        self._loop = asyncio.get_running_loop()

    def queries_per_turn(self, usual: int) -> int:
        """How many queries a listener may give to the resolver now."""
        return 1 if self._is_disk_behind() else usual

    def call_next_turn(self, take_turn: Callable[[], None]) -> asyncio.Handle:
        """Call back when the listener may go on."""
        if self._is_disk_behind():
            return self._loop.call_later(_PAUSE_FOR_DISK, take_turn)
        return self._loop.call_soon(take_turn)


class _Queue(deque[Received]):
    """One client's queries, oldest first."""

    host = ""
    size = 0


class Backlog:
    """A queue for each client. When the room is used up, the client that holds most of it loses queries."""

    def __init__(self, stats: Stats, room: int = _ROOM) -> None:
        self._stats = stats
        self._free = room
        self._queues: OrderedDict[str, _Queue] = OrderedDict()  # In the order of their turns.
        # Searching all queues would be slow, so each is compared with this one as it grows.
        self._largest = _Queue()

    def __bool__(self) -> bool:
        return bool(self._queues)

    def add(self, host: str, query: Received) -> None:
        """Queue a query. If there is no room, the oldest queries of the busiest client are dropped."""
        queue = self._queues.get(host)
        if queue is None:
            queue = self._queues[host] = _Queue()
            queue.host = host
        size = len(query[0]) + _OBJECTS_SIZE
        queue.append(query)
        queue.size += size
        self._free -= size
        while True:
            if queue.size > self._largest.size:
                self._largest = queue
            if self._free >= 0:
                return
            self._pop(self._largest)
            self._stats.shed["backlog"] += 1

    def take(self) -> Received:
        """The oldest query of the client whose turn it is. The backlog must not be empty."""
        queue = next(iter(self._queues.values()))
        self._queues.move_to_end(queue.host)
        return self._pop(queue)

    def _pop(self, queue: _Queue) -> Received:
        query = queue.popleft()
        size = len(query[0]) + _OBJECTS_SIZE
        queue.size -= size
        self._free += size
        if not queue:
            del self._queues[queue.host]
        return query
