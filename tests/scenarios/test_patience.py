"""With nothing true to give, a client gets the upstream's reply or waits for the whole timeout."""

import socket

import pytest

from tests.support.upstream import address, by_type, in_turn, says, silence

IP, IP6 = "198.51.100.1", "2001:db8::1"
SERVFAIL = says(rcode="SERVFAIL")


def outcome(reply):
    return reply.rcode, reply.data, reply.waited


@pytest.fixture
def outage(start):
    world = start(address(IP, after=0.3))
    for number in range(10):
        world.ask(f"n{number}.test")
    world.upstream.behaviour = silence
    for name in ("a.test", "b.test", "c.test"):
        world.ask(name)
    return world


@pytest.mark.parametrize("name", ["new.test", "c.test", "n1.test.dbl.example"])
@pytest.mark.parametrize("kind", ["A", "AAAA", "PTR", "MX"])
def test_in_an_outage_every_try_waits_and_nothing_is_made_up(outage, name, kind):
    assert [outcome(outage.ask(name, kind)) for _ in range(6)] == [("SERVFAIL", [], 10)] * 6


@pytest.mark.parametrize("name", ["new.test", "c.test"])
@pytest.mark.parametrize("delay", [0.3, 3, 9])
def test_the_first_lookup_after_an_outage_succeeds(outage, name, delay):
    outage.upstream.behaviour = address(IP, after=delay)
    assert outcome(outage.ask(name)) == ("NOERROR", [IP], delay)


@pytest.mark.parametrize("failures", [1, 5])
def test_a_retry_is_sent_however_many_clients_have_just_failed(start, failures):
    world = start(silence)
    for _ in range(failures):
        clients = [world.send("a.test", kind) for kind in ("A", "A", "AAAA")]
        assert [outcome(client.reply()) for client in clients] == [("SERVFAIL", [], 10)] * 3
    world.upstream.behaviour = address(IP, after=1)
    assert outcome(world.ask("a.test")) == ("NOERROR", [IP], 1)


@pytest.mark.parametrize("kind", ["A", "MX"])
@pytest.mark.parametrize(("delay", "second"), [(12, ("NOERROR", 4)), (30, ("SERVFAIL", 10))])
def test_a_client_that_joins_late_has_its_own_timeout(start, kind, delay, second):
    world = start(in_turn(address(IP, after=delay), silence))
    first = world.send("a.test", kind)
    world.wait(8)
    replies = [world.ask("a.test", kind), first.reply()]
    assert [(reply.rcode, reply.waited) for reply in replies] == [second, ("SERVFAIL", 10)]


@pytest.mark.parametrize("earlier_timeouts", [0, 4])
@pytest.mark.parametrize("joins_after", [1, 2.5, 8.1, 9.5])
def test_a_client_that_joins_has_its_query_sent(start, earlier_timeouts, joins_after):
    world = start(silence)
    for _ in range(earlier_timeouts):
        world.ask("a.test")
    world.send("a.test")
    world.wait(joins_after)
    world.upstream.behaviour = address(IP, after=1)
    assert outcome(world.ask("a.test")) == ("NOERROR", [IP], 1)


def test_a_client_that_stays_past_the_deadline_is_served_by_the_next_lookup(start):
    world = start(silence)
    world.send("a.test")
    world.wait(5)
    second = world.send("a.test")
    world.wait(6)
    world.upstream.behaviour = address(IP)
    world.ask("a.test")
    assert outcome(second.reply()) == ("NOERROR", [IP], 6)


@pytest.mark.parametrize("mode", ["shared", "random"])
@pytest.mark.parametrize("kind", ["A", "MX"])
@pytest.mark.parametrize("has_answered", [False, True], ids=["boot", "restart"])
@pytest.mark.parametrize("closed_for", [0.4, 4, 8])
def test_a_closed_port_is_asked_until_it_opens(start, mode, kind, has_answered, closed_for):
    world = start(address(IP), "--upstream-socket", mode)
    if has_answered:
        world.ask("known.test")
    reopen = world.close_port()
    client = world.send("a.test", kind, use_edns=0)
    world.wait(closed_for)
    reopen()
    assert (client.reply().rcode, client.reply().waited <= closed_for + 1) == ("NOERROR", True)
    assert world.upstream.asked[-1].message.edns == 0


