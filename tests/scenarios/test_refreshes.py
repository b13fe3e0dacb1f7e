"""Refreshes are bounded, keep their back-off, and bring no flushed name back."""

import pytest

from dnscache.wire import names
from tests.support.upstream import SOA, address, in_turn, says, silence

IP = "198.51.100.1"


def flush(world, text):
    async def begin():
        world.dispatcher.forget(names.from_text(text).__eq__)

    world.run(begin())
    world.store.clear()
    world.cache.drop_all()


@pytest.mark.parametrize(("is_down", "capacity", "room"), [(False, 20, 10), (True, 2048, 16)])
def test_refreshes_leave_room_for_clients_that_wait(start, is_down, capacity, room):
    world = start(address(IP))
    known = [f"n{number}.test" for number in range(30)]
    for name in known:
        world.ask(name)
    world.upstream.behaviour = silence
    world.wait(61)
    for name in ("a.test", "b.test") if is_down else ():
        world.ask(name)
    world.dispatcher.pending.capacity = capacity
    assert [world.ask(name).data for name in known] == [[IP]] * 30
    assert len({asked.name for asked in world.upstream.asked[30:]} & set(known)) == room


def test_the_back_off_outlives_the_entry_in_memory(start):
    world = start(in_turn(address(IP), says(rcode="NXDOMAIN")))
    world.ask("a.test")
    world.wait(61)
    for _ in range(40):
        assert world.ask("a.test").data == [IP]
        world.wait(0.75)
        world.cache.drop_all()
    assert len(world.upstream.asked) == 1 + 4  # The pauses are 2, 4, 8 and 16 s.


@pytest.mark.parametrize(
    "reply",
    [
        says("@ 60 IN CNAME secret.test.", f"SECRET.test. 60 IN A {IP}", after=1),
        says(authority=[SOA.replace("ns.test.", "secret.test.")], after=1),
    ],
    ids=["target", "SOA"],
)
@pytest.mark.parametrize("kind", ["A", "MX", "HTTPS"])
def test_an_answer_that_mentions_a_name_flushed_meanwhile_is_not_learned(start, reply, kind):
    world = start(reply, "--keep-aliases", "--cache-types", "MX")
    client = world.send("a.test", kind)
    world.wait(0.5)
    flush(world, "secret.test")
    assert (client.reply().rcode, world.store) == ("NOERROR", {})


def test_a_flush_of_another_name_costs_no_answer(start):
    world = start(address(IP, after=1))
    client = world.send("a.test")
    flush(world, "secret.test")
    assert (client.reply().data, list(world.store)) == ([IP], [b"a.test"])


def test_a_refresh_stops_asking_for_a_flushed_target(start):
    world = start(in_turn(address(IP), says("@ 60 IN CNAME secret.test."), silence))
    world.ask("a.test")
    world.wait(61)
    world.ask("a.test")
    world.wait(0.5)
    flush(world, "secret.test")
    world.wait(20)
    assert [asked.name for asked in world.upstream.asked] == ["a.test", "a.test", "secret.test"]


def test_a_flush_cancels_a_planned_prefetch_although_the_record_is_still_there(start):
    world = start(address(IP), "--prefetch")
    for _ in range(2):
        world.ask("a.test")
    world.dispatcher.forget(lambda name: True)
    world.wait(70)
    assert len(world.upstream.asked) == 1
