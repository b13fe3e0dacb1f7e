"""The two hit loops and the resolver give the same bytes."""

import random
import select
import socket

import dns.edns
import pytest

from dnscache.hits import loop as hits
from tests.support.mutate import mutated
from tests.support.tools import missing
from tests.support.upstream import SOA, says
from tests.support.world import World, query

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
    """Fills the table of each loop alike."""

    def __init__(self, loops):
        self.of = {loop: loop.new_table() for loop in loops}

    def __len__(self):
        (size,) = {len(table) for table in self.of.values()}
        return size

    def __setitem__(self, key, ready):
        for table in self.of.values():
            table[key] = ready

    def __delitem__(self, key):
        for table in self.of.values():
            del table[key]

    def unmark(self, key):
        for table in self.of.values():
            table.unmark(key)


def through(loop, server, client, cache, packet, now, used, clients=frozenset({"127.0.0.1", b"\x7f\0\0\1"})):
    client.sendto(packet, server.getsockname())
    select.select([server], [], [], 20)
    fresh, stale, others = loop.serve(server, False, cache.ready.table.of[loop], set(clients), used, now)
    return fresh, stale, others, used, None if others else client.recv(65535)


@pytest.fixture
def loops():
    python, best = hits.choose("python"), hits.choose("auto")
    return (python, best) if best.name == "compiled" else missing("needs the compiled hit loop")


@pytest.fixture
def sockets():
    with socket.socket(type=socket.SOCK_DGRAM) as server, socket.socket(type=socket.SOCK_DGRAM) as client:
        server.bind(("127.0.0.1", 0))
        server.setblocking(False)
        client.settimeout(20)
        yield server, client


@pytest.fixture
def world(loops):
    world = World(upstream, "--cache-types", "MX", "--max-stale", "500")
    for name in NAMES:
        for kind in ("A", "MX"):
            world.ask(name, kind)
    world.dispatcher.cache.ready.clear()
    world.dispatcher.cache.ready.table = Tables(loops)
    world.dispatcher.fetcher.pending.capacity = 0  # So that stale entries stay stale.
    yield world
    world.close()


def test_both_loops_answer_as_the_resolver_does(loops, sockets, world):
    dice, fresh, stale = random.Random(5), 0, 0
    cache, used = world.dispatcher.cache, {loop: {} for loop in loops}
    for _ in range(4000):
        world.clock_offset += dice.random() * 0.08
        packet = random_query(dice)
        packet = mutated(dice, packet) if dice.random() < 0.3 else packet
        result, compiled = (through(loop, *sockets, cache, packet, world.now(), used[loop]) for loop in loops)
        assert compiled == result
        if dice.random() < 0.2 and result[3]:
            cache.record_use(question := next(iter(result[3])))
            for marks in used.values():
                del marks[question]
        fresh, stale, replies = fresh + result[0], stale + result[1], []
        if result[-1] is None or dice.random() < 0.5:  # This also renews the ready reply.
            world.dispatcher.handle(packet, replies.append)
            assert result[-1] in (None, replies[0])
    assert min(fresh, stale) > 500


def test_spellings_and_cookies_take_no_memory(world):
    dice = random.Random(6)
    for _ in range(1000):
        world.dispatcher.handle(random_query(dice), lambda reply: None)
    assert len(world.dispatcher.cache.ready.table) == (len(NAMES) - 1) * 2 * 3
    for size in range(512, 1000):
        world.dispatcher.handle(query("a.test", payload=size).to_wire(), lambda reply: None)
    assert len(world.dispatcher.cache.ready.table) <= (len(NAMES) - 2) * 2 * 3 + 16


@pytest.mark.parametrize("which", [0, 1], ids=["python", "compiled"])
def test_a_loop_serves_known_clients_only_and_yields_under_a_flood(loops, which, sockets, world):
    loop = loops[which]
    (server, client), cache, packet = sockets, world.dispatcher.cache, query("a.test").to_wire()
    world.dispatcher.handle(packet, lambda reply: None)
    assert through(loop, server, client, cache, packet, world.now(), {}, clients={"127.0.0.2"})[:2] == (0, 0)
    server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
    for _ in range(2000):
        client.sendto(packet, server.getsockname())
    fresh = loop.serve(
        server, False, cache.ready.table.of[loop], {"127.0.0.1", b"\x7f\0\0\1"}, {}, world.now()
    )[0]
    assert 0 < fresh <= 512
