"""DNS over TCP (RFC 7766) and TLS (RFC 7858), and the byte stream that HTTPS also runs on."""

import asyncio
import os
import socket
import ssl
from typing import Self, cast

from dnscache.net.endpoint import Address, Endpoint
from dnscache.net.frames import frame, take_frame
from dnscache.transport.channel import Observer, describe
from dnscache.transport.connection import Connection, Timeouts
from dnscache.transport.dial import Dialer

MAX_PIPELINED = 1024
_PAUSE_AT, _GIVE_UP_AT = 1 << 16, 1 << 20  # Bytes that the peer has not taken.


class SocketConnection(Connection, asyncio.Protocol):
    """A connection over TCP, with or without TLS."""

    def __init__(self, server: Endpoint, timeouts: Timeouts, observer: Observer | None) -> None:
        super().__init__(server, timeouts, observer)
        self._socket: asyncio.Transport | None = None
        self._is_congested = False
        self._outgoing: list[bytes] = []
        self._outgoing_size = 0

    async def open(self, dialer: Dialer, first_hop: Address, context: ssl.SSLContext | None) -> Self:
        """Connect, and shake hands if there is a TLS context. Raises OSError."""
        sock, self.remote = await dialer.open_stream(first_hop)
        try:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.local = sock.getsockname()[:2]
            name = self._server.tls_name if context else None
            await self._loop.create_connection(lambda: self, sock=sock, ssl=context, server_hostname=name)
        except BaseException:
            self.close("the connection did not open")
            raise
        if self.closed_because is not None:
            raise ConnectionError(self.closed_because)
        return self

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        """Keep the transport, and limit what it may buffer."""
        self._socket = cast(asyncio.Transport, transport)
        self._socket.set_write_buffer_limits(_PAUSE_AT)

    def connection_lost(self, exc: Exception | None) -> None:
        """Report the requests that still wait as lost."""
        self._socket = None
        self.close(describe(exc) if exc else "the server closed the connection")

    def eof_received(self) -> None:
        """No more replies can come, so close."""
        self.close("the server closed the connection")

    def pause_writing(self) -> None:
        """Hold queries back while the server is not reading."""
        self._is_congested = True

    def resume_writing(self) -> None:
        """Send the queries that were held back."""
        self._is_congested = False
        self._tell_keeper()

    def has_room(self) -> bool:
        """Whether the socket takes more."""
        is_open = self._socket is not None and not self._socket.is_closing()
        return is_open and not self._is_congested and self._outgoing_size < _PAUSE_AT

    def flush(self) -> None:
        """Write all the pieces in one go, which is cheaper than one by one."""
        pieces, self._outgoing, self._outgoing_size = self._outgoing, [], 0
        if pieces and self.closed_because is None and self._socket and not self._socket.is_closing():
            if self._socket.get_extra_info("ssl_object"):
                # Each piece gets a TLS record of its own. dnsdist 1.7 reads only one query from a record.
                self._socket.writelines(pieces)
            else:  # In Python 3.12 and 3.13.0, `writelines` never asks us to pause on a plain socket.
                self._socket.write(b"".join(pieces))
            # Queries are held back long before this, but HTTP/2's acknowledgements are not.
            if self._socket.get_write_buffer_size() > _GIVE_UP_AT:
                self.close("the server does not read")
            self._tell_keeper()

    def _write(self, data: bytes) -> None:
        if data:
            self._outgoing.append(data)
            self._outgoing_size += len(data)

    def _disconnect(self) -> None:
        if transport := self._socket:
            # Send TLS's goodbye, but do not wait for that of a peer who may be gone.
            if not transport.is_closing():
                transport.close()
            transport.abort()


class StreamConnection(SocketConnection):
    """Pipelines queries, and tells their replies apart by message ID."""

    def __init__(self, server: Endpoint, timeouts: Timeouts, observer: Observer | None) -> None:
        super().__init__(server, timeouts, observer)
        self._received = bytearray()
        self._last_id = int.from_bytes(os.urandom(2))

    def data_received(self, data: bytes) -> None:
        """Pass each complete reply to the request that waits for it."""
        self._received += data
        while (response := take_frame(self._received)) is not None:
            key = int.from_bytes(response[:2])
            self._observe(key if len(response) >= 2 else None, response)
            if self._is_awaited(key, response):
                self._conclude(key, response)
        self._tell_keeper()

    def has_room(self) -> bool:
        """Whether the socket takes more, and the pipeline is not full."""
        return super().has_room() and len(self._in_flight) < MAX_PIPELINED

    def _next_key(self) -> int:
        # IDs are used in turn, so that a very late reply is unlikely to meet a new query with its ID.
        while True:
            self._last_id = (self._last_id + 1) & 0xFFFF
            if self._last_id not in self._in_flight:
                return self._last_id

    def _message_id(self, key: int) -> int:
        return key

    def _send(self, key: int, query: bytes) -> None:
        self._write(frame(query))

    def _withdraw(self, key: int) -> None:
        """DNS over TCP has no way to withdraw a query."""
