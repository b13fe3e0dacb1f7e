"""A UDP upstream that is given by name, on the fake clock."""

import contextlib
import subprocess

import pytest

from dnscache.config.settings import Settings
from dnscache.doctor.probes import Probe, _probe_kind
from dnscache.net.endpoint import parse_endpoint
from tests.support.daemon import failure
from tests.support.tools import need_tool
from tests.support.upstream import FakeUpstream, address, by_type, says, silence
from tests.support.world import World

IP, OTHER_IP = "198.51.100.1", "198.51.100.2"


def lives_at(*ips):
    return by_type(A=address(*ips, ttl=600), AAAA=says())


@pytest.fixture
def world():
    options = {"others": [lives_at("127.0.0.1")], "upstream": "udp://tor:{0.port}"}
    with contextlib.closing(World(address(IP), "--bootstrap", "{1}", **options)) as running:
        yield running


def test_an_onion_name_goes_to_a_private_address_even_as_the_first_query(world):
    assert [world.ask(name).data for name in ("a.onion", "a.test", "b.onion")] == [[IP]] * 3
    assert [asked.name for asked in world.upstreams[1].asked] == ["tor", "tor"]
    assert world.stats.upstream_queries == len(world.upstream.asked) == 3


@pytest.mark.parametrize("is_closed", [False, True], ids=["silent", "closed"])
def test_a_server_that_restarts_at_another_address_is_followed(world, is_closed):
    world.ask("a.test")
    world.upstream.behaviour = silence
    if is_closed:
        world.upstream.close()
    world.upstreams.append(moved := FakeUpstream(address(OTHER_IP), "127.0.0.2", port=world.upstream.port))
    world.run(moved.start())
    world.upstreams[1].behaviour = lives_at("127.0.0.2")
    assert world.ask("b.test").data == [OTHER_IP]


def test_a_closed_address_is_passed_over(world):
    world.upstreams[1].behaviour = lives_at("127.0.0.2", "127.0.0.1")
    assert [(reply.data, reply.waited) for reply in map(world.ask, ("a.test", "b.test"))] == [([IP], 0)] * 2


def test_a_name_that_does_not_resolve_yet_is_waited_for(world):
    world.upstreams[1].behaviour = says(rcode="NXDOMAIN")
    client = world.send("a.onion")
    world.wait(3)
    world.upstreams[1].behaviour = lives_at("127.0.0.1")
    assert client.reply().data == [IP]


def test_a_truncated_reply_is_fetched_over_tcp(world):
    world.upstream.behaviour = lambda asked: (address(IP) if asked.over_tcp else says(flags="TC"))(asked)
    assert world.ask("a.test").data == [IP]


def test_the_doctor_knows_tor_under_a_name(world):
    world.upstream.behaviour = says(rcode="NOTIMP")
    probe = Probe(parse_endpoint(f"udp://tor:{world.upstream.port}"), True)
    world.run(_probe_kind(Settings(bootstrap=("127.0.0.1", world.upstreams[1].port)), probe, b"\0"))
    assert probe.is_dns_port


def test_without_a_bootstrap_server_the_name_is_refused(tmp_path):
    message = failure("127.0.0.1:0", "udp://tor:9053", tmp_path / "db")
    assert "udp://tor:9053 has a host name" in message and "--bootstrap" in message


def test_an_onion_name_never_goes_to_a_public_address(namespace, world):
    public = "198.51.100.53"
    subprocess.run([need_tool("ip"), "address", "add", public, "dev", "lo"], check=True)
    world.upstreams.append(server := FakeUpstream(address(IP), public, port=world.upstream.port))
    world.run(server.start())
    world.upstreams[1].behaviour = lives_at(public)
    assert [world.ask(name).rcode for name in ("a.onion", "b.onion", "a.test")] == [
        "SERVFAIL",
        "NXDOMAIN",
        "NOERROR",
    ]
    assert [asked.name for asked in server.asked] == ["a.test"]
