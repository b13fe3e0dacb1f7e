"""How an address is got from the upstream, and what is learned from the reply."""

import socket

import dns.edns
import dns.flags
import dns.name
import pytest

from tests.support.upstream import SOA, address, all_of, in_turn, response, says, silence
from tests.support.world import query

IP, OTHER_IP = "198.51.100.1", "198.51.100.2"
SOCKET_MODES = pytest.mark.parametrize("mode", ["shared", "random"])


def test_one_lookup_serves_everyone_who_waits(start):
    world = start(address(IP, after=1))
    clients = [world.send(name) for name in ("a.test", "A.TEST", "a.TeSt")]
    replies = [client.reply() for client in clients]
    assert [reply.message.answer[0].name.to_text() for reply in replies] == ["a.test.", "A.TEST.", "a.TeSt."]
    assert len(world.upstream.asked) == 1


def test_nothing_of_the_client_goes_upstream(start):
    world = start(address(IP))
    options = [dns.edns.ECSOption("192.0.2.0", 24), dns.edns.GenericOption(10, b"12345678")]
    for number in range(20):
        assert world.ask(f"N{number}.Test", options=options, id=7, payload=4000).message.options == ()
    assert {(a.message.options, a.message.payload, a.name.islower()) for a in world.upstream.asked} == {
        ((), 1232, True)
    }
    assert len({asked.message.id for asked in world.upstream.asked}) > 15


@pytest.mark.parametrize(("mode", "is_shared"), [("auto", True), ("shared", True), ("random", False)])
def test_which_socket_talks_to_the_upstream(start, mode, is_shared):
    world = start(address(IP), "--upstream-socket", mode)
    for number in range(5):
        world.ask(f"n{number}.test")
    sources = {asked.source for asked in world.upstream.asked}
    assert sources == {world.address} if is_shared else len(sources - {world.address}) == 5


@SOCKET_MODES
def test_a_lost_query_is_sent_again(start, mode):
    world = start(in_turn(silence, silence, address(IP)), "--upstream-socket", mode)
    reply = world.ask("a.test")
    assert (reply.data, reply.waited) == ([IP], 3.75)


def test_servfail_is_tried_twice_more(start):
    failure = says(rcode="SERVFAIL", after=0.1)
    world = start(in_turn(failure, failure, address(IP), failure))
    assert world.ask("a.test").data == [IP]
    reply = world.ask("b.test")
    assert (reply.rcode, reply.waited, len(world.upstream.asked)) == ("SERVFAIL", 0.3, 6)
    assert list(world.store) == [b"a.test"]


@pytest.mark.parametrize(("options", "seconds"), [((), 10), (("--timeout", "2.5"), 2.5)])
def test_silence_is_servfail_after_the_timeout(start, options, seconds):
    reply = start(silence, *options).ask("a.test", use_edns=0)
    assert (reply.rcode, reply.waited, reply.errors) == ("SERVFAIL", seconds, [22])


@SOCKET_MODES
@pytest.mark.parametrize("copy", [0, 2])
def test_a_late_reply_to_any_copy_is_learned(start, mode, copy):
    world = start(in_turn(*[silence] * copy, address(IP, after=134), silence), "--upstream-socket", mode)
    assert world.ask("a.test").rcode == "SERVFAIL"
    world.wait(130)
    reply = world.ask("a.test")
    assert (reply.data, reply.waited) == ([IP], 0)


def test_a_late_reply_serves_those_who_asked_again(start):
    world = start(in_turn(address(IP, after=12), silence))
    first = world.send("a.test")
    world.wait(0.1)
    world.upstream.behaviour = lambda asked: [] if asked.name == "a.test" else address(IP)(asked)
    world.ask("other.test")
    assert first.reply().rcode == "SERVFAIL"
    reply = world.ask("a.test")
    assert (reply.data, reply.waited) == ([IP], 2)


def test_a_late_reply_does_not_replace_a_newer_one(start):
    world = start(in_turn(address(OTHER_IP, after=30), silence))
    world.ask("a.test")
    world.wait(2)
    world.upstream.behaviour = address(IP)
    world.ask("a.test")
    world.wait(30)
    assert world.ask("a.test").data == [IP]


