"""DNS over UDP: through the socket that also serves clients, or from a new random port for each query."""

import asyncio
import contextlib
import os
import random
import socket
import sys
import time
from collections import OrderedDict, deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from dnscache.net.endpoint import Address, Endpoint
from dnscache.net.outbox import Outbox
from dnscache.stats import Stats
from dnscache.transport.channel import LATEST_REPLY, LISTEN_AFTER_RELEASE, Listener, Observer
from dnscache.wire.codes import HEADER_SIZE, MAX_MESSAGE_SIZE
from dnscache.wire.scan import WireError, is_reply_to, parse

_MAX_RELEASED = 256
_MAX_ON_ONE_PORT = 16_384  # A quarter of the IDs, so a free one is found at once.
_PORTS_TO_SHARE = 4
# Linux's numbers for IP_RECVERR and IPV6_RECVERR, which Python does not name.
_IPV4_ERRORS, _IPV6_ERRORS = (socket.IPPROTO_IP, 11), (socket.IPPROTO_IPV6, 25)
_MAX_ERRORS = 1024  # At a time. It is more than the replies that one round of serving can send.
_ERROR_SIZE = 512
_ERROR_FLAGS = int(socket.MSG_ERRQUEUE | socket.MSG_DONTWAIT)


class _Port:
    """A socket, and the queries that were sent from it, by ID and oldest first."""

    __slots__ = ("outbox", "queries", "socket")

    def __init__(self, own: socket.socket) -> None:
        self.socket = own
        self.outbox = Outbox(own)
        self.queries: OrderedDict[bytes, Datagram] = OrderedDict()


class Datagram:
    """One query that was sent. Once it is forgotten, it has no listener."""

    __slots__ = ("channel", "first_reply", "is_disputed", "listener", "port", "query", "sent_at")

    def __init__(self, channel: "UdpChannel", port: _Port, query: bytes, listener: Listener) -> None:
        self.channel = channel
        self.port = port
        self.query = query
        self.listener: Listener | None = listener
        self.sent_at = 0.0
        self.first_reply: bytes | None = None
        self.is_disputed = False

    def hold_back(self) -> bool:
        """It is too late for that, since a datagram leaves in the turn of the loop that sends it."""
        return False

    def release(self) -> None:
        """Stop waiting for the reply. The channel still listens for it for a while."""
        self.channel.release(self)

    def on_send_error(self, error: OSError) -> None:
        """Tell the listener, but not yet, since the channel's `send` may still be running."""
        self.channel.stats.upstream_queries -= 1  # It was counted in this same turn, so nobody has seen that.
        if self.listener:
            asyncio.get_running_loop().call_soon(self.listener.on_error, error)


class _Unsent:
    """A query for which there was no socket."""

    def hold_back(self) -> bool:
        """It was never written."""
        return True

    def release(self) -> None:
        """There is nothing to give back."""


class UdpChannel:
    """What both kinds of UDP channel do: give each query a random ID, and match the replies to it."""

    is_lossy = True
    pads = False

    def __init__(self, server: Endpoint, stats: Stats, observer: Observer | None) -> None:
        self._server = server
        self.stats = stats
        self._observer = observer
        self._loop = asyncio.get_running_loop()
        # The numeric flag rules out the system resolver; the call is for the scope of link-local addresses.
        found = socket.getaddrinfo(
            server.host, server.port, type=socket.SOCK_DGRAM, flags=socket.AI_NUMERICHOST
        )
        self._family, self._address = found[0][0], found[0][4]
        self._released: deque[tuple[float, Datagram]] = deque()
        self._hold = LATEST_REPLY if observer else LISTEN_AFTER_RELEASE
        self._sweep: asyncio.TimerHandle | None = None

    def release(self, datagram: Datagram) -> None:
        """Keep listening for a while, to time a late reply and to notice a second one that disagrees."""
        self._released.append((self._loop.time() + self._hold, datagram))
        if len(self._released) > _MAX_RELEASED:
            self._forget(self._released.popleft()[1])
        if self._sweep is None:
            self._sweep = self._loop.call_later(self._hold, self._forget_old)

    def _send_from(self, port: _Port, query: bytes, listener: Listener) -> Datagram:
        queries = port.queries
        if len(queries) >= _MAX_ON_ONE_PORT:
            self._forget(next(iter(queries.values())))
        while (query_id := os.urandom(2)) in queries:
            pass
        datagram = queries[query_id] = Datagram(self, port, query_id + query[2:], listener)
        if self._observer:
            datagram.sent_at = time.time()
            self._observer.sent(self._server, datagram.query, datagram.sent_at)
        self.stats.upstream_queries += 1
        port.outbox.send(datagram.query, self._address, None, datagram.on_send_error)
        return datagram

    def _forget(self, datagram: Datagram) -> None:
        if datagram.listener is not None:
            datagram.listener = None
            del datagram.port.queries[datagram.query[:2]]

    def _forget_all(self, port: _Port) -> None:
        for datagram in list(port.queries.values()):
            self._forget(datagram)

    def _forget_old(self) -> None:
        while self._released and self._released[0][0] <= self._loop.time():
            self._forget(self._released.popleft()[1])
        self._sweep = None
        if self._released:
            wait = max(self._released[0][0] - self._loop.time(), LISTEN_AFTER_RELEASE)
            self._sweep = self._loop.call_later(wait, self._forget_old)

    def _receive(self, datagram: Datagram | None, reply: bytes, via: socket.socket) -> None:
        if self._observer:
            query, sent_at = (datagram.query, datagram.sent_at) if datagram else (b"", time.time())
            remote: Address = (self._server.host, self._server.port)
            self._observer.received(self._server, query, reply, sent_at, via.getsockname()[:2], remote)
        if datagram is None or datagram.listener is None or not is_reply_to(reply, datagram.query):
            return
        if datagram.first_reply is None:
            datagram.first_reply = reply
        elif not datagram.is_disputed and _comparable_form(reply) != _comparable_form(datagram.first_reply):
            datagram.is_disputed = True
            self.stats.disagreeing_responses += 1
        datagram.listener.on_reply(reply)


