"""Turn upstream addresses into pools of open channels."""

import contextlib
import resource
import socket
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from ipaddress import IPv4Address

from dnscache.errors import UserError
from dnscache.networks import PRIVATE
from dnscache.stats import Stats
from dnscache.transport.channel import Channel, UpstreamChannel
from dnscache.transport.connect import open_transport
from dnscache.transport.endpoint import Address, Endpoint, as_ip
from dnscache.transport.protocol import Observer
from dnscache.transport.proxy import Proxy
from dnscache.transport.udp import RandomPortChannel, SharedSocketChannel, SocketBudget
from dnscache.upstream.ask import resolve_host
from dnscache.upstream.pool import Pool, Server

_WANTED_DESCRIPTORS = 16_384
_RESERVED_DESCRIPTORS = 512  # For LevelDB, and for clients on TCP.


@dataclass(frozen=True)
class UpstreamOptions:
    circuits: int = 1
    proxy: Proxy | None = None
    bootstrap: Address | None = None
    ca_file: str | None = None
    socket_mode: str = "auto"


class Upstreams:
    """Opens each server once, however many pools it is in. Raises UserError."""

    def __init__(
        self,
        options: UpstreamOptions,
        stats: Stats,
        observer: Observer | None = None,
        listening: Sequence[socket.socket] = (),
    ) -> None:
        self.shared_channels: list[SharedSocketChannel] = []
        self.servers: dict[Endpoint, Server] = {}
        self._options = options
        self._stats = stats
        self._observer = observer
        self._listening = listening
        self._closers: list[Callable[[], None]] = []
        self._budget = SocketBudget(max(_raise_descriptor_limit() - _RESERVED_DESCRIPTORS, 32))
        self._resolve = None
        if options.bootstrap:
            server = Endpoint("udp", *options.bootstrap)
            self._resolve = partial(resolve_host, Pool([Server(str(server), [self._random_ports(server)])]))

    def pool(self, endpoints: Sequence[Endpoint]) -> Pool:
        for endpoint in endpoints:
            if endpoint not in self.servers:
                self.servers[endpoint] = self._open(endpoint)
        return Pool([self.servers[endpoint] for endpoint in dict.fromkeys(endpoints)])

    def check_circuits(self) -> None:
        if self._options.circuits > 1 and all(len(server.paths) == 1 for server in self.servers.values()):
            raise UserError(
                "--circuits needs Tor: name its DNSPort on 127.0.0.1, or its SocksPort with --proxy"
            )

    def close(self) -> None:
        for close in self._closers:
            close()

    def _open(self, endpoint: Endpoint) -> Server:
        ip, proxy = endpoint.ip, self._options.proxy
        is_local = ip is not None and ip.packed in PRIVATE
        if endpoint.scheme != "udp":
            circuits = self._options.circuits if proxy and endpoint.scheme != "quic" else 1
            channels = [self._connection(endpoint, proxy, circuit) for circuit in range(circuits)]
            return Server(str(endpoint), channels, is_local=is_local)
        if proxy and not endpoint.is_loopback:
            raise UserError(f"{endpoint} would bypass the proxy, which carries no UDP: use tcp:// or tls://")
        shared = self._shared_socket(endpoint)
        channels = [self._share(endpoint, shared) if shared else self._random_ports(endpoint)]
        if isinstance(ip, IPv4Address) and ip.is_loopback:
            # Tor keeps the queries of different source addresses on different circuits.
            taken = shared.getsockname()[0] if shared else None
            sources = [source for n in range(2, 32) if (source := f"127.0.0.{n}") != taken]
            channels += [
                self._random_ports(endpoint, source) for source in sources[: self._options.circuits - 1]
            ]
        tcp = self._connection(Endpoint("tcp", endpoint.host, endpoint.port), None, 0)
        return Server(str(endpoint), channels, tcp, is_local)

    def _shared_socket(self, endpoint: Endpoint) -> socket.socket | None:
        mode = self._options.socket_mode
        if mode == "random" or (mode == "auto" and not endpoint.is_loopback):
            return None
        for listening in self._listening:
            own = as_ip(listening.getsockname()[0])
            is_same_family = (listening.family == socket.AF_INET6) == (":" in endpoint.host)
            if own and is_same_family and (endpoint.is_loopback or not own.is_loopback):
                return listening
        if mode == "shared" and self._listening:
            raise UserError(f"the listening socket cannot reach {endpoint}: use --upstream-socket auto")
        return None

    def _share(self, endpoint: Endpoint, shared: socket.socket) -> Channel:
        channel = SharedSocketChannel(endpoint, self._stats, self._observer, shared)
        self.shared_channels.append(channel)
        self._closers.append(channel.close)
        return channel

    def _random_ports(self, endpoint: Endpoint, source: str | None = None) -> Channel:
        channel = RandomPortChannel(endpoint, self._stats, self._observer, self._budget, source)
        self._closers.append(channel.close)
        return channel

    def _connection(self, endpoint: Endpoint, proxy: Proxy | None, circuit: int) -> Channel:
        transport = open_transport(
            endpoint,
            proxy=proxy,
            circuit=circuit,
            ca_file=self._options.ca_file,
            resolve=self._resolve,
            observer=self._observer,
        )
        channel = UpstreamChannel(transport)
        self._closers += [channel.close, transport.close]
        return channel


def _raise_descriptor_limit() -> int:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = min(hard, _WANTED_DESCRIPTORS)
    if soft < wanted:
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
    return min(resource.getrlimit(resource.RLIMIT_NOFILE)[0], _WANTED_DESCRIPTORS)
