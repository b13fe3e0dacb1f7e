"""In front of a real, private Tor network. The tests run in order, and the last one stops Tor."""

import asyncio
import contextlib
import json
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from tests.support.certificates import Authority
from tests.support.daemon import eventually, run
from tests.support.encrypted_servers import ADDRESS, ScriptedServer, until
from tests.support.private_tor import private_tor
from tests.support.redis_server import RedisServer
from tests.support.slow_link import SlowLink
from tests.support.socks import relay
from tests.support.tools import need_tool
from tests.support.upstream import FakeUpstream, in_thread, says

IP, RESOLVER_IP = "198.51.100.1", "203.0.113.53"
TOR_DNS = "127.0.0.1:9053"
PROXY = ("--proxy", "socks5://127.0.0.1:9050")
CONTROL = ("--tor-control", "127.0.0.1:9051")


def the_internet(asked):
    if asked.message.question[0].rdtype != 1:
        return says()(asked)
    if asked.name.lower().startswith("pending"):
        return []
    if asked.name.lower().startswith("missing"):
        return says(rcode="NXDOMAIN")(asked)
    return says(f"@ 300 IN A {RESOLVER_IP if asked.name.lower() == 'dns.test' else IP}")(asked)


@pytest.fixture(scope="module")
def link(namespace):
    with in_thread(SlowLink(delay=0)) as running:
        yield running


@pytest.fixture(scope="module")
def tor(link):
    run("address", "add", f"{RESOLVER_IP}/32", "dev", "lo", command=[need_tool("ip")])
    with in_thread(FakeUpstream(the_internet, port=53)), private_tor(link) as network:
        yield network


@contextlib.contextmanager
def controller(tor):
    with socket.create_connection(tor.control, timeout=30) as connection, connection.makefile("rw") as stream:

        def say(command):
            print(command, end="\r\n", file=stream, flush=True)
            assert stream.readline().startswith("250")

        say(f"AUTHENTICATE {tor.cookie_file.read_bytes().hex()}")
        yield say, stream


def circuits_used(stream, name, count):
    """Reads STREAM events until that many streams for the name have been given a circuit."""
    streams = {}
    while len(streams) < count:
        _, _, stream_id, status, circuit, target, *_ = stream.readline().split()
        if status in ("SENTRESOLVE", "SENTCONNECT") and target.startswith(name):
            streams[stream_id] = circuit
    return set(streams.values())


def has_circuit(tor):
    with controller(tor) as (_, stream):
        print("GETINFO circuit-status", end="\r\n", file=stream, flush=True)
        return any(" BUILT " in line for line in iter(stream.readline, "250 OK\n"))


def test_what_tor_answers(tor, serve, db):
    daemon = serve(upstream=TOR_DNS)
    assert daemon.dig("+short", "WWW.example.test") == f"{IP}\n"
    assert "status: NOERROR" in daemon.dig("www.example.test", "AAAA")
    assert "status: NXDOMAIN" in daemon.dig("missing.example.test")
    assert "status: NOTIMP" in daemon.dig("+tcp", "www.example.test", "HTTPS")
    assert daemon.dig("+short", f"{'a' * 56}.onion").startswith("127.")
    assert "onion" not in run("show", db).stdout


def test_the_doctor_knows_tor(tor, serve, db):
    serve(*CONTROL, upstream=TOR_DNS)
    checks = json.loads(run("doctor", db, "--json", check=False).stdout)["checks"]
    passed = {each["check"]: each["text"] for each in checks if each["status"] == "ok"}
    assert passed["upstream"] == f"{TOR_DNS} answers, and is Tor's DNSPort"
    assert {"made-up", "newnym", "settings", "database"} <= set(passed)


def test_a_second_opinion_travels_on_other_circuits(tor, serve):
    daemon = serve("--circuits", "3", upstream=TOR_DNS)
    with controller(tor) as (say, events):
        say("SETEVENTS STREAM")
        assert daemon.ask("missing-too.test").rcode == "NXDOMAIN"
        assert len(circuits_used(events, "missing-too.test", 3)) == 3


