import asyncio
import socket

import dns.edns
import pytest

from dnscache.net.frames import frame, take_frame
from tests.support.encrypted_servers import (
    ADDRESS,
    answer_of,
    bench_for,
    cancel,
    make_query,
    make_reply,
    start_asking,
    until,
)


def take_frames(buffer):
    return list(iter(lambda: take_frame(buffer), None))


def test_messages_are_found_however_the_bytes_are_cut():
    messages = [b"one", b"", bytes(300)]
    data = b"".join(map(frame, messages))
    for cut in range(len(data)):
        buffer = bytearray(data[:cut])
        found = take_frames(buffer)
        buffer += data[cut:]
        assert (found + take_frames(buffer), buffer) == (messages, b"")


@pytest.mark.parametrize("scheme", ["tcp", "tls"])
async def test_mismatches_and_duplicates_are_observed_and_ignored(scheme, tmp_path):
    async with bench_for(scheme, tmp_path) as bench:
        bench.server.hold()
        asking = start_asking(bench.open())
        (request,) = await bench.server.received(1)
        query, right = request.query, make_reply(request.query)
        expected = [
            (b"", bytes([right[0] ^ 1]) + right[1:]),
            (query, query[:2] + make_reply(make_query("other.example."))[2:]),
            (query, query),
            (b"", b"x"),
            (query, right),
            (query, make_reply(query, "192.0.2.66")),
        ]
        for _, response in expected:
            request.reply(response)
        assert answer_of(await asking) == ("www.example.", ADDRESS)
        await until(lambda: len(bench.seen.responses) == len(expected))
        assert bench.seen.responses == expected


async def test_an_id_in_flight_is_passed_over(tmp_path):
    async with bench_for("tcp", tmp_path) as bench:
        bench.server.hold()
        transport = bench.open()
        first = start_asking(transport)
        await bench.server.received(1)
        transport.connection._last_id -= 1  # As after 65,535 more queries.
        second = start_asking(transport)
        assert len({request.query[:2] for request in await bench.server.received(2)}) == 2
        await cancel(first, second)


async def test_a_server_that_answers_once_for_each_connection_gets_through_a_burst(tmp_path):
    def answer_and_close(request):
        request.reply()
        request.peer.transport.close()

    async with bench_for("tcp", tmp_path) as bench:
        bench.server.handle = answer_and_close
        transport = bench.open()
        replies = await asyncio.gather(*(start_asking(transport) for _ in range(6)))
        assert replies == [make_reply(make_query())] * 6


@pytest.mark.parametrize("scheme", ["tcp", "tls"])
async def test_writing_stops_while_the_server_does_not_read(scheme, tmp_path):
    async with bench_for(scheme, tmp_path) as bench:
        transport = bench.open()
        await transport.exchange(make_query())
        ours, theirs = transport.connection._socket, bench.server.peers[0].transport
        ours.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 32768)
        theirs.pause_reading()
        large = make_query(options=[dns.edns.GenericOption(65001, bytes(60000))])
        asking = asyncio.gather(*(transport.exchange(large) for _ in range(60)))
        await until(lambda: transport.connection._is_congested)
        await asyncio.sleep(0)
        assert len(bench.seen.queries) < 30
        theirs.resume_reading()
        assert len(await asking) == 60
        assert len(bench.server.peers) == 1
