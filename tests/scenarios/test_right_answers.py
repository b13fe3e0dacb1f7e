"""Names that end, names that stay here, aliases, and the CD and AD bits."""

import dns.flags
import pytest

from tests.support.upstream import SOA, address, by_type, in_turn, says, silence

IP, OTHER_IP, IP6 = "198.51.100.1", "198.51.100.2", "2001:db8::1"
GONE, DROPPED = says(rcode="NXDOMAIN", authority=[SOA]), says(authority=[SOA])
ALIAS = "@ 300 IN CNAME b.test."
HOUR = 3600


def ask_after(world, seconds, *question):
    """The answer once the refresh that this query starts has ended."""
    world.clock_offset += seconds
    world.ask(*question)
    world.wait(0.5)
    return world.ask(*question)


@pytest.mark.parametrize(
    ("denial", "options", "pauses", "rcode", "data"),
    [
        (GONE, (), [100, 12 * HOUR, 12 * HOUR], "NXDOMAIN", []),
        (DROPPED, (), [100, 100, 100, 100, 24 * HOUR], "NOERROR", []),
        (GONE, (), [100, 12 * HOUR, 11 * HOUR], "NOERROR", [IP]),
        (GONE, (), [100, 999 * HOUR], "NOERROR", [IP]),
        (GONE, ("--gone-after", "3m"), [100] * 3, "NXDOMAIN", []),
        (GONE, ("--gone-after", "never"), [999 * HOUR] * 5, "NOERROR", [IP]),
        (says(rcode="NXDOMAIN"), (), [999 * HOUR] * 5, "NOERROR", [IP]),
    ],
    ids=["gone", "dropped", "too soon", "too few", "option", "never", "Tor's denials"],
)
def test_when_denials_are_believed(start, denial, options, pauses, rcode, data):
    world = start(in_turn(address(IP), denial), *options)
    world.ask("a.test")
    for pause in pauses:
        reply = ask_after(world, pause, "a.test")
        world.restart(*options)
    assert (reply.rcode, reply.data) == (rcode, data)


def test_a_boot_with_the_clock_behind_is_no_time_in_which_a_name_was_denied(start):
    world = start(in_turn(address(IP), GONE))
    world.ask("a.test")
    pauses = [-999 * HOUR, 999 * HOUR + 100, 100, 100]
    assert [ask_after(world, pause, "a.test").data for pause in pauses] == [[IP]] * 4


def test_an_address_between_denials_starts_the_count_again(start):
    world = start(in_turn(address(IP), GONE, GONE, address(IP), GONE))
    world.ask("a.test")
    assert [ask_after(world, 24 * HOUR, "a.test").data for _ in range(6)] == [[IP]] * 5 + [[]]


@pytest.mark.parametrize(("denial", "left"), [(GONE, []), (DROPPED, [IP])])
def test_a_name_that_is_gone_loses_both_families(start, denial, left):
    aaaa = in_turn(address(IP6), denial, denial, denial, GONE)
    world = start(by_type(A=in_turn(address(IP), silence), AAAA=aaaa))
    for kind in ("A", "AAAA"):
        world.ask("a.test", kind)
    assert [ask_after(world, 24 * HOUR, "a.test", "AAAA").data for _ in range(3)] == [[IP6], [IP6], []]
    ask_after(world, HOUR, "a.test", "AAAA")  # A single NXDOMAIN after that proves nothing about A.
    assert world.ask("a.test").data == left


@pytest.mark.parametrize(("kind", "behaviour"), [("A", address(IP)), ("TXT", says("@ 60 IN TXT x"))])
def test_an_entry_stamped_in_the_future_still_ends_with_max_stale(start, kind, behaviour):
    options = ("--max-stale", "100", "--cache-types", "TXT")
    world = start(in_turn(behaviour, says(rcode="SERVFAIL")), *options)
    world.ask("a.test", kind)
    world.clock_offset -= 10**6
    rcodes = []
    for _ in range(3):
        rcodes.append(world.ask("a.test", kind).rcode)
        world.wait(60)
        world.restart(*options)
    assert rcodes == ["NOERROR", "NOERROR", "SERVFAIL"]


