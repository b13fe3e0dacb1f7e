"""What is true but old is given once the upstream has had its chance."""

import pytest

from dnscache.formats import listing
from tests.support.upstream import SOA, address, by_type, in_turn, says, silence

IP, OTHER_IP = "198.51.100.1", "198.51.100.2"
REVERSE = "4.3.2.1.in-addr.arpa"
DATA = {"PTR": "a.test.", "SRV": "0 0 80 a.test.", "SSHFP": "1 9 abcd", "SVCB": "1 .", "HTTPS": "1 ."}
PTR, NXDOMAIN = says("@ 60 IN PTR a.test."), says(rcode="NXDOMAIN")
GONE = says(rcode="NXDOMAIN", authority=[SOA])
ROUTE = ("--route", "lan={0}")


def outcome(reply):
    return reply.rcode, reply.data, reply.waited


@pytest.mark.parametrize("kind", DATA)
def test_the_last_reply_stands_in_once_the_upstream_has_owed_one_for_long(start, kind):
    world = start(says(f"@ 60 IN {kind} {DATA[kind]}", flags="AA", after=1.7))
    assert ["AA" in world.ask(REVERSE, kind).flags for _ in range(2)] == [True, True]
    world.upstream.behaviour = silence
    world.restart()
    reply = world.ask(REVERSE, kind, use_edns=0)
    assert (outcome(reply), reply.ttl, reply.errors) == (("NOERROR", [DATA[kind]], 1.8), 0, [3])
    for pause in (0, 20, 1000):
        world.wait(pause)
        assert outcome(world.ask(REVERSE, kind)) == ("NOERROR", [DATA[kind]], 0)
    assert list(listing.answers(world.store, world.cache.policy)) == []


@pytest.mark.parametrize(
    ("last", "expected"),
    [
        (NXDOMAIN, ("NXDOMAIN", [])),
        (says(f"REVERSE[{REVERSE}]. 60 IN PTR b.test."), ("NOERROR", ["b.test."])),
        (says(rcode="SERVFAIL"), ("NOERROR", ["a.test."])),
        (says("@ 60 IN PTR b.test.", flags="TC"), ("NOERROR", ["a.test."])),
    ],
    ids=["denial", "Tor's spelling", "error", "truncated"],
)
def test_which_reply_is_the_last(start, last, expected):
    world = start(in_turn(PTR, last, silence))
    world.ask(REVERSE, "PTR")
    assert world.ask(REVERSE, "PTR").packet[2:] == last(world.upstream.asked[-1])[0][1].to_wire()[2:]
    assert outcome(world.ask(REVERSE, "PTR")) == (*expected, 1.8)


@pytest.mark.parametrize(
    ("options", "details", "kind"),
    [
        (("--no-cache", "a.test"), {}, "PTR"),
        (("--no-cache", "1.2.3.0/24"), {}, "PTR"),
        ((), {"flags": "RD CD"}, "PTR"),
        ((), {}, "NS"),
    ],
)
def test_what_may_not_be_kept_is_no_fallback(start, options, details, kind):
    world = start(says(f"@ 60 IN {kind} a.test."), *options)
    assert (world.ask(REVERSE, kind, **details).data, world.store) == (["a.test."], {})


@pytest.mark.parametrize("options", [("--max-stale", "10"), ("--dnssec",)])
def test_a_fallback_that_is_too_old_or_unchecked_is_not_served(start, options):
    world = start(in_turn(PTR, silence))
    world.ask(REVERSE, "PTR")
    world.wait(71)
    world.restart(*options)
    assert outcome(world.ask(REVERSE, "PTR")) == ("SERVFAIL", [], 10)


def test_a_fallback_is_a_stale_answer_once_its_type_is_cached(start):
    world = start(in_turn(PTR, says("@ 60 IN PTR b.test.", after=1)))
    world.ask(REVERSE, "PTR")
    world.restart("--cache-types", "PTR")
    assert outcome(world.ask(REVERSE, "PTR")) == ("NOERROR", ["a.test."], 0)
    world.wait(1)
    assert outcome(world.ask(REVERSE, "PTR")) == ("NOERROR", ["b.test."], 0)


@pytest.mark.parametrize("kind", ["A", "PTR"])
def test_a_closed_port_costs_a_fallback_no_wait(start, kind):
    world = start(NXDOMAIN)
    world.ask("a.test", kind)
    world.wait(31)
    world.close_port()
    assert [outcome(world.ask("a.test", kind)) for _ in range(2)] == [("NXDOMAIN", [], 0)] * 2