def test_daemons_on_the_dns_port_share_no_circuit(tor, serve, tmp_path):
    daemons = [
        (serve("--circuits", "3", upstream=TOR_DNS, db=tmp_path / "a"), 3),
        (serve("--circuits", "3", upstream=TOR_DNS, db=tmp_path / "b"), 3),
        (serve(upstream=TOR_DNS, db=tmp_path / "c"), 1),
        (serve(upstream=TOR_DNS, db=tmp_path / "d", listen="127.0.0.2:0"), 1),
        (serve("--upstream-socket", "random", upstream=TOR_DNS, db=tmp_path / "e", listen="127.0.0.3:0"), 1),
    ]
    used = []
    with controller(tor) as (say, events):
        say("SETEVENTS STREAM")
        for number, (daemon, count) in enumerate(daemons):
            assert daemon.ask(f"missing{number}.test").rcode == "NXDOMAIN"
            used += circuits_used(events, f"missing{number}.test", count)
    assert len(set(used)) == 9


async def test_daemons_on_the_socks_port_share_no_circuit(tor, serve, tmp_path):
    server = ScriptedServer("tcp", None)
    await server.start(RESOLVER_IP)
    with controller(tor) as (say, events):
        say("SETEVENTS STREAM")
        for name in "ab":
            daemon = serve(*PROXY, upstream=f"tcp://dns.test:{server.port}", db=tmp_path / name)
            assert (await asyncio.to_thread(daemon.ask, "a.test")).data == [ADDRESS]
        with socket.create_connection(tor.socks) as stranger:  # Another program, with no credentials.
            stranger.sendall(b"\5\1\0")
            stranger.recv(2)
            stranger.sendall(b"\5\1\0\3\x08dns.test" + server.port.to_bytes(2))
            assert len(circuits_used(events, "dns.test", 3)) == 3
    server.stop()


def test_virtual_ranges_are_learned(tor, serve, db):
    with controller(tor) as (say, _):
        say("SETCONF VirtualAddrNetworkIPv4=10.192.0.0/10 AutomapHostsSuffixes=.onion,.mapped")
    daemon = serve(*CONTROL, upstream=TOR_DNS)
    eventually(lambda: any("virtual ranges 10.192.0.0/10" in line for line in daemon.log))
    assert daemon.ask("a.mapped").data[0].startswith("10.")
    assert daemon.ask("a.test").data == [IP]
    assert daemon.stats()["entries"] == 1


async def test_after_newnym_nothing_from_before_is_used(tor, serve, tmp_path, tmp_path_factory):
    """One test with several daemons, because Tor allows only one NEWNYM in ten seconds."""

    def follow(name, *options, upstream):
        daemon = serve(*CONTROL, "--timeout", "60", *options, upstream=upstream, db=tmp_path / name)
        eventually(lambda: any("connected" in line for line in daemon.log))
        return daemon

    ask = partial(asyncio.to_thread, lambda daemon, name: daemon.ask(name))
    authority = Authority(tmp_path)
    servers = [ScriptedServer(scheme, authority.issue()) for scheme in ("tls", "https")]
    with RedisServer(tmp_path_factory.mktemp("redis")) as redis, controller(tor) as (say, events):
        shared = ("--shared-cache", redis.url, "--shared-timeout", "15")
        neighbour = serve(*shared, upstream="127.0.0.1:9", db=tmp_path / "neighbour")
        daemons = [follow("udp", *shared, upstream=TOR_DNS)]
        for server in servers:
            await server.start(RESOLVER_IP)
            server.handle = lambda request: b"pending" in request.query or request.reply()
            url = f"{server.scheme}://dns.test:{server.port}"
            daemons.append(follow(server.scheme, *PROXY, "--ca-file", authority.ca_file, upstream=url))

        async def circuits_of_a_lookup():
            assert [(await ask(daemon, "known.test")).data for daemon in daemons] == [
                [IP],
                [ADDRESS],
                [ADDRESS],
            ]
            return circuits_used(events, "known.test", 1) | circuits_used(events, "dns.test", 2)

        say("SETEVENTS STREAM")
        old_circuits = await circuits_of_a_lookup()
        eventually(redis.client.dbsize)
        pending = asyncio.gather(*(ask(daemon, "pending.test") for daemon in daemons))
        await asyncio.gather(*(server.received(2) for server in servers))
        circuits_used(events, "pending.test", 1)
        old_peers = [peer for server in servers for peer in server.peers]

        with controller(tor) as (tell, _):
            tell("SIGNAL NEWNYM")
        assert [reply.rcode for reply in await pending] == ["SERVFAIL"] * 3
        await until(lambda: not any(peer.is_open for peer in old_peers))
        sent = [daemon.stats()["upstream_queries"] for daemon in daemons]
        await asyncio.sleep(2)  # A resend would be due by now.
        assert [daemon.stats()["upstream_queries"] for daemon in daemons] == sent

        # The name goes out again, though Redis still has it for the neighbour.
        assert neighbour.ask("known.test").data == [IP]
        new_circuits = await circuits_of_a_lookup()
        assert (len(new_circuits), new_circuits & old_circuits) == (3, set())
    for server in servers:
        assert not [
            each for each in server.requests if b"pending" in each.query and each.peer not in old_peers
        ]
        server.stop()


