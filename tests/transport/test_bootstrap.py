"""An upstream that is given by name, on the fake clock. Each lookup after a minute needs a new connection."""

import contextlib

import pytest

from tests.support.upstream import address, says, silence
from tests.support.world import World

IP = "198.51.100.1"


def only_a(behaviour):
    return lambda asked: (behaviour if asked.message.question[0].rdtype == 1 else silence)(asked)


@pytest.fixture
def world():
    options = {"others": [only_a(address("127.0.0.1", ttl=300))], "upstream": "tcp://dns.test:{0.port}"}
    with contextlib.closing(World(address(IP), "--bootstrap", "{1}", **options)) as running:
        yield running


def a_queries(world):
    return sum(asked.message.question[0].rdtype == 1 for asked in world.upstreams[1].asked)


def test_a_silent_aaaa_is_not_waited_for(world):
    reply = world.ask("a.test")
    assert (reply.data, reply.waited) == ([IP], 0)


def test_addresses_are_remembered_for_their_ttl(world):
    for name, pause, asked in (("a.test", 0, 1), ("b.test", 60, 1), ("c.test", 300, 2)):
        world.wait(pause)
        assert (world.ask(name).data, a_queries(world)) == ([IP], asked)


@pytest.mark.parametrize("trouble", [silence, says(rcode="SERVFAIL"), says(rcode="NXDOMAIN")])
def test_expired_addresses_are_used_at_once(world, trouble):
    world.ask("a.test")
    world.upstreams[1].behaviour = trouble
    for name in ("b.test", "c.test"):
        world.wait(600)
        reply = world.ask(name)
        assert (reply.data, reply.waited) == ([IP], 0)


def test_an_address_that_fails_is_asked_for_again_before_it_expires(world):
    world.upstreams[1].behaviour = only_a(address("127.0.0.2", ttl=300))
    assert world.ask("a.test").rcode == "SERVFAIL"
    world.upstreams[1].behaviour = only_a(address("127.0.0.1", after=0.1))
    world.wait(10)
    assert world.ask("b.test").data == [IP]


def test_a_new_identity_forgets_the_addresses(world):
    world.ask("a.test")
    world.upstreams[1].behaviour = silence
    world.wiring.upstreams.forget_identity()
    assert world.ask("b.test").rcode == "SERVFAIL"
    assert [asked.name for asked in world.upstream.asked] == ["a.test"]
