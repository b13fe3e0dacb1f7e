"""Fresh, stale and negative answers, and addresses that are never lost."""

import cbor2
import pytest

from dnscache.cache import cache
from dnscache.wire.codes import IN, A
from dnscache.wire.message import Question
from tests.support.upstream import SOA, address, in_turn, says, silence
from tests.support.world import EPOCH

IP, NEW_IP, IP6 = "198.51.100.1", "198.51.100.2", "2001:db8::1"
BAD_REPLIES = {
    "empty": says(),
    "empty with SOA": says(authority=[SOA]),
    "NXDOMAIN": says(rcode="NXDOMAIN"),
    "NXDOMAIN with SOA": says(rcode="NXDOMAIN", authority=[SOA]),
    "SERVFAIL": says(rcode="SERVFAIL"),
    "REFUSED": says(rcode="REFUSED"),
    "NOTIMP": says(rcode="NOTIMP"),
    "alias loop": says("@ 60 IN CNAME b.test.", "b.test. 60 IN CNAME a.test."),
    "silence": silence,
}


@pytest.mark.parametrize(
    ("options", "upstream_ttl", "elapsed", "ttl", "refreshes"),
    [
        ((), 60, 0, 60, False),
        ((), 60, 10.5, 50, False),
        ((), 60, 59.5, 1, False),
        ((), 60, 60, 0, True),
        ((), 60, 10 * 365 * 86400, 0, True),
        ((), 0, 0, 0, True),
        ((), 2**32 - 1, 0, 2**31 - 1, False),
        (("--min-ttl", "300"), 60, 100, 200, False),
        (("--min-ttl", "5m"), 60, 300, 0, True),
        (("--max-ttl", "10"), 60, 4, 6, False),
        (("--max-ttl", "10"), 60, 10, 0, True),
        (("--stale-ttl", "7"), 60, 61, 7, True),
    ],
)
def test_ttl_after_a_while(start, options, upstream_ttl, elapsed, ttl, refreshes):
    def with_ttl(asked):  # dnspython would not write a TTL above 2**31.
        wire = address(IP)(asked)[0][1].to_wire()
        return [(1, wire.replace(b"\0\0\0\x3c\0\4", upstream_ttl.to_bytes(4) + b"\0\4"))]

    world = start(with_ttl, *options)
    assert world.ask("a.test").waited == 1
    world.clock_offset += elapsed
    for _ in range(3):  # The later ones come from the hit loop.
        reply = world.ask("a.test")
        assert (reply.data, reply.ttl, reply.waited) == ([IP], ttl, 0)
    assert len(world.upstream.asked) == 1 + refreshes
    assert cbor2.loads(world.store[b"a.test"])["a4"]["a"][0]["ttl"] == upstream_ttl


def test_a_ready_reply_counts_down_and_goes_stale(start):
    world = start(in_turn(address(IP), silence))
    ttls = []
    for _ in range(8):
        ttls.append(world.ask("a.test").ttl)
        world.wait(10)
    assert ttls == [60, 50, 40, 30, 20, 10, 0, 0]
    assert world.stats.queries == world.stats.queries | {"miss": 1, "fresh": 5, "stale": 2}


def test_a_stale_answer_comes_at_once_and_the_refresh_replaces_it(start):
    world = start(in_turn(address(IP), address(NEW_IP, after=0.5)))
    world.ask("a.test")
    world.wait(61)
    for _ in range(3):
        stale = world.ask("a.test", use_edns=0)
        assert (stale.data, stale.ttl, stale.errors, stale.waited) == ([IP], 0, [3], 0)
    assert world.ask("a.test").message.edns == -1
    world.wait(0.6)
    fresh = world.ask("a.test", use_edns=0)
    assert (fresh.data, fresh.ttl, fresh.errors) == ([NEW_IP], 60, [])
    assert len(world.upstream.asked) == 2


