import asyncio

import dns.edns
import dns.message
import dns.update
import pytest
from h2.errors import ErrorCodes
from h2.settings import SettingCodes

from dnscache.transport.endpoint import parse_endpoint
from tests.support.encrypted_servers import Request, bench_for, make_query, make_reply, start_asking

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
            await transport.exchange(make_query())
        bench.server.handle = Request.reply
        assert await transport.exchange(make_query()) == REPLY
        assert (len(bench.server.peers), len(bench.server.requests)) == (1, 2)


async def test_an_endless_response_is_cut_off(tmp_path):
    async with bench_for("https", tmp_path) as bench:
        bench.server.hold()
        asking = start_asking(bench.open())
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
async def test_even_an_update_is_sent_again_if_the_server_says_that_it_ignored_it(refusal, tmp_path):
    def refuse_once(request):
        bench.server.handle = Request.reply
        if refusal == "stream":
            reset(request, ErrorCodes.REFUSED_STREAM)
        else:
            request.peer.http.close_connection(last_stream_id=0)

    async with bench_for("https", tmp_path) as bench:
        bench.server.handle = refuse_once
        reply = await bench.open().exchange(dns.update.UpdateMessage("example.", id=7).to_wire())
        assert (reply[:2], len(bench.server.requests)) == (b"\0\7", 2)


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
            await bench.open(parse_endpoint(f"https://127.0.0.1:{bench.server.port}")).exchange(make_query())


async def test_a_broken_frame_ends_the_connection(tmp_path):
    async with bench_for("https", tmp_path) as bench:
        bench.server.handle = lambda request: request.peer.transport.write(bytes(9))  # DATA on stream 0.
        with pytest.raises(OSError, match="HTTP/2 failed"):
            await bench.open().exchange(make_query())
