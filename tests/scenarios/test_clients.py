"""EDNS, sizes, signatures, malformed queries and TCP, as a client sees them."""

import asyncio

import cbor2
import dns.edns
import dns.flags
import pytest

from dnscache.server import tcp
from tests.support.upstream import address, in_turn, says, silence
from tests.support.world import EPOCH, Reply, query

IP = "198.51.100.1"
SIGNATURE = "RRSIG {} 13 2 60 20300101000000 20200101000000 1 test. AAAA"
SIGNED = says(
    "@ 60 IN CNAME b.test.",
    f"@ 60 IN {SIGNATURE.format('CNAME')}",
    f"b.test. 60 IN A {IP}",
    f"b.test. 60 IN {SIGNATURE.format('A')}",
)


def test_opt_is_ours_and_only_for_those_who_sent_one(start):
    def with_options(asked):
        reply = address(IP)(asked)[0][1]
        reply.use_edns(0, payload=4096, options=[dns.edns.GenericOption(3, b"nsid")])
        return [(0, reply)]

    world = start(with_options)
    for _ in range(3):
        odd = world.ask("a.test", ednsflags=0x0040, options=[dns.edns.GenericOption(65001, b"?")]).message
        assert (odd.edns, odd.payload, odd.options, odd.ednsflags) == (0, 1232, (), 0)
        assert world.ask("a.test").message.edns == -1
        assert world.ask("a.test", want_dnssec=True).message.ednsflags == dns.flags.DO


def test_an_unknown_edns_version_gets_badvers(start):
    world = start(address(IP))
    world.ask("a.test")
    reply = world.ask("a.test", use_edns=1)
    assert (reply.rcode, reply.message.edns, reply.data) == ("BADVERS", 0, [])


def test_only_rd_and_cd_are_echoed_and_ad_goes_to_those_who_set_it(start):
    world = start(address(IP, flags="AA AD"))
    for flags, expected in [(0x07F0, 0x81B0), (0, 0x8080)] * 3:
        message = query("a.test")
        message.flags = flags
        assert world.ask(message).message.flags == expected


@pytest.mark.parametrize(
    ("count", "details", "is_truncated"),
    [
        (30, {}, False),
        (31, {}, True),
        (29, {"payload": 100}, False),
        (31, {"payload": 512}, True),
        (74, {"payload": 4096}, False),
        (75, {"payload": 4096}, True),
        (500, {"over_tcp": True}, False),
    ],
)
def test_a_reply_too_large_for_the_client_is_truncated(start, count, details, is_truncated):
    world = start(address(*(f"198.51.{n // 256}.{n % 256}" for n in range(count))))
    for _ in range(3):
        reply = world.ask("a.test", **details)
        fitting = (min(max(details.get("payload", 0), 512), 1232) - 24 - 11 * ("payload" in details)) // 16
        assert ("TC" in reply.flags, len(set(reply.data))) == (
            is_truncated,
            fitting if is_truncated else count,
        )
        assert len(reply.message.question) == 1


def test_signatures_go_to_do_clients_alone_fresh_or_stale(start):
    world = start(in_turn(SIGNED, silence))
    for ttl in (60, 60, 60, 0, 0):
        world.wait(0 if ttl else 60)
        plain, signed = world.ask("a.test"), world.ask("a.test", want_dnssec=True)
        assert (plain.types, plain.ttl) == (["A"], ttl)
        assert (signed.types, signed.ttl, signed.waited) == (["CNAME", "RRSIG", "A", "RRSIG"], ttl, 0)


@pytest.mark.parametrize("pause", [0, 100])
def test_signatures_survive_a_restart(start, pause):
    world = start(in_turn(SIGNED, silence))
    before = world.ask("a.test", want_dnssec=True)
    world.wait(pause)
    world.restart()
    after = world.ask("a.test", want_dnssec=True)
    assert (after.message.answer, after.waited) == (before.message.answer, 0)
    assert world.ask("a.test").types == ["A"]


def test_addresses_stored_without_their_signatures_are_served_while_those_are_fetched(start):
    world = start(SIGNED)
    family = {"t": EPOCH, "a": [{"ttl": 60, "ip": bytes([198, 51, 100, 1])}], "signed": True}
    world.store[b"a.test"] = cbor2.dumps({"a4": family, "a6": None})
    first = world.ask("a.test", want_dnssec=True)
    assert (first.data, first.ttl, first.waited) == ([IP], 0, 0)
    world.wait(1)
    assert world.ask("a.test", want_dnssec=True).types.count("RRSIG") == 2


def test_do_queries_are_cached_where_there_are_no_signatures(start):
    world = start(address(IP))
    world.ask("a.test", want_dnssec=True)
    world.restart()
    assert (world.ask("a.test", want_dnssec=True).data, len(world.upstream.asked)) == ([IP], 1)


GOOD = query("a.test", id=0x1234, use_edns=0).to_wire()


