"""A program waits for every query that it sends, so none of them may wait for an upstream that is down."""

import socket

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
    world = start(in_turn(NOTIMP, says("@ 60 IN TXT x", after=0.5)))
    assert [world.ask(name, "TXT").rcode for name in ("a.test", "b.test")] == ["NOTIMP"] * 2
    world.wait(1)
    world.restart()
    assert world.ask("b.test", "TXT").data == ['"x"']


def test_one_servers_refusal_is_not_held_against_another(start):
    world = start(NOTIMP, others=[says("@ 60 IN TXT x", after=0.4)], upstream="{0},{1}")
    assert [world.ask(f"n{number}.test", "TXT").data for number in range(3)] == [['"x"']] * 3


@pytest.mark.parametrize("mode", ["shared", "random"])
@pytest.mark.parametrize("kind", ["A", "MX"])
def test_a_closed_port_fails_at_once(start, mode, kind):
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", 0))
        taken.connect(("127.0.0.1", 9))  # It keeps the port, and the kernel refuses everyone else.
        world = start(silence, "--upstream-socket", mode, upstream=f"127.0.0.1:{taken.getsockname()[1]}")
        assert [outcome(world.ask("a.test", kind)) for _ in range(3)] == [("SERVFAIL", [], 0)] * 3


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


@pytest.fixture
def outage(start):
    """Tor with no network: it still refuses other types at once."""
    world = start(address(IP, after=0.3))
    for number in range(10):
        world.ask(f"n{number}.test")
    world.upstream.behaviour = by_type(A=silence, PTR=silence, HTTPS=NOTIMP)
    for name in ("a.test", "b.test", "c.test"):
        client = world.send(name)
        world.ask(name, "HTTPS")
        assert client.reply().waited == 10
    return world


@pytest.mark.parametrize("kind", ["A", "PTR"])
def test_in_an_outage_a_new_question_fails_soon_and_its_repeat_at_once(outage, kind):
    sent = len(outage.upstream.asked)
    assert outcome(outage.ask("new.test", kind)) == ("SERVFAIL", [], 1)
    assert len(outage.upstream.asked) > sent
    for pause in (0, 0, 3, 20, 100, 100):
        outage.wait(pause)
        assert outage.ask("new.test", kind).waited <= 0.01


@pytest.mark.parametrize(("name", "delay"), [("other.test", 0.3), ("new.test", 0.005)])
@pytest.mark.parametrize("pause", [0.5, 30])
def test_the_first_lookup_after_a_recovery_succeeds(outage, name, delay, pause):
    outage.ask("new.test")
    outage.wait(pause)
    outage.upstream.behaviour = address(IP, after=delay)
    assert outage.ask(name).data == [IP]
    outage.upstream.behaviour = address(IP, after=8)
    assert outage.ask("slow.test").data == [IP]


def test_an_old_outage_is_not_held_against_a_slow_name(outage):
    outage.wait(301)
    outage.upstream.behaviour = address(IP, after=8)
    assert outage.ask("slow.test").data == [IP]


def test_a_made_up_onion_address_does_not_end_an_outage(outage):
    outage.upstream.behaviour = in_turn(address("127.200.0.1"), silence)
    outage.ask("x.onion")
    assert outage.ask("new.test").waited == 1


@pytest.mark.parametrize("kind", ["A", "AAAA"])
def test_in_an_outage_the_expansion_of_a_known_name_is_denied_so_that_musl_goes_on(outage, kind):
    outage.upstream.behaviour = silence
    assert [outage.ask(f"{name}.office.test", kind).rcode for name in ("n1.test", "x.test")] == [
        "NXDOMAIN",
        "SERVFAIL",
    ]
    assert b"n1.test.office.test" not in outage.store


@pytest.mark.parametrize(
    ("suffix", "rcode"), [("au", "SERVFAIL"), ("office.au", "NXDOMAIN"), ("k8", "NXDOMAIN")]
)
def test_a_country_code_alone_is_not_taken_for_a_search_suffix(outage, suffix, rcode):
    outage.upstream.behaviour = silence
    assert outage.ask(f"n1.test.{suffix}").rcode == rcode


def test_a_server_that_is_asked_only_for_onions_comes_back(start):
    world = start(in_turn(*[silence] * 4, address("127.200.0.1")))
    assert [world.ask(name).rcode for name in ("a.onion", "b.onion")] == ["SERVFAIL", "NOERROR"]
    assert not world.wiring.router.default.is_down


def test_one_timeout_is_not_held_against_a_name_for_ever(start):
    world = start(silence)
    world.ask("a.test")
    world.wait(301)
    world.upstream.behaviour = address(IP, after=8)
    assert world.ask("a.test").data == [IP]


def test_lost_aaaa_lookups_are_no_outage(start):
    world = start(by_type(A=address(IP, after=0.1), AAAA=silence))
    for kind in ("A", "AAAA"):
        for name in ("a.test", "b.test", "c.test"):
            world.ask(name, kind)
    world.wait(20)
    world.upstream.behaviour = address(IP, after=8)
    assert world.ask("slow.test").data == [IP]


def test_a_lone_failure_soon_gets_another_chance_unless_it_is_a_ptr(start):
    world = start(silence)
    for question in (["a.test"], [REVERSE, "PTR"]):
        world.ask(*question)
    world.wait(1000)
    assert world.ask(REVERSE, "PTR").waited == 0.01
    world.upstream.behaviour = address(IP, after=0.5)
    assert world.ask("a.test").data == [IP]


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


def test_one_dead_name_is_no_outage(start, caplog):
    world = start(lambda asked: [] if asked.name == "dead.test" else address(IP, after=5)(asked))
    world.ask("a.test")
    world.wait(10)
    waits = [world.ask("dead.test", kind).waited for kind in ("AAAA", "MX", "A", "A")]
    assert (waits, world.ask("b.test").data, caplog.messages) == ([10, 10, 10, 0.01], [IP], [])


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
