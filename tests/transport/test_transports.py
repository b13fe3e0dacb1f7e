"""What holds for every transport that keeps a connection."""

import asyncio
import socket
import subprocess
import sys
from dataclasses import replace

import dns.message
import dns.update
import pytest

from dnscache.errors import UserError
from dnscache.net.endpoint import parse_endpoint
from dnscache.net.proxy import Proxy
from dnscache.stats import Stats
from dnscache.transport import reconnect
from dnscache.transport.channel import QueryLostError
from dnscache.transport.connect import ConnectionChannel, Connector
from tests.support.certificates import Authority
from tests.support.encrypted_servers import (
    ADDRESS,
    ENCRYPTED,
    SCHEMES,
    Request,
    answer_of,
    bench_for,
    cancel,
    listener,
    make_query,
    make_reply,
    start_asking,
    until,
)
from tests.support.socks import SocksServer

every_scheme = pytest.mark.parametrize("scheme", SCHEMES)
every_encrypted_scheme = pytest.mark.parametrize("scheme", ENCRYPTED)
ANSWER = ("www.example.", ADDRESS)


@every_scheme
async def test_queries_share_a_connection_and_replies_come_in_any_order(scheme, tmp_path):
    async with bench_for(scheme, tmp_path) as bench:
        bench.server.hold()
        transport = bench.open()
        names = [f"n{n}.example." for n in range(20)]
        asking = [start_asking(transport, name) for name in names]
        for request in reversed(await bench.server.received(20)):
            request.reply()
        assert [answer_of(await task)[0] for task in asking] == names
        assert len(bench.server.peers) == 1
        ids = {request.query[:2] for request in bench.server.requests}
        assert ids == {b"\0\0"} if scheme in ("https", "quic") else len(ids) == 20


@every_scheme
async def test_more_queries_than_a_connection_carries_wait_their_turn(scheme, tmp_path, monkeypatch):
    module = "stream.MAX_PIPELINED" if scheme in ("tcp", "tls") else f"{scheme}.MAX_STREAMS"
    monkeypatch.setattr(f"dnscache.transport.{module}", 2)
    if scheme == "quic":  # Its queries wait only when no further connection may open.
        monkeypatch.setattr(reconnect, "MAX_IN_USE", 1)
    async with bench_for(scheme, tmp_path) as bench:
        bench.server.hold()
        transport = bench.open()
        *asking, impatient = (start_asking(transport) for _ in range(6))
        held = list(await bench.server.received(2))
        await cancel(impatient)
        assert len(bench.seen.queries) == 2
        bench.server.handle = Request.reply
        for request in held:
            request.reply()
        assert [answer_of(await task) for task in asking] == [ANSWER] * 5
        assert len(bench.seen.queries) == 5


@every_scheme
async def test_only_encrypted_queries_are_padded_and_the_caller_never_sees_it(scheme, tmp_path):
    async with bench_for(scheme, tmp_path) as bench:
        assert await bench.open().exchange(make_query()) == make_reply(make_query())
        (request,) = bench.server.requests
        assert len(request.query) == (len(make_query()) if scheme == "tcp" else 128)
        assert bench.seen.queries == [request.query]
        assert bench.seen.responses == [(request.query, make_reply(request.query))]
        ((local, remote),) = bench.seen.addresses
        assert (local[0], remote) == ("127.0.0.1", ("127.0.0.1", bench.server.port))


@every_scheme
async def test_a_late_reply_reaches_the_observer_and_spares_the_connection(scheme, tmp_path):
    async with bench_for(scheme, tmp_path) as bench:
        bench.server.hold()
        transport = bench.open()
        asking = start_asking(transport, "late.example.")
        (request,) = await bench.server.received(1)
        await cancel(asking)
        request.reply()
        await until(lambda: bench.seen.responses)
        assert bench.seen.responses == [(request.query, make_reply(request.query))]
        bench.server.handle = Request.reply
        assert answer_of(await transport.exchange(make_query())) == ANSWER
        assert len(bench.server.peers) == 1


