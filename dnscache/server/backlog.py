"""Queries that wait for the resolver, with room and turns shared fairly between client addresses."""

from collections import OrderedDict, deque

from dnscache.hits.loop import Received
from dnscache.stats import Stats

_ROOM = 4 << 20  # In bytes. It holds about 10,000 ordinary queries.
_OBJECTS_SIZE = 350  # What Python's objects add to the bytes of one query.


class _Queue:
    """One client's queries, oldest first."""

    def __init__(self, host: str) -> None:
        self.host = host
        self.queries: deque[Received] = deque()
        self.size = 0


class Backlog:
    """A queue for each client. When the room is used up, the client that holds most of it loses queries."""

    def __init__(self, stats: Stats, room: int = _ROOM) -> None:
        self._stats = stats
        self._free = room
        self._queues: OrderedDict[str, _Queue] = OrderedDict()  # In the order of their turns.
        # Searching all queues would be slow, so each is compared with this one as it grows.
        self._largest = _Queue("")

    def __bool__(self) -> bool:
        return bool(self._queues)

    def add(self, host: str, query: Received) -> None:
        """Queue a query. If there is no room, the oldest queries of the busiest client are dropped."""
        queue = self._queues.get(host)
        if queue is None:
            queue = self._queues[host] = _Queue(host)
        size = len(query[0]) + _OBJECTS_SIZE
        queue.queries.append(query)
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
        host = next(iter(self._queues))
        self._queues.move_to_end(host)
        return self._pop(self._queues[host])

    def _pop(self, queue: _Queue) -> Received:
        query = queue.queries.popleft()
        size = len(query[0]) + _OBJECTS_SIZE
        queue.size -= size
        self._free += size
        if not queue.size:
            del self._queues[queue.host]
        return query