async def test_a_gap_in_the_control_connection_counts_as_a_newnym(tor, serve):
    links = []

    async def link(reader, writer):
        far_reader, far_writer = await asyncio.open_connection(*tor.control)
        links.append(writer)
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.gather(relay(reader, far_writer), relay(far_reader, writer))

    with contextlib.closing(await asyncio.start_server(link, "127.0.0.1", 9151)):
        daemon = serve("--tor-control", "127.0.0.1:9151", upstream=TOR_DNS)
        await until(lambda: any("connected" in line for line in daemon.log))
        daemon.ask("a.test")
        assert daemon.stats()["entries"] == 1
        links[0].close()
        await asyncio.to_thread(daemon.wait_for, "new identity")
        eventually(lambda: daemon.stats()["entries"] == 0)


async def test_tls_through_the_socks_port_on_distinct_circuits(tor, serve, tmp_path):
    authority = Authority(tmp_path)
    server = ScriptedServer("tls", authority.issue())
    await server.start(RESOLVER_IP)
    options = (*PROXY, "--ca-file", authority.ca_file, "--circuits", "2")
    daemon = serve(*options, upstream=f"tls://dns.test:{server.port}")
    server.handle = lambda request: len(server.requests) > 1 and request.reply()  # The first circuit stalls.
    with controller(tor) as (say, events):
        say("SETEVENTS STREAM")
        assert (await asyncio.to_thread(daemon.ask, "a.test")).data == [ADDRESS]
        assert len(circuits_used(events, "dns.test", 2)) == 2
    assert (await asyncio.to_thread(daemon.ask, "a.test", "HTTPS")).rcode == "NOERROR"
    server.stop()


def test_dnssec_says_that_dnsport_cannot_carry_it(tor, serve):
    daemon = serve("--dnssec", upstream=TOR_DNS)
    assert daemon.ask("a.test").rcode == "SERVFAIL"
    assert "tls://" in daemon.wait_for("--dnssec needs signatures")


def test_no_lookup_fails_across_a_restart_and_a_resume(tor, link, serve):
    """Each name is asked once, so a SERVFAIL cannot hide behind a client's retry."""
    daemon = serve("--max-ttl", "0", "--timeout", "18", upstream=TOR_DNS)
    assert daemon.ask("known.test").data == [IP]

    tor.restart_client()
    assert daemon.ask("after-restart.test").data == [IP]

    link.go_down()
    eventually(lambda: not has_circuit(tor))
    with ThreadPoolExecutor() as pool:
        new = pool.submit(daemon.ask, "after-resume.test")
        assert daemon.ask("known.test").data == [IP]
        time.sleep(2)  # Longer than a client with a fallback would wait.
        assert not new.done()
        link.come_up()
        assert new.result().data == [IP]


def test_answers_outlive_tor_and_a_kill(tor, serve):
    daemon = serve(upstream=TOR_DNS)
    assert daemon.dig("+short", "kept.test") == f"{IP}\n"
    tor.stop()
    daemon.stats()
    daemon.stop(signal.SIGKILL)
    for options in ((), ("--max-ttl", "0")):
        with serve(*options, upstream=TOR_DNS) as restarted:
            assert restarted.dig("+short", "kept.test") == f"{IP}\n"
