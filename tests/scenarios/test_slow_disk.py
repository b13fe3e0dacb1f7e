"""While the disk is behind, new names come a little later, and nothing else is held up."""

from itertools import pairwise

import pytest

from tests.support.upstream import address, silence
from tests.support.world import FakeTimeLoop, Reply, query

IP = "198.51.100.1"


@pytest.mark.parametrize("over_tcp", [False, True])
def test_a_new_name_is_delayed_only_while_the_disk_is_behind(start, caplog, over_tcp):
    world = start(address(IP))
    for number, (world.is_disk_behind, wait) in enumerate([(True, 0.25), (True, 0.25), (False, 0)]):
        reply = world.ask(f"n{number}.test", over_tcp=over_tcp)
        assert (reply.data, reply.waited) == ([IP], wait)
    assert caplog.text.count("not keeping up") == 1


def test_a_name_that_has_just_failed_is_still_answered(start):
    world = start(silence)
    assert world.ask("a.test").rcode == "SERVFAIL"
    world.upstream.behaviour, world.is_disk_behind = address(IP), True
    assert world.ask("a.test").data == [IP]


@pytest.mark.parametrize("over_tcp", [False, True])
@pytest.mark.parametrize(
    "question",
    [("fresh.test", "A"), ("stale.test", "A"), ("localhost", "A"), ("new.test", "TXT"), ("x.onion", "A")],
)
def test_no_other_answer_waits_behind_the_new_names(start, question, over_tcp):
    world = start(address(IP))
    world.ask("stale.test")
    world.wait(100_000)
    world.ask("fresh.test")
    world.is_disk_behind = True
    delayed = [world.send(f"n{number}.test") for number in range(20)]
    reply = world.ask(*question, over_tcp=over_tcp)
    assert (reply.rcode, reply.waited) == ("NOERROR", 0)
    assert [client.reply().waited for client in delayed] == [0.25] * 20


def test_a_delayed_lookup_is_not_sent_under_a_new_identity(start):
    world = start(address(IP))
    world.is_disk_behind = True
    client = world.send("a.test")

    async def new_identity():
        world.dispatcher.abandon_lookups()

    world.run(new_identity())
    world.wait(1)
    assert (client.reply().rcode, world.upstream.asked) == ("SERVFAIL", [])


@pytest.mark.parametrize("is_abandoned", [False, True])
def test_delayed_lookups_resume_a_few_in_each_round(start, monkeypatch, is_abandoned):
    world = start(address(IP))
    world.is_disk_behind = True
    stats, sent, run_round = world.dispatcher.stats, [0], FakeTimeLoop._run_once

    def run_and_count(loop):
        run_round(loop)
        if is_abandoned and stats.upstream_queries and not sent[-1]:
            loop.call_soon(world.dispatcher.abandon_lookups)
        sent.append(stats.upstream_queries)

    async def ask_all_at_once():
        for number in range(100):
            world.dispatcher.handle(query(f"n{number}.test").to_wire(), replies.append)

    replies = []
    monkeypatch.setattr(FakeTimeLoop, "_run_once", run_and_count)
    world.run(ask_all_at_once())
    world.wait(1)
    assert [Reply(reply, 0).rcode for reply in replies] == ["SERVFAIL" if is_abandoned else "NOERROR"] * 100
    assert max(after - before for before, after in pairwise(sent)) == 16
    assert world.ask("later.test").waited == 0.25
    assert stats.upstream_queries <= 33 if is_abandoned else stats.upstream_queries == 101
