import asyncio
import socket
from types import SimpleNamespace

import pytest

from dnscache.errors import UserError
from dnscache.transport import reconnect
from dnscache.transport.connect import open_transport
from dnscache.transport.connection import Timeouts
from dnscache.transport.dial import Dialer
from dnscache.transport.endpoint import parse_endpoint
from dnscache.transport.proxy import Proxy
from tests.support.encrypted_servers import (
    SCHEMES,
    bench_for,
    cancel,
    make_query,
    make_reply,
    start_asking,
    until,
)


def resolver(*outcomes):
    remaining = list(outcomes)

    async def resolve(name):
        assert name == "dns.test"
        if isinstance(outcome := remaining.pop(0), Exception):
            raise outcome
        return outcome

    return resolve


def dialer_with(resolve, timeout=30):
    return Dialer(parse_endpoint("tcp://dns.test"), None, 0, resolve, timeout)


async def reach(address):
    return address[0]


@pytest.mark.parametrize(
    ("url", "proxy"), [("tls://dns.test", None), ("tcp://127.0.0.1", Proxy("gate.test", 1))]
)
def test_a_name_needs_something_to_resolve_it(url, proxy):
    with pytest.raises(UserError, match="--bootstrap"):
        open_transport(parse_endpoint(url), proxy=proxy)


@pytest.mark.parametrize("scheme", SCHEMES)
async def test_every_address_is_tried_without_the_resolver_of_the_system(scheme, tmp_path, monkeypatch):
    async with bench_for(scheme, tmp_path) as bench:
        monkeypatch.delattr(socket, "getaddrinfo")
        endpoint = parse_endpoint(f"{scheme}://dns.test:{bench.server.port}")
        transport = bench.open(endpoint, resolve=resolver(["not-an-ip.test", "127.0.0.2", "127.0.0.1"]))
        assert await transport.exchange(make_query()) == make_reply(make_query())


async def test_an_address_that_hangs_goes_to_the_back():
    tried = []

    async def attempt(address):
        tried.append(address[0])
        if address[0] == "127.0.0.2":
            await asyncio.Future()

    dialer = dialer_with(resolver(*[["127.0.0.2", "127.0.0.1"]] * 2), timeout=0.01)
    await dialer.dial(attempt)
    await dialer.dial(attempt)
    assert tried == ["127.0.0.2", "127.0.0.1", "127.0.0.1"]


async def test_addresses_follow_the_bootstrap_server_and_outlast_it():
    dialer = dialer_with(resolver(["127.0.0.1"], ["127.0.0.2"], OSError("down"), []))
    assert [await dialer.dial(reach) for _ in range(4)] == ["127.0.0.1"] + ["127.0.0.2"] * 3


@pytest.mark.parametrize(("outcome", "cause"), [([], "it has no address"), (TimeoutError(), "timed out")])
async def test_a_name_that_does_not_resolve_is_named(outcome, cause):
    with pytest.raises(OSError, match=f"cannot resolve dns.test: {cause}"):
        await dialer_with(resolver(outcome)).dial(reach)


async def test_a_slow_connection_opens_though_its_caller_cancels(tmp_path):
    asked, release = asyncio.Event(), asyncio.Event()

    async def slow(name):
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
    monkeypatch.setattr(reconnect, "time", SimpleNamespace(monotonic=lambda: 100))
    transport = reconnect.ReconnectingTransport(refuse, Timeouts(first_pause=1, longest_pause=4), pads=False)
    for _ in range(5):
        errors = await asyncio.gather(*(start_asking(transport) for _ in range(20)), return_exceptions=True)
        assert {str(error) for error in errors} == {"refused"}
    assert (len(attempts), pauses[1:]) == (5, [1, 2, 4, 4])
