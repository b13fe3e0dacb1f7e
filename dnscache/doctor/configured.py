"""The checks that need only the settings. `--check` and the daemon's start run them too."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from dnscache.config.settings import Settings
from dnscache.doctor.findings import Checks, Findings, listed, note, problem
from dnscache.net.endpoint import Endpoint, format_address
from dnscache.net.networks import PRIVATE
from dnscache.net.proxy import Proxy
from dnscache.wire import codes, names

_DNS_PORT = 9053
_OTHER_DNS_PORTS = (5300, 5353, 5400)  # Whonix and Tails use these, but so do other resolvers.
_SOCKS_PORTS = (9050, 9150)
_TYPES_OF_DNS_PORT = (codes.A, codes.AAAA, codes.PTR)


@dataclass(frozen=True)
class Plan:
    """The settings, and which of their servers are Tor. For one that was not asked, the port decides."""

    settings: Settings
    seen_to_be_tor: Mapping[Endpoint | Proxy, bool] = field(default_factory=dict)

    @property
    def pools(self) -> dict[bytes, tuple[Endpoint, ...]]:
        """The servers for each routed suffix. Those for all other names are under the root."""
        return {names.ROOT: self.settings.upstream, **dict(self.settings.route)}

    @property
    def main_servers(self) -> tuple[Endpoint, ...]:
        """The servers that get the names that have no route of their own."""
        return self.pools[names.ROOT]

    @property
    def uses_tor(self) -> bool:
        """Whether ordinary names are meant to go through Tor."""
        return any(map(self.is_through_tor, self.main_servers))

    def is_dns_port(self, server: Endpoint) -> bool:
        """Whether the server is Tor's DNSPort."""
        ports = (_DNS_PORT, *(_OTHER_DNS_PORTS if self.settings.tor_control else ()))
        return self.seen_to_be_tor.get(server, may_be_dns_port(server) and server.port in ports)

    def is_through_tor(self, server: Endpoint) -> bool:
        """Whether the server is Tor, or is reached through it."""
        proxy = self.settings.proxy
        if server.scheme == "udp" or proxy is None:
            return self.is_dns_port(server)
        seems_so = proxy.port in _SOCKS_PORTS or bool(self.settings.tor_control) or self.settings.circuits > 1
        return self.seen_to_be_tor.get(proxy, seems_so)

    def unasked(self) -> Iterator[Endpoint]:
        """The servers nearby that have not shown what they are."""
        servers = dict.fromkeys(server for pool in self.pools.values() for server in pool)
        return (server for server in servers if is_nearby(server) and server not in self.seen_to_be_tor)


def is_nearby(server: Endpoint) -> bool:
    """Whether the server is on this machine or a private network, as Tor's ports are."""
    return server.ip is not None and server.ip.packed in PRIVATE


def may_be_dns_port(server: Endpoint) -> bool:
    """Whether the server is on UDP, and is nearby or has a name, as a container does."""
    return server.scheme == "udp" and (server.ip is None or is_nearby(server))


def use_socks_port(address: str) -> str:
    """The cure for a SOCKS port that is given as an upstream."""
    return (
        "name Tor's DNSPort as the upstream (in torrc: 'DNSPort 127.0.0.1:9053'), "
        f"or use a tls:// upstream with --proxy socks5://{address}"
    )


def address_of(server: Endpoint | Proxy) -> str:
    """The host and the port alone."""
    return format_address((server.host, server.port))


def shown(servers: Sequence[Endpoint]) -> str:
    """The servers, without the path of an https:// address, which may hold the user's account ID."""
    return listed(str(server).removesuffix(server.path) for server in servers)


CHECKS: Checks[Plan] = Checks()


@CHECKS.add("tor-mixed", "Tor is not mixed with other upstreams")
def _tor_is_not_mixed(plan: Plan) -> Findings:
    for servers in plan.pools.values():
        others = [server for server in servers if not plan.is_through_tor(server)]
        # Another port of a machine that runs Tor may be a second DNSPort. Only asking it can tell.
        proxy = plan.settings.proxy
        tor_hosts = {
            server.host if server.scheme == "udp" or not proxy else proxy.host
            for server in servers
            if server not in others
        }
        unknown = [
            server
            for server in plan.unasked()
            if server.scheme == "udp" and server.host in tor_hosts and server.port != 53
        ]
        if len(others) < len(servers) and (clear := [server for server in others if server not in unknown]):
            yield problem(
                f"Tor is mixed with {shown(clear)}: names go to whichever is quicker, so most bypass Tor",
                f"take {shown(clear)} out of the list; for local names, use a route such as lan=192.168.1.1",
            )


@CHECKS.add("root-route", "no route takes every name")
def _no_route_for_the_root(plan: Plan) -> Findings:
    settings = plan.settings
    if names.ROOT not in dict(settings.route):
        return
    cure = f"remove the route for '.', and name {shown(plan.main_servers)} as the upstream if you mean it"
    effects = {
        "sends every name around Tor": any(map(plan.is_through_tor, settings.upstream)) and not plan.uses_tor,
        "turns off --dnssec": settings.dnssec,
        "turns off --deny-private": settings.deny_private,
        "turns off --shared-cache": settings.shared_cache,
    }
    if harm := [effect for effect, applies in effects.items() if applies]:
        yield problem(f"the route for '.' {' and '.join(harm)}", cure)
    else:
        yield note("the route for '.' takes every name, so the upstream is never asked", cure)


@CHECKS.add("settings", "the settings fit the upstream")
def _settings_fit_the_upstream(plan: Plan) -> Findings:
    settings = plan.settings
    dns_ports = [server for server in plan.main_servers if plan.is_dns_port(server)]
    if dns_ports and settings.dnssec and names.ROOT not in dict(settings.route):
        yield problem(
            f"--dnssec needs signatures, and Tor's DNSPort {shown(dns_ports)} carries none, so lookups fail",
            "turn off --dnssec, or use a tls:// upstream with --proxy socks5://127.0.0.1:9050",
        )
    unanswered = [kind for kind in settings.cache_types if kind not in (*_TYPES_OF_DNS_PORT, codes.ANY)]
    if unanswered and len(dns_ports) == len(plan.main_servers) and not settings.route:
        yield note(
            f"--cache-types lists {listed(map(codes.type_name, unanswered))}, which Tor's DNSPort refuses",
            "for these types, use a tls:// upstream with --proxy socks5://127.0.0.1:9050",
        )
    servers = [server for pool in plan.pools.values() for server in pool]
    is_known = not any(server.scheme == "udp" for server in plan.unasked())
    if settings.circuits > 1 and is_known and not any(map(plan.is_through_tor, servers)):
        yield problem("--circuits repeats lookups, but no upstream is Tor", "remove --circuits")


@CHECKS.add("tor-port")
def _tor_is_given_by_the_right_port(plan: Plan) -> Findings:
    for server in plan.unasked():
        address = address_of(server)
        if server.port in _SOCKS_PORTS:
            yield problem(f"{address} is usually Tor's SOCKS port, not its DNSPort", use_socks_port(address))
        elif server.scheme == "tcp" and server.port == _DNS_PORT:
            yield problem(f"{address} is usually Tor's DNSPort, which has no TCP", "leave out the tcp://")
