"""Keep one connection to a server, and replace it without losing a query."""

import asyncio
import time
from collections.abc import Awaitable, Callable

from dnscache.transport import padding
from dnscache.transport.connection import Connection, QueryLostError, Timeouts
from dnscache.wire.codes import HEADER_SIZE, MAX_MESSAGE_SIZE, OPCODE

Connect = Callable[[], Awaitable[Connection]]

# A server that answers a few queries on each connection deserves more tries than one that answers none.
MAX_TRIES, MAX_FRUITLESS_TRIES = 10, 3
_REPEATABLE_OPCODES = (0 << 11, 4 << 11)  # QUERY and NOTIFY change nothing when they arrive twice.
_CLOSED = "the transport is closed"


class ReconnectingTransport:
    def __init__(self, connect: Connect, timeouts: Timeouts, *, pads: bool) -> None:
        self._connect = connect
        self._timeouts = timeouts
        self._pads = pads
        self._connection: Connection | None = None
        self._opening: asyncio.Task[Connection | OSError] | None = None
        self._pause = 0.0
        self._last_attempt = 0.0
        self._closed = False

    async def exchange(self, query: bytes) -> bytes:
        if not HEADER_SIZE <= len(query) <= MAX_MESSAGE_SIZE:
            raise OSError(f"a DNS message cannot have {len(query)} bytes")
        if self._pads:
            padded = padding.pad(query)
            reply = padded.restore(await self._ask(padded.query))
        else:
            reply = await self._ask(query)
        return query[:2] + reply[2:]

    def close(self) -> None:
        self._closed = True
        if self._opening and not self._opening.get_loop().is_closed():
            self._opening.cancel()
        if self._connection:
            self._connection.close(_CLOSED)

    async def _ask(self, query: bytes) -> bytes:
        repeatable = int.from_bytes(query[2:4]) & OPCODE in _REPEATABLE_OPCODES
        tries = fruitless = 0
        connection = await self._connected()
        while True:
            try:
                return await connection.ask(query)
            except QueryLostError as lost:
                tries += 1
                fruitless += not connection.has_answered
                unsafe = lost.may_have_arrived and not repeatable
                if unsafe or tries == MAX_TRIES or fruitless == MAX_FRUITLESS_TRIES:
                    raise
            connection = await self._reconnected()

    async def _reconnected(self) -> Connection:
        """The server was there a moment ago, so it is probably restarting."""
        deadline = time.monotonic() + self._timeouts.restart
        while True:
            try:
                return await self._connected()
            except OSError:
                if self._closed or time.monotonic() >= deadline:
                    raise

    async def _connected(self) -> Connection:
        if self._closed:
            raise ConnectionError(_CLOSED)
        if self._connection and self._connection.closed_because is None:
            return self._connection
        # A task of its own, shared by all callers: it must outlast them, or a slow path would never open.
        if self._opening is None or self._opening.done():
            self._opening = asyncio.create_task(self._open())
        opening = self._opening
        await asyncio.wait([opening])
        if opening.cancelled():
            raise ConnectionError(_CLOSED)
        outcome = opening.result()
        if isinstance(outcome, OSError):
            raise ConnectionError(str(outcome))
        return outcome

    async def _open(self) -> Connection | OSError:
        # Only a reply ends the back-off: some servers accept a connection and drop it at once.
        if self._connection and self._connection.has_answered:
            self._pause = 0
        self._connection = None
        await asyncio.sleep(self._last_attempt + self._pause - time.monotonic())
        self._last_attempt = time.monotonic()
        self._pause = min(self._pause * 2 or self._timeouts.first_pause, self._timeouts.longest_pause)
        try:
            self._connection = await self._connect()
        except OSError as error:
            return error
        self._connection.watch(owes_reply=False)
        return self._connection