@every_scheme
async def test_cancelled_queries_that_get_no_reply_are_forgotten(scheme, tmp_path):
    async with bench_for(scheme, tmp_path) as bench:
        bench.server.handle = lambda request: b"lost" in request.query or request.reply()
        transport = bench.open(stall=0.25)
        asking = [start_asking(transport, "lost.example.") for _ in range(3)]
        await bench.server.received(3)
        await cancel(*asking)
        await transport.exchange(make_query())
        await until(lambda: not transport.connection._in_flight)
        assert not getattr(transport.connection, "_responses", None)
        if cancel_code := {"https": 8, "quic": 3}.get(scheme):
            await until(lambda: bench.server.withdrawals == [cancel_code] * 3)
        assert answer_of(await transport.exchange(make_query())) == ANSWER


@every_scheme
async def test_a_restart_in_mid_query_loses_nothing(scheme, tmp_path):
    async with bench_for(scheme, tmp_path) as bench:
        bench.server.hold()
        transport = bench.open()
        asking = [start_asking(transport) for _ in range(3)]
        await bench.server.received(3)
        bench.server.stop()
        await until(lambda: isinstance(transport.server.last_error, ConnectionRefusedError))
        bench.server.handle = Request.reply
        await bench.server.start()
        assert [answer_of(await task) for task in asking] == [ANSWER] * 3
        assert len(bench.seen.queries) == 6


@every_scheme
async def test_an_update_that_may_have_arrived_is_not_sent_again(scheme, tmp_path):
    async with bench_for(scheme, tmp_path) as bench:
        bench.server.handle = lambda request: request.peer.drop()
        with pytest.raises(OSError):
            await bench.open().exchange(dns.update.UpdateMessage("example.").to_wire())
        assert len(bench.server.requests) == 1


async def test_a_server_that_drops_every_connection_is_asked_ever_more_slowly(tmp_path):
    async with bench_for("tcp", tmp_path) as bench:
        bench.server.handle = lambda request: request.peer.drop()
        with pytest.raises(OSError, match=r"closed|reset"):
            await bench.open().exchange(make_query(), timeout=1)
        assert 3 <= len(bench.server.requests) <= 5


@every_scheme
async def test_a_transport_sends_once_and_reports_the_loss(scheme, tmp_path):
    async with bench_for(scheme, tmp_path) as bench:
        bench.server.handle = lambda request: request.peer.drop()
        with pytest.raises(QueryLostError):
            await bench.open().send_once(make_query())
        assert bench.stats.upstream_queries == len(bench.server.requests) == 1


@every_scheme
async def test_a_query_that_waits_for_its_connection_past_the_deadline_is_never_written(scheme, tmp_path):
    resolved = asyncio.Event()

    async def slow(name, _):
        await resolved.wait()
        return ["127.0.0.1"]

    async with bench_for(scheme, tmp_path) as bench:
        asker = bench.open(parse_endpoint(f"{scheme}://dns.test:{bench.server.port}"), resolve=slow)
        with pytest.raises(TimeoutError):
            await asker.exchange(make_query("late.example."), timeout=0.01)
        resolved.set()
        await asker.exchange(make_query())
        assert bench.stats.upstream_queries == len(bench.server.requests) == 1


@every_scheme
async def test_a_name_that_ends_its_connection_takes_no_other_with_it(scheme, tmp_path):
    def reply_later(request):
        if b"fatal" in request.query:
            dropped.add(request.peer)
            request.peer.drop()
        asyncio.get_running_loop().call_later(0.01, lambda: request.peer in dropped or request.reply())

    async with bench_for(scheme, tmp_path) as bench:
        bench.server.handle, asker, dropped = reply_later, bench.open(), set()
        names = ["a", "fatal", *"bcd", "fatal2", *"efg"]
        asking = {name: start_asking(asker, f"{name}.example.") for name in names}
        for name in "abcdefg":
            assert answer_of(await asking[name])[0] == f"{name}.example."
        await cancel(*asking.values())


@every_scheme
async def test_a_stalled_connection_is_replaced_for_a_caller_who_waits(scheme, tmp_path):
    async with bench_for(scheme, tmp_path) as bench:
        bench.server.handle = lambda request: request.peer is bench.server.peers[0] or request.reply()
        assert answer_of(await bench.open(stall=0.1).exchange(make_query())) == ANSWER
        await until(lambda: not bench.server.peers[0].is_open)


