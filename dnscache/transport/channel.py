"""One way to reach one server. It uses callbacks, since a task for each query would double a miss's cost."""

import asyncio
import errno
import os
import ssl
from typing import Protocol

from dnscache.errors import printable
from dnscache.net.endpoint import Address, Endpoint
from dnscache.wire.scan import is_reply_to

# A released query is listened for this much longer, so that its reply can be timed and duplicates seen.
LISTEN_AFTER_RELEASE = 3.0
# Tor can answer this late.
LATEST_REPLY = 135.0
_NO_ROUTE = (errno.ENETUNREACH, errno.EHOSTUNREACH)


class QueryLostError(ConnectionError):
    """No reply to this copy will come, but asking again may work."""

    def __init__(self, reason: str, *, has_served_others: bool = False) -> None:
        super().__init__(reason)
        # The server got on with other queries meanwhile, so this one is unlikely to be the cause.
        self.has_served_others = has_served_others


class QueryFailedError(ConnectionError):
    """The server has failed this one query, with something that is no DNS reply."""

    def __init__(self, reason: str, *, is_final: bool = False) -> None:
        super().__init__(reason)
        self.is_final = is_final  # It would do the same again.


class RejectedError(ConnectionRefusedError):
    """The server is there, but will not serve us. It wants no other request for `retry_after` seconds."""

    def __init__(self, reason: str, retry_after: float = 0) -> None:
        super().__init__(reason)
        self.retry_after = retry_after


class Listener(Protocol):
    """Says how one query must travel, and hears what becomes of it."""

    goes_alone: bool  # It may be what broke or stalled a connection, so no ordinary query joins it.
    lacks_edns: bool  # Padding must not give it an OPT record.

    @property
    def stays_local(self) -> bool:
        """Whether it must be kept from a server whose name turns out to have a public address."""

    def on_reply(self, reply: bytes) -> None:
        """A reply that matches the query, whatever its ID. A duplicate is another call."""

    def on_error(self, error: OSError) -> None:
        """The query could not be delivered, was lost, or got a reply that is of no use."""

    def on_stall(self, is_oldest: bool) -> None:
        """The query's connection has gone silent. The reply may still come."""


class Sent(Protocol):
    """A query that is on its way."""

    def hold_back(self) -> bool:
        """If the query has not been written yet, it never will be. Says whether that is so."""

    def release(self) -> None:
        """Hold the query back. The reply is not needed any more, but may still be reported for a while."""


class Channel(Protocol):
    """Sends queries to one server, on one circuit. It writes each once at most, and counts it then."""

    is_lossy: bool  # True if a query can vanish without an error, as on UDP.
    pads: bool  # True if it pads queries, which takes EDNS.

    def send(self, query: bytes, listener: Listener) -> Sent:
        """Send the query. The listener is never called before this returns."""

    def close(self) -> None:
        """Stop listening for every reply."""


class Observer(Protocol):
    """Sees the exact bytes that cross the network, without any length prefix."""

    def sent(self, server: Endpoint, query: bytes, sent_at: float) -> None:
        """A query has gone to the server."""

    def received(
        self,
        server: Endpoint,
        query: bytes,
        response: bytes,
        sent_at: float,
        local: Address | None,
        remote: Address | None,
    ) -> None:
        """Called before the response is checked. If its query is unknown, that is empty, and sent now."""


class Transport(Protocol):
    """A way to ask one DNS server with a coroutine. `TransportChannel` makes a channel of it."""

    async def exchange(self, query: bytes) -> bytes:
        """Send a DNS message and return the reply, or raise OSError.

        Calls overlap, and one that is no use any more is cancelled.
        """


class TransportChannel:
    """A channel that runs a task on a `Transport` for each query."""

    pads = False

    def __init__(self, transport: Transport, is_lossy: bool = False) -> None:
        self.is_lossy = is_lossy
        self._transport = transport
        self._tasks: set[asyncio.Task[None]] = set()

    def send(self, query: bytes, listener: Listener) -> Sent:
        """Run the exchange in a task of its own."""
        task = asyncio.create_task(self._exchange(query, listener))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return _Running(task)

    def close(self) -> None:
        """Cancel every exchange."""
        for task in self._tasks:
            task.cancel()

    async def _exchange(self, query: bytes, listener: Listener) -> None:
        try:
            reply = await self._transport.exchange(query)
        except OSError as error:
            listener.on_error(error)
            return
        if is_reply_to(reply, query):
            listener.on_reply(reply)
        else:
            listener.on_error(OSError("the reply does not match the query"))


class _Running:
    """An exchange that is cancelled a little after it is released."""

    def __init__(self, task: asyncio.Task[None]) -> None:
        self._task = task

    def hold_back(self) -> bool:
        return False

    def release(self) -> None:
        if not self._task.done():
            timer = self._task.get_loop().call_later(LISTEN_AFTER_RELEASE, self._task.cancel)
            self._task.add_done_callback(lambda _: timer.cancel())


def means_unreachable(error: BaseException | None) -> bool:
    """Whether the error says that the server's port is closed, or that there is no route to it."""
    return isinstance(error, ConnectionRefusedError) or getattr(error, "errno", None) in _NO_ROUTE


def describe(error: BaseException) -> str:
    """The cause in a few words that are safe to log."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"the certificate was rejected: {printable(error.verify_message)}"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {(error.reason or str(error)).lower().replace('_', ' ')}"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower()
    return printable(str(error)) or ("timed out" if isinstance(error, TimeoutError) else "connection closed")
