"""Other record types, local data and prefetching."""

from itertools import pairwise

import dns.opcode
import dns.tsig
import pytest

from dnscache.resolver import prefetch
from tests.support.upstream import SOA, address, in_turn, says, silence
from tests.support.world import query

IP = "198.51.100.1"
ALL = ("--cache-types", "all")
SIGNATURE = "@ 60 IN RRSIG MX 13 2 60 20300101000000 20200101000000 1 test. AAAA"


def mx(host, ttl=60, **details):
    return says(f"@ {ttl} IN MX 10 {host}.", **details)


def via_alias(host, alias_ttl=300, ttl=60, **details):
    return says(f"@ {alias_ttl} IN CNAME b.test.", f"b.test. {ttl} IN MX 10 {host}.", **details)


def test_only_the_named_types_are_cached(start):
    world = start(says("@ 60 IN MX 1 m.test.", "@ 60 IN TXT x"), "--cache-types", "mx,HTTPS")
    for kind in ("MX", "TXT") * 3:
        world.ask("a.test", kind)
    assert [asked.message.question[0].rdtype.name for asked in world.upstream.asked] == [
        "MX",
        "TXT",
        "TXT",
        "TXT",
    ]


def test_other_types_get_what_addresses_get(start):
    options = (*ALL, "--min-ttl", "100")
    world = start(in_turn(mx("old.test", after=1), silence), *options)
    clients = [world.send(name, "MX") for name in ("a.test", "A.test")]
    assert [client.reply().ttl for client in clients] == [100, 100]
    world.wait(40)
    assert [world.ask("a.test", "MX").ttl for _ in range(3)] == [60] * 3
    assert (len(world.upstream.asked), len(world.dispatcher.cache.ready.table)) == (1, 1)
    world.restart(*options)
    world.wait(61)
    world.upstream.behaviour = mx("new.test", after=1)
    stale = world.ask("a.test", "MX", use_edns=0)
    assert (stale.data, stale.ttl, stale.errors, stale.waited) == (["10 old.test."], 0, [3], 0)
    world.wait(1.1)
    assert world.ask("a.test", "MX", use_edns=0).data == ["10 new.test."]


@pytest.mark.parametrize(("alias_ttl", "ttl"), [(20, 300), (300, 20)])
def test_a_message_expires_with_its_first_rrset(start, alias_ttl, ttl):
    world = start(in_turn(via_alias("m.test", alias_ttl, ttl), silence), *ALL)
    assert world.ask("a.test", "MX").ttl == 20
    world.wait(20)
    assert world.ask("a.test", "MX", use_edns=0).errors == [3]


@pytest.mark.parametrize(
    ("first_flags", "elapsed", "kept"),
    [("", 0, "new"), ("AA", 0, "old"), ("AA", 61, "new")],
    ids=["as trustworthy", "less trustworthy", "expired"],
)
def test_messages_share_rrsets_and_trust_decides(start, first_flags, elapsed, kept):
    world = start(
        in_turn(mx("old.test", flags=first_flags), via_alias("new.test", flags="AA"), silence), *ALL
    )
    for _ in range(3):
        world.ask("b.test", "MX")
    world.wait(elapsed)
    assert world.ask("a.test", "MX").data == ["b.test.", f"10 {kept}.test."]
    assert world.ask("b.test", "MX").data == [f"10 {kept}.test."]


def test_a_ready_reply_outlives_its_entry_but_not_a_change_to_its_records(start):
    world = start(mx("old.test"), *ALL)
    world.dispatcher.cache.capacity = 1
    for name in ("b.test", "b.test", "c.test", "d.test"):
        world.ask(name, "MX")
    assert len(world.dispatcher.cache.ready) == 1
    world.upstream.behaviour = via_alias("new.test")
    world.ask("a.test", "MX")
    assert world.ask("b.test", "MX").data == ["10 new.test."]


def test_a_message_whose_alias_was_repointed_is_stale_and_fetched_again(start):
    world = start(via_alias("m.test"), *ALL)
    world.ask("a.test", "MX")
    world.upstream.behaviour = says(
        "@ 60 IN CNAME c.test.", "c.test. 60 IN TXT x", "c.test. 60 IN MX 1 n.test."
    )
    world.ask("a.test", "TXT")
    world.restart(*ALL)
    stale = world.ask("a.test", "MX")
    assert (stale.data, stale.ttl, stale.waited) == (["b.test.", "10 m.test."], 0, 0)
    world.wait(1)
    assert world.ask("a.test", "MX").data == ["c.test.", "1 n.test."]


def test_an_answer_is_cached_though_a_more_trusted_alias_leads_elsewhere(start):
    world = start(in_turn(says("@ 300 IN CNAME c.test.", "c.test. 60 IN TXT x", flags="AA")), *ALL)
    world.ask("a.test", "TXT")
    world.wait(2)
    world.upstream.behaviour = via_alias("m.test")
    assert [world.ask("a.test", "MX").data for _ in range(3)] == [["b.test.", "10 m.test."]] * 3
    assert (world.ask("a.test", "TXT").data, len(world.upstream.asked)) == (["c.test.", '"x"'], 2)