@pytest.mark.parametrize("bad", BAD_REPLIES)
def test_known_addresses_survive_a_bad_reply_and_a_restart(start, bad):
    world = start(in_turn(address(IP), BAD_REPLIES[bad]))
    world.ask("a.test")
    for _ in range(3):
        world.wait(200)
        reply = world.ask("a.test")
        assert (reply.rcode, reply.data, reply.ttl, reply.waited) == ("NOERROR", [IP], 0, 0)
    assert len(world.upstream.asked) >= 4
    world.restart()
    assert world.ask("a.test").data == [IP]


def test_failed_refreshes_back_off_and_a_success_ends_that(start):
    world = start(in_turn(address(IP, ttl=1), says()))
    world.ask("a.test")
    for _ in range(70):
        world.wait(1)
        world.ask("a.test")
    assert [round(asked.at) for asked in world.upstream.asked] == [0, 1, 3, 7, 15, 31, 63]
    world.upstream.behaviour = address(NEW_IP, ttl=1)
    world.wait(60)
    for _ in range(3):
        world.ask("a.test")
        world.wait(1.1)
    assert len(world.upstream.asked) == 10


def test_max_stale_ends_the_serving_of_an_old_answer(start):
    world = start(in_turn(address(IP), says(rcode="SERVFAIL")), "--max-stale", "100")
    world.ask("a.test")
    world.wait(159)
    assert [world.ask("a.test").data for _ in range(3)] == [[IP]] * 3
    world.wait(1.5)
    assert world.ask("a.test").rcode == "SERVFAIL"
    world.wait(1)
    world.upstream.behaviour = says(rcode="NXDOMAIN")
    assert world.ask("a.test").rcode == "NXDOMAIN"


def test_addresses_past_max_stale_do_not_turn_nxdomain_into_an_empty_answer(start):
    world = start(in_turn(address(IP6), says(rcode="NXDOMAIN", authority=[SOA])), "--max-stale", "10")
    world.ask("a.test", "AAAA")
    world.wait(71)
    assert world.ask("a.test").rcode == "NXDOMAIN"


def test_a_time_stamp_in_the_future_is_stale(start):
    world = start(in_turn(address(IP), address(NEW_IP)))
    for _ in range(3):
        world.ask("a.test")
    world.clock_offset -= 3600
    reply = world.ask("a.test")
    assert (reply.data, reply.ttl) == ([IP], 0)
    world.wait(1)
    assert world.ask("a.test").data == [NEW_IP]


def test_the_families_are_independent_and_stored_as_the_original_does(start):
    world = start(address(IP))
    world.ask("A.Test")
    a4 = {"t": EPOCH, "a": [{"ttl": 60, "ip": bytes([198, 51, 100, 1])}]}
    assert world.store == {b"a.test": cbor2.dumps({"a4": a4, "a6": None})}
    world.wait(30)
    world.upstream.behaviour = says()
    assert world.ask("a.test", "AAAA").data == []
    assert world.store == {b"a.test": cbor2.dumps({"a4": a4, "a6": {"t": EPOCH + 30, "a": []}})}
    assert world.ask("a.test").ttl == 30


@pytest.mark.parametrize("rcode", ["NOERROR", "NXDOMAIN"])
@pytest.mark.parametrize("authority", [(), (SOA,)])
def test_a_negative_lasts_neg_ttl_whatever_min_ttl_says(start, rcode, authority):
    world = start(in_turn(says(rcode=rcode, authority=authority), address(IP, after=2)), "--min-ttl", "999")
    world.ask("a.test")
    world.wait(29)
    world.restart("--min-ttl", "999")
    reply = world.ask("a.test")
    assert (reply.rcode, reply.ttl, len(world.upstream.asked)) == (rcode, 1 if authority else None, 1)
    world.wait(1)
    stale = world.ask("a.test", use_edns=0)
    assert (stale.rcode, stale.waited, stale.errors) == (rcode, 1.8 if rcode == "NXDOMAIN" else 0, [3])
    world.wait(2.1)
    assert world.ask("a.test").data == [IP]


NXDOMAIN, PROVEN = says(rcode="NXDOMAIN"), says(rcode="NXDOMAIN", authority=[SOA])


