"""While the disk is behind, new names come a little later, and nothing else is held up."""

import pytest

from tests.support.upstream import address, silence

IP = "198.51.100.1"


@pytest.mark.parametrize("over_tcp", [False, True])
def test_a_new_name_is_delayed_only_while_the_disk_is_behind(start, caplog, over_tcp):
    world = start(address(IP))
    for number, (world.is_disk_behind, wait) in enumerate([(True, 0.25), (True, 0.25), (False, 0)]):
        reply = world.ask(f"n{number}.test", over_tcp=over_tcp)
        assert (reply.data, reply.waited) == ([IP], wait)
    assert caplog.text.count("not keeping up") == 1


def test_the_delay_does_not_use_up_the_short_wait_after_a_failure(start):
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
