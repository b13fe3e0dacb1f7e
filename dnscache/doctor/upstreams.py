"""The checks of what the upstreams said."""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, ip_network

from dnscache.cache.policy import Policy
from dnscache.doctor.configured import Plan, address_of, shown, use_socks_port
from dnscache.doctor.findings import Checks, Finding, Findings, note, ok, problem
from dnscache.doctor.probes import CONTROL_PORT, PATIENCE, PUBLIC_NAME, SOCKS_PORT, Probe, Probes
from dnscache.net.networks import PRIVATE, as_ip
from dnscache.store.entry import Entry
from dnscache.wire import codes, names
from dnscache.wire.message import Question, Record

# The ranges that gateways give Tor, to suggest one that holds an address.
_USUAL_RANGES = tuple(map(ip_network, ("10.192.0.0/10", "172.16.0.0/12", "fc00::/7")))


@dataclass(frozen=True)
class Asked:
    """What the servers said, and the rules by which the daemon keeps answers."""

    probes: Probes
    policy: Policy


CHECKS: Checks[Asked] = Checks()


@CHECKS.add("upstream")
def _each_upstream_answers(asked: Asked) -> Findings:
    plan = asked.probes.plan
    for probe in asked.probes.servers:
        yield _judge_reply(probe, plan) if probe.has_replied else _judge_silence(probe, asked.probes)


def _judge_reply(probe: Probe, plan: Plan) -> Finding:
    name, is_tor = shown([probe.server]), plan.is_through_tor(probe.server)
    kind = "Tor's DNSPort" if probe.is_dns_port else "reached through Tor" if is_tor else "not Tor"
    if not probe.is_for_public_names:
        return ok(f"{name} answers for its route, and is {kind}")
    if probe.rcode in (codes.NOERROR, codes.NXDOMAIN):
        return ok(f"{name} answers, and is {kind}")
    result = f"no answer in {PATIENCE:.0f} s" if probe.rcode is None else codes.rcode_name(probe.rcode)
    cure = "check the network and the clock, and look for 'Bootstrapped 100%' in Tor's log"
    return problem(
        f"{name} replies, and is {kind}, but gave {result} for {PUBLIC_NAME}",
        cure if is_tor else "check that it has a network, and that it serves this machine",
    )


def _judge_silence(probe: Probe, probes: Probes) -> Finding:
    server, proxy = probe.server, probes.settings.proxy
    name, address = shown([server]), address_of(server)
    if probe.has_dns_port_on_udp:
        return problem(f"{name} is Tor's DNSPort, which takes only UDP", f"write the upstream as {address}")
    if probe.tcp_port in (SOCKS_PORT, CONTROL_PORT):
        cure = use_socks_port(address if probe.tcp_port == SOCKS_PORT else "127.0.0.1:9050")
        return problem(f"{name} is Tor's {probe.tcp_port}, not its DNSPort", cure)
    cause = f"{name} does not answer ({probe.error or f'no reply in {PATIENCE:.0f} s'})"
    if probes.plan.is_dns_port(server):
        return problem(
            cause, f"Tor is stopped or has no DNSPort: put 'DNSPort {address}' in torrc, and restart it"
        )
    if proxy and as_ip(proxy.host) and server.scheme != "udp" and probes.proxy_port in (None, CONTROL_PORT):
        return problem(cause, f"start the proxy, or correct --proxy: {address_of(proxy)} is no SOCKS port")
    return problem(cause, "check its address, that it is running, and the network")


@CHECKS.add("made-up")
def _made_up_addresses_are_not_cached(asked: Asked) -> Findings:
    for probe in asked.probes.servers:
        kept = [ip for ip in probe.made_up if _would_be_cached(ip, asked.policy)]
        for ip in kept:
            usual = next((network for network in _USUAL_RANGES if ip in network), "the range")
            yield problem(
                f"Tor makes up addresses such as {ip}, which stop working when it restarts, "
                "and nothing keeps them out of the cache",
                f"add {usual} to no-cache, as VirtualAddrNetworkIPv{ip.version} in torrc has it",
            )
        if probe.is_dns_port and any(ip.packed in PRIVATE for ip in probe.addresses):
            yield note(
                "Tor makes up an address for every name, so there is nothing to cache",
                "set 'AutomapHostsSuffixes .onion' in torrc",
            )
        elif probe.made_up and not kept:
            yield ok("the addresses that Tor makes up are not cached")
        elif probe.is_dns_port and not kept:
            yield ok("Tor makes up no addresses for .onion names")


def _would_be_cached(ip: IPv4Address | IPv6Address, policy: Policy) -> bool:
    question = Question(names.ROOT, codes.A if ip.version == 4 else codes.AAAA, codes.IN)
    return policy.may_store(question, Entry(0, 60, [Record(*question, 60, ip.packed)]))