def test_a_port_that_stays_closed_fails_after_the_timeout_and_holds_up_no_known_name(start):
    world = start(address(IP))
    world.ask("known.test")
    world.close_port()
    assert outcome(world.ask("known.test", "AAAA")) == ("NOERROR", [], 0)
    assert outcome(world.ask("a.test")) == ("SERVFAIL", [], 10)


@pytest.mark.parametrize(("has_answered", "waits"), [(False, [0, 0]), (True, [5.5, 0])])
def test_a_route_is_waited_for_only_through_a_restart(start, has_answered, waits):
    world = start(address(IP), "--route", "corp={0}", others=[silence], upstream="{1}")
    if has_answered:
        world.ask("known.corp")
    world.close_port()
    assert [world.ask(name).waited for name in ("a.corp", "b.corp")] == waits


def test_a_cd_client_fills_the_cache_across_a_restart_of_the_upstream(start):
    world = start(address(IP))
    reopen = world.close_port()
    client = world.send("a.test", flags="RD CD")
    world.wait(2)
    reopen()
    world.wait(2)
    assert (client.reply().data, list(world.store)) == ([IP], [b"a.test"])


@pytest.mark.parametrize(("flags", "copies"), [("RD", 3), ("RD CD", 6)])
def test_an_error_reply_is_remembered_for_a_second(start, flags, copies):
    world = start(SERVFAIL)
    assert {world.ask("a.test", flags=flags).rcode for _ in range(60)} == {"SERVFAIL"}
    assert len(world.upstream.asked) == copies
    world.upstream.behaviour = address(IP)
    world.wait(1)
    assert world.ask("a.test").data == [IP]


def test_an_error_that_silence_follows_is_not_remembered(start):
    world = start(in_turn(SERVFAIL, silence))
    assert outcome(world.ask("a.test")) == ("SERVFAIL", [], 10)
    world.upstream.behaviour = address(IP)
    assert world.ask("a.test").data == [IP]


def test_aliases_share_one_timeout(start):
    world = start(lambda asked: says(f"@ 60 IN CNAME x{asked.name}.", after=0.6)(asked), "--timeout", "1")
    assert outcome(world.ask("a.test")) == ("SERVFAIL", [], 1)
    world.wait(20)
    assert [asked.name for asked in world.upstream.asked] == ["a.test", "xa.test"]


def test_a_stop_does_not_mark_aaaa_as_unanswered(start):
    world = start(by_type(A=address(IP), AAAA=address(IP6, after=1)))
    world.ask("a.test")
    world.send("a.test", "AAAA")
    world.wait(0.5)
    world.restart()
    assert world.ask("a.test", "AAAA").data == [IP6]


def test_a_cd_client_does_not_mark_aaaa_as_unanswered(start):
    world = start(by_type(A=address(IP), AAAA=silence))
    world.ask("a.test")
    assert outcome(world.ask("a.test", "AAAA", flags="RD CD")) == ("NOERROR", [], 1.8)
    world.wait(20)
    world.upstream.behaviour = address(IP6, after=1)
    assert world.ask("a.test", "AAAA").data == [IP6]


@pytest.mark.parametrize("kind", ["A", "MX"])
@pytest.mark.parametrize("timeouts", [(10, 10), (10, 3), (3, 10), (10, 30), (30, 4), (7, 11), (1, 10)])
def test_a_loop_between_two_forwarders_ends(start, kind, timeouts):
    """The second daemon shares the first one's clock. The first reaches it through the fake upstream."""
    world = start(silence, "--timeout", str(timeouts[0]))
    other = world.start_another(f"127.0.0.1:{world.address[1]}", "--timeout", str(timeouts[1]))
    sources = {}

    def relay(asked):
        sources[asked.packet[:2]] = asked.source
        back.sendto(asked.packet, other)
        return []

    def relay_reply():
        reply = back.recv(4096)
        world.upstream._transport.sendto(reply, sources[reply[:2]])

    world.upstream.behaviour = relay
    with socket.socket(type=socket.SOCK_DGRAM) as back:
        world.loop.add_reader(back, relay_reply)
        assert world.ask("a.test", kind).rcode == "SERVFAIL"
        world.wait(200)
        sent = len(world.upstream.asked)
        world.wait(300)
        world.loop.remove_reader(back)
    assert len(world.upstream.asked) == sent < 100
