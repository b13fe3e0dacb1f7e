"""DNS over HTTPS (RFC 8484): POST requests on HTTP/2."""

import asyncio
import ssl
import time
from contextlib import suppress
from dataclasses import dataclass, field
from email.utils import mktime_tz, parsedate_tz
from typing import Self

from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.errors import ErrorCodes
from h2.exceptions import FrameTooLargeError, H2Error, NoAvailableStreamIDError
from h2.settings import SettingCodes, Settings

from dnscache.errors import printable
from dnscache.net.endpoint import Address, Endpoint, format_address
from dnscache.transport.channel import Observer, QueryFailedError, QueryLostError, RejectedError
from dnscache.transport.connection import Timeouts
from dnscache.transport.dial import Dialer
from dnscache.transport.stream import SocketConnection
from dnscache.wire.build import pack
from dnscache.wire.codes import MAX_MESSAGE_SIZE
from dnscache.wire.scan import WireError, parse

ALPN = "h2"
MAX_STREAMS = 100  # What a server should allow at least, so it is safe before its settings arrive.
_MEDIA_TYPE = "application/dns-message"
_SETTINGS = {SettingCodes.ENABLE_PUSH: 0, SettingCodes.MAX_HEADER_LIST_SIZE: 1 << 16}
_FRAME_HEADER_SIZE = 9
_GOAWAY = 7  # A frame type.
_TEMPORARY_STATUSES = ("408", "425")  # Of those below 500, only these invite the same request again.
_QUERY_STATUSES = ("400", "403", "413")  # These can be about one query. dnsdist says 403 for a name it drops.
_NO_HTTP2 = "the server does not speak HTTP/2, which https:// needs"
_DEFAULT_RETRY_AFTER, _MAX_RETRY_AFTER = 1, 3600


@dataclass(slots=True)
class _Response:
    """What has arrived of one response."""

    headers: dict[str, str] = field(default_factory=dict)
    body: bytearray = field(default_factory=bytearray)