@pytest.mark.parametrize(
    ("name", "kind", "rcode", "data"),
    [
        ("LocalHost", "A", "NOERROR", ["127.0.0.1"]),
        ("app.localhost", "AAAA", "NOERROR", ["::1"]),
        ("localhost", "MX", "NOERROR", []),
        ("x.invalid", "A", "NXDOMAIN", []),
        ("_dns.resolver.arpa", "SVCB", "NOERROR", []),
        ("ads.test", "A", "NXDOMAIN", []),
        ("x.ads.test", "HTTPS", "NXDOMAIN", []),
        ("a.test", "AAAA", "NOERROR", []),
        ("a.test", "HTTPS", "NOERROR", []),
    ],
)
def test_what_is_answered_without_asking_anyone(start, name, kind, rcode, data):
    world = start(address(IP), "--deny-names", "ads.test", "--deny-types", "AAAA,https")
    reply = world.ask(name, kind)
    assert (reply.rcode, reply.data, world.upstream.asked) == (rcode, data, [])
    assert world.ask("notlocalhost").data == world.ask("bads.test").data == [IP]


def test_routes_and_local_data_win(start, tmp_path):
    (tmp_path / "hosts").write_text("10.0.0.1 app.localhost nas.home\n")
    routes = ("--route", "lan={0}", "--route", "dev.localhost={0}")
    world = start(
        address(IP), *routes, "--deny-names", "lan,home,ads.lan", "--hosts", str(tmp_path / "hosts")
    )
    names = ("app.localhost", "nas.home", "x.dev.localhost", "x.lan", "ads.lan", "x.home")
    assert [world.ask(name).data for name in names] == [["10.0.0.1"]] * 2 + [[IP]] * 2 + [[]] * 2


PRIVATE_NAMES = [
    "x.local",
    "x.home.arpa",
    "x.internal",
    "1.1.168.192.in-addr.arpa",
    "1.1.31.172.in-addr.arpa",
    "1.d.f.ip6.arpa",
]


@pytest.mark.parametrize("name", PRIVATE_NAMES)
def test_a_private_name_goes_only_to_an_upstream_nearby(start, name):
    remote = start(address(IP), "--bootstrap", "{0}", upstream="tcp://resolver.test")
    assert [remote.ask(name, kind).rcode for kind in ("A", "PTR")] == ["NXDOMAIN"] * 2
    assert remote.stats.upstream_queries == 0
    assert start(address(IP)).ask(name).data == [IP]


@pytest.mark.parametrize("over_tcp", [False, True])
def test_addresses_take_turns(start, over_tcp):
    ips = [IP, OTHER_IP, "198.51.100.3"]
    world = start(address(*ips))
    replies = [world.ask("a.test", over_tcp=over_tcp).data for _ in range(9)]
    assert [data[0] for data in replies] == ips * 3
    assert all(sorted(data) == ips for data in replies)


def by_name(**behaviours):
    return lambda asked: behaviours[asked.name.split(".")[0]](asked)


@pytest.mark.parametrize(
    ("target", "rcode", "data"),
    [
        (address(IP), "NOERROR", [IP]),
        (GONE, "NXDOMAIN", []),
        (says("@ 9 IN CNAME a.test."), "SERVFAIL", []),
        (silence, "SERVFAIL", []),
    ],
)
def test_a_lone_alias_is_followed(start, target, rcode, data):
    world = start(by_name(a=says(ALIAS), b=target))
    reply = world.ask("a.test")
    assert (reply.rcode, reply.data) == (rcode, data)


def test_a_private_alias_is_followed_on_the_targets_own_route(start):
    world = start(address(IP), "--route", "lan={1}", others=[says(ALIAS)])
    assert world.ask("a.lan").data == [IP]
    assert [[asked.name for asked in each.asked] for each in world.upstreams] == [["b.test"], ["a.lan"]]


@pytest.mark.parametrize("target", ["nas.lan", "x.onion", "localhost", "ads.test"])
def test_a_public_alias_is_not_followed_to_a_private_or_denied_name(start, target):
    options = ("--route", "lan={0}", "--deny-names", "ads.test")
    world = start(says(f"@ 60 IN CNAME {target}."), *options)
    assert (world.ask("a.test").data, len(world.upstream.asked)) == ([], 1)


def test_keep_aliases_gives_every_client_the_chain(start):
    world = start(in_turn(says(ALIAS, f"b.test. 60 IN A {IP}"), silence), "--keep-aliases")
    for _ in range(2):
        for _ in range(3):
            answer = world.ask("a.test").message.answer
            assert [f"{rrset.name} {rrset[0]}" for rrset in answer] == ["a.test. b.test.", f"b.test. {IP}"]
        world.restart("--keep-aliases")
    world.restart()
    assert world.ask("a.test").data == [IP]


