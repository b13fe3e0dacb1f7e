"""A program waits for every query that it sends, so none of them may wait for an upstream that is down."""

import pytest

from dnscache.formats import listing
from tests.support.upstream import SOA, address, by_type, in_turn, says, silence

IP, IP6 = "198.51.100.1", "2001:db8::1"
SERVFAIL, NOTIMP = says(rcode="SERVFAIL", after=0.1), says(rcode="NOTIMP")
REVERSE = "1.100.51.198.in-addr.arpa"


def outcome(reply):
    return reply.rcode, reply.data, reply.waited


@pytest.mark.parametrize(("aaaa", "first_wait"), [(silence, 1.8), (SERVFAIL, 0.3)])
def test_aaaa_holds_up_a_known_a_only_once(start, aaaa, first_wait):
    world = start(by_type(A=address(IP), AAAA=aaaa), "--stale-ttl", "30")
    world.ask("a.test")
    assert outcome(world.ask("a.test", "AAAA")) == ("NOERROR", [], first_wait)
    for pause in (0, 0, 0, 20, 1000):
        world.wait(pause)
        assert outcome(world.ask("a.test", "AAAA")) == ("NOERROR", [], 0)
    world.ask("a.test")  # Refreshing A must not lose the mark.
    world.wait(1)
    world.restart()
    reply = world.ask("a.test", "AAAA", want_dnssec=True)
    assert (outcome(reply), "AD" in reply.flags) == (("NOERROR", [], 0), False)


def test_the_aaaa_lookup_goes_on_and_its_answer_replaces_the_empty_one(start):
    world = start(by_type(A=address(IP), AAAA=address(IP6, after=5)))
    world.ask("a.test")
    assert world.ask("a.test", "AAAA").data == []
    world.wait(4)
    assert outcome(world.ask("a.test", "AAAA")) == ("NOERROR", [IP6], 0)
    assert b"unanswered" not in world.store[b"a.test"]


def test_the_fair_wait_grows_with_the_usual_reply_time(start):
    world = start(by_type(A=address(IP, after=2), AAAA=address(IP6, after=2.5)))
    world.ask("a.test")
    assert world.ask("a.test", "AAAA").data == [IP6]


@pytest.mark.parametrize("aaaa", [silence, SERVFAIL])
@pytest.mark.parametrize("flags", ["RD", "RD CD"])
def test_aaaa_is_released_when_a_slow_a_arrives(start, aaaa, flags):
    world = start(by_type(A=address(IP, after=3), AAAA=aaaa))
    clients = [world.send("a.test"), world.send("a.test", "AAAA", flags=flags)]
    assert [outcome(client.reply()) for client in clients] == [("NOERROR", [IP], 3), ("NOERROR", [], 3)]


@pytest.mark.parametrize(
    ("denial", "waits"),
    [(says(rcode="NXDOMAIN", authority=[SOA]), [1.8, 0]), (says(rcode="NXDOMAIN"), [5, 0]), (says(), [5, 0])],
)
def test_aaaa_is_waited_for_if_the_name_may_have_only_that(start, denial, waits):
    world = start(by_type(A=denial, AAAA=address(IP6, after=5)))
    world.ask("a.test")
    assert [world.ask("a.test", "AAAA").waited for _ in range(2)] == waits


def test_with_no_known_a_the_failure_of_aaaa_is_told(start):
    world = start(SERVFAIL)
    clients = [world.send("a.test"), world.send("a.test", "AAAA")]
    assert ([client.reply().rcode for client in clients], world.store) == (["SERVFAIL"] * 2, {})


def test_the_empty_answer_ends_with_the_addresses_and_is_never_exported(start):
    world = start(by_type(A=in_turn(address(IP), SERVFAIL), AAAA=SERVFAIL), "--max-stale", "10")
    world.ask("a.test")
    world.ask("a.test", "AAAA")
    assert [q.type for q, _ in listing.answers(world.store, world.dispatcher.cache.policy)] == [1]
    world.wait(71)
    assert world.ask("a.test", "AAAA").rcode == "SERVFAIL"


@pytest.mark.parametrize("options", [(), ("--cache-types", "all")])
def test_a_refused_type_is_remembered_but_still_asked(start, options):
    world = start(NOTIMP, *options)
    world.ask("a.test", "SRV")
    world.restart(*options)
    world.upstream.behaviour = silence
    assert outcome(world.ask("b.test", "SRV")) == ("NOTIMP", [], 0.02)
    assert outcome(world.ask("b.test", "SRV")) == ("NOTIMP", [], 0)
    assert [asked.name for asked in world.upstream.asked] == ["a.test", "b.test"]
    assert world.ask("b.test", "TXT").waited == 10


def test_a_server_that_learns_a_type_is_waited_for_again(start):
    world = start(in_turn(NOTIMP, says("@ 60 IN HTTPS 1 .", after=0.5)))
    assert [world.ask(name, "HTTPS").rcode for name in ("a.test", "b.test")] == ["NOTIMP"] * 2
    world.wait(1)
    world.restart()
    assert world.ask("c.test", "HTTPS").data == ["1 ."]


def test_one_servers_refusal_is_not_held_against_another(start):
    world = start(NOTIMP, others=[says("@ 60 IN TXT x", after=0.4)], upstream="{0},{1}")
    assert [world.ask(f"n{number}.test", "TXT").data for number in range(3)] == [['"x"']] * 3


