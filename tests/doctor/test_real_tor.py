"""Beside a real Tor that has no network, and the ranges of a Whonix gateway."""

import asyncio
import socket
import urllib.request
from dataclasses import replace

import pytest

from dnscache.cache.policy import Policy
from dnscache.config.settings import Settings
from dnscache.doctor import configured, probes, upstreams
from dnscache.doctor.findings import problems_in
from dnscache.net.endpoint import format_address, parse_endpoints
from dnscache.net.proxy import parse_proxy
from dnscache.tor import control
from tests.support.control_filter import control_filter
from tests.support.daemon import eventually, run
from tests.support.encrypted_servers import cancel, until
from tests.support.private_tor import start_tor
from tests.support.upstream import FakeUpstream, address, in_thread

pytestmark = pytest.mark.once

CONTROL = ("127.0.0.1", 7051)
RANGE_RULES = ("GETCONF VirtualAddrNetworkIPv4", "GETCONF VirtualAddrNetworkIPv6")
# None of the ports is a usual one, so only asking can tell what each is.
TORRC = """
SocksPort 7050
ControlPort 7051
DNSPort 7053
AutomapHostsOnResolve 1
VirtualAddrNetworkIPv4 10.192.0.0/10
VirtualAddrNetworkIPv6 [FC00::]/7
"""


@pytest.fixture(scope="module", autouse=True)
def tor(namespace, tmp_path_factory):
    home = tmp_path_factory.mktemp("tor") / "home"
    with start_tor(home, TORRC) as process:
        try:
            eventually(lambda: (home / "log").exists() and "Bootstrapped 0%" in (home / "log").read_text())
            with socket.create_connection(CONTROL) as connection:  # Tor replies once it is ready.
                connection.sendall(b"AUTHENTICATE\r\n")
                connection.recv(100)
            yield
        finally:
            process.kill()


@pytest.fixture
def clear():
    with in_thread(FakeUpstream(address("198.51.100.1"))) as server:
        yield server


async def problems(upstream, no_cache=(), **settings):
    found = await probes.probe_all(replace(Settings(upstream=parse_endpoints(upstream)), **settings))
    report = upstreams.CHECKS.run(upstreams.Asked(found, Policy(no_cache_networks=no_cache)))
    report |= configured.CHECKS.run(found.plan)
    return {name: "\n".join(texts) for name, texts in problems_in(report).items() if texts}


async def test_each_mistake_with_a_port_is_named(monkeypatch):
    monkeypatch.setattr(probes, "PATIENCE", 1)
    expected = {
        "127.0.0.1:7050": "is Tor's SOCKS port",
        "tcp://127.0.0.1:7050": "is Tor's SOCKS port",
        "127.0.0.1:7051": "is Tor's control port",
        "tcp://127.0.0.1:7053": "takes only UDP; write the upstream as 127.0.0.1:7053",
        "127.0.0.1:9053": "put 'DNSPort 127.0.0.1:9053' in torrc",
        "127.0.0.1:7054": "check its address",
    }
    for cause, found in zip(expected.values(), await asyncio.gather(*map(problems, expected)), strict=True):
        assert list(found) == ["upstream"] and cause in found["upstream"]


async def test_tor_is_known_by_its_replies(clear, monkeypatch):
    monkeypatch.setattr(probes, "PATIENCE", 1)
    mixed, covered, proxied, circuits = await asyncio.gather(
        problems(f"127.0.0.1:7053,{clear}", dnssec=True),
        problems("127.0.0.1:7053", no_cache=("10.192.0.0/10", "fc00::/7")),
        problems(f"tls://dns.test,{clear}", proxy=parse_proxy("socks5://127.0.0.1:7050")),
        problems(str(clear), circuits=3),
    )
    assert set(mixed) == {"upstream", "made-up", "tor-mixed", "settings"}
    assert "is Tor's DNSPort, but gave no answer" in mixed["upstream"]
    assert "add 10.192.0.0/10 to" in mixed["made-up"] and "add fc00::/7 to" in mixed["made-up"]
    assert list(covered) == ["upstream"]
    assert f"Tor is mixed with {clear}" in proxied["tor-mixed"]
    assert list(circuits) == ["settings"]


@pytest.mark.parametrize(
    ("allowed", "suppresses_events", "cause", "hidden"),
    [
        ((), True, "may hold back", "IPv4 and VirtualAddrNetworkIPv6"),
        (("SIGNAL HEARTBEAT", "GETINFO uptime", *RANGE_RULES), True, "holds back", None),
        (("SIGNAL HEARTBEAT", RANGE_RULES[0]), False, None, "hides VirtualAddrNetworkIPv6,"),
        (("SIGNAL HEARTBEAT", *RANGE_RULES), False, None, None),
    ],
)
async def test_what_a_filter_hides_is_found_out(allowed, suppresses_events, cause, hidden, monkeypatch):
    monkeypatch.setattr(control, "EVENT_TIMEOUT", 0.1 if suppresses_events else 20)
    newnyms, ranges = [], []
    with control_filter(CONTROL, allowed, suppresses_events) as port:
        follower = control.TorControl(port, None, lambda: newnyms.append(True), ranges.extend)
        task = asyncio.create_task(follower.run())
        await until(lambda: follower.is_connected)
        await cancel(task)
    assert cause in follower.why_deaf.cause if cause else follower.why_deaf is None
    assert (
        hidden in follower.why_ranges_are_hidden.cause if hidden else follower.why_ranges_are_hidden is None
    )
    assert (str(ranges[0]) == "10.192.0.0/10", newnyms) == (RANGE_RULES[0] in allowed, [])


def test_a_daemon_that_cannot_hear_newnym_is_never_green(machine, clear):
    def page(path):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:9153{path}") as response:
            return response.read().decode()

    def serve(port):
        daemon = machine.serve(clear, "--tor-control", format_address(port), "--metrics", "127.0.0.1:9153")
        daemon.ask(f"{port[1]}.test")
        eventually(lambda: any("control port" in line for line in daemon.log))
        return daemon

    with control_filter(CONTROL) as filtered:
        with serve(filtered) as daemon:
            found = machine.doctor()
            assert (
                set(found.problems) == {"newnym", "tor-ranges"}
                and "suppress: false" in found.problems["newnym"]
            )
            assert "NEWNYM would go unnoticed" in run("stats", machine.db, "--running").stdout
            assert 'dnscache_problems{check="newnym"} 1.0' in page("/metrics")
            assert '<h1 class="bad">' in page("/") and "NEWNYM would go unnoticed" in page("/")
        assert not [line for line in daemon.log if ": connected" in line]
        with serve(("127.0.0.1", 7054)):
            assert '<h1 class="bad">' in page("/") and "connection refused" in page("/")
        with serve(CONTROL):
            assert '<h1 class="good">' in page("/")
            assert 'dnscache_problems{check="newnym"} 0.0' in page("/metrics")
