"""TCP, TLS, HTTPS and QUIC servers that do as a test tells them, and what is needed to talk to them."""

import asyncio
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from types import SimpleNamespace

import dns.message
import dns.rrset
from aioquic.asyncio import QuicConnectionProtocol
from aioquic.asyncio.server import QuicServer
from aioquic.quic import events as quic_events
from aioquic.quic.configuration import QuicConfiguration
from h2 import events as h2_events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.settings import Settings
from hyperframe.frame import GoAwayFrame

from dnscache.net.endpoint import parse_endpoint
from dnscache.stats import Stats
from dnscache.transport.connect import Connector
from dnscache.transport.connection import Timeouts
from dnscache.upstream.forward import Forward
from dnscache.upstream.health import Server
from dnscache.upstream.pool import Pool
from dnscache.wire.message import Question
from tests.support.certificates import Authority, server_context

ENCRYPTED = ("tls", "https", "quic")
SCHEMES = ("tcp", *ENCRYPTED)
ADDRESS = "192.0.2.1"
PATIENT = Timeouts(connect=30, stall=30, first_pause=0.001, longest_pause=0.02)


def make_query(name="www.example.", **options):
    return dns.message.make_query(name, "A", id=4321, **options).to_wire(max_size=65535)


def make_reply(query, address=ADDRESS):
    reply = dns.message.make_response(dns.message.from_wire(query))
    reply.answer.append(dns.rrset.from_text(reply.question[0].name, 300, "IN", "A", address))
    return reply.to_wire()


def answer_of(reply):
    """The name and the address."""
    message = dns.message.from_wire(reply)
    assert message.id == 4321
    return message.answer[0].name.to_text(), message.answer[0][0].address


async def until(condition):
    while not condition():
        await asyncio.sleep(0.002)


async def cancel(*tasks):
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)


class Recorder:
    """An Observer."""

    def __init__(self):
        self.queries, self.responses, self.addresses = [], [], []

    def sent(self, server, query, sent_at):
        self.queries.append(query)

    def received(self, server, query, response, sent_at, local, remote):
        self.responses.append((query, response))
        self.addresses.append((local, remote))


@dataclass
class Request:
    peer: object
    stream: int
    query: bytes

    def reply(self, response=None, **options):
        self.peer.reply(self.stream, make_reply(self.query) if response is None else response, **options)


class _StreamPeer(asyncio.Protocol):
    def __init__(self, server):
        self.server, self.buffer, self.is_open = server, b"", True

    def connection_made(self, transport):
        self.transport = transport
        self.server.peers.append(self)

    def connection_lost(self, error):
        self.is_open = False

    def data_received(self, data):
        self.buffer += data
        while len(self.buffer) >= (end := 2 + int.from_bytes(self.buffer[:2])):
            query, self.buffer = self.buffer[2:end], self.buffer[end:]
            self.server.receive(Request(self, 0, query))

    def reply(self, stream, response):
        if not self.transport.is_closing():
            self.transport.write(len(response).to_bytes(2) + response)

    def drop(self):
        self.transport.abort()


class _HttpPeer(_StreamPeer):
    def connection_made(self, transport):
        super().connection_made(transport)
        self.http = H2Connection(H2Configuration(client_side=False, header_encoding="ascii"))
        self.headers, self.bodies = {}, {}
        self.http.local_settings = Settings(client=False, initial_values=self.server.http_settings)
        self.http.initiate_connection()
        self.flush()

    def data_received(self, data):
        for event in self.http.receive_data(data):
            if isinstance(event, h2_events.RequestReceived):
                self.headers[event.stream_id], self.bodies[event.stream_id] = dict(event.headers), b""
            elif isinstance(event, h2_events.DataReceived):
                self.bodies[event.stream_id] += event.data
                self.http.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
            elif isinstance(event, h2_events.StreamEnded):
                self.server.receive(Request(self, event.stream_id, self.bodies[event.stream_id]))
            elif isinstance(event, h2_events.StreamReset):
                self.server.withdrawals.append(event.error_code)
        self.flush()

    def reply(self, stream, response, status="200", kind="application/dns-message", **headers):
        self.http.send_headers(stream, [(":status", status), ("content-type", kind), *headers.items()])
        for start in range(0, len(response), 16384):
            self.http.send_data(stream, response[start : start + 16384])
        self.http.end_stream(stream)
        self.flush()

    def go_away(self, last_stream):
        """Behind h2's back, since it would send no response afterwards."""
        self.flush()
        self.transport.write(GoAwayFrame(last_stream_id=last_stream).serialize())

    def flush(self):
        if not self.transport.is_closing():
            self.transport.write(self.http.data_to_send())


