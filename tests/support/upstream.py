"""A DNS server on loopback that says what a test tells it to. Messages are dnspython's."""

import asyncio
import contextlib
import socket
import threading
from typing import NamedTuple

import dns.exception
import dns.flags
import dns.message
import dns.rcode
import dns.rrset

SOA = "test. 3600 IN SOA ns.test. admin.test. 1 7200 3600 86400 900"


class Asked(NamedTuple):
    message: dns.message.Message
    packet: bytes
    source: tuple
    over_tcp: bool
    at: float

    @property
    def name(self):
        return self.message.question[0].name.to_text(omit_final_dot=True)


def rrset(line, asked="."):
    """A zone-file line, in which @ stands for the asked name."""
    owner, ttl, cls, kind, data = line.split(maxsplit=4)
    return dns.rrset.from_text(asked if owner == "@" else owner, int(ttl), cls, kind, data)


def response(query, *lines, rcode="NOERROR", authority=(), additional=(), flags=""):
    reply = dns.message.make_response(query, recursion_available=True)
    reply.set_rcode(dns.rcode.from_text(rcode))
    reply.flags |= dns.flags.from_text(flags)
    asked = query.question[0].name if query.question else "."
    for section, records in zip(reply.sections[1:], (lines, authority, additional), strict=True):
        section += [rrset(line, asked) for line in records]
    return reply


def says(*lines, after=0, **details):
    """A behaviour: a function from what was asked to a list of (delay, reply)."""
    return lambda asked: [(after, response(asked.message, *lines, **details))]


def address(*ips, ttl=60, **details):
    return says(*(f"@ {ttl} IN {'AAAA' if ':' in ip else 'A'} {ip}" for ip in ips), **details)


def silence(asked):
    return []


def in_turn(*behaviours):
    """One behaviour for each query; the last one goes on."""
    queue = list(behaviours)
    return lambda asked: (queue.pop(0) if len(queue) > 1 else queue[0])(asked)


def all_of(*behaviours):
    return lambda asked: [reply for behaviour in behaviours for reply in behaviour(asked)]


def by_type(**behaviours):
    return lambda asked: behaviours[asked.message.question[0].rdtype.name](asked)


def by_circuit(*behaviours):
    return lambda asked: behaviours[int(asked.source[0].split(".")[-1]) - 1](asked)


def bind_udp_and_tcp(host="127.0.0.1", port=0):
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    while True:
        udp, tcp = socket.socket(family, socket.SOCK_DGRAM), socket.socket(family)
        udp.bind((host, port))
        try:
            tcp.bind(udp.getsockname())
            return udp, tcp
        except OSError:
            udp.close()
            tcp.close()
            if port:
                raise


class FakeUpstream(asyncio.DatagramProtocol):
    def __init__(self, behaviour=silence, host="127.0.0.1", has_tcp=True, port=0):
        self.behaviour = behaviour
        self.asked = []
        self._udp, self._tcp = bind_udp_and_tcp(host, port)
        # Or the kernel would hold replies back in real time, while a fake clock leaps to the timeout.
        self._tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._has_tcp = has_tcp
        self._server = None
        self.host, self.port = self._udp.getsockname()[:2]

    def __str__(self):
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    async def start(self):
        self._loop = asyncio.get_running_loop()
        self._transport, _ = await self._loop.create_datagram_endpoint(lambda: self, sock=self._udp)
        if self._has_tcp:
            self._server = await asyncio.start_server(self._serve_tcp, sock=self._tcp)

    def close(self):
        self._transport.close()
        (self._server or self._tcp).close()

    def datagram_received(self, data, source):
        self._answer(data, source, False, lambda reply: self._transport.sendto(reply, source))

    async def _serve_tcp(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(EOFError, OSError, asyncio.CancelledError):
            while True:
                packet = await reader.readexactly(int.from_bytes(await reader.readexactly(2)))
                source = writer.get_extra_info("peername")
                self._answer(packet, source, True, lambda reply: writer.write(len(reply).to_bytes(2) + reply))

    def _answer(self, packet, source, over_tcp, send):
        try:
            message = dns.message.from_wire(packet, keyring=False)
        except dns.exception.DNSException:
            return
        if message.flags & dns.flags.QR:  # The daemon took a garbled reply for a query, and answered it.
            return
        asked = Asked(message, packet, source, over_tcp, self._loop.time())
        self.asked.append(asked)
        for turn, (delay, reply) in enumerate(self.behaviour(asked)):
            wire = reply if isinstance(reply, bytes) else reply.to_wire(max_size=65535, want_shuffle=False)
            self._loop.call_later(delay + turn * 1e-6, send, wire)


@contextlib.contextmanager
def in_thread(upstream):
    loop = asyncio.new_event_loop()
    loop.run_until_complete(upstream.start())
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield upstream
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        upstream.close()
        stop_loop(loop)


def stop_loop(loop):
    for task in (tasks := asyncio.all_tasks(loop)):
        task.cancel()
    loop.run_until_complete(asyncio.wait(tasks) if tasks else asyncio.sleep(0))
    loop.close()