@pytest.mark.parametrize(
    "packet",
    [
        GOOD[:12],
        GOOD[:20],
        GOOD[:-1],
        GOOD[:12] + b"\xc0\x0c\0\1\0\1",
        GOOD[:12] + b"\x40" + GOOD[13:],
        GOOD[:11] + b"\2" + GOOD[12:] + GOOD[-11:],
        GOOD[:-1] + b"\3abc",
    ],
    ids=["no question", "cut name", "cut OPT", "pointer loop", "label type", "two OPTs", "cut option"],
)
def test_a_malformed_query_gets_formerr(start, packet):
    world = start(address(IP))
    for _ in range(3):
        world.ask(GOOD)
    assert world.ask(packet).packet == b"\x12\x34\x81\x81" + bytes(8)


@pytest.mark.parametrize("packet", [b"", GOOD[:11], GOOD[:2] + b"\x81" + GOOD[3:]])
def test_fragments_and_responses_get_silence(start, packet):
    world = start(address(IP))
    assert (world.ask(packet), world.upstream.asked) == (None, [])


def test_other_classes_are_refused_when_classes_are_given(start):
    world = start(says(), "--classes", "in,CH")
    assert [world.ask("a.test", "TXT", cls).rcode for cls in ("IN", "CH", "HS")] == [
        "NOERROR",
        "NOERROR",
        "REFUSED",
    ]


def framed(*names):
    return b"".join(query(name).to_wire(prepend_length=True) for name in names)


async def read_reply(reader):
    return Reply(await reader.readexactly(int.from_bytes(await reader.readexactly(2))), 0)


def test_tcp_answers_out_of_order_and_after_the_client_stops_sending(start):
    world = start(lambda asked: address(IP, after=1 if asked.name == "slow.test" else 0)(asked))

    async def converse():
        reader, writer = await asyncio.open_connection(*world.address)
        stream = framed("slow.test", *["quick.test"] * 300)
        for piece in (stream[:1], stream[1:9], stream[9:]):
            writer.write(piece)
            await asyncio.sleep(0.01)
        writer.write_eof()
        names = [(await read_reply(reader)).message.question[0].name.to_text() for _ in range(301)]
        assert await reader.read() == b""
        writer.close()
        return names

    assert world.run(converse()) == ["quick.test."] * 300 + ["slow.test."]


def test_an_idle_connection_is_closed_even_if_bytes_trickle_in(start):
    world = start(silence)

    async def trickle():
        reader, writer = await asyncio.open_connection(*world.address)
        for _ in range(3):
            writer.write(b"\1")
            await asyncio.sleep(3)
        await reader.read()
        writer.close()

    world.run(trickle())
    assert round(world.loop.time()) == tcp.IDLE_TIMEOUT


def test_at_the_cap_the_longest_idle_connection_makes_room(start, monkeypatch):
    monkeypatch.setattr(tcp, "MAX_CONNECTIONS", 2)
    world = start(address(IP))

    async def crowd():
        connections = []
        for _ in range(3):
            connections.append(await asyncio.open_connection(*world.address))
            connections[-1][1].write(framed("a.test"))
            assert (await read_reply(connections[-1][0])).data == [IP]
        await asyncio.sleep(1)
        for _, writer in connections:
            writer.close()
        return [reader.at_eof() for reader, _ in connections]

    assert world.run(crowd()) == [True, False, False]


@pytest.mark.parametrize("kind", ["A", "MX"])
def test_class_any_is_answered_as_class_in(start, kind):
    records = says("@ 600 IN A 198.51.100.1", "@ 600 IN MX 1 m.test.")
    world = start(records, "--max-ttl", "60", "--cache-types", "MX")
    replies = [world.ask("a.test", kind, cls) for cls in ("ANY", "IN", "ANY", "ANY")]
    assert [(reply.types, reply.ttl) for reply in replies] == [([kind], 60)] * 4
    assert [asked.message.question[0].rdclass for asked in world.upstream.asked] == [1]


@pytest.mark.parametrize(("kind", "cls"), [("ANY", "IN"), ("A", "ANY"), ("ANY", "ANY")])
def test_deny_private_covers_type_and_class_any(start, kind, cls):
    world = start(address("10.0.0.1", "198.51.100.1"), "--deny-private")
    assert world.ask("a.test", kind, cls).data == ["198.51.100.1"]


@pytest.mark.parametrize(
    ("name", "kind", "rcode"),
    [("x.ads.test", "A", "NXDOMAIN"), ("a.test", "HTTPS", "NOERROR"), ("x.invalid", "A", "NXDOMAIN")],
)
def test_a_denial_made_here_can_be_cached(start, name, kind, rcode):
    world = start(silence, "--deny-names", "ads.test", "--deny-types", "HTTPS", "--neg-ttl", "45")
    reply = world.ask(name, kind)
    assert (reply.rcode, reply.message.resolve_chaining().minimum_ttl) == (rcode, 45)