def test_a_reply_that_is_far_too_late_is_ignored(start):
    world = start(in_turn(address(IP, after=200), silence))
    world.ask("a.test")
    world.wait(200)
    assert world.store == {}


def test_a_truncated_reply_is_fetched_over_tcp(start):
    world = start(lambda asked: (address(IP) if asked.over_tcp else address(OTHER_IP, flags="TC"))(asked))
    assert world.ask("a.test").data == [IP]


def test_a_truncated_reply_is_not_learned_when_there_is_no_tcp(start):
    world = start(address(IP, flags="TC"), has_tcp=False)
    assert (world.ask("a.test").rcode, world.store) == ("SERVFAIL", {})


def test_edns_is_dropped_after_formerr(start):
    def old_server(asked):
        return (
            [(0, asked.packet[:2] + b"\x81\x01" + bytes(8))]
            if asked.message.edns == 0
            else address(IP)(asked)
        )

    world = start(old_server)
    assert world.ask("a.test").data == world.ask("b.test").data == [IP]
    world.wait(601)
    world.ask("c.test")
    assert [asked.message.edns for asked in world.upstream.asked] == [0, -1, -1, 0, -1]


def wrong_id(asked):
    return [(0, response(query(asked.name, id=asked.message.id ^ 1), f"@ 60 IN A {OTHER_IP}"))]


def wrong_name(asked):
    return [(0, response(query("b.test", id=asked.message.id), f"a.test. 60 IN A {OTHER_IP}"))]


def wrong_type(asked):
    return [(0, response(query(asked.name, "AAAA", id=asked.message.id), f"@ 60 IN A {OTHER_IP}"))]


def records_but_no_question(asked):
    reply = response(asked.message, f"@ 60 IN A {OTHER_IP}")
    reply.question = []
    return [(0, reply)]


def wrong_sender(asked):
    with socket.socket(type=socket.SOCK_DGRAM) as stranger:
        stranger.sendto(response(asked.message, f"@ 60 IN A {OTHER_IP}").to_wire(), asked.source)
    return []


@SOCKET_MODES
@pytest.mark.parametrize("forged", [wrong_id, wrong_name, wrong_type, records_but_no_question, wrong_sender])
def test_a_reply_that_does_not_match_is_ignored_and_the_wait_goes_on(start, forged, mode):
    world = start(all_of(forged, address(IP, after=0.5)), "--upstream-socket", mode)
    reply = world.ask("a.test")
    assert (reply.data, reply.waited, len(world.upstream.asked)) == ([IP], 0.5, 1)


def test_artis_reply_with_no_question_is_matched_by_id(start):
    world = start(lambda asked: [(0, asked.packet[:2] + b"\x81\x80" + bytes(8))])
    reply = world.ask("a.test")
    assert (reply.rcode, reply.data, reply.waited, len(reply.message.question)) == ("NOERROR", [], 0, 1)


def test_aliases_are_followed_in_any_order_and_flattened(start):
    world = start(
        says(
            f"C.test. 300 IN A {IP}",
            f"stranger.test. 300 IN A {OTHER_IP}",
            "b.test. 20 IN CNAME c.TEST.",
            "c.test. 300 IN AAAA 2001:db8::1",
            "@ 100 IN CNAME b.test.",
            additional=[f"c.test. 300 IN A {OTHER_IP}"],
        )
    )
    reply = world.ask("a.test")
    assert [rrset.to_text() for rrset in reply.message.answer] == [f"a.test. 20 IN A {IP}"]
    assert list(world.store) == [b"a.test"]


@pytest.mark.parametrize(
    "behaviour",
    [
        says("@ 60 IN CNAME a.test."),
        says(*(f"{'a' * n}.test. 60 IN CNAME {'a' * (n + 1)}.test." for n in range(1, 40))),
        says(authority=["test. 60 IN NS ns.test."], additional=[f"a.test. 60 IN A {IP}"]),
        address(IP, rcode="NXDOMAIN"),
    ],
    ids=["loop", "endless chain", "referral", "contradiction"],
)
def test_a_reply_that_teaches_nothing_is_servfail(start, behaviour):
    world = start(behaviour)
    assert (world.ask("a.test").rcode, world.store) == ("SERVFAIL", {})


def test_the_soa_of_another_zone_is_not_passed_on(start):
    world = start(says("@ 60 IN CNAME b.test.", authority=[SOA]))
    assert world.ask("a.example").message.authority == []


