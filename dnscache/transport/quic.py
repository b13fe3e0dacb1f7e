"""DNS over QUIC (RFC 9250): a stream for each query."""

import asyncio
import logging
import socket
import ssl
import warnings
from contextlib import suppress
from functools import cache
from typing import Self

import cryptography.hazmat.backends.openssl.backend  # noqa: F401  Or the first handshake would load it.
from aioquic.quic import events
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from cryptography import x509

from dnscache.errors import UserError, printable
from dnscache.net.endpoint import Address, Endpoint
from dnscache.net.frames import frame, take_frame
from dnscache.transport.channel import Observer, QueryFailedError, describe
from dnscache.transport.connection import Connection, Timeouts
from dnscache.transport.dial import connect_socket
from dnscache.wire.codes import MAX_MESSAGE_SIZE

MAX_STREAMS = 100
_DATAGRAMS_PER_TURN = 64
_NO_ERROR, _PROTOCOL_ERROR, _REQUEST_CANCELLED = 0, 2, 3
_CERTIFICATE_ALERTS = range(0x100 + 42, 0x100 + 49)  # TLS's bad_certificate to unknown_ca.

# aioquic logs text from the network unescaped. What matters reaches the caller as an error.
logging.getLogger("quic").setLevel(logging.CRITICAL)


@cache
def _usable(authorities: tuple[str, ...]) -> bytes:
    """The certificates that aioquic can parse.

    It is stricter than OpenSSL, and one old root that it refuses would fail every handshake.
    """
    usable = []
    with warnings.catch_warnings(action="error"):
        for pem in map(str.encode, authorities):
            with suppress(ValueError, Warning, x509.InvalidVersion):
                x509.load_pem_x509_certificate(pem)
                usable.append(pem)
    if not usable:
        raise UserError("quic:// can use none of the authorities' certificates: they break RFC 5280")
    return b"\n".join(usable)


def configure(server: Endpoint, authorities: tuple[str, ...], timeouts: Timeouts) -> QuicConfiguration:
    """The settings for every connection to this server. They hold no session ticket."""
    configuration = QuicConfiguration(
        alpn_protocols=["doq"],
        server_name=server.tls_name,
        cadata=_usable(authorities),
        verify_mode=ssl.CERT_REQUIRED,
        idle_timeout=timeouts.idle + timeouts.connect,
    )
    configuration.migrate_to_preferred_address = False  # Our socket is connected to one address.
    return configuration


