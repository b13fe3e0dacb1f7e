"""Turn upstream addresses into pools of open channels."""

import contextlib
import resource
import socket
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from ipaddress import IPv4Address, IPv6Address

from dnscache.errors import UserError
from dnscache.net.endpoint import Address, Endpoint
from dnscache.net.networks import PRIVATE, as_ip
from dnscache.net.proxy import Proxy
from dnscache.stats import Stats
from dnscache.tor.circuits import Circuits
from dnscache.transport.channel import Channel, Observer
from dnscache.transport.connect import ConnectionChannel, Connector
from dnscache.transport.dial import needs_bootstrap
from dnscache.transport.reconnect import ReconnectingTransport
from dnscache.transport.udp import RandomPortChannel, SharedSocketChannel, SocketBudget
from dnscache.upstream.bootstrap import Bootstrap
from dnscache.upstream.health import Server
from dnscache.upstream.named import NamedChannel
from dnscache.upstream.pool import Pool

_WANTED_DESCRIPTORS = 16_384
_RESERVED_DESCRIPTORS = 512  # For LevelDB, and for clients on TCP.


@dataclass(frozen=True)
class UpstreamOptions:
    """The settings that decide how servers are reached."""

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
        self._circuits = Circuits(options.circuits)
        self._datagram_channels: list[Channel] = []
        self._connection_channels: list[ConnectionChannel] = []
        descriptors = _raise_descriptor_limit()
        self._budget = SocketBudget(max(descriptors - _RESERVED_DESCRIPTORS, descriptors // 4))
        self._bootstrap = None
        if options.bootstrap:
            server = Endpoint("udp", *options.bootstrap)
            channel = RandomPortChannel(
                server, Stats(), observer, self._budget
            )  # It is no upstream to count.
            self._datagram_channels.append(channel)
            self._bootstrap = Bootstrap(Pool([Server(str(server), [channel])]))

    def pool(self, endpoints: Sequence[Endpoint]) -> Pool:
        """A pool of these servers, opening those that are new."""
        for endpoint in endpoints:
            if endpoint not in self.servers:
                self.servers[endpoint] = self._open(endpoint)
        return Pool([self.servers[endpoint] for endpoint in dict.fromkeys(endpoints)])

    def check_circuits(self) -> None:
        """Refuse --circuits if none of the open servers can have more than one."""
        if self._options.circuits > 1 and all(len(server.paths) == 1 for server in self.servers.values()):
            raise UserError(
                "--circuits needs Tor: name its DNSPort on 127.0.0.1, or its SocksPort with --proxy"
            )

    def forget_identity(self) -> None:
        """Drop all connections, their queries and the bootstrap addresses, and take new credentials."""
        self._circuits.renew()
        if self._bootstrap:
            self._bootstrap.forget()
        for channel in self._connection_channels:
            channel.start_afresh()

    def close(self) -> None:
        """Close every channel for good."""
        if self._bootstrap:
            self._bootstrap.forget()
        for channel in (*self._datagram_channels, *self._connection_channels):
            channel.close()

    def _open(self, endpoint: Endpoint) -> Server:
        ip, proxy = endpoint.ip, self._options.proxy
        is_local = ip is not None and ip.packed in PRIVATE
        if endpoint.scheme != "udp":
            return Server(
                str(endpoint), self._connections(endpoint, proxy), None, is_local, endpoint.is_loopback
            )
        if proxy and not endpoint.is_loopback:
            raise UserError(f"{endpoint} would bypass the proxy, which carries no UDP: use tcp:// or tls://")
        if ip is None:
            return self._open_by_name(endpoint)
        tcp = self._tcp_beside(endpoint)
        return Server(str(endpoint), self._datagrams(endpoint), tcp, is_local, endpoint.is_loopback)

    def _open_by_name(self, endpoint: Endpoint) -> Server:
        """It counts as local until its addresses are known. Meanwhile, its channel guards private names."""
        if self._bootstrap is None:
            raise needs_bootstrap(endpoint)

        def open_channel(ip: str) -> Channel:
            return RandomPortChannel(replace(endpoint, host=ip), self._stats, self._observer, self._budget)

        def note_locality(is_local: bool) -> None:
            server.is_local = is_local

        channel = NamedChannel(endpoint.host, self._bootstrap, open_channel, note_locality)
        self._datagram_channels.append(channel)
        server = Server(
            str(endpoint), [channel], self._tcp_beside(endpoint), is_local=True, is_loopback=False
        )
        return server

    def _tcp_beside(self, endpoint: Endpoint) -> Channel:
        return self._connections(replace(endpoint, scheme="tcp"), None)[0]

    def _datagrams(self, endpoint: Endpoint) -> list[Channel]:
        """A UDP channel for each circuit. Tor tells them apart by their source addresses."""
        shared = self._shared_socket(endpoint)
        if not _is_ipv4_loopback(endpoint.host):
            return [self._share(endpoint, shared) if shared else self._random_ports(endpoint)]
        sources: list[str | None] = [self._circuits.source_address(n) for n in range(self._circuits.count)]
        if len(sources) == 1:
            # The server may not be Tor, and may admit only some addresses, so the user's choice stands.
            hosts = [listening.getsockname()[0] for listening in self._listening]
            if loopback := next(filter(_is_ipv4_loopback, hosts), None):
                sources = [loopback]
            elif self._options.socket_mode == "random" or all(":" in host for host in hosts):
                sources = [None]
        if shared and (len(sources) == 1 or self._options.socket_mode == "shared"):
            return [self._share(endpoint, shared), *(self._random_ports(endpoint, s) for s in sources[1:])]
        return [self._random_ports(endpoint, source) for source in sources]

    def _shared_socket(self, endpoint: Endpoint) -> socket.socket | None:
        mode = self._options.socket_mode
        if mode == "random" or (mode == "auto" and not endpoint.is_loopback):
            return None
        family = socket.AF_INET6 if ":" in endpoint.host else socket.AF_INET
        usable = [own for own in self._listening if own.family == family]
        loopback = [own for own in usable if _ip_of(own).is_loopback]
        if not endpoint.is_loopback:
            usable = [own for own in usable if own not in loopback]
        elif lasting := loopback or [own for own in usable if _ip_of(own).is_unspecified]:
            usable = lasting
        elif mode == "auto" and len(self._listening) > 1:
            return None  # A network's address can go away, and the other sockets' clients must not notice.
        if usable:
            return usable[0]
        if mode == "shared" and self._listening:
            raise UserError(f"the listening socket cannot reach {endpoint}: use --upstream-socket auto")
        return None

    def _share(self, endpoint: Endpoint, shared: socket.socket) -> Channel:
        channel = SharedSocketChannel(endpoint, self._stats, self._observer, shared)
        self.shared_channels.append(channel)
        self._datagram_channels.append(channel)
        return channel

    def _random_ports(self, endpoint: Endpoint, source: str | None = None) -> Channel:
        channel = RandomPortChannel(endpoint, self._stats, self._observer, self._budget, source)
        self._datagram_channels.append(channel)
        return channel

    def _connections(self, endpoint: Endpoint, proxy: Proxy | None) -> list[ConnectionChannel]:
        """A channel for each circuit. Tor tells them apart by their SOCKS credentials."""
        resolve = self._bootstrap.resolve if self._bootstrap else None
        connector = Connector(
            endpoint,
            self._stats,
            proxy=proxy,
            ca_file=self._options.ca_file,
            resolve=resolve,
            observer=self._observer,
        )

        def new_transport(circuit: int) -> ReconnectingTransport:
            return connector.new_transport(proxy and self._circuits.login(proxy, circuit))

        count = self._circuits.count if proxy and endpoint.scheme != "quic" else 1
        channels = [ConnectionChannel(partial(new_transport, circuit)) for circuit in range(count)]
        self._connection_channels += channels
        return channels


def _ip_of(own: socket.socket) -> IPv4Address | IPv6Address:
    return as_ip(own.getsockname()[0]) or IPv4Address(0)


def _is_ipv4_loopback(host: str) -> bool:
    return host.startswith("127.")


def _raise_descriptor_limit() -> int:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = min(hard, _WANTED_DESCRIPTORS)
    if soft < wanted:
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
    return min(resource.getrlimit(resource.RLIMIT_NOFILE)[0], _WANTED_DESCRIPTORS)
