"""Ask each configured server whether it answers, and whether it is Tor. No name of the user's is sent."""

import asyncio
import contextlib
from dataclasses import dataclass, field, replace
from ipaddress import IPv4Address, IPv6Address, ip_address

from dnscache.config.settings import Settings
from dnscache.doctor.configured import Plan, is_nearby, may_be_dns_port
from dnscache.errors import UserError
from dnscache.net.endpoint import Endpoint
from dnscache.net.networks import as_ip
from dnscache.net.proxy import Proxy
from dnscache.stats import Stats
from dnscache.upstream.lookup import LookupStyle, ask
from dnscache.upstream.servers import UpstreamOptions, Upstreams
from dnscache.wire import codes, names
from dnscache.wire.message import Message, Question

PATIENCE = 8.0  # A slow circuit needs a few seconds, and a new TLS connection through it a few more.
_PATIENCE_NEARBY = 1.0  # For what Tor answers by itself.
PUBLIC_NAME = "example.com"
# Tor answers for it without asking anyone. It is always the same, so Tor makes up one address at most.
_NO_ONION = names.from_text("a" * 56 + ".onion")

SOCKS_PORT, CONTROL_PORT, OTHER_PORT = "SOCKS port", "control port", "another program"


@dataclass
class Probe:
    """What one server said."""

    server: Endpoint
    is_for_public_names: bool
    has_replied: bool = False
    is_dns_port: bool = False
    rcode: int | None = None  # For the public name.
    error: str = ""
    addresses: list[IPv4Address | IPv6Address] = field(default_factory=list)  # Of the public name.
    made_up: list[IPv4Address | IPv6Address] = field(default_factory=list)
    # For a server that is silent: what else is on its port.
    tcp_port: str | None = None
    has_dns_port_on_udp: bool = False


@dataclass(frozen=True)
class Probes:
    """What all the servers and the proxy said."""

    settings: Settings
    servers: list[Probe]
    proxy_port: str | None

    @property
    def plan(self) -> Plan:
        """The settings, with what is now known of their servers."""
        seen: dict[Endpoint | Proxy, bool] = {
            probe.server: probe.is_dns_port
            for probe in self.servers
            if probe.has_replied or probe.has_dns_port_on_udp or probe.tcp_port in (SOCKS_PORT, CONTROL_PORT)
        }
        if self.settings.proxy and self.proxy_port:
            seen[self.settings.proxy] = self.proxy_port == SOCKS_PORT
        return Plan(self.settings, seen)


async def probe_all(settings: Settings) -> Probes:
    """Ask all the servers at once."""
    zones: dict[Endpoint, bytes] = {}
    for suffix, servers in Plan(settings).pools.items():
        for server in servers:
            # A router may know nothing but its own suffix. The top label of that gives nothing away.
            zones.setdefault(server, names.from_labels(names.labels(suffix)[-1:]))
    probes = [Probe(server, zone == names.ROOT) for server, zone in zones.items()]
    async with asyncio.TaskGroup() as group:
        for probe in probes:
            group.create_task(_probe(settings, probe, zones[probe.server]))
        # A proxy's host name is for --bootstrap alone, and must not go to the system's resolver.
        proxy = settings.proxy if settings.proxy and as_ip(settings.proxy.host) else None
        proxy_port = await _identify(proxy) if proxy else None
    return Probes(settings, probes, proxy_port)


async def _probe(settings: Settings, probe: Probe, zone: bytes) -> None:
    server = probe.server
    async with asyncio.TaskGroup() as group:
        group.create_task(_probe_kind(settings, probe, zone))
        if probe.is_for_public_names:
            reply = await _ask(settings, probe, names.from_text(PUBLIC_NAME), codes.A, PATIENCE)
            probe.rcode, probe.addresses = reply.rcode if reply else None, _addresses(reply)
    # With a proxy, nothing but loopback may be reached directly.
    if not probe.has_replied and (server.is_loopback or (is_nearby(server) and not settings.proxy)):
        probe.tcp_port = await _identify(server)
        if server.scheme != "udp":
            twin = Probe(Endpoint("udp", server.host, server.port), False)
            reply = await _ask(replace(settings, proxy=None), twin, zone, codes.SOA, _PATIENCE_NEARBY)
            probe.has_dns_port_on_udp = _is_from_dns_port(reply)


async def _probe_kind(settings: Settings, probe: Probe, zone: bytes) -> None:
    reply = await _ask(settings, probe, zone, codes.SOA, PATIENCE)
    probe.is_dns_port = may_be_dns_port(probe.server) and _is_from_dns_port(reply)
    if probe.is_dns_port:
        asking = (_ask(settings, probe, _NO_ONION, kind, _PATIENCE_NEARBY) for kind in (codes.A, codes.AAAA))
        replies = await asyncio.gather(*asking)
        # Some routers say NOTIMP too. Unlike them, Tor never denies an onion name.
        probe.is_dns_port = not any(reply and reply.rcode == codes.NXDOMAIN for reply in replies)
        probe.made_up = [ip for reply in replies for ip in _addresses(reply)]


def _is_from_dns_port(reply: Message | None) -> bool:
    """Most resolvers know the type SOA. Tor says NOTIMP, even while it has no network."""
    return reply is not None and reply.rcode == codes.NOTIMP


def _addresses(reply: Message | None) -> list[IPv4Address | IPv6Address]:
    records = reply.answers if reply else ()
    return [ip_address(each.data) for each in records if len(each.data) == codes.ADDRESS_SIZES.get(each.type)]


async def _ask(settings: Settings, probe: Probe, name: bytes, kind: int, timeout: float) -> Message | None:
    """Ask as the daemon would. Each question has a channel of its own, so that none holds up another."""
    options = UpstreamOptions(proxy=settings.proxy, bootstrap=settings.bootstrap, ca_file=settings.ca_file)
    try:
        with contextlib.closing(Upstreams(options, Stats())) as upstreams:
            pool = upstreams.pool([probe.server])
            replies = await ask(pool, Question(name, kind, codes.IN), LookupStyle(), timeout)
            probe.error = str(pool.servers[0].last_error or probe.error)
    except UserError as error:
        probe.error = str(error)
        return None
    probe.has_replied |= bool(replies)
    return replies[-1].message if replies else None


async def _identify(server: Endpoint | Proxy) -> str | None:
    """What listens on this TCP port, if anything. Tor's ports say what they are to a web browser."""
    kind = None
    with contextlib.suppress(OSError):
        async with asyncio.timeout(_PATIENCE_NEARBY):
            reader, writer = await asyncio.open_connection(server.host, server.port)
            with contextlib.closing(writer):
                kind = OTHER_PORT
                writer.write(b"GET / HTTP/1.0\r\n\r\n")
                line = (await reader.read(200)).lower()
                if b"tor is not an http proxy" in line:
                    return SOCKS_PORT
                if b"tor controlport" in line or line.startswith(b"514 "):
                    return CONTROL_PORT
    return kind