class _QuicPeer(QuicConnectionProtocol):
    def __init__(self, server, quic):
        super().__init__(quic)
        self.server, self.quic, self.buffers, self.is_open, self.close_code = server, quic, {}, True, None
        if server.stream_credit:
            quic._local_max_streams_bidi.value = quic._local_max_streams_bidi.sent = server.stream_credit
            quic._write_connection_limits = lambda **_: None  # So the credit is never extended.
        server.peers.append(self)

    def quic_event_received(self, event):
        if isinstance(event, quic_events.StreamDataReceived):
            data = self.buffers[event.stream_id] = self.buffers.get(event.stream_id, b"") + event.data
            if event.end_stream:
                assert int.from_bytes(data[:2]) == len(data) - 2
                self.server.receive(Request(self, event.stream_id, data[2:]))
        elif isinstance(event, quic_events.StopSendingReceived):
            self.server.withdrawals.append(event.error_code)
        elif isinstance(event, quic_events.ConnectionTerminated):
            self.is_open, self.close_code = False, event.error_code

    def reply(self, stream, response):
        self.send_raw(stream, len(response).to_bytes(2) + response)

    def send_raw(self, stream, data):
        self.quic.send_stream_data(stream, data, end_stream=True)
        self.transmit()

    def drop(self):
        self.close()


class ScriptedServer:
    """Passes each Request to `handle`, which at first replies to it."""

    def __init__(self, scheme, certificate):
        self.scheme, self.certificate, self.port = scheme, certificate, 0
        self.peers, self.requests, self.withdrawals = [], [], []
        self.handle = Request.reply
        self.http_settings = {}
        self.stream_credit = None

    @property
    def endpoint(self):
        return parse_endpoint(f"{self.scheme}://127.0.0.1:{self.port}")

    def receive(self, request):
        self.requests.append(request)
        self.handle(request)

    def hold(self):
        self.handle = lambda request: None

    async def received(self, count):
        await until(lambda: len(self.requests) >= count)
        return self.requests

    async def start(self, host="127.0.0.1"):
        loop = asyncio.get_running_loop()
        if self.scheme == "quic":
            settings = QuicConfiguration(is_client=False, alpn_protocols=["doq"], initial_rtt=0.01)
            settings.load_cert_chain(self.certificate)
            transport, self._listener = await loop.create_datagram_endpoint(
                lambda: QuicServer(configuration=settings, create_protocol=lambda q, **_: _QuicPeer(self, q)),
                local_addr=(host, self.port),
            )
            self.port = transport.get_extra_info("sockname")[1]
            return
        peer, alpn = (_HttpPeer, "h2") if self.scheme == "https" else (_StreamPeer, None)
        context = None if self.scheme == "tcp" else server_context(self.certificate, alpn)
        self._listener = await loop.create_server(lambda: peer(self), host, self.port, ssl=context)
        self.port = self._listener.sockets[0].getsockname()[1]

    def stop(self):
        for peer in self.peers:
            peer.drop()
        self._listener.close()


class Asker:
    """Forwards queries over one transport, as the daemon does."""

    def __init__(self, transport):
        self.transport, self.server = transport, Server("test", [transport])

    @property
    def connection(self):
        return self.transport._connections[-1]

    async def exchange(self, query, timeout=50):
        """The reply. If there is none, the last error is raised."""
        ended = asyncio.Queue()
        owner = SimpleNamespace(
            on_reply=ended.put_nowait, on_failure=ended.put_nowait, on_unreachable=lambda: None
        )
        question = Question(query[12:-4], 1, 1)
        forward = Forward(Pool([self.server]), question, query, owner, Stats(), wants_whole=True)
        forward.start(forward.loop.time() + timeout)
        try:
            reply = await ended.get()
        finally:
            forward.close()
        if reply is None:
            raise self.server.last_error or TimeoutError
        return reply.packet

    async def send_once(self, query):
        """The reply to one copy, or else its error is raised."""
        ended = asyncio.Queue()
        self.transport.send(query, listener(ended.put_nowait))
        if isinstance(outcome := await ended.get(), OSError):
            raise outcome
        return outcome


def listener(on_outcome):
    return SimpleNamespace(
        on_reply=on_outcome, on_error=on_outcome, on_stall=lambda _: None, goes_alone=False, lacks_edns=False
    )


class Bench:
    """A scripted server, and transports that trust it."""

    def __init__(self, scheme, folder):
        self.authority = Authority(folder)
        self.server = ScriptedServer(scheme, self.authority.issue())
        self.seen = Recorder()
        self.stats = Stats()
        self.transports = []

    def open(self, endpoint=None, *, proxy=None, login=None, resolve=None, trust=True, **timeouts):
        transport = Connector(
            endpoint or self.server.endpoint,
            self.stats,
            proxy=proxy,
            ca_file=self.authority.ca_file if trust else None,
            resolve=resolve,
            observer=self.seen,
            timeouts=replace(PATIENT, **timeouts),
        ).new_transport(login)
        self.transports.append(transport)
        return Asker(transport)


@asynccontextmanager
async def bench_for(scheme, folder, **certificate):
    """Also fails the test if a callback of the event loop raised."""
    accidents = []
    asyncio.get_running_loop().set_exception_handler(lambda loop, context: accidents.append(context))
    bench = Bench(scheme, folder)
    if certificate:
        bench.server.certificate = bench.authority.issue(**certificate)
    await bench.server.start()
    try:
        yield bench
    finally:
        for transport in bench.transports:
            transport.close()
        bench.server.stop()
        await asyncio.sleep(0)
    assert not accidents


def start_asking(transport, name="www.example.", **options):
    return asyncio.create_task(transport.exchange(make_query(name), **options))