@pytest.mark.parametrize(
    ("later", "expected"),
    [
        (address(IP, after=1.7), ("NOERROR", [IP], 1.7)),
        (silence, ("NXDOMAIN", [], 1.8)),
        (says(rcode="SERVFAIL"), ("NXDOMAIN", [], 0)),
    ],
)
def test_a_stale_nxdomain_is_asked_about_first(start, later, expected):
    world = start(in_turn(NXDOMAIN, later))
    world.ask("a.test")
    world.wait(86_400)
    assert outcome(world.ask("a.test")) == expected


@pytest.mark.parametrize(("suffix", "wait"), [("office.test", 0), ("k8", 0), ("office.au", 0), ("au", 1.8)])
def test_a_stale_nxdomain_that_a_search_list_made_is_given_at_once(start, suffix, wait):
    world = start(in_turn(address(IP), NXDOMAIN, silence))
    for name in ("a.test", f"a.test.{suffix}"):
        world.ask(name)
    world.wait(100)
    assert outcome(world.ask(f"a.test.{suffix}")) == ("NXDOMAIN", [], wait)


@pytest.mark.parametrize(
    ("earlier", "pause", "wait"),
    [
        (("dead.test", "A"), 0.5, 1.3),
        (("dead.test", "A"), 12, 0),
        (("dead.test", "A"), 30, 1.8),
        (("dead.test", "AAAA"), 5, 1.8),
        (("dead.onion", "A"), 5, 1.8),
        (("dead.test", "HTTPS"), 5, 1.8),
    ],
)
def test_the_wait_counts_from_the_oldest_query_that_a_healthy_tor_would_have_answered(
    start, earlier, pause, wait
):
    world = start(by_type(PTR=in_turn(PTR, silence), A=silence, AAAA=silence, HTTPS=says(rcode="NOTIMP")))
    world.ask(REVERSE, "PTR")
    world.send(*earlier)
    world.wait(pause)
    assert world.ask(REVERSE, "PTR").waited == wait


def test_a_reply_to_another_query_gives_this_one_its_full_wait(start):
    world = start(by_type(PTR=in_turn(PTR, says("@ 60 IN PTR b.test.", after=1.5)), A=address(IP, after=1.5)))
    world.ask(REVERSE, "PTR")
    world.send("slow.test")
    world.wait(1)
    assert outcome(world.ask(REVERSE, "PTR")) == ("NOERROR", ["b.test."], 1.5)


def test_a_fallback_that_is_flushed_during_the_wait_is_not_given(start):
    world = start(in_turn(PTR, silence))
    world.ask(REVERSE, "PTR")
    client = world.send(REVERSE, "PTR")
    world.store.clear()
    world.cache.drop_all()
    assert outcome(client.reply()) == ("SERVFAIL", [], 10)


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        (GONE, address(IP, after=0.01), ("NOERROR", [IP], 0.01)),
        (address(IP), address(OTHER_IP, after=0.01), ("NOERROR", [OTHER_IP], 0.01)),
        (address(IP), GONE, ("NXDOMAIN", [], 0)),
        (address(IP), NXDOMAIN, ("NOERROR", [IP], 0)),
        (address(IP), silence, ("NOERROR", [IP], 0.1)),
        (address(IP, after=0.2), address(OTHER_IP, after=0.2), ("NOERROR", [IP], 0)),
    ],
    ids=["new host", "moved", "removed", "bare denial from loopback", "router down", "slow route"],
)
def test_a_quick_route_is_asked_before_a_stale_answer_is_given(start, before, after, expected):
    world = start(in_turn(before, after), *ROUTE)
    world.ask("nas.lan")
    world.wait(61)
    assert outcome(world.ask("nas.lan")) == expected


@pytest.mark.parametrize(("kind", "left"), [("A", []), ("AAAA", [IP])])
def test_a_routers_bare_denial_is_believed_for_its_own_family(start, kind, left):
    world = start(in_turn(address(IP, ttl=1), NXDOMAIN, silence), *ROUTE)
    world.wiring.router.default.servers[0].is_loopback = False
    world.ask("nas.lan")
    world.wait(2)
    assert (world.ask("nas.lan", kind).data, world.ask("nas.lan").data) == ([], left)


@pytest.mark.parametrize(("name", "ttl"), [("nas.lan", 5), ("a.test", 30)])
def test_a_routed_denial_is_fresh_no_longer_than_its_soa_says(start, name, ttl):
    world = start(says(rcode="NXDOMAIN", authority=[". 5 IN SOA a. b. 1 1 1 1 5"]), *ROUTE)
    assert world.ask(name).ttl == ttl
