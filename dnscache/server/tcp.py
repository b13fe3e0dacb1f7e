"""Serve clients over TCP, answering each query as soon as its reply is there (RFC 7766)."""

import asyncio
import resource
import socket
from typing import cast

from dnscache.net.frames import frame, has_frame, take_frame
from dnscache.resolver.request import Handle
from dnscache.server.access import Access

IDLE_TIMEOUT = 10.0
MAX_CONNECTIONS = 256
_MAX_UNANSWERED = 128  # On one connection.
_QUERIES_PER_TURN = 64
_ACCEPTS_PER_TURN = 4


class TcpServer:
    """The TCP clients of all listening sockets."""

    def __init__(self, handle: Handle, access: Access) -> None:
        self.handle = handle
        self.access = access
        self.connections: dict[_Connection, None] = {}  # The longest idle comes first.
        self._servers: list[asyncio.Server] = []
        # Clients get a quarter of the descriptors at most, since the store and the upstreams need theirs.
        self._max_connections = min(MAX_CONNECTIONS, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 4)

    async def serve(self, listening: socket.socket) -> None:
        """Start to accept clients on the socket."""
        # asyncio accepts `backlog` clients in each turn, before any can be counted. It also makes that
        # number the length of the kernel's queue, which must stay long.
        server = await asyncio.get_running_loop().create_server(
            lambda: _Connection(self), sock=listening, backlog=_ACCEPTS_PER_TURN
        )
        self._servers.append(server)
        listening.listen(socket.SOMAXCONN)

    def make_room(self) -> bool:
        """Whether another client fits, if need be in place of the one that has been idle longest."""
        if len(self.connections) >= self._max_connections:
            idle = next((connection for connection in self.connections if not connection.unanswered), None)
            if idle is None:
                return False
            idle.abort()
        return True

    def drop_waiting(self) -> None:
        """Hang up on the clients that have sent queries which are not handled yet."""
        for connection in list(self.connections):
            connection.drop_waiting()

    def close(self) -> None:
        """Stop accepting, and drop every client."""
        for server in self._servers:
            server.close()
        for connection in list(self.connections):
            connection.abort()


class _Connection(asyncio.Protocol):
    """One client. It is read in turns, so that a long pipeline cannot hold up other clients."""

    _transport: asyncio.Transport
    _host: str

    def __init__(self, server: TcpServer) -> None:
        self.unanswered = 0
        self._server = server
        self._loop = asyncio.get_running_loop()
        self._buffer = bytearray()
        self._active_at = self._loop.time()
        self._timer: asyncio.TimerHandle | None = None
        self._is_backed_up = False
        self._has_ended = False
        self._is_turn_due = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        peer = transport.get_extra_info("peername")
        if peer and self._server.access.admits(peer[0]) and self._server.make_room():
            # Otherwise the second of two replies would wait until the client has acknowledged the first.
            transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._host = peer[0]
            self._server.connections[self] = None
            self._check_idle()
        else:
            self._transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._server.connections.pop(self, None)
        if self._timer:
            self._timer.cancel()

    def abort(self) -> None:
        self._server.connections.pop(self, None)
        self._transport.abort()

    def drop_waiting(self) -> None:
        if self._buffer:  # More may be waiting in the kernel, so it is not enough to empty the buffer.
            self._transport.close()

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        self._take_turn()

    def eof_received(self) -> bool:
        self._has_ended = True
        self._ask_for_turn()
        return True  # The client may still be waiting for its replies.

    def pause_writing(self) -> None:
        self._is_backed_up = True

    def resume_writing(self) -> None:
        self._is_backed_up = False
        self._ask_for_turn()

    def _may_answer(self) -> bool:
        return (
            self.unanswered < _MAX_UNANSWERED and not self._is_backed_up and not self._transport.is_closing()
        )

    def _ask_for_turn(self) -> None:
        if not self._is_turn_due:
            self._is_turn_due = True
            self._loop.call_soon(self._take_turn)

    def _take_turn(self) -> None:
        self._is_turn_due = False
        for _ in range(_QUERIES_PER_TURN):
            if not self._may_answer() or (packet := take_frame(self._buffer)) is None:
                break
            self.unanswered += 1
            self._server.handle(packet, self._respond, True, self._host)
        if has_frame(self._buffer):
            self._transport.pause_reading()
            if self._may_answer():
                self._ask_for_turn()
        elif not self._has_ended:
            self._transport.resume_reading()
        elif not self.unanswered:
            self._transport.close()

    def _respond(self, reply: bytes | None) -> None:
        self.unanswered -= 1
        if self._transport.is_closing():
            return
        if reply:
            self._transport.write(frame(reply))
            # Only a whole exchange counts, or a trickle of bytes could hold the connection for ever.
            self._active_at = self._loop.time()
            self._server.connections[self] = self._server.connections.pop(self, None)
        self._ask_for_turn()

    def _check_idle(self) -> None:
        left = IDLE_TIMEOUT if self.unanswered else self._active_at + IDLE_TIMEOUT - self._loop.time()
        if left > 0:
            self._timer = self._loop.call_later(left, self._check_idle)
        else:
            self.abort()
