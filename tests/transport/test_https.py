import asyncio
import time
from email.utils import formatdate

import dns.edns
import dns.message
import pytest
from h2.errors import ErrorCodes
from h2.settings import SettingCodes

from dnscache.net.endpoint import parse_endpoint
from dnscache.transport import reconnect
from tests.support.encrypted_servers import Request, bench_for, make_query, make_reply, start_asking, until

REPLY = make_reply(make_query())


def reset(request, code):
    request.peer.http.reset_stream(request.stream, code)
    request.peer.flush()


async def test_the_request_is_a_bare_post(tmp_path):
    async with bench_for("https", tmp_path) as bench:
        port = bench.server.port
        await bench.open(parse_endpoint(f"https://127.0.0.1:{port}/q?key=1#dns.test")).exchange(make_query())
        assert bench.server.peers[0].headers[1] == {
            ":method": "POST",
            ":scheme": "https",
            ":authority": f"dns.test:{port}",
            ":path": "/q?key=1",
            "accept": "application/dns-message",
            "content-type": "application/dns-message",
            "content-length": "128",
        }


@pytest.mark.parametrize(
    ("misbehave", "message"),
    [
        (lambda request: request.reply(status="404"), "HTTP status 404"),
        (lambda request: request.reply(status="302", location="/elsewhere"), "HTTP status 302"),
        (lambda request: request.reply(b"<html>", kind="text/html"), "not application/dns-message"),
        (lambda request: request.reply(b""), "does not match"),
        (lambda request: request.reply(b"\0\0" + make_reply(make_query("x."))[2:]), "does not match"),
        (lambda request: reset(request, ErrorCodes.INTERNAL_ERROR), r"reset the request \(error 2\)"),
    ],
)
async def test_a_bad_response_fails_only_its_own_query(misbehave, message, tmp_path):
    async with bench_for("https", tmp_path) as bench:
        bench.server.handle = misbehave
        transport = bench.open()
        with pytest.raises(OSError, match=message):
            await transport.send_once(make_query())
        bench.server.handle = Request.reply
        assert await transport.exchange(make_query()) == REPLY
        assert (len(bench.server.peers), len(bench.server.requests)) == (1, 2)


async def test_an_endless_response_is_cut_off(tmp_path):
    async with bench_for("https", tmp_path) as bench:
        bench.server.hold()
        asking = asyncio.create_task(bench.open().send_once(make_query()))
        (request,) = await bench.server.received(1)
        http = request.peer.http
        http.send_headers(1, [(":status", "200")])
        while not asking.done():
            if not bench.server.withdrawals and http.local_flow_control_window(1) >= 8192:
                http.send_data(1, bytes(8192))
                request.peer.flush()
            await asyncio.sleep(0)
        with pytest.raises(OSError, match="too long"):
            await asking


@pytest.mark.parametrize("refusal", ["stream", "session"])
async def test_a_query_is_sent_again_if_the_server_says_that_it_ignored_it(refusal, tmp_path):
    def refuse_once(request):
        bench.server.handle = Request.reply
        if refusal == "stream":
            reset(request, ErrorCodes.REFUSED_STREAM)
        else:
            request.peer.http.close_connection(last_stream_id=0)

    async with bench_for("https", tmp_path) as bench:
        bench.server.handle = refuse_once
        assert (await bench.open().exchange(make_query()), len(bench.server.requests)) == (REPLY, 2)


async def test_requests_that_a_goaway_spares_are_finished_and_only_the_others_move(tmp_path):
    async with bench_for("https", tmp_path) as bench:
        bench.server.hold()
        transport = bench.open()
        asking = asyncio.gather(*(start_asking(transport) for _ in range(5)))
        spared = (await bench.server.received(5))[:2]
        bench.server.handle = Request.reply
        spared[0].peer.go_away(spared[1].stream)
        await bench.server.received(8)
        for request in spared:
            request.reply()
        assert (await asking, len(bench.server.requests)) == ([REPLY] * 5, 8)
        await until(lambda: not spared[0].peer.is_open)


async def test_a_server_that_takes_one_request_on_each_connection_gets_through_a_burst(tmp_path):
    def take_one(request):
        if request.stream == 1:
            request.peer.go_away(1)
            asyncio.get_running_loop().call_later(0.02, request.reply)

    async with bench_for("https", tmp_path) as bench:
        bench.server.handle = take_one
        transport = bench.open()
        assert await asyncio.gather(*(start_asking(transport) for _ in range(14))) == [REPLY] * 14


