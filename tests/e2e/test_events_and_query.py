"""--events and `dnscache query`, on each protocol."""

import asyncio
import json
import os
import re
import signal
import stat
from base64 import b64decode
from datetime import datetime

import pytest

from tests.support.daemon import eventually, failure, run
from tests.support.encrypted_servers import ADDRESS, bench_for
from tests.support.tools import need_tool
from tests.support.upstream import FakeUpstream, address, all_of, in_thread, in_turn, says, silence

IP, FORGED = "198.51.100.1", "198.51.100.66"
PUBLIC = "198.51.100.53"  # Given to the loopback interface of a namespace.
QUERY_FIELDS = "time level msg dnsRawQuery serverAddr serverProtocol t protocol"
RESPONSE_FIELDS = (
    "time level msg localAddr dnsRawQuery dnsRawResponse remoteAddr serverAddr serverProtocol t0 t protocol"
)


def events_in(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_every_query_and_response_is_logged_and_the_log_imports(serve, upstream, tmp_path):
    def wrong_id(asked):
        return [(0, bytes([asked.packet[0] ^ 1]) + address(FORGED)(asked)[0][1].to_wire()[1:])]

    upstream.behaviour = in_turn(says(rcode="SERVFAIL"), all_of(wrong_id, address(FORGED), address(IP)))
    daemon = serve("--events", log := tmp_path / "events.jsonl")
    assert daemon.ask("a.test").data == [FORGED]
    eventually(lambda: log.read_text().count("\n") == 6)
    assert daemon.stats()["disagreeing_responses"] == 1
    events = events_in(log)
    assert [" ".join(event) for event in events] == [QUERY_FIELDS, RESPONSE_FIELDS, QUERY_FIELDS] + [
        RESPONSE_FIELDS
    ] * 3
    assert [b64decode(events[n]["dnsRawQuery"]) for n in (0, 2)] == [asked.packet for asked in upstream.asked]
    assert events[2]["t"] == events[4]["t0"] == events[5]["t0"]
    assert datetime.fromisoformat(events[5]["t"]) >= datetime.fromisoformat(events[5]["t0"])
    assert (events[5]["localAddr"], events[5]["remoteAddr"]) == (f"127.0.0.1:{daemon.port}", str(upstream))
    assert stat.S_IMODE(log.stat().st_mode) == 0o600
    assert run("import", tmp_path / "copy", log, "--strict").stdout == "learned 1, kept 0, skipped 3\n"
    assert IP in run("show", tmp_path / "copy").stdout


def test_sighup_reopens_the_log_and_a_torn_line_is_ended_first(serve, tmp_path):
    (log := tmp_path / "events.jsonl").write_text('{"time":"20')
    daemon = serve("--events", log)
    daemon.ask("a.test")
    eventually(lambda: log.read_text().count("\n") == 3)
    log.rename(tmp_path / "old")
    daemon.process.send_signal(signal.SIGHUP)
    eventually(log.exists)
    daemon.ask("b.test")
    daemon.stop()
    assert len(events_in(log)) == 2


def test_a_full_disk_drops_and_counts(serve):
    daemon = serve("--events", "/dev/full")
    assert daemon.ask("a.test").data == [IP]
    eventually(lambda: daemon.stats()["dropped_events"] == 2)


def test_a_disk_that_takes_nothing_stalls_neither_replies_nor_the_stop(serve, upstream, tmp_path):
    os.mkfifo(stuck := tmp_path / "stuck")
    upstream.behaviour = lambda asked: [(0, address(IP)(asked)[0][1].to_wire() + bytes(50_000))]
    daemon = serve("--events", stuck)
    assert all(daemon.ask(f"n{number}.test").data == [IP] for number in range(100))
    assert daemon.stats()["dropped_events"] > 0
    assert daemon.stop() == 0


@pytest.mark.parametrize(
    ("scheme", "server_protocol", "protocol"),
    [("tcp", "tcp", "tcp"), ("tls", "dot", "tcp"), ("https", "doh", "tcp"), ("quic", "doq", "udp")],
)
async def test_the_daemon_and_query_on_each_connection(serve, tmp_path, scheme, server_protocol, protocol):
    async with bench_for(scheme, tmp_path) as bench:
        endpoint, log = bench.server.endpoint, tmp_path / "events.jsonl"
        options = ("--ca-file", bench.authority.ca_file, "--events", log)
        with serve(*options, upstream=endpoint) as daemon:
            assert (await asyncio.to_thread(daemon.ask, "a.test")).data == [ADDRESS]
        printed = await asyncio.to_thread(run, "query", "a.test", f"@{endpoint}", "--short", *options)
    assert printed.stdout == f"{ADDRESS}\n"
    where = str(endpoint) if scheme == "https" else f"127.0.0.1:{endpoint.port}"
    described = [(e["msg"], e["serverAddr"], e["serverProtocol"], e["protocol"]) for e in events_in(log)]
    assert described == [(kind, where, server_protocol, protocol) for kind in ("dnsQuery", "dnsResponse") * 2]


@pytest.mark.once
async def test_query_names_a_certificate_that_it_cannot_trust(tmp_path):
    async with bench_for("tls", tmp_path) as bench:
        arguments = ("query", "a.test", f"@{bench.server.endpoint}", "--timeout", "1")
        assert "certificate" in await asyncio.to_thread(failure, *arguments)
    assert not bench.server.requests


@pytest.mark.once
@pytest.mark.parametrize(
    ("behaviour", "status"),
    [(address(IP), 0), (says(), 3), (says(rcode="NXDOMAIN"), 3), (says(rcode="REFUSED"), 4), (silence, 9)],
)
def test_query_exit_status(upstream, behaviour, status):
    upstream.behaviour = behaviour
    timeout = "0.2" if behaviour is silence else "20"
    assert run("query", f"@{upstream}", "a.test", "--timeout", timeout, check=False).returncode == status


@pytest.mark.once
def test_query_prints_what_was_said(upstream):
    upstream.behaviour = says('@ 60 IN TXT "\\027[2J"', "@ 60 IN PTR host.test.")
    assert '"\\027[2J"' in run("query", "bücher.test", "txt", f"@{upstream}", "--dnssec").stdout
    printed = json.loads(run("query", IP, "--json", env={"DNSCACHE_UPSTREAM": str(upstream)}).stdout)
    assert printed["status"] == "NOERROR"
    assert [(asked.name, bool(asked.message.ednsflags)) for asked in upstream.asked] == [
        ("xn--bcher-kva.test", True),
        ("1.100.51.198.in-addr.arpa", False),
    ]


@pytest.mark.once
def test_query_shows_each_duplicate(upstream):
    upstream.behaviour = all_of(address(FORGED), address(IP))
    lines = run("query", "a.test", f"@{upstream}", "--wait-duplicates", "3", "--json").stdout.splitlines()
    assert [(FORGED in line, IP + '"' in line) for line in lines] == [(True, False), (False, True)]


@pytest.mark.once
def test_query_names_the_server_that_answered_and_the_time(upstream):
    upstream.behaviour = address(IP, after=0.05)
    with in_thread(FakeUpstream(says(rcode="REFUSED"))) as refusing:
        arguments = ("query", "a.test", f"@{refusing},{upstream}")
        text, printed = run(*arguments).stdout, json.loads(run(*arguments, "--json").stdout)
    milliseconds, server = re.search(r";; Query time: (\d+) msec\n;; SERVER: (.*)", text).groups()
    assert (server, printed["server"]) == (str(upstream), str(upstream))
    assert min(int(milliseconds) / 1000, printed["seconds"]) >= 0.05


@pytest.mark.once
def test_query_does_not_wait_for_a_closed_port(namespace):
    result = run("query", "a.test", "@127.0.0.1:9053", "--timeout", "1h", check=False)
    assert (result.returncode, "refused" in result.stderr) == (9, True)


@pytest.mark.once
def test_query_keeps_onion_names_and_the_proxy_safe(namespace, upstream):
    run("address", "add", f"{PUBLIC}/32", "dev", "lo", command=[need_tool("ip")])
    with in_thread(FakeUpstream(address(IP), PUBLIC)) as public:
        assert "only be sent to Tor" in failure("query", "a.onion", f"@{public}")
        run("query", "a.onion", f"@{public},{upstream}")
        run("query", "a.internal", f"@{public}")  # The user has named this server for this very name.
        proxy = {"DNSCACHE_PROXY": "socks5://127.0.0.1:9050"}
        assert "bypass the proxy" in failure("query", "a.test", f"@{public}", env=proxy)
        assert "unknown record type 'AAA'" in failure("query", "a.test", "AAA", f"@{public}")
        run("query", "a.test", f"@{public}")
    assert {asked.name for asked in public.asked} == {"a.internal", "a.test"}