@every_scheme
async def test_a_stalled_connection_is_replaced_though_every_caller_cancels(scheme, tmp_path):
    async with bench_for(scheme, tmp_path) as bench:
        bench.server.hold()
        transport = bench.open(stall=0.05)
        while len(bench.server.peers) < 2:
            asking = start_asking(transport)
            await asyncio.wait([asking], timeout=0.005)
            await cancel(asking)
        assert bench.server.requests[0].peer is bench.server.peers[0]


@every_scheme
async def test_a_reply_that_comes_after_a_stall_still_counts(scheme, tmp_path):
    async with bench_for(scheme, tmp_path) as bench:
        bench.server.hold()
        transport = bench.open(stall=0.05)
        asking = start_asking(transport)
        first, copy = await bench.server.received(2)
        await until(lambda: transport.connection.is_draining)  # The copy has stalled too.
        first.reply()
        assert answer_of(await asking) == ANSWER
        await until(lambda: not (first.peer.is_open or copy.peer.is_open))
        assert len(bench.server.requests) == 2


async def test_a_server_that_is_always_slow_soon_gets_no_more_copies(tmp_path):
    async with bench_for("tcp", tmp_path) as bench:
        bench.server.handle = lambda request: asyncio.get_running_loop().call_later(0.2, request.reply)
        transport = bench.open(stall=0.05)
        await asyncio.gather(*(start_asking(transport) for _ in range(40)))
        bench.server.handle = lambda request: asyncio.get_running_loop().call_later(0.1, request.reply)
        await transport.exchange(make_query("next.example."))
        assert sum(b"next" in query for query in bench.seen.queries) == 1


@pytest.mark.parametrize("scheme", ["tcp", "tls"])
@pytest.mark.parametrize("names", ["dead a b c d", "dead dead dead a b", "a dead b dead c"])
async def test_a_server_that_answers_in_order_answers_the_names_behind_a_dead_one(scheme, names, tmp_path):
    stuck = set()

    def in_order(request):
        if b"dead" in request.query:
            stuck.add(request.peer)
        if request.peer not in stuck:
            request.reply()

    async with bench_for(scheme, tmp_path) as bench:
        bench.server.handle = in_order
        transport = bench.open(stall=0.1)
        asking = [(name, start_asking(transport, f"{name}.example.")) for name in names.split()]
        for name, task in asking:
            assert name == "dead" or answer_of(await task)[0] == f"{name}.example."
        assert answer_of(await transport.exchange(make_query())) == ANSWER
        await cancel(*(task for _, task in asking))
        await until(lambda: not any(peer.is_open for peer in stuck))


async def test_an_update_is_waited_for_and_not_copied_when_its_connection_stalls(tmp_path):
    async with bench_for("tcp", tmp_path) as bench:
        bench.server.hold()
        transport = bench.open(stall=0.02)
        asking = asyncio.create_task(transport.exchange(dns.update.UpdateMessage("example.").to_wire()))
        (request,) = await bench.server.received(1)
        await until(lambda: transport.connection.is_draining)
        request.reply()
        assert await asking and len(bench.server.requests) == 1


async def test_stalled_connections_do_not_pile_up(tmp_path, monkeypatch):
    monkeypatch.setattr(reconnect, "MAX_DRAINING", 2)
    async with bench_for("tcp", tmp_path) as bench:
        bench.server.hold()
        transport, asking = bench.open(stall=0.01), []
        while len(bench.server.peers) < 8:
            asking.append(start_asking(transport))
            await asyncio.sleep(0.02)
        await until(lambda: sum(peer.is_open for peer in bench.server.peers) <= 3)
        await cancel(*asking)


@every_encrypted_scheme
async def test_a_server_without_edns_gets_plain_queries_unpadded(scheme, tmp_path):
    def no_edns(request):
        request.reply(request.query[:2] + b"\x80\1" + bytes(8) if request.query[11] else None)

    async with bench_for(scheme, tmp_path) as bench:
        bench.server.handle = no_edns
        transport = bench.open()
        assert [answer_of(await transport.exchange(make_query())) for _ in range(2)] == [ANSWER] * 2
        assert dns.message.from_wire(await transport.exchange(make_query(use_edns=True))).rcode() == 1
        assert [request.query[11] for request in bench.server.requests] == [1, 0, 0, 1]


