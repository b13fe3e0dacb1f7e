"""Keep a connection to a server, and replace it without losing a query."""

import asyncio
import copy
import math
from collections.abc import Awaitable, Callable
from typing import Any

from dnscache.transport import padding
from dnscache.transport.connection import Connection, QueryLostError, RejectedError, Timeouts
from dnscache.wire.codes import FORMERR, HEADER_SIZE, MAX_MESSAGE_SIZE, OPCODE
from dnscache.wire.scan import rcode_of

Connect = Callable[[], Awaitable[Connection]]

# A server that answers a few queries on each connection deserves more tries than one that answers none.
MAX_TRIES, MAX_FRUITLESS_TRIES = 10, 3
MAX_COPIES = 4  # Of one query, each on a connection of its own.
MAX_DRAINING = 16
_REPEATABLE_OPCODES = (0 << 11, 4 << 11)  # QUERY and NOTIFY change nothing when they arrive twice.
EDNS_PATIENCE = 1.0  # Some servers drop a query with EDNS in silence.
_CLOSED = "the transport is closed"


class ReconnectingTransport:
    """A `Transport` over TCP, TLS, HTTPS or QUIC. It connects on the first exchange.

    It never gives up on a reply that may still come: the caller cancels when it has waited enough.
    """

    def __init__(self, connect: Connect, timeouts: Timeouts, *, pads: bool) -> None:
        self._connect = connect
        self._timeouts = timeouts
        self._pads = pads
        self._connection: Connection | None = None
        self._draining: list[Connection] = []
        self._opening: asyncio.Task[Connection | OSError] | None = None
        self._pause = self._usual_latency = 0.0
        self._last_attempt = self._restarting_until = self._quiet_until = -math.inf
        self._has_answered_padded = False
        self._doubts_edns_from = math.inf
        self._closed = False

    async def exchange(self, query: bytes) -> bytes:
        """Send a DNS message and return the reply, or raise OSError."""
        if not HEADER_SIZE <= len(query) <= MAX_MESSAGE_SIZE:
            raise OSError(f"a DNS message cannot have {len(query)} bytes")
        reply = await (self._ask_padded(query) if self._pads else self._ask(query))
        return query[:2] + reply[2:]

    def close(self) -> None:
        """Drop every connection. Exchanges under way, and later ones, send nothing more and raise OSError."""
        self._closed = True
        if self._opening and not self._opening.get_loop().is_closed():
            self._opening.cancel()
        for connection in filter(None, (self._connection, *self._draining)):
            connection.close(_CLOSED)

    async def _ask_padded(self, query: bytes) -> bytes:
        """Padding needs EDNS. While the server seems not to know it, a query without EDNS goes as it is."""
        padded = padding.pad(query)
        if padded.gained_edns and _now() >= self._doubts_edns_from:
            return await self._ask(query)
        if not self._has_answered_padded:
            self._doubts_edns_from = min(self._doubts_edns_from, _now() + EDNS_PATIENCE)
        reply = await self._ask(padded.query)
        if rcode_of(reply) != FORMERR:
            self._has_answered_padded, self._doubts_edns_from = True, math.inf
            return padded.restore(reply)
        self._doubts_edns_from = _now()
        return await self._ask(query) if padded.gained_edns else padded.restore(reply)

    async def _ask(self, query: bytes, copies: int = 1, is_suspect: bool = False) -> bytes:
        """Send the query, and send it again whenever a connection loses it."""
        tries = fruitless = 0
        while True:
            connection = await self._connected()
            try:
                return await self._ask_on(connection, query, copies, is_suspect)
            except RejectedError as rejected:
                self._quiet_until = max(self._quiet_until, _now() + rejected.retry_after)
                raise
            except QueryLostError as lost:
                # To wait for a turn while a server works through a burst is not a failed try.
                tries += lost.may_have_arrived or connection.takes_queries
                fruitless += not connection.has_served
                unsafe = lost.may_have_arrived and not _is_repeatable(query)
                if unsafe or tries == MAX_TRIES or fruitless == MAX_FRUITLESS_TRIES:
                    raise ConnectionError(str(lost)) from None

    async def _ask_on(self, connection: Connection, query: bytes, copies: int, is_suspect: bool) -> bytes:
        """Send the query on this connection, and if that stalls, a copy on a new one. The first reply counts.

        Silence may mean a slow name, a dead connection, or a server that is stuck on an earlier query,
        and there is no telling which.
        """
        started = _now()
        request = connection.send(query, max(self._timeouts.stall, 2 * self._usual_latency), is_suspect)
        try:
            news: list[asyncio.Future[Any]] = [request.reply, request.stalled]
            await asyncio.wait(news, return_when=asyncio.FIRST_COMPLETED)
            if request.reply.done() or is_suspect or copies == MAX_COPIES or not _is_repeatable(query):
                return await request.reply
            second = self._ask(query, copies + 1, is_suspect=request.stalled.result())
            return await _first_reply(request.reply, asyncio.create_task(second))
        finally:
            connection.release(request)
            if not request.reply.cancelled() and request.reply.exception() is None:
                self._usual_latency += (_now() - started - self._usual_latency) / 8

    async def _connected(self) -> Connection:
        while True:
            if self._closed:
                raise ConnectionError(_CLOSED)
            if (left := self._quiet_until - _now()) > 0:
                raise RejectedError(f"the server asked to be left alone for another {math.ceil(left)} s")
            if self._connection and self._connection.takes_queries:
                return self._connection
            # One task opens for all callers. It must outlast them, or a slow path would never open.
            if self._opening is None or self._opening.done():
                self._opening = asyncio.create_task(self._open())
            opening = self._opening
            await asyncio.wait([opening])
            outcome = ConnectionError(_CLOSED) if opening.cancelled() else opening.result()
            if isinstance(outcome, OSError):
                if _now() >= self._restarting_until:
                    raise copy.copy(outcome)  # Each caller gets a traceback of its own.
            elif outcome.closed_because is not None:
                return outcome  # The caller counts it as a failed try.

    async def _open(self) -> Connection | OSError:
        if self._connection:
            self._set_aside(self._connection)
        await asyncio.sleep(max(self._last_attempt + self._pause - _now(), 0))
        self._last_attempt = _now()
        self._pause = min(self._pause * 2 or self._timeouts.first_pause, self._timeouts.longest_pause)
        try:
            self._connection = await self._connect()
        except OSError as error:
            if isinstance(error, ConnectionRefusedError):
                self._pause = self._timeouts.first_pause  # A refusal is cheap, and callers want it at once.
            return error
        self._connection.watch(owes_reply=False)
        return self._connection

    def _set_aside(self, connection: Connection) -> None:
        """Let a connection finish what it owes, while a new one takes its place."""
        self._connection = None
        # Only a reply ends the back-off: some servers accept a connection and drop it at once.
        if connection.has_served:
            self._pause = 0
        connection.drain()
        ended_at = _now() if connection.closed_because is None else connection.closed_at
        self._restarting_until = ended_at + self._timeouts.restart
        self._draining = [each for each in (*self._draining, connection) if each.closed_because is None]
        if len(self._draining) > MAX_DRAINING:
            self._draining.pop(0).close("too many connections have stalled")


async def _first_reply(first: asyncio.Future[bytes], second: asyncio.Task[bytes]) -> bytes:
    """Whichever reply comes first. If both copies fail, the error is that of the second."""
    try:
        pending = {first, second}
        while pending:
            done, pending = await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
            if replies := [each.result() for each in done if each.exception() is None]:
                return replies[0]
        return second.result()
    finally:
        if not second.cancel() and not second.cancelled():
            second.exception()  # Or asyncio would report an error that nobody has read.


def _is_repeatable(query: bytes) -> bool:
    return int.from_bytes(query[2:4]) & OPCODE in _REPEATABLE_OPCODES


def _now() -> float:
    return asyncio.get_running_loop().time()
