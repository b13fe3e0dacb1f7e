import asyncio
from collections import Counter

import pytest

from dnscache.net.frames import frame
from tests.support.encrypted_servers import (
    Request,
    bench_for,
    cancel,
    make_query,
    make_reply,
    start_asking,
    until,
)

DOQ_PROTOCOL_ERROR = 2


@pytest.mark.parametrize(
    "spoil",
    [
        pytest.param(lambda reply: frame(b"\0\1" + reply[2:]), id="ID is not 0"),
        pytest.param(lambda reply: frame(reply)[:-1], id="cut short"),
        pytest.param(lambda reply: b"", id="no reply"),
        pytest.param(lambda reply: frame(reply) * 2, id="two replies"),
    ],
)
async def test_a_protocol_error_aborts_the_connection(spoil, tmp_path):
    async with bench_for("quic", tmp_path) as bench:
        bench.server.handle = lambda it: it.peer.send_raw(it.stream, spoil(make_reply(it.query)))
        with pytest.raises(OSError, match="exactly one message"):
            await bench.open().send_once(make_query())
        await until(lambda: not bench.server.peers[0].is_open)
        assert bench.server.peers[0].close_code == DOQ_PROTOCOL_ERROR


async def test_a_server_may_not_open_a_stream(tmp_path):
    async with bench_for("quic", tmp_path) as bench:
        bench.server.handle = lambda request: request.peer.send_raw(1, b"hello")
        with pytest.raises(OSError, match="opened a stream"):
            await bench.open().send_once(make_query())


async def test_a_reset_stream_fails_only_its_own_query(tmp_path):
    async with bench_for("quic", tmp_path) as bench:
        bench.server.handle = lambda request: request.peer.quic.reset_stream(request.stream, 1)
        transport = bench.open()
        with pytest.raises(OSError, match=r"reset the stream \(error 1\)"):
            await transport.send_once(make_query())
        bench.server.handle = Request.reply
        assert await transport.exchange(make_query()) == make_reply(make_query())
        assert [request.stream for request in bench.server.requests] == [0, 4]


async def test_a_closed_port_is_noticed_without_a_timeout(tmp_path):
    async with bench_for("quic", tmp_path) as bench:
        bench.server.stop()
        with pytest.raises(ConnectionRefusedError, match="connection refused"):
            await bench.open().send_once(make_query())


async def test_the_largest_reply_arrives(tmp_path):
    async with bench_for("quic", tmp_path) as bench:
        bench.server.handle = lambda it: it.reply((b"\0\0" + make_reply(make_query())[2:]).ljust(65535, b"x"))
        assert len(await bench.open().exchange(make_query())) == 65535


async def test_a_server_that_never_extends_its_stream_credit_gets_new_connections(tmp_path):
    """As Knot DNS does, with a credit of 100."""
    async with bench_for("quic", tmp_path) as bench:
        bench.server.stream_credit, asker = 4, bench.open()
        for _ in range(5):
            await asker.exchange(make_query())
        await asyncio.gather(*(start_asking(asker) for _ in range(11)))
        assert bench.stats.upstream_queries == len(bench.server.requests) == 16
        assert len(bench.server.peers) == 4


@pytest.mark.parametrize("says_so", [False, True], ids=["Knot DNS", "Hickory"])
async def test_a_server_that_chokes_on_many_streams_is_given_fewer(says_so, tmp_path):
    """Knot DNS 3.4 and 3.5 go silent at the 11th unfinished stream. Hickory 0.24 closes near the 100th."""
    unfinished, dropped = Counter(), set()

    def finish(request):
        if request.peer not in dropped:
            unfinished[request.peer] -= 1
            request.reply()

    def take(request):
        unfinished[request.peer] += 1
        if unfinished[request.peer] > 10:
            dropped.add(request.peer)
            if says_so:
                request.peer.drop()
        asyncio.get_running_loop().call_later(0.02, finish, request)

    async with bench_for("quic", tmp_path) as bench:
        bench.server.handle, asker = take, bench.open(stall=0.3)
        for _ in range(2):
            replies = await asyncio.gather(*(start_asking(asker) for _ in range(40)))
            assert replies == [make_reply(make_query())] * 40
        assert len(dropped) == 1


async def test_a_server_that_was_merely_slow_is_not_given_fewer_streams(tmp_path):
    async with bench_for("quic", tmp_path) as bench:
        asker, held = bench.open(stall=0.3), []
        bench.server.handle = held.append
        slow = [start_asking(asker) for _ in range(8)]
        await until(lambda: len(held) >= 16)  # The connection has stalled, and the copies have come.
        for request in held[:8]:
            request.reply()
        await asyncio.gather(*slow)
        held.clear()
        burst = [start_asking(asker, "burst.example.") for _ in range(40)]
        await until(lambda: sum(b"burst" in request.query for request in held) >= 40)
        await cancel(*burst)
        assert max(Counter(request.peer for request in held).values()) > 30