@pytest.mark.parametrize("knows_edns", [False, True])
async def test_an_update_is_padded_only_for_a_server_that_has_answered_edns(knows_edns, tmp_path):
    async with bench_for("tls", tmp_path) as bench:
        asker = bench.open()
        if knows_edns:
            await asker.exchange(make_query())
        await asker.exchange(dns.update.UpdateMessage("example.").to_wire())
        assert (len(bench.server.requests[-1].query) == 128) == knows_edns


@every_scheme
@pytest.mark.parametrize("turns", [0, 1, 2, 3, 5, 8])
async def test_a_fresh_start_sends_nothing_from_before(scheme, turns, tmp_path):
    async with bench_for(scheme, tmp_path) as bench:
        bench.server.handle = lambda request: b"old" in request.query or request.reply()
        channel, heard = ConnectionChannel(lambda: bench.open(stall=0.02).transport), []
        channel.send(make_query("old.example."), listener(heard.append))
        await until(lambda: any(each.is_draining for each in channel._transport._connections))
        channel.send(make_query("old.example."), listener(heard.append))
        for _ in range(turns):
            await asyncio.sleep(0)
        channel.start_afresh()
        old_peers, sent = [request.peer for request in bench.server.requests], len(bench.seen.queries)
        channel.send(make_query(), listener(heard.append))
        await until(lambda: heard and not any(peer.is_open for peer in old_peers))
        assert [answer_of(reply) for reply in heard] == [ANSWER]
        assert not [query for query in bench.seen.queries[sent:] if b"old" in query]


@every_encrypted_scheme
async def test_a_handshake_that_hangs_times_out(scheme, tmp_path):
    with socket.socket(type=socket.SOCK_DGRAM if scheme == "quic" else socket.SOCK_STREAM) as silent:
        silent.bind(("127.0.0.1", 0))
        if scheme != "quic":
            silent.listen()
        async with bench_for(scheme, tmp_path) as bench:
            endpoint = replace(bench.server.endpoint, port=silent.getsockname()[1])
            with pytest.raises(OSError, match=r"no connection within 0\.02 s"):
                await bench.open(endpoint, connect=0.02).send_once(make_query())


@every_scheme
async def test_an_idle_connection_is_closed_and_opened_again(scheme, tmp_path):
    async with bench_for(scheme, tmp_path) as bench:
        transport = bench.open(idle=0.02)
        await transport.exchange(make_query())
        await until(lambda: not bench.server.peers[0].is_open)
        assert answer_of(await transport.exchange(make_query())) == ANSWER


@every_scheme
async def test_nothing_is_written_or_reported_after_close(scheme, tmp_path):
    async with bench_for(scheme, tmp_path) as bench:
        bench.server.hold()
        tasks_before = asyncio.all_tasks()
        connected, connecting = bench.open(), bench.open()
        heard = []
        connected.transport.send(make_query(), listener(heard.append))
        await bench.server.received(1)
        connecting.transport.send(make_query(), listener(heard.append))
        await asyncio.sleep(0)
        for asker in (connected, connecting):
            asker.transport.close()
            asker.transport.send(make_query(), listener(heard.append))
        await until(lambda: asyncio.all_tasks() == tasks_before and not bench.server.peers[0].is_open)
        assert (heard, bench.stats.upstream_queries) == ([], 1)


@every_encrypted_scheme
@pytest.mark.parametrize(
    ("certificate", "trust", "cause"),
    [
        ({"ip": "192.0.2.9"}, True, "match"),
        ({"days_left": -1}, True, "expired|no longer valid"),
        ({}, False, "issuer"),
    ],
)
async def test_a_bad_certificate_is_refused(scheme, certificate, trust, cause, tmp_path, monkeypatch):
    (tmp_path / "system").mkdir()
    monkeypatch.setenv("SSL_CERT_FILE", Authority(tmp_path / "system").ca_file)
    async with bench_for(scheme, tmp_path, **certificate) as bench:
        with pytest.raises(OSError, match=f"the certificate was rejected: .*({cause})"):
            await bench.open(trust=trust).send_once(make_query())
        assert not bench.seen.queries


