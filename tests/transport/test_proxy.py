import traceback

import pytest

from dnscache.errors import UserError
from dnscache.net.endpoint import parse_endpoint
from dnscache.net.proxy import Proxy, parse_proxy
from dnscache.stats import Stats
from dnscache.tor.circuits import Circuits
from dnscache.transport.connect import Connector
from tests.support.encrypted_servers import bench_for, make_query, make_reply
from tests.support.socks import SocksServer

REPLY = make_reply(make_query())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("socks5://127.0.0.1:9050", Proxy("127.0.0.1", 9050)),
        ("SOCKS5H://LocalHost:9050/", Proxy("127.0.0.1", 9050)),
        ("socks5://[::1]:53", Proxy("::1", 53)),
        ("socks5://me%3A:p%40s:s@/#@gate.test:1080", Proxy("gate.test", 1080, "me:", "p@s:s@/#")),
    ],
)
def test_parse(text, expected):
    assert parse_proxy(text) == expected


@pytest.mark.parametrize(
    "text",
    [
        "me:hunter2@127.0.0.1:9050",
        "http://me:hunter2@127.0.0.1:9050",
        "socks5://me:hunter2",
        "socks5://me:hunter2@127.0.0.1",
        "socks5://me:hunter2@127.0.0.1:0",
        "socks5://me:hunter2@:9050",
        "socks5://me:hunter2@a b:9050",
        "socks5://me:hunter2@127.0.0.1:9050/path",
        "socks5://hunter2@127.0.0.1:9050",
        "socks5://me:hunter2%ff@127.0.0.1:9050",
        f"socks5://me:{'hunter2' * 40}@127.0.0.1:9050",
    ],
)
def test_errors_never_show_the_password(text):
    with pytest.raises(ValueError) as caught:
        parse_proxy(text)
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))


def test_printing_never_shows_the_password():
    proxy = parse_proxy("socks5://me:hunter2@127.0.0.1:9050")
    assert "hunter2" not in f"{proxy} {proxy!r}"


@pytest.mark.parametrize("scheme", ["tcp", "tls", "https"])
async def test_the_proxy_resolves_the_name(scheme, tmp_path):
    async def never(name, _):
        pytest.fail(f"{name} leaked to the bootstrap server")

    async with bench_for(scheme, tmp_path) as bench, SocksServer() as socks:
        endpoint = parse_endpoint(f"{scheme}://dns.test:{bench.server.port}")
        transport = bench.open(endpoint, proxy=Proxy("127.0.0.1", socks.port), resolve=never)
        assert await transport.exchange(make_query()) == REPLY
        assert socks.requests == [("dns.test", bench.server.port, None)]
        assert bench.seen.addresses[0][1] is None


async def test_the_name_of_the_proxy_goes_to_the_bootstrap_server(tmp_path):
    async def resolve(name, _):
        return {"gate.test": ["127.0.0.1"]}[name]

    async with bench_for("tcp", tmp_path) as bench, SocksServer() as socks:
        assert await bench.open(proxy=Proxy("gate.test", socks.port), resolve=resolve).exchange(make_query())
        assert len(socks.requests) == 1


@pytest.mark.parametrize("login", [(), ("me", "secret"), ("me", "x" * 255)])
async def test_credentials_differ_by_circuit_daemon_and_identity(login, tmp_path):
    async with bench_for("tcp", tmp_path) as bench, SocksServer() as socks:
        proxy, daemons = Proxy("127.0.0.1", socks.port, *login), (Circuits(2), Circuits(2))
        for circuits in daemons * 2:
            for circuit in range(2):
                await bench.open(proxy=proxy, login=circuits.login(proxy, circuit)).exchange(make_query())
            circuits.renew()
        assert len({request[2] for request in socks.requests} - {None, login}) == 8


def test_a_single_circuit_keeps_the_credentials_of_the_user_and_else_has_its_own():
    given, bare = Proxy("127.0.0.1", 1, "me", "secret"), Proxy("127.0.0.1", 1)
    assert Circuits(1).login(given, 0) == given
    assert len({Circuits(1).login(bare, 0).password for _ in range(2)} - {None}) == 2


async def test_a_proxy_that_checks_credentials_gets_the_real_ones_after_one_refusal(tmp_path, caplog):
    async with bench_for("tcp", tmp_path) as bench, SocksServer(login=("me", "secret")) as socks:
        proxy = Proxy("127.0.0.1", socks.port, "me", "secret")
        transport = bench.open(proxy=proxy, login=Circuits(2).login(proxy, 1))
        assert await transport.exchange(make_query()) == REPLY
        bench.server.peers[0].drop()
        assert await transport.exchange(make_query()) == REPLY
        assert (len(socks.refused_logins), len(socks.requests)) == (1, 2)
        assert len(caplog.messages) == 1 and "secret" not in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (None, "cannot reach the proxy .*connection refused"),
        ({"refusal": 4}, "host unreachable"),
        ({"refusal": 5}, "connection refused"),
        ({"refusal": 0xF0}, "0xf0"),
        ({"login": ("me", "other")}, "authentication failure"),
    ],
)
async def test_it_fails_closed(options, message, tmp_path):
    async with bench_for("tls", tmp_path) as bench, SocksServer(**options or {}) as socks:
        if options is None:
            socks.stop()
        with pytest.raises(OSError, match=message) as caught:
            await bench.open(proxy=Proxy("127.0.0.1", socks.port, "me", "hunter2")).send_once(make_query())
        assert "hunter2" not in str(caught.value)
        assert isinstance(caught.value, ConnectionRefusedError) == ("refused" in message)
        assert not bench.server.peers


async def test_a_silent_proxy_times_out(tmp_path):
    async with bench_for("tcp", tmp_path) as bench:  # It waits for the rest of a DNS message.
        with pytest.raises(OSError, match="no connection within"):
            await bench.open(proxy=Proxy("127.0.0.1", bench.server.port), connect=0.02).send_once(
                make_query()
            )


@pytest.mark.parametrize("url", ["quic://192.0.2.1", "quic://dns.test"])
def test_quic_may_not_bypass_the_proxy(url):
    with pytest.raises(UserError, match="bypass the proxy"):
        Connector(parse_endpoint(url), Stats(), proxy=Proxy("127.0.0.1", 1))


async def test_quic_on_loopback_is_direct(tmp_path):
    async with bench_for("quic", tmp_path) as bench, SocksServer() as socks:
        assert await bench.open(proxy=Proxy("127.0.0.1", socks.port)).exchange(make_query()) == REPLY
        assert not socks.requests
