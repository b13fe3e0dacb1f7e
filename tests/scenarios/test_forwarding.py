"""Queries that are not cached."""

import socket

import dns.edns
import dns.message
import dns.tsig
import dns.update
import pytest

from dnscache.cache.policy import FALLBACK_TYPES
from dnscache.store import keys
from tests.support.tools import shared
from tests.support.upstream import in_turn, says, silence
from tests.support.world import Reply, query

MX = says("@ 60 IN MX 10 mail.test.", flags="AA")


def captures():
    rows = [line.split("\t") for line in shared("data/captures/exchanges.tsv").read_text().splitlines()[1:]]
    return [(name, bytes.fromhex(asked), bytes.fromhex(answered)) for name, asked, answered in rows]


def replaying(packet):
    return lambda asked: [(0, asked.packet[:2] + packet[2:])]


def test_real_exchanges_pass_untouched(start):
    world = start(silence)
    others = [pair for pair in captures() if dns.message.from_wire(pair[1]).question[0].rdtype not in (1, 28)]
    assert len(others) > 40
    for name, asked, answered in others:
        world.upstream.behaviour = replaying(answered)
        assert world.ask(asked).packet == answered, name
        assert world.upstream.asked[-1].packet[2:] == asked[2:], name
    kept = {question.type for key in world.store for question in keys.questions_at(key)}
    assert kept <= set(FALLBACK_TYPES)


def test_real_exchanges_are_answered_from_the_cache_with_the_same_records(start):
    def records(reply, kinds):
        return {
            (r.name if kinds is None else None, r.rdtype, r[0])
            for r in reply.message.answer
            if kinds is None or r.rdtype in kinds
        }

    world, checked = start(silence, "--cache-types", "all"), 0
    for name, asked, answered in captures():
        original, message = Reply(answered, 0), dns.message.from_wire(asked)
        kind = message.question[0].rdtype
        if kind == 255 or "TC" in original.flags:
            continue
        world.store.clear()
        world.restart("--cache-types", "all")
        world.upstream.behaviour = replaying(answered)
        world.ask(asked, over_tcp=True)
        world.upstream.behaviour = silence
        if kind not in (1, 28):
            world.restart("--cache-types", "all")
        again = world.ask(asked, over_tcp=True)
        is_flattened = kind in (1, 28) and "RRSIG" not in original.types
        kinds = [kind] if is_flattened else None
        assert (again.rcode, again.waited) == (original.rcode, 0), name
        assert records(again, kinds) == records(original, kinds), name
        checked += 1
    assert checked >= 60


def test_two_clients_may_use_the_same_id(start):
    world = start(
        lambda asked: says(f'@ 60 IN TXT "{asked.name}"', after=1 if asked.name == "a.test" else 0)(asked)
    )
    clients = [world.send(name, "TXT", id=7) for name in ("a.test", "b.test")]
    replies = [client.reply() for client in clients]
    assert [(reply.message.id, reply.data) for reply in replies] == [(7, ['"a.test"']), (7, ['"b.test"'])]


@pytest.mark.parametrize("rcode", ["NOTIMP", "SERVFAIL", "REFUSED", "FORMERR"])
def test_the_upstreams_code_reaches_the_client_at_once(start, rcode):
    world = start(says(rcode=rcode))
    reply = world.ask("a.test", "HTTPS")
    assert (reply.rcode, reply.waited, len(world.upstream.asked)) == (rcode, 0, 1)


def test_other_classes_opcodes_and_signed_queries_go_as_they_are(start):
    world = start(lambda asked: [(0, asked.packet[:2] + bytes([asked.packet[2] | 0x80]) + asked.packet[3:])])
    update = dns.update.UpdateMessage("test")
    update.delete("host", "MX")
    signed = query("a.test")
    signed.use_tsig(dns.tsig.Key("key", b"secret"))
    unusual = query("a.test", "MX", use_edns=1, options=[dns.edns.GenericOption(10, b"12345678")])
    for packet in (message.to_wire() for message in (query("a.test", "A", "CH"), update, signed, unusual)):
        assert world.ask(packet).packet == packet[:2] + bytes([packet[2] | 0x80]) + packet[3:]
    assert world.store == {}


def test_a_lost_query_is_sent_again_but_never_an_update(start):
    world = start(in_turn(silence, MX, silence))
    assert world.ask("a.test", "MX").data == ["10 mail.test."]
    assert world.ask(dns.update.UpdateMessage("test")).rcode == "SERVFAIL"
    assert len(world.upstream.asked) == 3


def truncating(asked):
    return (MX if asked.over_tcp else says(flags="TC"))(asked)


def test_a_tcp_client_goes_over_udp_first(start):
    world = start(truncating)
    assert "TC" in world.ask("a.test", "MX").flags
    assert world.ask("a.test", "MX", over_tcp=True).data == ["10 mail.test."]
    assert [asked.over_tcp for asked in world.upstream.asked] == [False, False, True]


def test_with_no_tcp_upstream_the_truncated_reply_is_all_there_is(start):
    assert "TC" in start(truncating, has_tcp=False).ask("a.test", "MX", over_tcp=True).flags


def test_a_large_reply_from_a_connection_is_truncated_for_udp(start):
    world = start(says(*(f"@ 60 IN TXT {str(n) * 200}" for n in range(5))), upstream="tcp://{0}")
    assert "TC" in world.ask("a.test", "TXT").flags
    assert len(world.ask("a.test", "TXT", payload=4096).data) == 5


@pytest.mark.parametrize("kind", ["A", "MX"])
def test_a_forwarding_loop_ends(start, kind):
    relayed = {}

    def relay(asked):
        relayed[asked.packet[:2]] = asked.source
        back.sendto(asked.packet, world.address)
        return []

    def relay_reply():
        reply = back.recv(4096)
        world.upstream._transport.sendto(reply, relayed[reply[:2]])

    world = start(relay)
    with socket.socket(type=socket.SOCK_DGRAM) as back:
        world.loop.add_reader(back, relay_reply)
        reply = world.ask("a.test", kind)
        world.wait(300)
        world.loop.remove_reader(back)
    assert (reply.rcode, reply.waited) == ("SERVFAIL", 10)
    assert len(world.upstream.asked) <= 5
    assert not world.dispatcher.pending.jobs