@every_encrypted_scheme
async def test_the_name_after_the_hash_is_what_the_certificate_must_say(scheme, tmp_path):
    async with bench_for(scheme, tmp_path, ip="192.0.2.9") as bench:
        right, wrong = (parse_endpoint(f"{bench.server.endpoint}#{name}") for name in ("dns.test", "x.test"))
        assert answer_of(await bench.open(right).exchange(make_query())) == ANSWER
        with pytest.raises(OSError, match=r"certificate .*x\.test"):
            await bench.open(wrong).send_once(make_query())


@every_encrypted_scheme
async def test_the_authorities_of_the_system_count_unless_a_file_replaces_them(scheme, tmp_path, monkeypatch):
    async with bench_for(scheme, tmp_path) as bench:
        (tmp_path / "ca.pem").rename(tmp_path / "0123abcd.0")
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "missing"))
        monkeypatch.setenv("SSL_CERT_DIR", str(tmp_path))
        trusting = bench.open(trust=False)
        Authority(tmp_path)  # Puts another authority into the bench's file.
        doubting = bench.open()
        for path in ("0123abcd.0", "ca.pem"):
            (tmp_path / path).unlink()
        assert answer_of(await trusting.exchange(make_query())) == ANSWER
        with pytest.raises(OSError, match="certificate"):
            await doubting.send_once(make_query())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "cannot read"),
        ("hello", "holds no certificate"),
        ("-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n", "damaged"),
    ],
)
def test_a_bad_ca_file_is_reported_at_start(content, message, tmp_path):
    if content:
        (tmp_path / "ca.pem").write_text(content)
    with pytest.raises(UserError, match=message):
        Connector(parse_endpoint("tls://127.0.0.1"), Stats(), ca_file=str(tmp_path / "ca.pem"))


@pytest.mark.parametrize(
    ("scheme", "extra", "package"),
    [("https", "https", "h2"), ("quic", "quic", "aioquic"), ("tcp", "socks", "python_socks")],
)
def test_a_missing_extra_is_reported_at_start(scheme, extra, package, monkeypatch):
    for name in [name for name in sys.modules if name.partition(".")[0] == package]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.delitem(sys.modules, f"dnscache.transport.{extra}", raising=False)
    proxy = Proxy("127.0.0.1", 1) if extra == "socks" else None
    with pytest.raises(UserError, match=f"needs the '{extra}' extra"):
        Connector(parse_endpoint(f"{scheme}://127.0.0.1"), Stats(), proxy=proxy).new_transport()


@pytest.mark.parametrize("size", [0, 11, 65536])
async def test_what_cannot_be_a_message_is_not_sent(size, tmp_path):
    async with bench_for("tcp", tmp_path) as bench:
        with pytest.raises(OSError, match=f"cannot have {size} bytes"):
            await bench.open().send_once(bytes(size))


FRESH_PROCESS = """
import asyncio, sys, types
from dnscache.net.endpoint import parse_endpoint
from dnscache.stats import Stats
from dnscache.net.proxy import Proxy
from dnscache.transport.connect import Connector

url, ca_file, port, query = sys.argv[1:]
assert not {"h2", "aioquic", "python_socks"} & set(sys.modules)
connector = Connector(parse_endpoint(url), Stats(), ca_file=ca_file, proxy=Proxy("127.0.0.1", int(port)))
connector.new_transport()
loop, touched = asyncio.new_event_loop(), []
watched = "open", "import", "socket.getaddrinfo"
sys.addaudithook(lambda event, what: event in watched and touched.append(what[0]))
transport = connector.new_transport()
reply = loop.create_future()
listener = types.SimpleNamespace(
    on_reply=reply.set_result, on_error=reply.set_exception, goes_alone=False, lacks_edns=False
)
loop.call_soon(transport.send, bytes.fromhex(query), listener)
loop.run_until_complete(reply)
async def close():
    transport.close()
loop.run_until_complete(close())
print(touched)
"""


@pytest.mark.parametrize("scheme", ["https", "quic"])
async def test_nothing_is_read_from_disk_after_opening(scheme, tmp_path):
    async with bench_for(scheme, tmp_path) as bench, SocksServer() as proxy:
        arguments = f"{bench.server.endpoint}#dns.test", bench.authority.ca_file, str(proxy.port)
        command = [sys.executable, "-c", FRESH_PROCESS, *arguments, make_query().hex()]
        result = await asyncio.to_thread(subprocess.run, command, capture_output=True, text=True)
        assert (result.stdout, result.stderr) == ("[]\n", "")