class QuicStreams(Connection):
    """One QUIC connection, on a UDP socket of its own."""

    # A server may never allow more streams than it did at first, as Knot DNS does.
    is_worth_waiting_for = False
    # Knot DNS drops a connection in silence at its 11th unfinished stream. A stream that we have seen end
    # is unfinished there until our acknowledgement arrives, so half of that is safe. Hickory closes
    # a connection at about a hundred.
    safe_load = 5

    def __init__(
        self, server: Endpoint, timeouts: Timeouts, observer: Observer | None, settings: QuicConfiguration
    ) -> None:
        super().__init__(server, timeouts, observer)
        self._quic = QuicConnection(configuration=settings)
        self._socket: socket.socket | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._handshake_ended = asyncio.Event()
        self._socket_error: OSError | None = None
        self._responses: dict[int, bytearray] = {}

    async def open(self, address: Address) -> Self:
        """Shake hands, or raise OSError. The socket is connected, so the kernel reports a closed port."""
        self._socket = sock = await connect_socket(address, socket.SOCK_DGRAM)
        self.local, self.remote = sock.getsockname()[:2], address
        try:
            self._loop.add_reader(sock, self._read, sock)
            self._quic.connect(address, self._loop.time())
            self.flush()
            await self._handshake_ended.wait()
        except BaseException:
            self.close("the connection did not open")
            raise
        if self.closed_because is not None:
            raise self._socket_error or ConnectionError(self.closed_because)
        return self

    def _read(self, sock: socket.socket) -> None:
        try:
            for _ in range(_DATAGRAMS_PER_TURN):
                self._quic.receive_datagram(sock.recv(MAX_MESSAGE_SIZE), self.remote, self._loop.time())
        except OSError as error:
            self._note_error(error)
        self._advance()

    def _note_error(self, error: OSError) -> None:
        if not isinstance(error, BlockingIOError):  # QUIC sends again what a full buffer has dropped.
            self._socket_error = error
            self._loop.call_soon(self.close, describe(error))

    def _on_timer(self, due: float) -> None:
        self._quic.handle_timer(max(due, self._loop.time()))
        self._advance()

    def _advance(self) -> None:
        while self.closed_because is None and (event := self._quic.next_event()):
            self._handle(event)
        self.flush()
        self._tell_keeper()

    def flush(self) -> None:
        """Send what is due. Queries that go together share datagrams, which is much cheaper in a burst."""
        if self._timer:
            self._timer.cancel()
        if self._socket is None:
            return
        try:
            for datagram, _ in self._quic.datagrams_to_send(self._loop.time()):
                self._socket.send(datagram)
        except OSError as error:
            self._note_error(error)
        if self.closed_because is None and (due := self._quic.get_timer()) is not None:
            self._timer = self._loop.call_at(due, self._on_timer, due)

    def _handle(self, event: events.QuicEvent) -> None:
        if isinstance(event, events.HandshakeCompleted):
            self._handshake_ended.set()
        elif isinstance(event, events.ConnectionTerminated):
            self.close(self._explain(event))
        elif isinstance(event, events.StreamDataReceived):
            self._receive(event.stream_id, event.data, event.end_stream)
        elif isinstance(event, events.StreamReset) and event.stream_id in self._in_flight:
            del self._responses[event.stream_id]
            error = QueryFailedError(f"the server reset the stream (error {event.error_code})")
            self._conclude(event.stream_id, error)

    def _explain(self, event: events.ConnectionTerminated) -> str:
        if self._handshake_ended.is_set():  # From now on the server's words could hold a name.
            return f"the QUIC connection ended (error {event.error_code})"
        cause = printable(event.reason_phrase[:200]) or f"error {event.error_code}"
        if event.error_code in _CERTIFICATE_ALERTS:
            return f"the certificate was rejected: {cause}"
        return f"the QUIC handshake failed: {cause}"

    def _receive(self, key: int, data: bytes, is_last: bool) -> None:
        if key % 4:  # The streams that a client opens are numbered 0, 4, 8 and so on.
            self._abort("the server opened a stream")
        if key not in self._in_flight:
            return
        buffer = self._responses[key]
        buffer += data
        if not is_last and len(buffer) <= 2 + MAX_MESSAGE_SIZE:
            return
        del self._responses[key]
        responses = list(iter(lambda: take_frame(buffer), None))
        for response in responses:
            self._observe(key, response)
        if len(responses) == 1 and not buffer and responses[0].startswith(b"\0\0"):
            self._conclude(key, responses[0])
        else:
            reason = "the server did not send exactly one message, with ID 0, on a stream"
            self._settle(key, QueryFailedError(reason))
            self._abort(reason)

    def _abort(self, reason: str) -> None:
        self._quic.close(_PROTOCOL_ERROR)
        self.close(reason)

    def has_room(self) -> bool:
        """Whether the server allows another stream. If not, aioquic would send the query later."""
        allowed = self._quic._remote_max_streams_bidi  # aioquic has no public way to tell.
        return len(self._in_flight) < MAX_STREAMS and self._next_key() // 4 < allowed

    def _next_key(self) -> int:
        return self._quic.get_next_available_stream_id()

    def _send(self, key: int, query: bytes) -> None:
        self._responses[key] = bytearray()
        self._quic.send_stream_data(key, frame(query), end_stream=True)

    def _withdraw(self, key: int) -> None:
        del self._responses[key]
        self._quic.stop_stream(key, _REQUEST_CANCELLED)

    def _disconnect(self) -> None:
        self._handshake_ended.set()
        self._quic.close(_NO_ERROR)
        if self._timer:  # Without one, the handshake never began and there is nobody to tell.
            self.flush()
        if self._socket:
            self._loop.remove_reader(self._socket)
            self._socket.close()
            self._socket = None
