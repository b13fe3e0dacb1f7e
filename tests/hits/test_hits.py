"""The two hit loops and the resolver give the same bytes."""

import random
import select
import socket

import dns.edns
import dns.message
import pytest

from tests.support.mutate import mutated
from tests.support.upstream import SOA, says
from tests.support.world import World, query

pytestmark = pytest.mark.once

CLIENTS = {"127.0.0.1", b"\x7f\0\0\1"}
NAMES = ["a.test", "many.test", "none.test", "z\\000ro.test", "[@`{.test", "."]


def upstream(asked):
    count = {"many.test": 40, "none.test": 0}.get(asked.name, 2)
    lines = [f"@ {20 + 10 * count} IN A 198.51.100.{n}" for n in range(count)] + ["@ 70 IN MX 1 a.test."]
    return says(*lines, authority=[SOA])(asked)


def random_query(dice):
    name = "".join(dice.choice([char, char.upper()]) for char in dice.choice(NAMES))
    cookie = [dns.edns.GenericOption(10, dice.randbytes(8))]
    edns = dice.choice(
        [{}, {"use_edns": 0}, {"options": cookie}, {"options": cookie * 2, "want_dnssec": True}]
    )
    return query(name, dice.choice(["A", "A", "MX"]), id=dice.randrange(65536), **edns).to_wire()


class Tables:
    """Fills the table of each loop alike, and checks that both say the same."""

    def __init__(self, loops):
        self.of = {loop: loop.new_table() for loop in loops}

    def __len__(self):
        return self.__getattr__("__len__")()

    def __getattr__(self, method):
        def call(*arguments):
            results = [getattr(table, method)(*arguments) for table in self.of.values()]
            first, second = map(sorted, results) if method == "keys_of" else results
            assert first == second or method == "size"
            return first

        return call


def through(loop, server, client, table, packet, now, clients=CLIENTS):
    client.sendto(packet, server.getsockname())
    select.select([server], [], [], 20)
    fresh, stale, others = loop.serve(server, False, table, clients, now)
    return fresh, stale, others, None if others else client.recv(65535)


def in_any_order(reply):
    """Everything in a reply but the order of its addresses."""
    message = dns.message.from_wire(reply, one_rr_per_rrset=True)
    end = 12 + len(message.question[0].name.to_wire())
    return reply[:end], sorted(reply), sorted(map(str, message.answer))


@pytest.fixture
def world(loops):
    world = World(upstream, "--cache-types", "MX", "--max-stale", "500")
    for name in NAMES:
        for kind in ("A", "MX"):
            world.ask(name, kind)
    world.dispatcher.cache.ready.table = Tables(loops)
    world.dispatcher.pending.capacity = 0  # So that stale entries stay stale.
    yield world
    world.close()


def test_both_loops_answer_as_the_resolver_does(loops, sockets, world):
    dice, fresh, stale = random.Random(5), 0, 0
    ready = world.dispatcher.cache.ready
    for _ in range(4000):
        world.clock_offset += dice.random() * 0.08
        packet = random_query(dice)
        packet = mutated(dice, packet) if dice.random() < 0.3 else packet
        result, compiled = (
            through(loop, *sockets, ready.table.of[loop], packet, world.now()) for loop in loops
        )
        assert compiled == result
        if dice.random() < 0.2:
            ready.take_used(10)
        fresh, stale, replies = fresh + result[0], stale + result[1], []
        if result[-1] is None or dice.random() < 0.5:  # This also renews the ready reply.
            world.dispatcher.handle(packet, replies.append)
            assert result[-1] in (None, replies[0]) or in_any_order(result[-1]) == in_any_order(replies[0])
    assert min(fresh, stale) > 500


def test_spellings_and_cookies_take_no_memory(world):
    dice = random.Random(6)
    for _ in range(1000):
        world.dispatcher.handle(random_query(dice), lambda reply: None)
    assert len(world.dispatcher.cache.ready) == (len(NAMES) - 1) * 2 * 3 - 1  # One is truncated.
    for size in range(512, 1000):
        world.dispatcher.handle(query("a.test", payload=size).to_wire(), lambda reply: None)
    assert len(world.dispatcher.cache.ready) <= (len(NAMES) - 2) * 2 * 3 + 16


def test_a_loop_serves_known_clients_only_and_yields_under_a_flood(hit_loop, sockets, world):
    (server, client), packet = sockets, query("a.test").to_wire()
    table = world.dispatcher.cache.ready.table.of[hit_loop]
    world.dispatcher.handle(packet, lambda reply: None)
    assert through(hit_loop, server, client, table, packet, world.now(), clients={"127.0.0.2"})[:2] == (0, 0)
    server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
    for _ in range(2000):
        client.sendto(packet, server.getsockname())
    assert 0 < hit_loop.serve(server, False, table, CLIENTS, world.now())[0] <= 512