@pytest.mark.parametrize("routed", ["a.test", "b.test"])
def test_an_alias_into_another_route_has_no_say_there(start, routed):
    def behaviour(asked):
        return (mx("own.test") if asked.name == "b.test" else via_alias("hearsay.test", ttl=999))(asked)

    world = start(behaviour, *ALL, "--route", routed + "={1}", others=[behaviour])
    world.ask("b.test", "MX")
    assert [world.ask("a.test", "MX").data for _ in range(3)] == [["b.test.", "10 hearsay.test."]] * 3
    assert world.ask("b.test", "MX").data == ["10 own.test."]
    assert [len(upstream.asked) for upstream in world.upstreams] == [1, 1]


def test_a_routed_server_has_no_say_about_the_zones_above_it(start):
    router = mx("m.test", flags="AA", authority=["test. 600 IN NS hearsay.test."])
    world = start(says("@ 60 IN NS real.test."), *ALL, "--route", "a.test={1}", others=[router])
    world.ask("test", "NS")
    world.ask("a.test", "MX")
    assert world.ask("test", "NS").data == ["real.test."]


def test_only_records_that_belong_to_the_question_are_kept(start):
    world = start(
        says(
            "@ 60 IN MX 1 m.test.",
            "victim.test. 60 IN MX 1 evil.test.",
            "@ 60 CH TXT evil",
            authority=["victim.test. 60 IN NS evil.test."],
            additional=[f"evil.test. 60 IN A {IP}"],
        ),
        *ALL,
    )
    assert world.ask("a.test", "MX").data == ["1 m.test."]
    assert b"evil" not in b"".join([*world.store, *world.store.values()])


def test_the_authority_section_never_becomes_an_answer(start):
    world = start(says("@ 60 IN NS real.test."), *ALL)
    world.ask("test", "NS")
    world.wait(61)
    world.upstream.behaviour = in_turn(mx("m.test", authority=["test. 600 IN NS hearsay.test."]), silence)
    world.ask("a.test", "MX")
    assert world.ask("test", "NS").data == ["real.test."]


def test_each_class_has_its_own_cache(start):
    world = start(
        lambda asked: says(f"@ 60 {(cls := asked.message.question[0].rdclass.name)} TXT {cls}")(asked), *ALL
    )
    assert [world.ask("a.test", "TXT", cls).data for cls in ("IN", "CH") * 2] == [['"IN"'], ['"CH"']] * 2
    assert len(world.upstream.asked) == 2


@pytest.mark.parametrize(
    ("details", "types", "has_ad"),
    [({}, ["MX"], False), ({"flags": "RD AD"}, ["MX"], True), ({"want_dnssec": True}, ["MX", "RRSIG"], True)],
)
def test_signatures_and_ad_go_to_those_who_ask(start, details, types, has_ad):
    world = start(in_turn(says("@ 60 IN MX 1 m.test.", SIGNATURE, flags="AD"), silence), *ALL)
    world.ask("a.test", "MX")
    world.restart(*ALL)
    for _ in range(3):
        reply = world.ask("a.test", "MX", **details)
        assert (reply.types, "AD" in reply.flags) == (types, has_ad)
    world.wait(61)
    assert "AD" not in world.ask("a.test", "MX", **details).flags


@pytest.mark.parametrize("rcode", ["NOERROR", "NXDOMAIN"])
def test_a_negative_lasts_as_its_soa_says_and_replaces_the_records(start, rcode):
    world = start(in_turn(mx("m.test"), says(rcode=rcode, authority=[SOA])), *ALL, "--min-ttl", "5000")
    world.ask("a.test", "MX")
    world.wait(5000)
    world.ask("a.test", "MX")
    world.wait(100)
    reply = world.ask("a.test", "MX")
    assert (reply.rcode, reply.data, reply.ttl, len(world.upstream.asked)) == (rcode, [], 800, 2)


@pytest.mark.parametrize("rcode", ["NOTIMP", "REFUSED"])
def test_an_error_is_passed_on_and_not_kept(start, rcode):
    world = start(in_turn(*[says(rcode=rcode)] * (1 if rcode == "NOTIMP" else 3), mx("m.test")), *ALL)
    assert world.ask("a.test", "MX").rcode == rcode
    world.wait(1)
    assert world.ask("a.test", "MX").rcode == "NOERROR"


def test_any_transfers_signed_queries_and_truncated_replies_are_never_cached(start):
    world = start(mx("m.test"), *ALL, has_tcp=False)
    for kind in ("ANY", "AXFR"):
        assert world.ask("a.test", kind).data == ["10 m.test."]
    signed = query("a.test", "MX")
    signed.use_tsig(dns.tsig.Key("key", b"secret"))
    world.upstream.behaviour = lambda asked: mx("m.test")(
        asked._replace(message=query("a.test", "MX", id=asked.message.id))
    )
    assert world.ask(signed).data == ["10 m.test."]
    world.upstream.behaviour = mx("m.test", flags="TC")
    world.ask("a.test", "MX")
    assert world.store == {}


