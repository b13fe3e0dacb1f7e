"""What every kind of connection does: match replies to queries, and notice when it is of no more use."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections import OrderedDict
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from dnscache.net.endpoint import Address, Endpoint
from dnscache.transport.channel import Observer, QueryFailedError, QueryLostError
from dnscache.transport.request import Request
from dnscache.wire.scan import is_reply_to

_REMEMBERED_QUERIES = 256  # So that the observer learns which query a duplicate answers.
_SUSPECTS_FOR_EACH_CLEARED = 4


@dataclass(frozen=True)
class Timeouts:
    """How long a transport waits, in seconds."""

    connect: float = 10  # For a new connection, handshakes included.
    stall: float = 3  # Of silence while a reply is owed, before the connection counts as stalled.
    idle: float = 30
    first_pause: float = 0.05  # Between connections, while none brings a reply. It doubles each time.
    longest_pause: float = 0.5


# Tor moves a stream to another circuit after 10 s, and a connection through it is slow to open.
PROXY_TIMEOUTS = Timeouts(connect=45, stall=5, idle=180)


class Keeper(Protocol):
    """Whoever gives a connection its queries."""

    def on_change(self) -> None:
        """The connection may have room now, or may have stopped taking queries."""

    def on_outcome(self, request: Request, outcome: bytes | OSError) -> None:
        """The server has replied to a query, or has turned it down."""

    def on_stall(self, connection: "Connection") -> None:
        """The connection has been silent for too long."""

    def on_choke(self) -> None:
        """The connection has stalled or ended under more than its `safe_load`."""

    def on_false_alarm(self) -> None:
        """A connection that seemed to have choked has brought a reply, so its queries were merely slow."""


class Connection(ABC):
    """Carries many queries at once, each under a key: its message ID, or the number of its stream.

    A connection is open, then perhaps draining, and then closed. While it drains it takes no new
    query, but still waits for the replies that it is owed.
    """

    # Whether queries should wait when it is full. If not, they get another connection.
    is_worth_waiting_for = True
    # How many queries at once no server of this kind is known to choke on. None stands for any number.
    safe_load: int | None = None

    def __init__(self, server: Endpoint, timeouts: Timeouts, observer: Observer | None) -> None:
        self.closed_because: str | None = None
        self.is_draining = False
        self.silent_since = 0.0  # When the timer for a stalled or idle connection was last started.
        self.local: Address | None = None
        self.remote: Address | None = None
        self._server = server
        self._timeouts = timeouts
        self._observer = observer
        self._loop = asyncio.get_running_loop()
        self._keeper: Keeper | None = None
        self._in_flight: dict[int, Request] = {}
        self._finished: OrderedDict[int, Request] = OrderedDict()
        self._replies = 0
        self._cleared = 0  # The suspects that it has had answered since its last ordinary query.
        self._stall_after = timeouts.stall
        self._owes_reply = self._seems_choked = False
        self._watchdog: asyncio.TimerHandle | None = None

    @abstractmethod
    def has_room(self) -> bool:
        """Whether another query fits now. Call `_tell_keeper` when that may have changed."""

    @abstractmethod
    def flush(self) -> None:
        """Put on the wire what `write` has gathered."""

    @abstractmethod
    def _next_key(self) -> int:
        """A key that no query in flight has."""

    @abstractmethod
    def _send(self, key: int, query: bytes) -> None:
        """Make the query ready for `flush`."""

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
    def load(self) -> int:
        """How many queries are in flight."""
        return len(self._in_flight)

    @property
    def is_in_use(self) -> bool:
        """Whether it is neither draining nor closed."""
        return self.closed_because is None and not self.is_draining

    @property
    def takes_queries(self) -> bool:
        """Whether it is in use, and is not kept for suspects, which are the queries that go alone."""
        return self.is_in_use and not self._carries_suspects()

    @property
    def takes_suspect(self) -> bool:
        """Whether it is in use and empty, or has shown that the suspects may be innocent.

        A server that hangs up for a while makes a suspect of every query, and one at a time they would
        time out. So each that is answered lets a few more travel together.
        """
        may_share = self._carries_suspects() and self.load < self._cleared * _SUSPECTS_FOR_EACH_CLEARED
        return self.is_in_use and (may_share or not self.load)

    def begin(self, keeper: Keeper) -> None:
        """Go into service."""
        self._keeper = keeper
        self._watch(owes_reply=False)

    def write(self, request: Request, stall_after: float) -> None:
        """Take a query. The caller must `flush` in this turn of the loop, while the query is still wanted."""
        key = self._next_key()
        request.query = self._message_id(key).to_bytes(2) + request.query[2:]
        request.sent_at, request.replies_before = time.time(), self._replies
        request.note_written(partial(self._on_release, key))
        self._in_flight[key] = request
        if not request.goes_alone:
            self._cleared = 0
        self._stall_after = stall_after
        if not self._owes_reply:
            self._watch(owes_reply=True)
        if self._observer:
            self._observer.sent(self._server, request.query, request.sent_at)
        self._send(key, request.query)

    def drain(self) -> None:
        """Take no more queries, and close once nobody waits for those in flight."""
        self.is_draining = True
        self._close_if_drained()
        self._tell_keeper()

    def close(self, reason: str) -> None:
        """Drop the connection now. Every query on it is lost."""
        if self.closed_because is not None:
            return
        self.closed_because = reason
        if self._loop.is_closed():
            return
        if self._watchdog:
            self._watchdog.cancel()
        if not self.is_draining:
            self._check_load()
        is_shared = self._carries_suspects() and self.load > 1  # Then none of them is proven guilty.
        for key, request in list(self._in_flight.items()):
            has_served_others = is_shared or self._replies > request.replies_before
            self._settle(key, QueryLostError(reason, has_served_others=has_served_others))
        self._finished.clear()
        self._disconnect()
        self._tell_keeper()

    def abandon(self) -> None:
        """Drop the connection, and tell nobody."""
        self._keeper = None
        for request in self._in_flight.values():
            request.is_released = True
        self.close("the transport is closed")

    def _carries_suspects(self) -> bool:
        return bool(self._in_flight) and next(iter(self._in_flight.values())).goes_alone

    def _tell_keeper(self) -> None:
        if self._keeper:
            self._keeper.on_change()

    def _check_load(self) -> None:
        if self._keeper and self.safe_load and self.load > self.safe_load:
            self._seems_choked = True
            self._keeper.on_choke()

    def _on_release(self, key: int) -> None:
        # A late reply still shows that the connection works, and the observer wants it.
        self._in_flight[key].expiry = self._loop.call_later(self._timeouts.stall, self._expire, key)
        self._close_if_drained()

    def _watch(self, *, owes_reply: bool) -> None:
        """Restart the timer that notices a stalled or idle connection. Releasing a query never does."""
        if self._watchdog:
            self._watchdog.cancel()
        if self.closed_because is None:
            self._owes_reply, self.silent_since = owes_reply, self._loop.time()
            delay = self._stall_after if owes_reply else self._timeouts.idle
            self._watchdog = self._loop.call_later(delay, self._on_silence)

    def _on_silence(self) -> None:
        if self._owes_reply and self._keeper:
            self._check_load()
            self._keeper.on_stall(self)
        # A server that answers in order is held up by the oldest queries, so the newest are told first
        # and get ahead of them on the next connection.
        waiting = list(self._in_flight.values())
        for request in reversed(waiting):
            request.report_stall(is_oldest=request is waiting[0])
        self.drain()

    def _is_waited_for(self) -> bool:
        return any(not request.is_released for request in self._in_flight.values())

    def _close_if_drained(self) -> None:
        if self.is_draining and not self._is_waited_for():
            self.close("the connection is no longer used")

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
            outcome = QueryFailedError("the reply does not match the query")
        if isinstance(outcome, bytes):
            self._replies += 1
            self._cleared += self._in_flight[key].goes_alone
        if self._keeper:
            self._keeper.on_outcome(self._in_flight[key], outcome)
            if self._seems_choked and isinstance(outcome, bytes):
                self._seems_choked = False
                self._keeper.on_false_alarm()
        self._settle(key, outcome)
        self._watch(owes_reply=self._is_waited_for())
        if self.is_draining:  # Not at once, since the caller is still reading from the connection.
            self._loop.call_soon(self._close_if_drained)

    def _settle(self, key: int, outcome: bytes | OSError) -> None:
        self._take_out_of_flight(key).end(outcome)

    def _expire(self, key: int) -> None:
        self._take_out_of_flight(key)
        self._withdraw(key)
        self.flush()
        self._tell_keeper()

    def _take_out_of_flight(self, key: int) -> Request:
        request = self._in_flight.pop(key)
        if request.expiry:
            request.expiry.cancel()
        if self._observer:
            self._finished[key] = request
            if len(self._finished) > _REMEMBERED_QUERIES:
                self._finished.popitem(last=False)
        return request
