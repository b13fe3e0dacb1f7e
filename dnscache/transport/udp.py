"""DNS over UDP: through the socket that also serves clients, or from a new random port for each query."""

import asyncio
import contextlib
import os
import socket
import time
from collections import OrderedDict, deque
from typing import Any

from dnscache.stats import Stats
from dnscache.transport.channel import GRACE, LATEST_REPLY, Listener
from dnscache.transport.endpoint import Address, Endpoint
from dnscache.transport.protocol import Observer
from dnscache.wire.codes import MAX_MESSAGE_SIZE
from dnscache.wire.scan import WireError, is_reply_to, parse

_MAX_RELEASED = 256
_MAX_SHARED = 16_384  # A quarter of the IDs, so a free one is found at once.


class Datagram:
    """One query on the wire."""

    __slots__ = ("channel", "first_reply", "is_disputed", "listener", "query", "sent_at", "socket")

    def __init__(self, channel: "UdpChannel", query: bytes, listener: Listener) -> None:
        self.channel = channel
        self.query = query
        self.listener: Listener | None = listener
        self.sent_at = 0.0
        self.first_reply: bytes | None = None
        self.is_disputed = False
        self.socket: socket.socket | None = None

    def release(self) -> None:
        self.channel.release(self)


class UdpChannel:
    is_lossy = True

    def __init__(self, server: Endpoint, stats: Stats, observer: Observer | None) -> None:
        self._server = server
        self._stats = stats
        self._observer = observer
        self._loop = asyncio.get_running_loop()
        # The numeric flag rules out the system resolver; the call is for the scope of link-local addresses.
        found = socket.getaddrinfo(
            server.host, server.port, type=socket.SOCK_DGRAM, flags=socket.AI_NUMERICHOST
        )
        self._family, self._address = found[0][0], found[0][4]
        self._released: deque[tuple[float, Datagram]] = deque()
        self._hold = LATEST_REPLY if observer else GRACE
        self._sweep: asyncio.TimerHandle | None = None

    def release(self, datagram: Datagram) -> None:
        self._released.append((self._loop.time() + self._hold, datagram))
        if len(self._released) > _MAX_RELEASED:
            self._forget(self._released.popleft()[1])
        if self._sweep is None:
            self._sweep = self._loop.call_later(self._hold, self._forget_old)

    def _forget(self, datagram: Datagram) -> None:
        raise NotImplementedError

    def _forget_old(self) -> None:
        while self._released and self._released[0][0] <= self._loop.time():
            self._forget(self._released.popleft()[1])
        self._sweep = self._loop.call_later(GRACE, self._forget_old) if self._released else None

    def _note_sent(self, datagram: Datagram) -> None:
        if self._observer:
            datagram.sent_at = time.time()
            self._observer.sent(self._server, datagram.query, datagram.sent_at)

    def _receive(self, datagram: Datagram | None, reply: bytes, via: socket.socket) -> None:
        if self._observer:
            query, sent_at = (datagram.query, datagram.sent_at) if datagram else (b"", time.time())
            remote: Address = (self._server.host, self._server.port)
            self._observer.received(self._server, query, reply, sent_at, via.getsockname()[:2], remote)
        if datagram is None or datagram.listener is None or not is_reply_to(reply, datagram.query):
            return
        if datagram.first_reply is None:
            datagram.first_reply = reply
        elif not datagram.is_disputed and _meaning(reply) != _meaning(datagram.first_reply):
            datagram.is_disputed = True
            self._stats.disagreeing_responses += 1
        datagram.listener.on_reply(reply)


class SharedSocketChannel(UdpChannel):
    """Only the ID guards against a forged reply, which is enough on loopback."""

    def __init__(
        self, server: Endpoint, stats: Stats, observer: Observer | None, shared: socket.socket
    ) -> None:
        super().__init__(server, stats, observer)
        self._socket = shared
        self._waiting: OrderedDict[bytes, Datagram] = OrderedDict()

    def send(self, query: bytes, listener: Listener) -> Datagram:
        if len(self._waiting) >= _MAX_SHARED:
            self._forget(next(iter(self._waiting.values())))
        while (query_id := os.urandom(2)) in self._waiting:
            pass
        datagram = self._waiting[query_id] = Datagram(self, query_id + query[2:], listener)
        self._note_sent(datagram)
        try:
            self._socket.sendto(datagram.query, self._address)
        except OSError as error:
            self._loop.call_soon(listener.on_error, error)
        return datagram

    def deliver(self, reply: bytes, sender: Any) -> None:
        """Take a response that came to the shared socket, if it is from this server."""
        if sender == self._address:
            self._receive(self._waiting.get(reply[:2]), reply, self._socket)

    def close(self) -> None:
        self._waiting.clear()

    def _forget(self, datagram: Datagram) -> None:
        if datagram.listener is not None:
            datagram.listener = None
            self._waiting.pop(datagram.query[:2], None)


class SocketBudget:
    """The sockets of all channels, oldest first. Running out of descriptors would stop the store too."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.open: OrderedDict[Datagram, None] = OrderedDict()


class RandomPortChannel(UdpChannel):
    """A forger must guess the port too (RFC 5452). The kernel picks it, and drops strangers' packets."""

    def __init__(
        self,
        server: Endpoint,
        stats: Stats,
        observer: Observer | None,
        budget: SocketBudget,
        source: str | None = None,
    ) -> None:
        super().__init__(server, stats, observer)
        self._limit = budget.limit
        self._source = source
        self._open = budget.open

    def send(self, query: bytes, listener: Listener) -> Datagram:
        while len(self._open) >= self._limit:
            self._forget(self._released.popleft()[1] if self._released else next(iter(self._open)))
        datagram = Datagram(self, os.urandom(2) + query[2:], listener)
        self._note_sent(datagram)
        try:
            datagram.socket = own = socket.socket(self._family, socket.SOCK_DGRAM)
            self._open[datagram] = None
            own.setblocking(False)
            if self._source:
                own.bind((self._source, 0))
            own.connect(self._address)
            own.send(datagram.query)
            self._loop.add_reader(own.fileno(), self._read, datagram, own)
        except OSError as error:
            self._forget(datagram)
            self._loop.call_soon(listener.on_error, error)
        return datagram

    def close(self) -> None:
        for datagram in list(self._open):
            self._forget(datagram)

    def _read(self, datagram: Datagram, own: socket.socket) -> None:
        try:
            reply = own.recv(MAX_MESSAGE_SIZE)
        except BlockingIOError:
            return
        except OSError as error:
            if datagram.listener is not None:
                datagram.listener.on_error(error)
            return
        self._receive(datagram, reply, own)

    def _forget(self, datagram: Datagram) -> None:
        datagram.listener = None
        if datagram.socket is not None:
            del self._open[datagram]
            self._loop.remove_reader(datagram.socket.fileno())
            datagram.socket.close()
            datagram.socket = None


def _meaning(reply: bytes) -> object:
    """Two replies agree when they differ only in TTLs, order and letter case of owners."""
    with contextlib.suppress(WireError):
        message = parse(reply)
        return message.rcode, {(r.name.lower(), r.type, r.data) for r in message.answers}
    return reply