@pytest.mark.parametrize("name", ["1.0.200.127.in-addr.arpa", "1.0.192.10.in-addr.arpa", "a.test"])
def test_an_answer_that_names_an_onion_is_not_stored(start, name):
    world = start(says("@ 60 IN PTR hidden.onion."), *ALL)
    assert (world.ask(name, "PTR").data, world.store) == (["hidden.onion."], {})


@pytest.fixture
def local(start, tmp_path):
    (tmp_path / "hosts").write_text("192.168.1.2 nas.lan\n0.0.0.0 ads.test\n")
    (tmp_path / "zone").write_text(
        "$ORIGIN home.\n@ 60 SOA ns admin 1 1 1 1 30\nwww CNAME nas.lan.\nout CNAME a.test.\n*.w TXT wild\n"
    )
    return start(address(IP), "--hosts", str(tmp_path / "hosts"), "--zone", str(tmp_path / "zone"))


@pytest.mark.parametrize(
    ("name", "kind", "rcode", "data"),
    [
        ("NAS.lan", "A", "NOERROR", ["192.168.1.2"]),
        ("nas.lan", "AAAA", "NOERROR", []),
        ("ads.test", "HTTPS", "NOERROR", []),
        ("2.1.168.192.in-addr.arpa", "PTR", "NOERROR", ["nas.lan."]),
        ("www.home", "A", "NOERROR", ["nas.lan.", "192.168.1.2"]),
        ("x.w.home", "TXT", "NOERROR", ['"wild"']),
        ("missing.home", "A", "NXDOMAIN", []),
    ],
)
def test_a_local_name_never_reaches_the_upstream(local, name, kind, rcode, data):
    local.wait(10**6)
    reply = local.ask(name, kind)
    assert (reply.rcode, [text.lower() for text in reply.data], local.upstream.asked) == (rcode, data, [])


def test_a_local_alias_may_lead_out(local):
    assert local.ask("out.home").data == ["a.test.", IP]
    assert [asked.name for asked in local.upstream.asked] == ["a.test"]


def test_a_stale_answer_behind_a_local_alias_says_so(local):
    local.ask("out.home")
    local.wait(61)
    assert local.ask("out.home", use_edns=0).errors == [3]


@pytest.mark.parametrize(("name", "cls"), [("nas.lan", "IN"), ("a.test", "CH")])
def test_other_opcodes_respect_local_names_and_classes(local, tmp_path, name, cls):
    local.restart("--hosts", str(tmp_path / "hosts"), "--classes", "IN")
    notify = query(name, "SOA", cls)
    notify.set_opcode(dns.opcode.NOTIFY)
    assert (local.ask(notify).rcode, local.upstream.asked) == ("REFUSED", [])


def test_a_name_that_became_local_is_not_prefetched(local, tmp_path):
    local.restart("--hosts", str(tmp_path / "hosts"), "--prefetch")
    for _ in range(2):
        local.ask("a.test")
    (tmp_path / "hosts").write_text("0.0.0.0 a.test\n")
    local.dispatcher.set_local(local.wiring.load_local_data())
    local.wait(100)
    assert len(local.upstream.asked) == 1


def test_reloaded_local_data_wins_over_a_ready_reply(local, tmp_path):
    for _ in range(3):
        local.ask("a.test")
    (tmp_path / "hosts").write_text("0.0.0.0 a.test\n")
    local.dispatcher.set_local(local.wiring.load_local_data())
    assert local.ask("a.test").data == ["0.0.0.0"]


@pytest.mark.parametrize(
    ("kind", "behaviour"), [("A", address(IP, after=0.5)), ("MX", mx("m.test", after=0.5))]
)
def test_prefetch_keeps_a_used_name_fresh_and_then_leaves_it(start, kind, behaviour):
    world = start(behaviour, "--prefetch", *ALL)
    for _ in range(30):
        assert world.ask("a.test", kind).ttl > 0
        world.wait(10)
    world.wait(1000)
    times = [asked.at for asked in world.upstream.asked]
    assert [later - earlier for earlier, later in pairwise(times)] == pytest.approx([54] * 6, abs=0.6)


@pytest.mark.parametrize(("options", "times_asked"), [(("--prefetch",), 1), ((), 5)])
def test_no_prefetch_for_a_name_asked_once_or_without_the_option(start, options, times_asked):
    world = start(address(IP), *options)
    for _ in range(times_asked):
        world.ask("a.test")
    world.wait(1000)
    assert len(world.upstream.asked) == 1


def test_prefetching_has_a_bounded_rate(start):
    world = start(address(IP), "--prefetch")
    for number in [*range(70)] * 2:
        world.ask(f"n{number}.test")
    world.wait(100)
    times = [asked.at for asked in world.upstream.asked[70:]]
    assert len(times) == 70
    assert times[-1] - times[0] == pytest.approx(69 / prefetch.PER_SECOND, abs=0.01)
