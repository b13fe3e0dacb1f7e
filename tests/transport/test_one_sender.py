"""Only an exchange sends a query again, so its deadline and its count hold. All on the fake clock."""

import contextlib

import dns.update
import pytest

from dnscache.net.endpoint import parse_endpoint
from dnscache.stats import Stats
from dnscache.transport.connect import Connector
from tests.support.encrypted_servers import Asker, make_query
from tests.support.upstream import FakeUpstream, address, says, silence
from tests.support.world import World

IP = "198.51.100.1"
TCP = "tcp://{0}"


@pytest.fixture
def start():
    with contextlib.ExitStack() as running:
        yield lambda *arguments, **details: running.enter_context(
            contextlib.closing(World(*arguments, **details))
        )


def hang_up(asked):
    raise ConnectionResetError


@pytest.mark.parametrize("timeout", [1, 4, 10])
@pytest.mark.parametrize(("upstream", "behaviour"), [("{0}", silence), (TCP, silence), (TCP, hang_up)])
def test_every_copy_is_counted_and_none_follows_the_timeout(start, upstream, behaviour, timeout):
    world = start(behaviour, "--timeout", str(timeout), upstream=upstream)
    deadline = world.loop.time() + timeout + 0.001
    clients = [world.send(f"n{number}.test") for number in range(4)]
    assert [client.reply().rcode for client in clients] == ["SERVFAIL"] * 4
    world.wait(60)
    assert max(asked.at for asked in world.upstream.asked) <= deadline
    if behaviour is silence:  # A server that hangs up does not read all that it was sent.
        assert world.stats.upstream_queries == len(world.upstream.asked)


def test_a_reply_after_the_timeout_is_still_learned(start):
    world = start(address(IP, after=20), "--timeout", "1", upstream=TCP)
    assert world.ask("a.test").rcode == "SERVFAIL"
    world.wait(20)
    assert (world.ask("a.test").data, len(world.upstream.asked)) == ([IP], 1)


def test_a_flush_stops_a_refresh_on_a_stalled_connection(start):
    world = start(address(IP), upstream=TCP)
    world.ask("a.test")
    world.wait(3600)
    world.upstream.behaviour = silence
    assert world.ask("a.test").data == [IP]
    world.wait(1)
    world.dispatcher.forget(lambda name: True)
    world.wait(60)
    assert world.stats.upstream_queries == len(world.upstream.asked) == 2


def test_a_server_that_hangs_up_for_a_while_is_waited_for(start):
    world = start(hang_up, upstream=TCP)
    clients = [world.send(f"n{number}.test") for number in range(20)]
    world.wait(7)
    world.upstream.behaviour = address(IP, after=0.1)
    assert [client.reply().data for client in clients] == [[IP]] * 20


def test_a_burst_that_a_slow_server_hung_up_on_is_not_sent_one_by_one(start):
    world = start(hang_up, upstream=TCP)
    clients = [world.send(f"n{number}.test") for number in range(200)]
    world.wait(2)
    world.upstream.behaviour = address(IP, after=1)
    assert [client.reply().data for client in clients] == [[IP]] * 200


def test_an_update_waits_for_a_server_that_restarts_and_arrives_once(start):
    world = start(says(), upstream=TCP)
    world.upstream.close()
    client = world.send(dns.update.UpdateMessage("test."))
    world.wait(2)
    restarted = FakeUpstream(says(), port=world.upstream.port)
    with contextlib.closing(restarted):
        world.run(restarted.start())
        assert client.reply().rcode == "NOERROR"
        world.wait(20)
        assert len(restarted.asked) == world.stats.upstream_queries == 1


def test_a_server_that_hangs_up_on_edns_is_asked_without(start):
    world = start(lambda asked: (hang_up if asked.message.opt else address(IP))(asked), upstream=TCP)
    assert world.ask("a.test").data == [IP]


def test_an_update_is_not_repeated_after_a_truncated_reply(start):
    world = start(says(flags="TC"))
    assert "TC" in world.ask(dns.update.UpdateMessage("test."), over_tcp=True).flags
    assert len(world.upstream.asked) == 1


def test_a_server_that_drops_padded_queries_gets_plain_ones(start):
    world = start(lambda asked: (silence if asked.message.opt else address(IP))(asked))
    transport = Connector(parse_endpoint(f"tcp://{world.upstream}"), stats := Stats()).new_transport()
    transport.pads, asker = True, Asker(transport)
    for name in ("a.test", "b.test", "c.test"):
        world.run(asker.exchange(make_query(name), timeout=10))
    assert [bool(asked.message.opt) for asked in world.upstream.asked if asked.name == "c.test"] == [False]
    assert stats.upstream_queries == len(world.upstream.asked)
    transport.close()
