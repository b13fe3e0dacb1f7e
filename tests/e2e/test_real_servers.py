"""The installed command in front of dnsdist, Unbound and nginx, which each have a backend."""

import asyncio
from collections import Counter

import pytest

from tests.support.daemon import eventually, run
from tests.support.real_servers import PROGRAMS, SCHEMES, backend_behaviour, look_up, real_servers
from tests.support.upstream import address

pytestmark = pytest.mark.once


@pytest.fixture(scope="module")
def servers(namespace, tmp_path_factory):
    with real_servers(tmp_path_factory.mktemp("servers")) as running:
        yield running


async def outcomes(daemon, names):
    return Counter(await asyncio.gather(*(look_up(daemon, name) for name in names)))


def requests_to(nginx, path):
    return (nginx.folder / "access.log").read_text().count(f"POST {path} ")


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("program", PROGRAMS)
async def test_a_burst_with_slow_names_and_a_kill_in_mid_query(servers, serve, program, scheme, tmp_path):
    server, zone, events = servers[program], f"{scheme}.{program}.example", tmp_path / "events"
    daemon = serve("--ca-file", server.ca_file, "--events", events, upstream=server.url(scheme))
    burst = [f"{'slow' if n % 60 == 5 else 'quick'}{n}.{zone}" for n in range(120)]
    assert await outcomes(daemon, burst) == {"right": 120}

    server.freeze()
    sent = events.read_text().count('"dnsQuery"')
    interrupted = asyncio.create_task(outcomes(daemon, [f"interrupted{n}.{zone}" for n in range(20)]))
    await asyncio.to_thread(eventually, lambda: events.read_text().count('"dnsQuery"') >= sent + 20)
    await server.restart()
    assert await interrupted == {"right": 20}


@pytest.mark.parametrize("program", ["dnsdist", "nginx"])
async def test_the_edns_fallback_works_through_the_padding(servers, serve, monkeypatch, program):
    """Only over TLS, since dnsdist adds an OPT record of its own to a query that came over HTTPS."""

    def no_edns(asked):
        formerr = (
            asked.packet[:2] + b"\x81\1\0\1" + bytes(6) + asked.packet[12 : asked.packet.index(0, 12) + 5]
        )
        return [(0, formerr)] if asked.message.opt else backend_behaviour(asked)

    monkeypatch.setattr(servers["backend"], "behaviour", no_edns)
    daemon = serve("--ca-file", servers[program].ca_file, upstream=servers[program].url("tls"))
    assert await look_up(daemon, "old.example") == "right"


async def test_nginx_ends_each_session_after_100_requests(servers, serve):
    nginx = servers["nginx"]
    url = f"https://127.0.0.1:{nginx.ports['short_lived']}/dns-query{{?dns}}"
    daemon, before = serve("--ca-file", nginx.ca_file, upstream=url), requests_to(nginx, "/dns-query")
    assert await outcomes(daemon, [f"slow{n}.short.example" for n in range(220)]) == {"right": 220}
    eventually(lambda: requests_to(nginx, "/dns-query") >= before + 220)
    assert requests_to(nginx, "/dns-query") == before + 220


@pytest.mark.parametrize("scheme", ["tls", "https"])
async def test_a_name_that_dnsdist_drops_fails_alone(servers, serve, scheme):
    """Over TLS it closes the connection, and over HTTPS it says 403."""
    dnsdist = servers["dnsdist"]
    daemon = serve("--ca-file", dnsdist.ca_file, "--timeout", "3", upstream=dnsdist.url(scheme))
    names = ["a.dropped.example", *(f"n{n}.behind.{scheme}.example" for n in range(10))]
    assert await outcomes(daemon, names) == {"SERVFAIL": 1, "right": 10}
    if scheme == "https":
        assert await look_up(daemon, "b.dropped.example") == "SERVFAIL"
    daemon.stop()
    assert not [line for line in daemon.log if "not answering" in line]


def test_a_server_without_http2_is_named_at_once(servers, serve):
    nginx = servers["nginx"]
    url = f"https://127.0.0.1:{nginx.ports['http1']}"
    daemon = serve("--ca-file", nginx.ca_file, "--timeout", "1h", upstream=url)
    assert daemon.ask("a.example", timeout=3).rcode == "SERVFAIL"
    assert "does not speak HTTP/2" in daemon.wait_for("not answering")


@pytest.mark.parametrize(("path", "requests"), [("/forbidden", 3), ("/busy", 1)])
def test_a_rejected_request_is_not_repeated(servers, serve, path, requests):
    nginx = servers["nginx"]
    daemon = serve("--ca-file", nginx.ca_file, upstream=nginx.url("https") + path)
    assert [daemon.ask(f"{name}.example").rcode for name in "abc"] == ["SERVFAIL"] * 3
    eventually(lambda: requests_to(nginx, path) >= requests)
    assert requests_to(nginx, path) == requests


def test_a_rejected_request_is_not_repeated_while_another_server_is_slow(servers, serve, upstream):
    nginx, upstream.behaviour = servers["nginx"], address("198.51.100.1", after=2)
    before = requests_to(nginx, "/forbidden")
    daemon = serve("--ca-file", nginx.ca_file, upstream=f"{nginx.url('https')}/forbidden,{upstream}")
    assert daemon.ask("a.example").data == ["198.51.100.1"]
    eventually(lambda: requests_to(nginx, "/forbidden") > before)
    assert requests_to(nginx, "/forbidden") == before + 1


@pytest.mark.parametrize(("program", "scheme"), [("unbound", "tls"), ("nginx", "https")])
def test_a_certificate_for_another_name_is_refused(servers, program, scheme):
    server = servers[program]
    arguments = ("a.example", f"@{server.url(scheme)}#other.test", "--ca-file", server.ca_file)
    result = run("query", *arguments, "--timeout", "1", check=False)
    assert result.returncode != 0 and "the certificate was rejected" in result.stderr
