"""What every kind of connection does: match replies to queries, and notice when it is of no more use."""

import asyncio
import math
import time
from abc import ABC, abstractmethod
from collections import OrderedDict
from dataclasses import dataclass

from dnscache.net.endpoint import Address, Endpoint
from dnscache.transport.channel import Observer
from dnscache.wire.scan import is_reply_to

_REMEMBERED_QUERIES = 256  # So that the observer learns which query a duplicate answers.


@dataclass(frozen=True)
class Timeouts:
    """How long a transport waits, in seconds."""

    connect: float = 10  # For a new connection, handshakes included.
    stall: float = 3  # Of silence, before the waiting queries are also sent on a new connection.
    idle: float = 30
    restart: float = 3  # For a server to come back after its connection has ended.
    first_pause: float = 0.05  # Between failed connections. It doubles each time.
    longest_pause: float = 2


# Tor moves a stream to another circuit after 10 s, and a connection through it is slow to open.
PROXY_TIMEOUTS = Timeouts(connect=45, stall=5, idle=180)


class QueryLostError(ConnectionError):
    """No reply will come on this connection, but asking again may work."""

    def __init__(self, reason: str, *, may_have_arrived: bool) -> None:
        super().__init__(reason)
        self.may_have_arrived = may_have_arrived


class RejectedError(ConnectionRefusedError):
    """The server turned the request down. It wants no other request for `retry_after` seconds."""

    def __init__(self, reason: str, retry_after: float = 0) -> None:
        super().__init__(reason)
        self.retry_after = retry_after


@dataclass(eq=False, slots=True)
class PendingQuery:
    """One query on one connection."""

    query: bytes
    reply: asyncio.Future[bytes]  # The checked reply, still with the ID that it had on the wire.
    stalled: asyncio.Future[bool]  # Set if the connection stalls: True for the query that is first in line.
    key: int | None = None  # Known once it is sent.
    sent_at: float = 0
    expiry: asyncio.TimerHandle | None = None