class SharedSocketChannel(UdpChannel):
    """Sends from the listening socket. Only the ID guards against a forged reply, as is enough on loopback.

    Whoever reads that socket must pass on its responses, and the errors that `read_errors` finds.
    """

    def __init__(
        self, server: Endpoint, stats: Stats, observer: Observer | None, shared: socket.socket
    ) -> None:
        super().__init__(server, stats, observer)
        self._port = _Port(shared)
        self.outbox = self._port.outbox
        # A socket that is not connected hears of a refused port only if it asks to.
        shared.setsockopt(*_IPV4_ERRORS, 1)
        if shared.family == socket.AF_INET6:
            shared.setsockopt(*_IPV6_ERRORS, 1)

    def send(self, query: bytes, listener: Listener) -> Datagram:
        """Send the query under a new ID."""
        return self._send_from(self._port, query, listener)

    def deliver(self, reply: bytes, sender: Any) -> None:
        """Take a response that came to the shared socket, if it is from this server."""
        if sender == self._address:
            self._receive(self._port.queries.get(reply[:2]), reply, self._port.socket)

    def deliver_error(self, packet: bytes, receiver: Any, number: int) -> None:
        """Take an error of `read_errors`, if it is about one of this channel's queries."""
        if receiver == self._address and len(packet) >= HEADER_SIZE:
            datagram = self._port.queries.get(packet[:2])
            if datagram and datagram.listener and datagram.query.startswith(packet):
                self._loop.call_soon(datagram.listener.on_error, OSError(number, os.strerror(number)))

    def close(self) -> None:
        """Stop listening for all replies. The socket belongs to the server."""
        self._forget_all(self._port)


def read_errors(shared: socket.socket) -> Iterator[tuple[bytes, Any, int]]:
    """The datagrams that could not be delivered: the start of each, where it was going, and the errno."""
    for _ in range(_MAX_ERRORS):
        try:
            packet, controls, _, receiver = shared.recvmsg(_ERROR_SIZE, _ERROR_SIZE, _ERROR_FLAGS)
        except OSError:
            return
        for level, kind, details in controls:
            if (level, kind) in (_IPV4_ERRORS, _IPV6_ERRORS):
                yield packet, receiver, int.from_bytes(details[:4], sys.byteorder)


@dataclass
class SocketBudget:
    """How many more sockets all channels may open. Running out of descriptors would stop the store too."""

    left: int


class RandomPortChannel(UdpChannel):
    """Opens a socket for each query, so that a forger must guess the port too (RFC 5452).

    The kernel picks the port, and drops strangers' packets. When descriptors run short, queries share the
    newest ports, while the older ones finish and make way. No query that still waits loses its socket.
    """

    def __init__(
        self,
        server: Endpoint,
        stats: Stats,
        observer: Observer | None,
        budget: SocketBudget,
        source: str | None = None,
    ) -> None:
        super().__init__(server, stats, observer)
        self._budget = budget
        self._source = source
        self._ports: dict[_Port, None] = {}  # The oldest first.

    def send(self, query: bytes, listener: Listener) -> Datagram | _Unsent:
        """Send the query under a new ID, and from a new port if a descriptor is free."""
        while self._budget.left <= 0 and self._released:
            self._forget(self._released.popleft()[1])
        try:
            port = self._open_port() if self._budget.left > 0 or not self._ports else self._recent_port()
        except OSError as error:
            if not self._ports:
                self._loop.call_soon(listener.on_error, error)
                return _Unsent()
            port = self._recent_port()
        return self._send_from(port, query, listener)

    def close(self) -> None:
        """Close every socket."""
        for port in list(self._ports):
            self._forget_all(port)

    def _open_port(self) -> _Port:
        port = _Port(own := socket.socket(self._family, socket.SOCK_DGRAM))
        try:
            own.setblocking(False)
            if self._source:
                own.bind((self._source, 0))
            own.connect(self._address)
            self._loop.add_reader(own.fileno(), self._read, port)
        except OSError:
            own.close()
            raise
        self._ports[port] = None
        self._budget.left -= 1
        return port

    def _recent_port(self) -> _Port:
        return random.choice(list(islice(reversed(self._ports), _PORTS_TO_SHARE)))

    def _read(self, port: _Port) -> None:
        try:
            reply = port.socket.recv(MAX_MESSAGE_SIZE)
        except BlockingIOError:
            return
        except OSError as error:  # It does not say which query it is about, but all went the same way.
            for datagram in list(port.queries.values()):
                if datagram.listener is not None:
                    datagram.listener.on_error(error)
            return
        # A reply with a wrong ID is refused later. The observer sees it beside the port's first query.
        self._receive(port.queries.get(reply[:2]) or next(iter(port.queries.values())), reply, port.socket)

    def _forget(self, datagram: Datagram) -> None:
        super()._forget(datagram)
        port = datagram.port
        if not port.queries and port in self._ports:
            del self._ports[port]
            self._budget.left += 1
            self._loop.remove_reader(port.socket.fileno())
            port.socket.close()


def _comparable_form(reply: bytes) -> object:
    """A value that is equal for two replies if they differ only in TTLs, order and the case of owners."""
    with contextlib.suppress(WireError):
        message = parse(reply)
        return message.rcode, {(r.name.lower(), r.type, r.data) for r in message.answers}
    return reply