class HttpsConnection(SocketConnection):
    """Sends each query as a request on a stream of its own."""

    def __init__(self, server: Endpoint, timeouts: Timeouts, observer: Observer | None) -> None:
        super().__init__(server, timeouts, observer)
        self._http = H2Connection(H2Configuration(client_side=True))
        self._http.local_settings = Settings(client=True, initial_values=_SETTINGS)
        self._received = bytearray()
        self._unsent: dict[int, bytes] = {}  # Bodies that flow control holds back.
        self._responses: dict[int, _Response] = {}
        # Nothing that would tell one user from another: no user agent and no cookies.
        self._headers = [
            (":method", "POST"),
            (":scheme", "https"),
            (":authority", format_address((server.tls_name, server.port)).removesuffix(":443")),
            (":path", server.path),
            ("accept", _MEDIA_TYPE),
            ("content-type", _MEDIA_TYPE),
        ]

    async def open(self, dialer: Dialer, first_hop: Address, context: ssl.SSLContext | None) -> Self:
        """Connect and shake hands. A server without HTTP/2 ends the handshake, or else ignores our offer."""
        try:
            return await super().open(dialer, first_hop, context)
        except OSError as error:
            if self.closed_because == _NO_HTTP2 or "no application protocol" in str(error):
                raise RejectedError(_NO_HTTP2) from None
            raise

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        """Begin the HTTP/2 session, if the server has agreed to one."""
        super().connection_made(transport)
        if transport.get_extra_info("ssl_object").selected_alpn_protocol() != ALPN:
            self.close(_NO_HTTP2)
            return
        self._http.initiate_connection()
        self._gather()
        self.flush()

    def data_received(self, data: bytes) -> None:
        """Handle each complete frame."""
        self._received += data
        try:
            while self.closed_because is None and (frame := self._take_frame()):
                # h2 would read nothing after a GOAWAY, not even the responses that are still promised.
                if frame[3] == _GOAWAY:
                    self._go_away(int.from_bytes(frame[9:13]) & 0x7FFFFFFF)
                else:
                    for event in self._http.receive_data(frame):
                        self._handle(event)
            self._gather()
        except H2Error as error:
            # Only the class: the text may quote what the server sent, and so a name.
            self.close(f"HTTP/2 failed: {type(error).__name__}")
        self.flush()
        self._tell_keeper()

    def _take_frame(self) -> bytes | None:
        size = int.from_bytes(self._received[:3])
        if len(self._received) >= _FRAME_HEADER_SIZE and size > self._http.max_inbound_frame_size:
            raise FrameTooLargeError
        if len(self._received) < _FRAME_HEADER_SIZE + size:
            return None
        frame = bytes(self._received[: _FRAME_HEADER_SIZE + size])
        del self._received[: len(frame)]
        return frame

    def _handle(self, event: events.Event) -> None:
        if isinstance(event, events.DataReceived):
            self._http.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
        key = getattr(event, "stream_id", 0)
        if key not in self._in_flight:
            return
        response = self._responses[key]
        if isinstance(event, events.ResponseReceived):
            response.headers = {
                name.decode("latin-1"): text.decode("latin-1") for name, text in event.headers
            }
        elif isinstance(event, events.DataReceived):
            response.body += event.data
            if len(response.body) > MAX_MESSAGE_SIZE:
                self._end(key, QueryFailedError("the response is too long for a DNS message"))
        elif isinstance(event, events.StreamEnded):
            self._end(key, self._read(key, response))
        elif isinstance(event, events.StreamReset) and event.error_code == ErrorCodes.REFUSED_STREAM:
            self._end(key, QueryLostError("the server refused the request"))
        elif isinstance(event, events.StreamReset):
            self._end(key, QueryFailedError(f"the server reset the request (error {event.error_code:d})"))

    def _read(self, key: int, response: _Response) -> bytes | OSError:
        status = response.headers.get(":status", "")
        if not status.startswith("2"):
            return _error_for(status, response.headers.get("retry-after"))
        if response.headers.get("content-type", "").partition(";")[0].strip().lower() != _MEDIA_TYPE:
            return RejectedError(f"the response is not {_MEDIA_TYPE}: check the path of the URL")
        reply = bytes(response.body)
        self._observe(key, reply)
        return _aged(reply, response.headers.get("age", ""))

    def _end(self, key: int, outcome: bytes | OSError) -> None:
        self._conclude(key, outcome)
        self._withdraw(key)
        if isinstance(outcome, RejectedError) and outcome.retry_after:
            self.drain()

    def _go_away(self, last_accepted: int) -> None:
        """The server will finish the requests up to this one, and ignores the rest (RFC 9113, 6.8)."""
        reason = "the server ended the HTTP/2 session"
        for key in [key for key in self._in_flight if key > last_accepted]:
            self._settle(key, QueryLostError(reason, has_served_others=last_accepted > 0))
            self._unsent.pop(key, None)
        self.drain()

    def has_room(self) -> bool:
        """Whether the server allows another stream."""
        limit = min(MAX_STREAMS, self._http.remote_settings.max_concurrent_streams)
        return super().has_room() and len(self._in_flight) < limit

    def _next_key(self) -> int:
        try:
            return self._http.get_next_available_stream_id()
        except NoAvailableStreamIDError:
            return 0  # Sending on it fails, which replaces the connection.

    def _send(self, key: int, query: bytes) -> None:
        self._responses[key] = _Response()
        self._unsent[key] = query
        try:
            self._http.send_headers(key, [*self._headers, ("content-length", str(len(query)))])
            self._gather()
        except H2Error as error:
            self.close(f"HTTP/2 failed: {type(error).__name__}")

    def _withdraw(self, key: int) -> None:
        del self._responses[key]
        self._unsent.pop(key, None)
        with suppress(H2Error):  # Most streams have ended by now.
            self._http.reset_stream(key, ErrorCodes.CANCEL)
            self._write(self._http.data_to_send())

    def _gather(self) -> None:
        for key in list(self._unsent):
            body = self._unsent.pop(key)
            while body and (size := self._sendable(key)) > 0:
                self._http.send_data(key, body[:size], end_stream=len(body) <= size)
                body = body[size:]
            if body:
                self._unsent[key] = body
        self._write(self._http.data_to_send())

    def _sendable(self, key: int) -> int:
        return min(self._http.local_flow_control_window(key), self._http.max_outbound_frame_size)

    def _disconnect(self) -> None:
        self._unsent.clear()
        super()._disconnect()


def _error_for(status: str, retry_after: str | None) -> OSError:
    """What an HTTP status other than success means for this request and later ones (RFC 8484, 4.2.1)."""
    reason = f"the server answered with HTTP status {printable(status[:3])}"
    if status == "429" or (status == "503" and retry_after):
        return RejectedError(reason, min(_seconds_to_wait(retry_after or ""), _MAX_RETRY_AFTER))
    if status.startswith("5") or status in _TEMPORARY_STATUSES:
        return QueryFailedError(reason)
    return QueryFailedError(reason, is_final=True) if status in _QUERY_STATUSES else RejectedError(reason)


def _seconds_to_wait(retry_after: str) -> float:
    """A Retry-After header holds either seconds or a date."""
    if retry_after.isascii() and retry_after.isdigit():
        return int(retry_after[:10])
    with suppress(ValueError, OverflowError):
        if date := parsedate_tz(retry_after):
            return max(mktime_tz(date) - time.time(), 0)
    return _DEFAULT_RETRY_AFTER


def _aged(reply: bytes, age: str) -> bytes:
    """Time spent in an HTTP cache comes off the TTLs (RFC 8484, section 5.1)."""
    seconds = int(age[:10]) if age.isascii() and age.isdigit() else 0
    if seconds == 0:
        return reply
    try:
        message = parse(reply)
    except WireError:
        return reply
    if message.is_transaction_signed:
        return reply
    message.answers, message.authority, message.additional = (
        [record._replace(ttl=max(0, record.ttl - seconds)) for record in section]
        for section in (message.answers, message.authority, message.additional)
    )
    return pack(message)
