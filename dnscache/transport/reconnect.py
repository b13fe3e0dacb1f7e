"""Keep the connections to one server, and write each query to one of them, once.

Queries wait in a queue until a connection has room. There is usually one connection. Another opens when
that one has ended or stalled, when a query must go alone, or when one over QUIC is full. What becomes
of a query is reported to its listener, which alone decides whether to send it again.
"""

import asyncio
import math
from collections import OrderedDict
from collections.abc import Awaitable, Callable

from dnscache.stats import Stats
from dnscache.transport.channel import Listener, QueryFailedError, RejectedError
from dnscache.transport.connection import Connection, Timeouts
from dnscache.transport.padding import Padded, pad
from dnscache.transport.request import Request
from dnscache.wire.codes import HEADER_SIZE, MAX_MESSAGE_SIZE

Connect = Callable[[], Awaitable[Connection]]

MAX_IN_USE, MAX_DRAINING = 16, 16
_REMEMBER_CHOKING = 3600.0


class ReconnectingTransport:
    """A `Channel` over TCP, TLS, HTTPS or QUIC. It connects for the first query."""

    is_lossy = False

    def __init__(self, connect: Connect, timeouts: Timeouts, stats: Stats, *, pads: bool) -> None:
        self.pads = pads
        self._connect = connect
        self._timeouts = timeouts
        self._stats = stats
        self._queued: dict[Request, None] = OrderedDict()
        self._queued_alone: dict[Request, None] = OrderedDict()
        self._connections: list[Connection] = []  # The oldest first.
        self._opening: asyncio.Task[None] | None = None
        self._is_writing_due = self._is_closed = False
        self._pause = self._usual_latency = 0.0
        self._last_attempt = self._quiet_until = self._choked_until = -math.inf

    def send(self, query: bytes, listener: Listener) -> Request:
        """Queue the query. Those of one turn of the loop are written together, which is cheaper."""
        padded = pad(query) if self.pads else Padded(query)
        if padded.gained_edns and listener.lacks_edns:
            padded = Padded(query)
        request = Request(padded, listener, self._queued_alone if listener.goes_alone else self._queued)
        if not HEADER_SIZE <= len(query) <= MAX_MESSAGE_SIZE:
            request.end(QueryFailedError(f"a DNS message cannot have {len(query)} bytes", is_final=True))
        self.on_change()
        return request

    def close(self) -> None:
        """Drop every connection. Nothing more is written, and no listener hears of it."""
        self._is_closed = True
        self._queued.clear()
        self._queued_alone.clear()
        if self._opening and not self._opening.get_loop().is_closed():
            self._opening.cancel()
        for connection in self._connections:
            connection.abandon()

    def on_change(self) -> None:
        """See soon whether a query that waits can be written."""
        if not self._is_writing_due and (self._queued or self._queued_alone):
            self._is_writing_due = True
            asyncio.get_running_loop().call_soon(self._write_queued)

    def on_outcome(self, request: Request, outcome: bytes | OSError) -> None:
        """Learn how quick the server is, or for how long it wants to be left alone."""
        if isinstance(outcome, bytes):
            self._pause = 0  # Only a reply ends the back-off, as some servers accept and drop at once.
            self._usual_latency += (_now() - request.written_at - self._usual_latency) / 8
        elif isinstance(outcome, RejectedError):
            self._quiet_until = max(self._quiet_until, _now() + outcome.retry_after)

    def on_choke(self) -> None:
        """Spread the queries over more connections for a while."""
        self._choked_until = _now() + _REMEMBER_CHOKING

    def on_false_alarm(self) -> None:
        """Let a connection carry all that it can again, since fewer lookups fit while they are spread."""
        self._choked_until = -math.inf

    def on_stall(self, connection: Connection) -> None:
        """The network may have changed, so trust no other connection that has been silent for as long."""
        for other in self._connections:
            if other is not connection and other.silent_since <= connection.silent_since:
                other.drain()

    def _write_queued(self) -> None:
        self._is_writing_due = False
        if self._is_closed:
            return
        if (left := self._quiet_until - _now()) > 0:
            self._fail_queued(
                RejectedError(f"the server asked to be left alone for another {math.ceil(left)} s")
            )
        stall_after = max(self._timeouts.stall, 2 * self._usual_latency)
        for connection in self._connections:
            while request := self._next_for(connection):
                connection.write(request, stall_after)
                self._stats.upstream_queries += 1
            connection.flush()
        if self._opening is None and self._needs_connection() and self._make_room():
            # The task outlasts the queries that it opens for, or a slow path would never open.
            self._opening = asyncio.create_task(self._open())

    def _next_for(self, connection: Connection) -> Request | None:
        if not (connection.is_in_use and connection.has_room()):
            return None
        if connection.safe_load and connection.load >= connection.safe_load and _now() < self._choked_until:
            return None
        if self._queued and connection.takes_queries:
            return next(iter(self._queued))
        return next(iter(self._queued_alone), None) if connection.takes_suspect else None

    def _needs_connection(self) -> bool:
        will_have_room = (c.takes_queries and c.load and c.is_worth_waiting_for for c in self._connections)
        return bool(self._queued_alone or (self._queued and not any(will_have_room)))

    def _make_room(self) -> bool:
        """Close the connections that are in the way of a new one. Says whether that one may open."""
        for spent in self._connections:
            if not spent.load:  # It has no room either, or it would have been given a query.
                spent.close("the connection takes no more queries")
        self._connections = [each for each in self._connections if each.closed_because is None]
        draining = [each for each in self._connections if each.is_draining]
        for oldest in draining[:-MAX_DRAINING]:
            oldest.close("too many connections have stalled")
        return len(self._connections) - len(draining) < MAX_IN_USE

    async def _open(self) -> None:
        try:
            await asyncio.sleep(max(self._last_attempt + self._pause - _now(), 0))
            self._last_attempt = _now()
            self._pause = min(self._pause * 2 or self._timeouts.first_pause, self._timeouts.longest_pause)
            connection = await self._connect()
        except OSError as error:
            if isinstance(error, ConnectionRefusedError):
                self._pause = self._timeouts.first_pause  # A refusal is cheap, and callers want it at once.
            # A server may allow a client only so many connections. The queries then wait for those.
            if not any(each.is_in_use for each in self._connections):
                self._fail_queued(error)
        else:
            self._connections.append(connection)
            connection.begin(self)
        finally:
            self._opening = None
        self.on_change()

    def _fail_queued(self, error: OSError) -> None:
        for request in (*self._queued, *self._queued_alone):
            request.end(error)


def _now() -> float:
    return asyncio.get_running_loop().time()