@pytest.mark.parametrize(
    ("status", "is_final"), [("403", True), ("404", True), ("301", True), ("408", False), ("503", False)]
)
async def test_only_a_temporary_status_invites_the_same_request_again(status, is_final, tmp_path):
    async with bench_for("https", tmp_path) as bench:
        bench.server.handle = lambda it: it.reply(status=status if it.stream == 1 else "200")
        (outcome,) = await asyncio.gather(start_asking(bench.open()), return_exceptions=True)
        assert status in str(outcome) if is_final else outcome == REPLY


@pytest.mark.parametrize(
    ("status", "header", "too_soon", "late_enough"),
    [
        ("429", "120", 119, 121),
        ("503", "120", 119, 121),
        ("429", "a date", 60, 121),
        ("429", "9" * 99, 3599, 3601),
        ("429", "Mon, 99 Dec 99999999999 00:00:00 GMT", 0.5, 2),
        ("429", None, 0.5, 2),
    ],
)
async def test_nothing_is_sent_until_retry_after(
    status, header, too_soon, late_enough, tmp_path, monkeypatch
):
    header = formatdate(time.time() + 120, usegmt=True) if header == "a date" else header
    headers = {"retry-after": header} if header else {}
    async with bench_for("https", tmp_path) as bench:
        bench.server.handle = lambda request: request.reply(status=status, **headers)
        transport = bench.open()
        for now in (0, too_soon):
            monkeypatch.setattr(reconnect, "_now", lambda now=now: now)
            with pytest.raises(ConnectionRefusedError, match="left alone" if now else status):
                await transport.send_once(make_query())
        monkeypatch.setattr(reconnect, "_now", lambda: late_enough)
        bench.server.handle = Request.reply
        assert (await transport.exchange(make_query()), len(bench.server.requests)) == (REPLY, 2)


async def test_the_limits_of_the_server_are_kept(tmp_path):
    async with bench_for("https", tmp_path) as bench:
        bench.server.http_settings = {SettingCodes.MAX_CONCURRENT_STREAMS: 3}
        transport = bench.open()
        await transport.exchange(make_query())
        large = make_query(options=[dns.edns.GenericOption(65001, bytes(50000))])
        replies = await asyncio.gather(*(transport.exchange(large) for _ in range(8)))
        assert (replies, len(bench.server.peers)) == ([make_reply(large)] * 8, 1)


@pytest.mark.parametrize(
    ("age", "ttl"), [("250", 50), ("9" * 5000, 0), ("0", 300), ("soon", 300)], ids=range(4)
)
async def test_time_in_an_http_cache_comes_off_the_ttl(age, ttl, tmp_path):
    async with bench_for("https", tmp_path) as bench:
        bench.server.handle = lambda request: request.reply(age=age)
        assert dns.message.from_wire(await bench.open().exchange(make_query())).answer[0].ttl == ttl


async def test_a_server_without_http2_is_named(tmp_path):
    async with bench_for("tls", tmp_path) as bench:
        with pytest.raises(OSError, match="does not speak HTTP/2"):
            await bench.open(parse_endpoint(f"https://127.0.0.1:{bench.server.port}")).send_once(make_query())


@pytest.mark.parametrize("frame", [bytes(9), b"\xff" * 9], ids=["DATA on stream 0", "16 MB"])
async def test_a_broken_frame_ends_the_connection(frame, tmp_path):
    async with bench_for("https", tmp_path) as bench:
        bench.server.handle = lambda request: request.peer.transport.write(frame)
        with pytest.raises(OSError, match="HTTP/2 failed"):
            await bench.open().send_once(make_query())


async def test_a_server_that_turns_down_every_name_is_reported_as_down(tmp_path):
    async with bench_for("https", tmp_path) as bench:
        bench.server.handle, asker, seen = lambda request: request.reply(status="403"), bench.open(), []
        for number in range(5):
            with pytest.raises(OSError, match="403"):
                await asker.exchange(make_query(f"n{number}.example."))
            seen.append(asker.server.is_down)
        assert seen == [False] * 4 + [True]