def test_several_questions_are_each_looked_up(start):
    def first_only(asked):
        kind = asked.message.question[0].rdtype.name
        lines = {"A": [f"@ 60 IN A {IP}"], "PTR": ["@ 60 IN PTR host.test."]}.get(kind, [])
        return says(*lines, rcode="NOTIMP" if kind == "MX" else "NOERROR")(asked)

    world = start(first_only)
    message = query("a.test")
    for name, kind in (("a.test", "AAAA"), ("B.test", "A"), ("c.test", "PTR"), ("d.test", "MX")):
        message.question += query(name, kind).question
    reply = world.ask(message)
    assert (reply.rcode, reply.data) == ("NOERROR", [IP, IP, "host.test."])
    assert reply.message.question == message.question
    assert [len(asked.message.question) for asked in world.upstream.asked] == [1] * 5


@pytest.mark.parametrize(
    ("count", "rcode", "answers"), [(0, "FORMERR", 0), (16, "NOERROR", 16), (17, "FORMERR", 0)]
)
def test_how_many_questions_a_query_may_have(start, count, rcode, answers):
    message = query("a.test", use_edns=0)
    message.question = [query(f"n{number}.test").question[0] for number in range(count)]
    reply = start(address(IP)).ask(message)
    assert (reply.rcode, len(reply.data)) == (rcode, answers)


def test_any_bytes_may_be_in_a_label_and_names_do_not_collide(start):
    world = start(address(IP))
    names = [[b"a.b"], [b"a", b"b"], [b"a\\046b"], [b"\0\xff\n"], [b"\xc3\x84"], [b"\xc3\xa4"], []]
    for labels in names * 3:
        name = dns.name.Name([*labels, b""])
        assert world.ask(query(name)).message.answer[0].name.labels == name.labels
    assert list(world.store) == [
        b"a\\046b",
        b"a.b",
        b"a\\092046b",
        b"\\000\\255\\010",
        b"\\195\\132",
        b"\\195\\164",
        b"",
    ]
    assert len(world.upstream.asked) == len(names)


def test_hits_are_served_when_no_lookup_has_room(start):
    world = start(in_turn(address(IP, ttl=1), silence))
    world.ask("known.test")
    world.dispatcher.pending.capacity = 3
    waiting = [world.send(f"n{number}.test") for number in range(3)]
    world.wait(2)
    replies = [world.ask(*question) for question in (["new.test"], ["new.test", "MX"], ["known.test"])]
    assert [(reply.rcode, reply.waited) for reply in replies] == [
        ("SERVFAIL", 0),
        ("SERVFAIL", 0),
        ("NOERROR", 0),
    ]
    assert [client.reply().waited for client in waiting] == [10] * 3
    world.upstream.behaviour = address(IP)
    assert world.ask("new.test").data == [IP]


def test_a_forgotten_lookup_answers_but_teaches_nothing(start):
    world = start(address(IP, after=1))
    client = world.send("a.test")
    world.dispatcher.forget(lambda name: True)
    assert (client.reply().data, world.store) == ([IP], {})


def test_a_forgotten_refresh_is_not_sent_again(start):
    world = start(in_turn(address(IP), silence))
    world.ask("a.test")
    world.wait(61)
    world.ask("a.test")
    world.wait(0.1)
    world.dispatcher.forget(lambda name: True)
    world.wait(20)
    assert len(world.upstream.asked) == 2


def test_it_says_once_when_the_upstream_stops_and_resumes(start, caplog):
    world = start(silence)
    for name in ("secret1.test", "secret2.test"):
        world.ask(name)
    world.upstream.behaviour = address(IP)
    for name in ("secret3.test", "secret4.test"):
        world.ask(name)
    assert caplog.messages == [
        f"the upstream {world.upstream} is not answering; known names are still served",
        f"the upstream {world.upstream} is answering again",
    ]


def test_one_slow_name_does_not_make_the_upstream_dead(start, caplog):
    world = start(lambda asked: [] if asked.name == "slow.test" else address(IP)(asked))
    slow = world.send("slow.test")
    world.ask("quick.test")
    assert (slow.reply().rcode, caplog.messages) == ("SERVFAIL", [])
