"""The table of ready replies: its limit, its marks of use and its rotation, on each hit loop."""

import asyncio
import random
import select

import dns.message
import pytest

from dnscache.hits.ready import ReadyReplies
from dnscache.hits.table import AddressRun, Ready
from dnscache.wire.build import pack
from dnscache.wire.scan import parse
from tests.support.upstream import response
from tests.support.world import FakeTimeLoop, query

pytestmark = pytest.mark.once

NOW = 1000.0


def packet_for(name, kind=1):
    labels = b"".join(bytes([len(label)]) + label for label in name.encode().split(b"."))
    return b"\0\7\1\0\0\1\0\0\0\0\0\0" + labels + b"\0" + kind.to_bytes(2) + b"\0\1"


def question_of(name, kind=1):
    return parse(packet_for(name, kind)).questions[0]


class Served:
    """Ready replies behind a hit loop and a real socket."""

    def __init__(self, hit_loop, sockets, max_bytes=1 << 30):
        self.ready = ReadyReplies(hit_loop.new_table, max_bytes)
        self._serve = hit_loop.serve
        self._server, self._client = sockets

    def add(self, name, kind=1, lines=(), is_stale=False):
        packet, offsets = packet_for(name, kind), []
        reply = packet[:2] + b"\x81\x80" + packet[4:]
        if lines:
            wire = response(query(name, kind), *lines).to_wire(want_shuffle=False)
            reply = pack(parse(wire), 60, offsets)
        expiry = NOW - 1 if is_stale else NOW + 60
        self.ready.add(packet, False, reply, offsets, question_of(name, kind), NOW, NOW + 60, expiry)

    def ask(self, name, kind=1):
        """The reply, or None if the loop left the query to the resolver."""
        self._client.sendto(packet_for(name, kind), self._server.getsockname())
        select.select([self._server], [], [], 20)
        others = self._serve(self._server, False, self.ready.table, {"127.0.0.1", b"\x7f\0\0\1"}, NOW)[2]
        self.ready.note_hits()
        return None if others else self._client.recv(65535)


@pytest.fixture
def served(hit_loop, sockets):
    return Served(hit_loop, sockets)


def test_the_table_grows_and_finds_every_name(served):
    names = [f"n{number}.test" for number in range(3000)]
    assert served.ready.table.size() == 0
    for name in names:
        served.add(name)
        served.add(name, 28)
    for name in names[::2]:
        served.ready.discard(question_of(name).name)
    assert [bool(served.ask(name, 28)) for name in names] == [False, True] * 1500
    for name in names:
        served.ready.discard(question_of(name).name)
    assert (len(served.ready), served.ready.table.size()) == (0, 0)


def test_a_full_table_evicts_one_by_one_and_spares_names_in_use(hit_loop, sockets):
    served, counts = Served(hit_loop, sockets, 50_000), []
    served.add("used.test")
    served.ask("used.test")
    for number in range(1000, 3000):
        served.add(f"{number}.test")
        counts.append(len(served.ready))
        assert served.ready.table.size() <= 50_000
    assert counts == sorted(counts) and 40 < counts[-1] < 1000
    assert [bool(served.ask(f"{name}.test")) for name in ("used", 1000, 2999)] == [True, False, True]


def test_a_limit_below_one_reply_keeps_nothing(hit_loop, sockets):
    served = Served(hit_loop, sockets, 1)
    served.add("a.test")
    assert (served.ask("a.test"), len(served.ready)) == (None, 0)


def test_no_mark_of_use_is_ever_lost(hit_loop, sockets):
    served, dice, expected = Served(hit_loop, sockets, 5000), random.Random(1), set()
    ready, hits = served.ready, 0
    for _ in range(5000):
        name, kind, step = f"n{dice.randrange(25)}.test", dice.choice([1, 28]), dice.random()
        question = question_of(name, kind)
        if step < 0.4:
            served.add(name, kind)
        elif step < 0.85 and served.ask(name, kind):
            expected.add(question)
            hits += 1
        elif 0.85 <= step < 0.88:
            ready.note_use(question)
            expected.add(question)
        elif 0.88 <= step < 0.92:
            ready.discard(question.name)
        elif 0.92 <= step < 0.93:
            ready.clear()
        elif 0.93 <= step < 0.99:
            assert ready.claim_use(question) == (question in expected)
            expected.discard(question)
        elif step >= 0.99:
            assert set(ready.take_used()) == expected
            expected.clear()
    assert hits > 100


def test_clearing_stops_the_replies_held_but_not_later_ones(served):
    served.add("fresh.test")
    served.add("stale.test", is_stale=True)
    assert served.ask("stale.test")
    served.ready.clear_stale()
    assert served.ask("fresh.test") and not served.ask("stale.test")
    served.ready.clear()
    assert not served.ask("fresh.test")
    served.add("fresh.test")
    assert served.ask("fresh.test")
    served.ready.forget_all()
    assert (served.ask("fresh.test"), served.ready.take_used()) == (None, [])


@pytest.mark.parametrize(("kind", "data"), [(1, "A 198.51.100."), (28, "AAAA 2001:db8::")])
@pytest.mark.parametrize("alias", [[], ["@ 60 IN CNAME b.example."]], ids=["direct", "alias"])
def test_addresses_take_turns_at_being_first(served, kind, data, alias):
    owner = "b.example." if alias else "@"
    served.add("a.test", kind, [*alias, *(f"{owner} 60 IN {data}{n}" for n in (1, 2, 3))])
    orders = []
    for _ in range(4):
        records = dns.message.from_wire(served.ask("a.test", kind), one_rr_per_rrset=True).answer
        assert [str(record.name) for record in records[len(alias) :]] == [owner.replace("@", "a.test.")] * 3
        orders.append("".join(str(record[0])[-1] for record in records[len(alias) :]))
    assert orders == ["231", "312", "123", "231"]


def test_other_records_keep_their_order(served):
    served.add("a.test", 16, ['@ 60 IN TXT "one"', '@ 60 IN TXT "two"'])
    assert served.ask("a.test", 16) == served.ask("a.test", 16)


@pytest.mark.parametrize(
    ("reply", "offsets", "run"),
    [(bytes(1233), [], ()), (bytes(40), [37], ()), (bytes(40), [-1], ()), (bytes(40), [], (21, 2, 4))],
    ids=["too long", "TTL past the end", "TTL before the start", "addresses past the end"],
)
def test_the_compiled_table_refuses_what_would_overrun_a_buffer(loops, reply, offsets, run):
    with pytest.raises(ValueError, match="must fit"):
        loops[1].new_table().put(packet_for("a.test")[2:], Ready(reply, offsets, AddressRun(*run), 0, 1, 1))


def test_uses_are_reported_and_then_no_timer_is_left(served):
    loop, recorded = FakeTimeLoop(), []
    task = loop.create_task(served.ready.report_uses(recorded.append))
    served.add("hit.test")
    for _ in range(2):
        recorded.clear()
        served.ask("hit.test")
        for number in range(3000):
            served.ready.note_use(question_of(f"n{number}.test"))
        loop.run_until_complete(asyncio.sleep(0.06))
        assert 1900 < len(recorded) < 3000  # Enough to bound their memory, but not all at once.
        loop.run_until_complete(asyncio.sleep(1))
        assert len(set(recorded)) == 3001 and question_of("hit.test") in recorded
        assert not loop._scheduled
    task.cancel()
    loop.run_until_complete(asyncio.wait([task]))
    loop.close()