@pytest.mark.parametrize(
    ("kind", "denial", "other", "rcode"),
    [
        ("A", NXDOMAIN, None, "NXDOMAIN"),
        ("A", NXDOMAIN, says(), "NXDOMAIN"),
        ("A", PROVEN, address(IP6), "NOERROR"),
        ("AAAA", NXDOMAIN, None, "NOERROR"),
        ("AAAA", NXDOMAIN, says(), "NOERROR"),
        ("AAAA", NXDOMAIN, NXDOMAIN, "NXDOMAIN"),
        ("AAAA", PROVEN, None, "NXDOMAIN"),
        ("AAAA", PROVEN, address(IP), "NOERROR"),
    ],
)
def test_when_nxdomain_becomes_an_empty_answer(start, kind, denial, other, rcode):
    world = start(denial)
    for _ in range(3):
        world.ask("a.test", kind)
    if other:
        world.upstream.behaviour = other
        world.ask("a.test", "A" if kind == "AAAA" else "AAAA")
    assert world.ask("a.test", kind).rcode == rcode
    world.restart()
    assert world.ask("a.test", kind).rcode == rcode


@pytest.mark.parametrize(
    ("name", "ip", "options"),
    [
        ("hidden.ONION", IP, ()),
        ("a.test", "127.200.1.2", ()),
        ("a.test", "fe80::1234", ()),
        ("a.corp", IP, ("--no-cache", "corp")),
        ("a.test", "10.200.0.1", ("--no-cache", "10.192.0.0/10")),
    ],
)
def test_made_up_addresses_are_not_stored_stretched_or_served_stale(start, name, ip, options):
    kind = "AAAA" if ":" in ip else "A"
    world = start(in_turn(address(ip), silence), "--min-ttl", "999", *options)
    reply = world.ask(name, kind)
    assert (reply.data, reply.ttl, world.store) == ([ip], 60, {})
    world.wait(61)
    assert world.ask(name, kind).rcode == "SERVFAIL"


def test_a_suffix_is_matched_by_whole_labels(start):
    world = start(address(IP), "--no-cache", "corp")
    for name in ("megacorp", "onion.test", "x\\004corp"):
        world.ask(name)
    assert len(world.store) == 3


def test_what_was_stored_under_other_settings_is_not_served(start):
    world = start(in_turn(address("10.200.0.1"), silence))
    world.ask("a.test")
    world.restart("--no-cache", "10.192.0.0/10")
    assert world.ask("a.test").rcode == "SERVFAIL"


@pytest.mark.parametrize(
    "value", [b"", b"\xff", cbor2.dumps([1]), cbor2.dumps({"a4": {"t": 1, "a": [{"ttl": 1}]}})]
)
def test_a_bad_record_is_a_miss_and_is_replaced(start, value):
    world = start(address(IP, after=1))
    world.store[b"a.test"] = value
    assert world.ask("a.test").waited == 1
    world.restart()
    assert world.ask("a.test").waited == 0


def test_memory_is_bounded_and_keeps_what_is_used(start):
    world = start(address(IP), "--max-entries", "5")
    for number in range(40):
        world.ask("hot.test")
        world.ask(f"n{number}.test")
    world.store.clear()
    world.upstream.behaviour = says(rcode="SERVFAIL")
    assert [world.ask(name).data for name in ("hot.test", "n39.test", "n0.test")] == [[IP], [IP], []]


def test_memory_holds_fewer_answers_when_they_are_large(start, monkeypatch):
    monkeypatch.setattr(cache, "MEMORY_BYTES", 50_000)
    world = start(says(*(f"@ 60 IN A 198.51.100.{number}" for number in range(50))))
    for number in range(20):
        world.ask(f"n{number}.test", use_edns=0)
    world.store.clear()
    world.upstream.behaviour = says(rcode="SERVFAIL")
    assert [len(world.ask(name, use_edns=0).data) for name in ("n19.test", "n9.test")] == [50, 0]


def test_a_negative_that_was_evicted_from_the_store_can_still_be_removed(start):
    world = start(in_turn(says(), address(IP)))
    world.ask("a.test")
    world.store.clear()
    world.dispatcher.cache.remove(Question(b"\1a\4test\0", A, IN))
    assert world.ask("a.test").data == [IP]
