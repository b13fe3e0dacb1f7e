"""What every kind of connection does: match replies to queries, and notice when it is of no more use."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections import OrderedDict
from dataclasses import dataclass

from dnscache.transport.endpoint import Address, Endpoint
from dnscache.transport.protocol import Observer
from dnscache.wire.scan import is_reply_to

_REMEMBERED_QUERIES = 256  # So that the observer learns which query a duplicate answers.


@dataclass(frozen=True)
class Timeouts:
    """In seconds."""

    connect: float = 10  # For one address, handshakes included.
    stall: float = 5  # For a connection that owes a reply and gives none.
    idle: float = 30
    restart: float = 3  # How long a query that lost its connection waits for the server to come back.
    first_pause: float = 0.05  # Between failed connections. It doubles each time.
    longest_pause: float = 2


# Tor moves a stream to another circuit after 10 s, and a connection through it is dear to replace.
PROXY_TIMEOUTS = Timeouts(connect=45, stall=15, idle=180)


class QueryLostError(ConnectionError):
    """No reply will come, but asking again may work."""

    def __init__(self, reason: str, *, may_have_arrived: bool) -> None:
        super().__init__(reason)
        self.may_have_arrived = may_have_arrived


@dataclass(eq=False, slots=True)
class _Request:
    query: bytes
    reply: asyncio.Future[bytes]
    key: int | None = None  # Known once it is sent.
    sent_at: float = 0
    expiry: asyncio.TimerHandle | None = None


class Connection(ABC):
    """Carries many queries at once, each under a key: its message ID, or the number of its stream."""

    def __init__(self, server: Endpoint, timeouts: Timeouts, observer: Observer | None) -> None:
        self.closed_because: str | None = None
        self.has_answered = False
        self.local: Address | None = None
        self.remote: Address | None = None
        self._server = server
        self._timeouts = timeouts
        self._observer = observer
        self._loop = asyncio.get_running_loop()
        self._queued: OrderedDict[_Request, None] = OrderedDict()
        self._in_flight: dict[int, _Request] = {}
        self._finished: OrderedDict[int, _Request] = OrderedDict()
        self._owes_reply = False
        self._watchdog: asyncio.TimerHandle | None = None

    @abstractmethod
    def _has_room(self) -> bool:
        """Whether another query may be sent now. Call `_send_queued` when that may have changed."""

    @abstractmethod
    def _next_key(self) -> int: ...

    @abstractmethod
    def _send(self, key: int, query: bytes) -> None: ...

    @abstractmethod
    def _withdraw(self, key: int) -> None:
        """Tell the server, if there is a way, that the reply is not wanted."""

    @abstractmethod
    def _disconnect(self) -> None: ...

    def _message_id(self, key: int) -> int:
        return 0

    async def ask(self, query: bytes) -> bytes:
        """The checked reply, still with the ID that it had on the wire."""
        if self.closed_because is not None:
            raise QueryLostError(self.closed_because, may_have_arrived=False)
        request = _Request(query, self._loop.create_future())
        self._queued[request] = None
        if not self._owes_reply:
            self.watch(owes_reply=True)
        try:
            self._send_queued()
            return await request.reply
        finally:
            request.reply.cancel()
            self._queued.pop(request, None)
            if request.key is not None and self._in_flight.get(request.key) is request:
                # A late reply still shows that the connection works, and the observer wants it.
                request.expiry = self._loop.call_later(self._timeouts.stall, self._expire, request.key)

    def watch(self, *, owes_reply: bool) -> None:
        """Restart the timer that ends a stalled or idle connection. Cancelling a query never does."""
        if self._watchdog:
            self._watchdog.cancel()
        if self.closed_because is None:
            self._owes_reply = owes_reply
            delay = self._timeouts.stall if owes_reply else self._timeouts.idle
            self._watchdog = self._loop.call_later(delay, self.close, f"no reply for {delay:g} s")

    def close(self, reason: str) -> None:
        if self.closed_because is not None:
            return
        self.closed_because = reason
        if self._loop.is_closed():
            return
        if self._watchdog:
            self._watchdog.cancel()
        for key in list(self._in_flight):
            self._settle(key, QueryLostError(reason, may_have_arrived=True))
        for request in self._queued:
            if not request.reply.done():
                request.reply.set_exception(QueryLostError(reason, may_have_arrived=False))
        self._finished.clear()
        self._disconnect()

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
        """The server has dealt with a query, for better or worse. A stream has no second reply."""
        if isinstance(outcome, bytes) and not self._is_awaited(key, outcome):
            outcome = ConnectionError("the reply does not match the query")
        self.has_answered |= isinstance(outcome, bytes)
        self._settle(key, outcome)
        awaited = any(not request.reply.done() for request in self._in_flight.values())
        self.watch(owes_reply=awaited or bool(self._queued))

    def _settle(self, key: int, outcome: bytes | OSError) -> None:
        request = self._retire(key)
        if request.reply.done():
            return
        if isinstance(outcome, bytes):
            request.reply.set_result(outcome)
        else:
            request.reply.set_exception(outcome)

    def _expire(self, key: int) -> None:
        self._retire(key)
        self._withdraw(key)
        self._send_queued()

    def _retire(self, key: int) -> _Request:
        request = self._in_flight.pop(key)
        if request.expiry:
            request.expiry.cancel()
        if self._observer:
            self._finished[key] = request
            if len(self._finished) > _REMEMBERED_QUERIES:
                self._finished.popitem(last=False)
        return request