def test_a_closed_port_9053_gets_one_hint(start, namespace, caplog):
    world = start(silence, upstream="127.0.0.1:9053")
    for name in ("a.test", "b.test"):
        world.ask(name)
    assert len([line for line in caplog.messages if "Tor may be stopped" in line and "DNSPort" in line]) == 1


def test_a_failed_onion_lookup_gets_one_hint(start, caplog):
    world = start(SERVFAIL)
    for name in ("a.test", "secret1.onion", "secret2.onion"):
        world.ask(name)
    assert (caplog.text.count("AutomapHostsOnResolve"), "secret" in caplog.text) == (1, False)


def test_a_server_that_is_asked_only_for_onions_comes_back(start):
    world = start(in_turn(*[silence] * 4, address("127.200.0.1")))
    assert [world.ask(name).rcode for name in ("a.onion", "b.onion")] == ["SERVFAIL", "NOERROR"]
    assert not world.wiring.router.default.is_down


def test_a_refusal_is_not_taken_for_silence(start):
    world = start(by_type(HTTPS=NOTIMP, A=address(IP, after=8)), others=[silence], upstream="{0},{1}")
    assert {world.ask(f"n{number}.test", "HTTPS").rcode for number in (1, 2, 3, 3)} == {"NOTIMP"}
    assert world.ask("slow.test").data == [IP]


def test_one_odd_refusal_is_not_held_against_a_type_that_works(start):
    mx = says("@ 60 IN MX 1 m.test.", after=0.5)
    world = start(in_turn(mx, NOTIMP, mx))
    assert [world.ask(f"n{number}.test", "MX").rcode for number in range(3)] == [
        "NOERROR",
        "NOTIMP",
        "NOERROR",
    ]


def test_one_dead_name_does_not_make_the_upstream_dead(start, caplog):
    world = start(lambda asked: [] if asked.name == "dead.test" else address(IP, after=5)(asked))
    world.ask("a.test")
    world.wait(10)
    waits = [world.ask("dead.test", kind).waited for kind in ("AAAA", "MX", "A", "A")]
    assert (waits, world.ask("b.test").data, caplog.messages) == ([10] * 4, [IP], [])


@pytest.mark.parametrize("rcode", ["NOERROR", "NXDOMAIN"])
def test_tors_missing_ptr_is_kept_for_neg_ttl(start, rcode):
    world = start(in_turn(says(rcode=rcode), silence), "--cache-types", "PTR")
    world.ask(REVERSE, "PTR")
    world.wait(29)
    world.restart("--cache-types", "PTR")
    assert (outcome(world.ask(REVERSE, "PTR")), len(world.upstream.asked)) == ((rcode, [], 0), 1)
    world.wait(1)
    assert (outcome(world.ask(REVERSE, "PTR")), len(world.upstream.asked)) == ((rcode, [], 0), 2)


@pytest.mark.parametrize(
    ("denial", "kept"),
    [(says(rcode="NXDOMAIN"), ["a.test."]), (says(authority=[SOA.replace("test.", "arpa.", 1)]), [])],
)
def test_tors_own_spelling_of_a_ptr_is_mended_and_a_bare_denial_leaves_it(start, denial, kept):
    world = start(in_turn(says(f"REVERSE[{REVERSE}]. 60 IN PTR a.test."), denial), "--cache-types", "PTR")
    assert world.ask(REVERSE, "PTR").message.answer[0].to_text() == f"{REVERSE}. 60 IN PTR a.test."
    world.wait(61)
    world.ask(REVERSE, "PTR")
    world.wait(1)
    assert world.ask(REVERSE, "PTR").data == kept


def test_a_client_that_fills_all_the_room_does_not_shut_out_another(start):
    world = start(lambda asked: address(IP)(asked) if asked.name == "wanted.test" else [])
    world.dispatcher.pending.capacity = 8
    greedy = [world.send(f"n{number}.test") for number in range(10)]
    assert world.ask("wanted.test", source="127.0.0.2").data == [IP]
    assert [client.reply().waited for client in greedy] == [10] * 8 + [0] * 2
    assert world.stats.shed["lookups"] == 2


def test_a_query_that_is_repeated_without_end_does_not_shut_out_another(start, monkeypatch):
    monkeypatch.setattr("dnscache.resolver.pending._MAX_WAITERS", 4)
    world = start(lambda asked: address(IP, after=1)(asked) if asked.name == "wanted.test" else [])
    for _ in range(6):
        world.send("dead.test")
    clients = [world.send("wanted.test", source=source) for source in ("127.0.0.1", "127.0.0.2")]
    assert [client.reply().data for client in clients] == [[IP], [IP]]


def test_abandoned_lookups_fail_at_once_and_are_neither_sent_again_nor_learned(start):
    world = start(address(IP, after=3))
    clients = [world.send("a.test", kind) for kind in ("A", "AAAA", "MX")]
    world.wait(1)
    world.dispatcher.abandon_lookups()
    assert [outcome(client.reply()) for client in clients] == [("SERVFAIL", [], 1)] * 3
    world.wait(100)
    assert (len(world.upstream.asked), world.store) == (3, {})