@pytest.mark.parametrize("options", [(), ("--keep-aliases", "--no-cache", "b.test")])
def test_an_alias_stays_off_the_disk_unless_it_is_wanted_and_allowed(start, options):
    world = start(says(ALIAS, f"b.test. 60 IN A {IP}"), *options)
    assert world.ask("a.test").data[-1] == IP
    assert b"\1b\4test" not in world.store[b"a.test"]


def test_a_cd_miss_goes_upstream_with_cd_and_an_ordinary_lookup_fills_the_cache(start):
    world = start(lambda asked: address(OTHER_IP if asked.message.flags & dns.flags.CD else IP)(asked))
    assert world.ask("a.test", flags="RD CD").data == [OTHER_IP]
    world.upstream.behaviour = silence
    world.restart()
    assert [world.ask("a.test", flags=flags).data for flags in ("RD CD", "RD")] == [[IP], [IP]]


def test_the_upstreams_ad_reaches_those_who_set_it_while_the_answer_is_fresh(start):
    world = start(in_turn(address(IP, flags="AD"), silence))
    seen = []
    for pause in (0, 0, 61):
        world.wait(pause)
        seen.append(["AD" in world.ask("a.test", flags=flags).flags for flags in ("RD AD", "RD")])
        world.restart()
    assert seen == [[True, False], [True, False], [False, False]]


@pytest.mark.parametrize(("upstream", "wait"), [("{0}", 1.5), ("tcp://{0}", 5.5)])
def test_a_server_that_drops_edns_is_tried_without(start, upstream, wait):
    world = start(lambda asked: address(IP)(asked) if asked.message.edns < 0 else [], upstream=upstream)
    replies = [world.ask(f"n{number}.test") for number in range(4)]
    assert [reply.data for reply in replies] == [[IP]] * 4
    assert (replies[0].waited, replies[-1].waited) == (wait, 0)


def test_a_server_that_has_answered_edns_is_not_tried_without(start):
    world = start(in_turn(address(IP), silence))
    for name in ("a.test", "b.test"):
        world.ask(name)
    assert {asked.message.edns for asked in world.upstream.asked} == {0}


def test_a_network_that_comes_up_late_does_not_turn_edns_off(start):
    world = start(silence)
    clients = [world.send("a.test", kind) for kind in ("A", "AAAA")]
    world.wait(1)
    world.upstream.behaviour = says()
    assert [client.reply().rcode for client in clients] == ["NOERROR"] * 2
    world.ask("b.test")
    assert world.upstream.asked[-1].message.edns == 0


@pytest.mark.parametrize(("suffix", "name"), [(".", "x.onion"), (".", "x.local"), ("arpa", "x.home.arpa")])
def test_a_wide_route_does_not_take_private_names_to_a_public_server(start, suffix, name):
    world = start(address(IP), "--bootstrap", "{0}", "--route", f"{suffix}=tcp://resolver.test")
    assert (world.ask(name).rcode, world.stats.upstream_queries) == ("NXDOMAIN", 0)


def test_a_lone_alias_that_comes_late_is_not_learned_as_an_empty_answer(start):
    world = start(says(ALIAS, after=12))
    world.ask("a.test")
    world.wait(20)
    assert world.store == {}


def test_a_flush_does_not_cut_an_alias_short(start):
    world = start(by_name(a=says(ALIAS, after=1), b=address(IP)))
    client = world.send("a.test")
    world.dispatcher.forget(lambda name: True)
    assert (client.reply().data, world.store) == ([IP], {})


@pytest.mark.parametrize(
    ("question", "rcode", "is_sent"),
    [
        (["printer"], "NXDOMAIN", False),
        (["PRINTER", "AAAA", "ANY"], "NXDOMAIN", False),
        (["localhost"], "NOERROR", False),
        (["nas"], "NOERROR", False),
        (["router"], "NOERROR", True),
        (["printer.test"], "NOERROR", True),
        (["com", "DS"], "NOERROR", True),
    ],
)
def test_deny_unqualified(start, tmp_path, question, rcode, is_sent):
    (tmp_path / "hosts").write_text("10.0.0.1 nas\n")
    options = ("--hosts", str(tmp_path / "hosts"), "--route", "router={0}", "--route", ".={0}")
    world = start(address(IP), "--deny-unqualified", *options)
    assert (world.ask(*question).rcode, bool(world.upstream.asked)) == (rcode, is_sent)


def test_an_onion_name_goes_to_loopback_and_not_to_a_quicker_router(start):
    world = start(address(IP), others=[address("127.200.0.1", after=3)], upstream="{0},{1}")
    world.wiring.router.default.servers[0].is_loopback = False
    assert (world.ask("secret.onion").data, world.upstream.asked) == (["127.200.0.1"], [])