class Connection(ABC):
    """Carries many queries at once, each under a key: its message ID, or the number of its stream.

    A connection is open, then perhaps draining, and then closed. While it drains it takes no new
    query, but still waits for the replies that it is owed.
    """

    def __init__(self, server: Endpoint, timeouts: Timeouts, observer: Observer | None) -> None:
        self.closed_because: str | None = None
        self.closed_at = -math.inf
        self.has_served = False  # The server has answered on it, or has promised to.
        self.local: Address | None = None
        self.remote: Address | None = None
        self._server = server
        self._timeouts = timeouts
        self._observer = observer
        self._loop = asyncio.get_running_loop()
        self._queued: OrderedDict[PendingQuery, None] = OrderedDict()
        self._in_flight: dict[int, PendingQuery] = {}
        self._finished: OrderedDict[int, PendingQuery] = OrderedDict()
        self._is_draining = False
        self._suspect: PendingQuery | None = None
        self._patience = timeouts.stall
        self._owes_reply = False
        self._watchdog: asyncio.TimerHandle | None = None

    @abstractmethod
    def _has_room(self) -> bool:
        """Whether another query may be sent now. Call `_send_queued` when that may have changed."""

    @abstractmethod
    def _next_key(self) -> int:
        """A key that no query in flight has."""

    @abstractmethod
    def _send(self, key: int, query: bytes) -> None:
        """Put the query on the wire."""

    @abstractmethod
    def _withdraw(self, key: int) -> None:
        """Tell the server, if there is a way, that the reply is not wanted."""

    @abstractmethod
    def _disconnect(self) -> None:
        """Close the socket."""

    def _message_id(self, key: int) -> int:
        """The ID to send a query with. HTTPS and QUIC tell replies apart by stream, and want 0."""
        return 0

    @property
    def takes_queries(self) -> bool:
        """Whether a new query should go on this connection."""
        return self.closed_because is None and not self._is_draining and self._suspect is None

    def send(self, query: bytes, patience: float, is_suspect: bool = False) -> PendingQuery:
        """Queue a query. The caller must `release` the request, whatever becomes of it.

        The connection stalls after `patience` seconds of silence. A suspect query is one that may have
        stalled another connection, so no query is put behind it until it is answered.
        """
        if self.closed_because is not None:
            raise QueryLostError(self.closed_because, may_have_arrived=False)
        request = PendingQuery(query, self._loop.create_future(), self._loop.create_future())
        self._queued[request] = None
        self._patience = patience
        if is_suspect:
            self._suspect = request
        if not self._owes_reply:
            self.watch(owes_reply=True)
        self._send_queued()
        return request

    def release(self, request: PendingQuery) -> None:
        """Nobody waits for this request any more."""
        if request.reply.done() and not request.reply.cancelled():
            request.reply.exception()  # Or asyncio would report an error that nobody has read.
        request.reply.cancel()
        self._queued.pop(request, None)
        if request.key is not None and self._in_flight.get(request.key) is request:
            # A late reply still shows that the connection works, and the observer wants it.
            request.expiry = self._loop.call_later(self._timeouts.stall, self._expire, request.key)
        self._close_if_drained()

    def watch(self, *, owes_reply: bool) -> None:
        """Restart the timer that notices a stalled or idle connection. Releasing a query never does."""
        if self._watchdog:
            self._watchdog.cancel()
        if self.closed_because is None:
            self._owes_reply = owes_reply
            delay = self._patience if owes_reply else self._timeouts.idle
            self._watchdog = self._loop.call_later(delay, self._on_silence)

    def drain(self) -> None:
        """Hand back the queries that are not sent yet, and close once nobody waits for the others."""
        self._is_draining = True
        self._return_queued("the connection takes no more queries")
        self._close_if_drained()

    def close(self, reason: str) -> None:
        """Drop the connection now. Every request on it fails with QueryLostError."""
        if self.closed_because is not None:
            return
        self.closed_because, self.closed_at = reason, self._loop.time()
        if self._loop.is_closed():
            return
        if self._watchdog:
            self._watchdog.cancel()
        for key in list(self._in_flight):
            self._settle(key, QueryLostError(reason, may_have_arrived=True))
        self._return_queued(reason)
        self._finished.clear()
        self._disconnect()

    def _on_silence(self) -> None:
        # A server that answers in order is held up by the oldest queries, so the newest are told first
        # and get ahead of them on the next connection.
        self.drain()
        waiting = list(self._in_flight.values())
        for request in reversed(waiting):
            if not request.stalled.done():
                request.stalled.set_result(request is waiting[0])

    def _is_waited_for(self) -> bool:
        return bool(self._queued) or any(not request.reply.done() for request in self._in_flight.values())

    def _close_if_drained(self) -> None:
        if self._is_draining and not self._is_waited_for():
            self.close("the connection is no longer used")

    def _return_queued(self, reason: str) -> None:
        while self._queued:
            request, _ = self._queued.popitem(last=False)
            if not request.reply.done():
                request.reply.set_exception(QueryLostError(reason, may_have_arrived=False))

    def _send_queued(self) -> None:
        while self._queued and self.closed_because is None and self._has_room():
            request, _ = self._queued.popitem(last=False)
            if request.reply.done():
                continue
            request.key = key = self._next_key()
            request.query = self._message_id(key).to_bytes(2) + request.query[2:]
            request.sent_at = time.time()
            self._in_flight[key] = request
            if self._observer:
                self._observer.sent(self._server, request.query, request.sent_at)
            self._send(key, request.query)

    def _observe(self, key: int | None, response: bytes) -> None:
        if self._observer:
            request = None if key is None else self._in_flight.get(key) or self._finished.get(key)
            query, sent_at = (request.query, request.sent_at) if request else (b"", time.time())
            self._observer.received(self._server, query, response, sent_at, self.local, self.remote)

    def _is_awaited(self, key: int, response: bytes) -> bool:
        return key in self._in_flight and is_reply_to(response, self._in_flight[key].query)

    def _conclude(self, key: int, outcome: bytes | OSError) -> None:
        """Take the server's reply to a query, or its error. No second one is expected."""
        if isinstance(outcome, bytes) and not self._is_awaited(key, outcome):
            outcome = ConnectionError("the reply does not match the query")
        self.has_served |= isinstance(outcome, bytes)
        if self._in_flight[key] is self._suspect:
            self._suspect = None
        self._settle(key, outcome)
        self.watch(owes_reply=self._is_waited_for())

    def _settle(self, key: int, outcome: bytes | OSError) -> None:
        """Give a query its reply or its error, unless nobody waits for it any more."""
        request = self._take_out_of_flight(key)
        if request.reply.done():
            return
        if isinstance(outcome, bytes):
            request.reply.set_result(outcome)
        else:
            request.reply.set_exception(outcome)

    def _expire(self, key: int) -> None:
        self._take_out_of_flight(key)
        self._withdraw(key)
        self._send_queued()

    def _take_out_of_flight(self, key: int) -> PendingQuery:
        request = self._in_flight.pop(key)
        if request.expiry:
            request.expiry.cancel()
        if self._observer:
            self._finished[key] = request
            if len(self._finished) > _REMEMBERED_QUERIES:
                self._finished.popitem(last=False)
        return request
