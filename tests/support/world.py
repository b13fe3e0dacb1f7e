"""The daemon's own parts and real loopback sockets, on a clock that jumps whenever nothing is left to do."""

import asyncio
import copy
import ctypes
import os
import selectors
import socket

import dns.edns
import dns.flags
import dns.message
import dns.rcode

from dnscache.cli.serve import make_parser
from dnscache.config import sources
from dnscache.net.networks import PRIVATE
from dnscache.server.access import Access
from dnscache.server.tcp import TcpServer
from dnscache.server.udp import UdpServer
from dnscache.server.wiring import Wiring
from dnscache.stats import Stats
from tests.support.upstream import FakeUpstream, bind_udp_and_tcp, stop_loop

EPOCH = 1_800_000_000


class _JumpingSelector(selectors.DefaultSelector):
    now = 0.0
    threads_at_work = 0

    def select(self, timeout=None):
        if self.threads_at_work and timeout != 0:  # A thread takes no time on this clock, however slow it is.
            return super().select(1)
        # A moment of real time, for a kernel that delivers a loopback packet a little later.
        events = super().select(0 if timeout == 0 else 0.001)
        if not events and timeout:
            self.now += timeout
        return events


class FakeTimeLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        super().__init__(_JumpingSelector())

    def time(self):
        return self._selector.now

    def run_in_executor(self, *arguments):
        def on_done(_):
            self._selector.threads_at_work -= 1

        self._selector.threads_at_work += 1
        future = super().run_in_executor(*arguments)
        future.add_done_callback(on_done)
        return future


class DictStore(dict):
    put = dict.__setitem__

    def delete(self, key):
        self.pop(key, None)

    def scan(self, key_range):
        start, stop = key_range
        return iter(
            sorted(item for item in self.items() if start <= item[0] and (stop is None or item[0] < stop))
        )


class Reply:
    def __init__(self, packet, waited):
        self.packet = packet
        self.waited = round(waited, 3)
        self.message = message = dns.message.from_wire(packet, one_rr_per_rrset=True, keyring=False)
        self.rcode = dns.rcode.to_text(message.rcode())
        self.flags = dns.flags.to_text(message.flags).split()
        self.data = [rrset[0].to_text() for rrset in message.answer]
        self.types = [rrset.rdtype.name for rrset in message.answer]
        self.ttl = min((rrset.ttl for rrset in message.answer + message.authority), default=None)
        self.errors = [int(option.code) for option in message.options if option.otype == dns.edns.EDE]


def query(name, kind="A", cls="IN", flags="RD", **details):
    return dns.message.make_query(name, kind, cls, flags=dns.flags.from_text(flags), **details)


class Client:
    def __init__(self, world, packet, over_tcp, source):
        self._source = (source, 0)
        self._world = world
        self._packet = packet
        self._asked_at = world.loop.time()
        self._task = world.loop.create_task(self._over_tcp() if over_tcp else self._over_udp())
        world.wait(0)

    def reply(self):
        """None if nothing comes within a minute."""
        self._world.run(asyncio.wait([self._task], timeout=60))
        return self._task.result() if self._task.done() else None

    async def _over_udp(self):
        with socket.socket(type=socket.SOCK_DGRAM) as own:
            own.setblocking(False)
            own.bind(self._source)
            own.sendto(self._packet, self._world.address)
            return self._arrived(await self._world.loop.sock_recv(own, 65535))

    async def _over_tcp(self):
        reader, writer = await asyncio.open_connection(*self._world.address, local_addr=self._source)
        try:
            writer.write(len(self._packet).to_bytes(2) + self._packet)
            return self._arrived(await reader.readexactly(int.from_bytes(await reader.readexactly(2))))
        finally:
            writer.close()

    def _arrived(self, packet):
        return Reply(packet, self._world.loop.time() - self._asked_at)


def _disconnect(own):
    """Python cannot connect to AF_UNSPEC. It would free a port that the kernel chose, so bind again."""
    address = own.getsockname()
    assert ctypes.CDLL(None).connect(own.fileno(), bytes(16), 16) == 0
    own.bind(address)


class World:
    """In the options, {0}, {1} and so on stand for the upstreams. The first option may list them."""

    def __init__(self, behaviour, *options, others=(), upstream="{0}", has_tcp=True):
        self.loop = FakeTimeLoop()
        self.faults = []
        self.loop.set_exception_handler(lambda _, context: self.faults.append(context))
        self.clock_offset = EPOCH
        self.store = DictStore()
        self.is_disk_behind = False
        self.upstreams = [FakeUpstream(each, has_tcp=has_tcp) for each in (behaviour, *others)]
        self.upstream = self.upstreams[0]
        for each in self.upstreams:
            self.run(each.start())
        self._upstream_text = upstream
        self._closers = []
        self.restart(*options)

    def now(self):
        return self.clock_offset + self.loop.time()

    def run(self, work):
        return self.loop.run_until_complete(work)

    def wait(self, seconds):
        self.run(asyncio.sleep(seconds + 1e-5))

    def send(self, name, *arguments, over_tcp=False, source="127.0.0.1", **details):
        message = query(name, *arguments, **details) if isinstance(name, str) else name
        return Client(self, message if isinstance(message, bytes) else message.to_wire(), over_tcp, source)

    def ask(self, *arguments, **details):
        return self.send(*arguments, **details).reply()

    def restart(self, *options):
        """Memory is lost, and the store stays."""
        words = [word.format(*self.upstreams) for word in ("127.0.0.1", self._upstream_text, "db", *options)]
        self.run(self._start(sources.load(make_parser().parse_intermixed_args(words), os.environ)))

    def close(self):
        self.run(self._stop())
        for each in self.upstreams:
            each.close()
        stop_loop(self.loop)
        assert not self.faults

    def start_another(self, upstream, *options):
        """A second daemon on the same clock. Returns its address."""
        other = copy.copy(self)
        other.store, other._closers, other._upstream_text = DictStore(), [], upstream
        other.restart(*options)
        self._closers += other._closers
        return other.address

    def close_port(self):
        """The kernel refuses everyone, until the function that this returns is called."""
        own = self.upstream._udp
        own.connect(("127.0.0.1", 9))
        return lambda: _disconnect(own)

    def serve_udp(self, own, channels):
        handle, hit_loop, ready = self.dispatcher.handle, self.wiring.hit_loop, self.cache.ready
        return UdpServer(own, handle, Access(PRIVATE), hit_loop, channels, ready, self.stats, self.now)

    async def _start(self, settings):
        await self._stop()
        udp, tcp = bind_udp_and_tcp()
        self.address = udp.getsockname()
        self.stats = Stats()
        self.wiring = wiring = Wiring(settings, self.stats, [udp, tcp], None)
        self.cache = cache = wiring.make_cache(self.store, lambda key: None)
        self.dispatcher = wiring.make_dispatcher(cache, lambda: self.is_disk_behind, self.now)
        udp_server = self.serve_udp(udp, wiring.upstreams.shared_channels)
        tcp_server = TcpServer(self.dispatcher.handle, Access(PRIVATE))
        await tcp_server.serve(tcp)
        self._closers = [
            udp_server.close,
            tcp_server.close,
            self.dispatcher.close,
            wiring.upstreams.close,
            udp.close,
        ]

    async def _stop(self):
        for close in self._closers:
            close()
