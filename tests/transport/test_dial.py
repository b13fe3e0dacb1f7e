import asyncio
import errno
import socket
from types import SimpleNamespace

import pytest

from dnscache.errors import UserError
from dnscache.net.endpoint import parse_endpoint
from dnscache.net.proxy import Proxy
from dnscache.stats import Stats
from dnscache.transport import dial, reconnect
from dnscache.transport.connect import Connector
from dnscache.transport.connection import Timeouts
from dnscache.transport.dial import Dialer
from tests.support.encrypted_servers import (
    SCHEMES,
    Asker,
    bench_for,
    cancel,
    make_query,
    make_reply,
    start_asking,
    until,
)


def resolver(addresses, when_doubted=None):
    async def resolve(name, is_doubted):
        assert name == "dns.test"
        return when_doubted if is_doubted and when_doubted else addresses

    return resolve


def dialer_with(resolve):
    return Dialer(parse_endpoint("tcp://dns.test"), None, resolve, 30)


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(dial, "ATTEMPT_DELAY", 0.01)


@pytest.mark.parametrize(
    ("url", "proxy"), [("tls://dns.test", None), ("tcp://127.0.0.1", Proxy("gate.test", 1))]
)
def test_a_name_needs_something_to_resolve_it(url, proxy):
    with pytest.raises(UserError, match="--bootstrap"):
        Connector(parse_endpoint(url), Stats(), proxy=proxy).new_transport()


@pytest.mark.parametrize("scheme", SCHEMES)
async def test_every_address_is_tried_without_the_resolver_of_the_system(scheme, tmp_path, monkeypatch):
    async with bench_for(scheme, tmp_path) as bench:
        monkeypatch.delattr(socket, "getaddrinfo")
        endpoint = parse_endpoint(f"{scheme}://dns.test:{bench.server.port}")
        transport = bench.open(endpoint, resolve=resolver(["127.0.0.2", "127.0.0.1"]))
        assert await transport.exchange(make_query()) == make_reply(make_query())


async def test_a_silent_address_is_overtaken_and_then_goes_to_the_back():
    tried, hanging = [], asyncio.Future()

    async def attempt(address):
        tried.append(address[0])
        return await hanging if address[0] == "127.0.0.2" else address[0]

    dialer = dialer_with(resolver(["127.0.0.2", "127.0.0.1"]))
    assert [await dialer.dial(attempt) for _ in range(2)] == ["127.0.0.1"] * 2
    assert (tried, hanging.cancelled()) == (["127.0.0.2", "127.0.0.1", "127.0.0.1"], True)


async def test_of_two_connections_that_open_together_one_is_closed():
    both, closed = asyncio.Barrier(2), []

    async def attempt(address):
        await both.wait()
        return SimpleNamespace(ip=address[0], close=lambda _: closed.append(address[0]))

    winner = await dialer_with(resolver(["127.0.0.1", "127.0.0.2"])).dial(attempt)
    assert sorted([winner.ip, *closed]) == ["127.0.0.1", "127.0.0.2"]


async def test_a_server_that_has_moved_is_found(tmp_path):
    async with bench_for("tcp", tmp_path) as bench:
        endpoint = parse_endpoint(f"tcp://dns.test:{bench.server.port}")
        transport = bench.open(endpoint, resolve=resolver(["127.0.0.2"], when_doubted=["127.0.0.1"]))
        assert await transport.exchange(make_query()) == make_reply(make_query())


@pytest.mark.parametrize(("second", "is_final"), [(errno.ENETUNREACH, True), (errno.ECONNRESET, False)])
async def test_it_is_a_refusal_only_if_no_address_can_be_reached(second, is_final):
    async def attempt(address):
        raise OSError(errno.ECONNREFUSED if address[0] == "127.0.0.1" else second, "")

    with pytest.raises(OSError, match="connection refused; ") as caught:
        await dialer_with(resolver(["127.0.0.1", "::1"])).dial(attempt)
    assert isinstance(caught.value, ConnectionRefusedError) == is_final


async def test_a_name_that_does_not_resolve_is_named():
    with pytest.raises(OSError, match=r"cannot resolve dns\.test"):
        await dialer_with(resolver([])).dial(None)


async def test_a_slow_connection_opens_though_its_caller_cancels(tmp_path):
    asked, release = asyncio.Event(), asyncio.Event()

    async def slow(name, _):
        asked.set()
        await release.wait()
        return ["127.0.0.1"]

    async with bench_for("tls", tmp_path) as bench:
        transport = bench.open(parse_endpoint(f"tls://dns.test:{bench.server.port}"), resolve=slow)
        asking = start_asking(transport)
        await asked.wait()
        await cancel(asking)
        release.set()
        await until(lambda: bench.server.peers)
        await transport.exchange(make_query())
        assert (len(bench.server.peers), len(bench.server.requests)) == (1, 1)


async def test_callers_share_attempts_and_the_attempts_slow_down(monkeypatch):
    pauses, attempts = [], []

    async def note(delay):
        pauses.append(round(delay, 6))

    async def refuse():
        attempts.append(1)
        raise ConnectionError("refused")

    monkeypatch.setattr(reconnect.asyncio, "sleep", note)
    monkeypatch.setattr(reconnect, "_now", lambda: 100)
    transport = reconnect.ReconnectingTransport(
        refuse, Timeouts(first_pause=1, longest_pause=4), Stats(), pads=False
    )
    for _ in range(5):
        errors = await asyncio.gather(
            *(Asker(transport).send_once(make_query()) for _ in range(20)), return_exceptions=True
        )
        assert {str(error) for error in errors} == {"refused"}
    assert (len(attempts), pauses[1:]) == (5, [1, 2, 4, 4])
