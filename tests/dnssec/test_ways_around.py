"""The whole resolver on the signed hierarchy: no path may lead a record around the validator."""

import contextlib
import time

import cryptography.exceptions
import dns.flags
import dns.message
import dns.rcode
import pytest

from dnscache.dnssec import crypto
from dnscache.wire import codes
from tests.dnssec import forgeries
from tests.dnssec.forgeries import FALSE_ADDRESS
from tests.dnssec.truth import Truth, kind_of
from tests.support.daemon import Daemon, eventually, run
from tests.support.packet_caches import document, recursor
from tests.support.redis_server import RedisServer
from tests.support.upstream import (
    FakeUpstream,
    by_circuit,
    in_thread,
    in_turn,
    response,
    rrset,
    says,
    silence,
)
from tests.support.world import World

pytestmark = pytest.mark.once

NAME, ADDRESSES = "www.nsec.tld", ["192.0.2.1", "192.0.2.2"]
ABSENT = "absent.nsec.tld"
WITH_AD = {"flags": "RD AD"}
ALL_TYPES = ("--cache-types", "all")
FALSE_RECORDS = (f"@ 86400 IN A {FALSE_ADDRESS}", "@ 86400 IN MX 1 evil.tld.")
LIE = says(*FALSE_RECORDS, flags="AD")
FALSE_SOA = "nsec.tld. 86400 IN SOA ns.tld. admin.tld. 1 2 3 4 86400"
FALSE_DATA = {"A": [FALSE_ADDRESS], "MX": ["1 evil.tld."]}


def is_true(reply):
    return (sorted(reply.data), "AD" in reply.flags) == (ADDRESSES, True)


def has_lie(reply):
    return FALSE_ADDRESS in reply.message.to_text() or "evil" in reply.message.to_text()


@pytest.fixture(scope="module")
def truth(signed_zones):
    return Truth(signed_zones)


@pytest.fixture
def start(truth):
    with contextlib.ExitStack() as running:

        def start(behaviour, *options, validating=True, **details):
            world = World(behaviour, *(truth.options if validating else ()), *options, **details)
            world.clock_offset = time.time()
            return running.enter_context(contextlib.closing(world))

        yield start


@pytest.mark.parametrize("kind", ["A", "MX"])
@pytest.mark.parametrize("name", [NAME, ABSENT])
@pytest.mark.parametrize("before", ["no validation", "an exemption", "another anchor", "a route"])
def test_a_lie_from_before_is_stale_until_the_truth_replaces_it(start, truth, tmp_path, before, name, kind):
    (other := tmp_path / "anchor").write_text(f"other. DS 1 13 2 {'ab' * 32}\n")
    options = {
        "no validation": (),
        "an exemption": (*truth.options, "--insecure", "nsec.tld"),
        "another anchor": ("--dnssec", "--trust-anchor", str(other)),
        "a route": (*truth.options, "--route", "nsec.tld={0}"),
    }
    world = start(LIE, *options[before], *ALL_TYPES, validating=False)
    assert world.ask(name, kind).data == FALSE_DATA[kind]
    world.upstream.behaviour = silence
    world.restart(*truth.options, *ALL_TYPES)
    for _ in range(3):
        stale = world.ask(name, kind, use_edns=0, **WITH_AD)
        assert (stale.data, stale.errors, "AD" in stale.flags) == (FALSE_DATA[kind], [codes.EDE_STALE], False)
    world.upstream.behaviour = truth
    world.wait(100)
    world.ask(name, kind)
    world.wait(10)
    for _ in ("in memory", "after a restart"):
        reply = world.ask(name, kind, **WITH_AD)
        assert (has_lie(reply), reply.rcode) == (False, "NOERROR" if name == NAME else "NXDOMAIN")
        assert "AD" in reply.flags
        world.restart(*truth.options, *ALL_TYPES)


def test_a_false_denial_from_before_is_not_served_as_fresh(start, truth):
    world = start(says(rcode="NXDOMAIN", authority=[FALSE_SOA]), validating=False)
    assert world.ask(NAME).rcode == "NXDOMAIN"
    world.upstream.behaviour = truth
    world.restart(*truth.options)
    world.ask(NAME)
    world.wait(1)
    assert is_true(world.ask(NAME, **WITH_AD))


def test_what_was_secure_under_another_anchor_loses_ad(start, truth, tmp_path):
    world = start(truth)
    assert is_true(world.ask(NAME, **WITH_AD))
    (other := tmp_path / "anchor").write_text(f". DS 1 13 2 {'ab' * 32}\n")
    world.restart("--dnssec", "--trust-anchor", str(other))
    assert not any("AD" in world.ask(NAME, **WITH_AD).flags for _ in range(3))


@pytest.mark.parametrize("name", [NAME, "www.unsigned.tld"])
def test_what_was_validated_is_still_fresh_after_a_restart(start, truth, name):
    world = start(truth)
    world.ask(name)
    world.upstream.asked.clear()
    world.restart(*truth.options)
    assert (world.ask(name).ttl > 3000, world.upstream.asked) == (True, [])


def test_an_unvalidated_entry_is_never_shared(truth, tmp_path, tmp_path_factory):
    (saved := tmp_path / "saved.json").write_text(document(recursor("imported.nsec.tld", FALSE_ADDRESS)))
    names, db = (ABSENT, "imported.nsec.tld"), tmp_path / "db"
    with in_thread(FakeUpstream(LIE)) as upstream, RedisServer(tmp_path_factory.mktemp("redis")) as redis:
        with Daemon(upstream, db) as daemon:
            daemon.ask(ABSENT)
        run("import", db, saved, "--fresh")
        upstream.behaviour = truth
        options = (*truth.options, "--shared-cache", redis.url, "--shared-timeout", "15")
        with Daemon(upstream, db, *options) as daemon:
            eventually(redis.client.pubsub_channels)
            eventually(lambda: [daemon.ask(name).rcode for name in names] == ["NXDOMAIN"] * 2)
            assert is_true(daemon.ask(NAME, **WITH_AD))
            eventually(lambda: redis.client.exists(f"dnscache:dnssec:{NAME}"))
        assert bytes([203, 0, 113, 66]) not in b"".join(redis.client.mget(redis.client.keys()))

        upstream.behaviour = truth.but("A", LIE)
        with Daemon(upstream, tmp_path / "exempt", *options, "--insecure", "nsec3.tld") as exempt:
            eventually(redis.client.pubsub_channels)
            assert exempt.ask("www.nsec3.tld").data == [FALSE_ADDRESS]
            eventually(lambda: redis.client.keys("*nsec3*"))
        with Daemon(upstream, tmp_path / "peer", *options) as peer:
            eventually(lambda: is_true(peer.ask(NAME, **WITH_AD)))
            assert not any(has_lie(peer.ask(name)) for name in (*names, "www.nsec3.tld"))


@pytest.mark.parametrize("options", [(), ALL_TYPES])
@pytest.mark.parametrize(
    ("name", "record", "rcode"),
    [(ABSENT, "A 192.0.2.99", "NXDOMAIN"), (NAME, "AAAA 2001:db8::1", "NOERROR")],
)
def test_a_proven_denial_ends_an_address_at_once(start, truth, options, name, record, rcode):
    kind, data = record.split()
    world = start(truth.formerly(f"{name}. 60 IN {record}"), *options)
    assert world.ask(name, kind).data == [data]
    world.upstream.behaviour = truth
    world.wait(61)
    world.ask(name, kind)
    world.wait(1)
    world.upstream.behaviour = silence
    for _ in ("in memory", "after a restart"):
        reply = world.ask(name, kind, **WITH_AD)
        assert (reply.rcode, reply.data, "AD" in reply.flags) == (rcode, [], True)
        world.restart(*truth.options, *options)


def test_a_denial_without_its_proof_ends_nothing(start, truth):
    world = start(truth)
    world.ask(NAME)
    world.upstream.behaviour = truth.edited(f"{NAME} A", forgeries.replay(ABSENT, "A"))
    for _ in range(5):
        world.wait(4000)
        assert sorted(world.ask(NAME).data) == ADDRESSES


@pytest.mark.parametrize("options", [(), ALL_TYPES])
@pytest.mark.parametrize("over_tcp", [False, True])
@pytest.mark.parametrize(
    "question", ["ANY IN", "A ANY", "ANY ANY", "A NONE", "A CH", "RRSIG IN", "MAILB IN", "AXFR IN", "MX IN"]
)
def test_no_type_or_class_delivers_a_forged_record(start, truth, question, over_tcp, options):
    world = start(truth.but(question.split()[0], LIE), *options)
    for _ in range(2):
        assert not has_lie(world.ask(NAME, *question.split(), over_tcp=over_tcp))


def test_a_true_answer_to_any_is_secure(start, truth):
    def answer(reply, ask):
        reply.answer[:], reply.authority[:] = [*ask(NAME, "A").answer, *ask(NAME, "MX").answer], []
        forgeries.add_stranger(reply, ask)

    reply = start(truth.edited(f"{NAME} ANY", answer)).ask(NAME, "ANY", **WITH_AD)
    assert (sorted(reply.types), "AD" in reply.flags, has_lie(reply)) == (["A", "A", "MX"], True, False)


@pytest.mark.parametrize("kind", ["A", "MX", "ANY"])
@pytest.mark.parametrize("rcode", ["SERVFAIL", "REFUSED", "NOTIMP", "FORMERR", "YXDOMAIN", "BADVERS"])
def test_an_error_reply_delivers_no_records(start, truth, rcode, kind):
    lie = says(*FALSE_RECORDS, rcode=rcode, authority=FALSE_RECORDS, additional=FALSE_RECORDS, flags="AD")
    reply = start(truth.but(kind, lie)).ask(NAME, kind, want_dnssec=True)
    assert (has_lie(reply), "AD" in reply.flags, reply.rcode != "NOERROR") == (False, False, True)


@pytest.mark.parametrize("has_tcp", [False, True])
def test_a_truncated_reply_delivers_no_records(start, truth, has_tcp):
    world = start(truth.but("A MX", says(*FALSE_RECORDS, flags="TC")), has_tcp=has_tcp)
    assert not any(has_lie(world.ask(NAME, kind)) for kind in ("A", "MX"))


@pytest.mark.parametrize("options", [(), ALL_TYPES])
@pytest.mark.parametrize("question", [f"{NAME} MX", "www.unsigned.tld MX", "unsigned.tld NS", f"{ABSENT} A"])
def test_records_beside_an_answer_are_neither_served_nor_learned(start, truth, question, options):
    def add(reply, ask):
        for section in reply.sections[1:]:
            section += [rrset(line, "v1.nsec.tld.") for line in FALSE_RECORDS]
            section.append(rrset("nsec.tld. 86400 IN NS evil.tld."))

    world = start(truth.edited(question, add), *options)
    for asked in (question, question, "v1.nsec.tld A", "v1.nsec.tld MX", "nsec.tld NS"):
        assert not has_lie(world.ask(*asked.split()))


@pytest.mark.parametrize("kind", ["A", "MX"])
def test_an_unchecked_lookup_serves_only_the_client_that_asked_for_it(start, truth, kind):
    world = start(truth.but(kind, says(*FALSE_RECORDS, after=0.2)), *ALL_TYPES)
    clients = [world.send(NAME, kind, flags=flags) for flags in ("RD CD", "RD", "RD CD")]
    assert [has_lie(client.reply()) for client in clients] == [True, False, True]
    assert not any(has_lie(world.ask(NAME, kind, flags=flags)) for flags in ("RD", "", "AD"))


def test_a_reply_that_comes_after_the_timeout_is_validated_too(start, truth):
    world = start(truth.but("A", says(*FALSE_RECORDS, after=3)), "--timeout", "2")
    assert world.ask(NAME).rcode == "SERVFAIL"
    world.wait(10)
    assert not has_lie(world.ask(NAME))


@pytest.mark.parametrize("kind", ["A", "MX"])
@pytest.mark.parametrize("source", ["--insecure", "--route", "--zone"])
def test_an_exempt_alias_plants_nothing_for_its_signed_target(start, truth, tmp_path, source, kind):
    (zone := tmp_path / "zone").write_text(f"alias.lan. 60 IN CNAME {NAME}.\n")
    lie = says(f"alias.lan. 60 IN CNAME {NAME}.", *(line.replace("@", f"{NAME}.") for line in FALSE_RECORDS))
    value = {"--insecure": "lan", "--route": "lan={0}", "--zone": str(zone)}[source]
    world = start(truth.but(kind, lie), source, value, *ALL_TYPES)
    assert has_lie(world.ask("alias.lan", kind)) == (source == "--route")
    assert world.ask(NAME, kind).rcode == "SERVFAIL"


@pytest.mark.parametrize("kind", ["A", "DNSKEY"])
def test_one_formerr_does_not_turn_edns_off(start, truth, kind):
    def formerr(asked):
        reply = response(asked.message, rcode="FORMERR")
        reply.use_edns(False)
        return [(0, reply)]

    world = start(truth.but(kind, in_turn(formerr, truth)))
    world.ask("www.nsec3.tld")
    world.wait(6)
    assert is_true(world.ask(NAME, **WITH_AD))
    assert all(asked.message.ednsflags & dns.flags.DO for asked in world.upstream.asked)


def test_a_replayed_wildcard_alias_does_not_disable_a_signed_child(start, truth):
    replay = forgeries.replay("any.alias.nsec.tld", "CNAME")
    world = start(truth.edited("signed.alias.nsec.tld DS", replay))
    assert world.ask("www.signed.alias.nsec.tld").rcode == "SERVFAIL"
    world.upstream.behaviour = truth
    world.wait(6)
    assert is_true(world.ask("www.signed.alias.nsec.tld", **WITH_AD))


@pytest.mark.parametrize("kind", ["A", "MX"])
@pytest.mark.parametrize("pause", [1, 4000], ids=["target fresh", "target stale"])
def test_an_unsigned_alias_and_its_secure_target_each_keep_their_status(start, truth, kind, pause):
    def is_secure(name):
        reply = world.ask(name, kind, want_dnssec=True)
        assert kind in reply.types
        return "AD" in reply.flags

    alias, target = "abroad.unsigned.tld", "www.ed25519.tld"
    world = start(truth, *ALL_TYPES)
    assert is_secure(target)
    world.wait(pause)
    assert not is_secure(alias)
    world.upstream.behaviour = silence
    for _ in ("in memory", "after a restart"):
        assert (is_secure(target), is_secure(alias)) == (True, False)
        world.restart(*truth.options, *ALL_TYPES)


@pytest.mark.parametrize("lies_about", ["A", "DS", "DNSKEY", "A DS DNSKEY"])
@pytest.mark.parametrize("paths", ["servers", "circuits"])
@pytest.mark.parametrize("honest_one", [0, 1, 2])
def test_one_honest_path_is_enough(start, truth, lies_about, paths, honest_one):
    behaviours = [truth.but(lies_about, LIE)] * 3
    behaviours[honest_one] = lambda asked: [(0.1, reply) for _, reply in truth(asked)]
    if paths == "servers":
        world = start(behaviours[0], others=behaviours[1:], upstream="{0},{1},{2}")
    else:
        world = start(by_circuit(*behaviours), "--circuits", "3")
    for name in (NAME, "www.nsec3.tld", "www.ed25519.tld"):
        assert is_true(world.ask(name, **WITH_AD))


@pytest.mark.parametrize(
    "lie",
    [
        says("@ 60 IN CNAME www.unsigned.tld."),
        says("@ 60 IN CNAME www.unsigned.tld.", f"www.unsigned.tld. 60 IN A {FALSE_ADDRESS}"),
        says(rcode="NXDOMAIN", authority=[FALSE_SOA]),
        says(),
        says(rcode="REFUSED"),
    ],
    ids=["bare alias", "alias", "denial", "empty", "refusal"],
)
def test_no_kind_of_lie_keeps_the_honest_server_from_being_asked(start, truth, lie):
    world = start(
        lambda asked: (lie if asked.name == NAME else truth)(asked), others=[truth], upstream="{0},{1}"
    )
    assert is_true(world.ask(NAME, **WITH_AD))


@pytest.mark.parametrize("options", [(), ALL_TYPES])
@pytest.mark.parametrize("kind", ["A", "MX"])
@pytest.mark.parametrize("owner", ["tld.", "nsec.tld."])
def test_an_unsigned_zones_denial_carries_no_record_of_a_signed_one(start, truth, owner, kind, options):
    authority = [FALSE_SOA.replace("nsec.tld.", owner), "nsec.tld. 60 IN NSEC evil.tld. A"]
    world = start(truth.but(kind, says(rcode="NXDOMAIN", authority=authority)), *options)
    reply = world.ask("absent.unsigned.tld", kind, want_dnssec=True)
    assert (reply.rcode, [str(each.name) for each in reply.message.authority]) == (
        "NXDOMAIN",
        ["unsigned.tld."],
    )


def test_a_lie_from_before_does_not_outlive_a_signed_denial_with_opt_out(start, truth):
    """Most names under .com are denied in this way."""
    world = start(LIE, validating=False)
    world.ask("absent.optout.tld")
    world.upstream.behaviour = truth
    world.restart(*truth.options)
    world.ask("absent.optout.tld")
    world.wait(1)
    assert world.ask("absent.optout.tld").rcode == "NXDOMAIN"


def test_a_routed_chain_of_aliases_keeps_its_middle(start, truth):
    chain = says("a.lan. 60 IN CNAME b.unsigned.tld.", f"b.unsigned.tld. 60 IN CNAME {NAME}.")
    world = start(truth, "--route", "lan={1}", others=[chain])
    assert sorted(world.ask("a.lan").data) == ADDRESSES


@pytest.mark.parametrize("lies_about", ["A", "DNSKEY"])
def test_a_silent_path_does_not_hide_the_honest_one(start, truth, lies_about):
    world = start(truth.but(lies_about, LIE), others=[silence, truth], upstream="{0},{1},{2}")
    assert is_true(world.ask(NAME, **WITH_AD))


def test_when_every_path_lies_each_is_asked_once(start, truth):
    liar = truth.but("A", LIE)
    world = start(liar, others=[liar], upstream="{0},{1}")
    assert world.ask(NAME, use_edns=0).errors == [10]
    assert [[kind_of(asked) for asked in each.asked].count("A") for each in world.upstreams] == [1, 1]


@pytest.mark.parametrize("years", [-40, 5])
def test_a_wrong_clock_is_explained_once_and_the_time_server_can_be_exempt(start, truth, caplog, years):
    world = start(truth, "--insecure", "nsec3.tld")
    world.clock_offset += years * 365 * 86400
    assert [world.ask(name).rcode for name in (NAME, "www.ed25519.tld")] == ["SERVFAIL"] * 2
    assert [("clock" in line, "--insecure" in line, "tld" in line) for line in caplog.messages] == [
        (True, True, False)
    ]
    reply = world.ask("www.nsec3.tld", **WITH_AD)
    assert (sorted(reply.data), "AD" in reply.flags) == (ADDRESSES, False)
    world.clock_offset = time.time()
    assert is_true(world.ask("www.rsasha256.tld", **WITH_AD))


def test_a_broken_zone_does_not_blame_the_clock_and_can_be_exempt(start, truth, caplog):
    world = start(truth)
    assert (world.ask("www.expired.tld").rcode, caplog.messages) == ("SERVFAIL", [])
    world.restart(*truth.options, "--insecure", "expired.tld")
    assert sorted(world.ask("www.expired.tld").data) == ADDRESSES
    assert is_true(world.ask(NAME, **WITH_AD))


@pytest.mark.parametrize("refusal", ["UnsupportedAlgorithm", "InvalidSignature"])
def test_without_sha1_its_zones_are_insecure(start, truth, monkeypatch, refusal):
    """Only some vendors' OpenSSL can turn SHA-1 off, so the refusal is simulated."""

    def refuse(*_):
        raise getattr(cryptography.exceptions, refusal)("sha1")

    monkeypatch.setattr(crypto.private_key_class(5).public_cls, "verify", refuse)
    monkeypatch.setattr(crypto, "VERIFIED_ALGORITHMS", crypto.find_algorithms())
    world = start(truth)
    reply = world.ask("www.rsasha1.tld", **WITH_AD)
    assert (sorted(reply.data), "AD" in reply.flags) == (ADDRESSES, False)
    assert is_true(world.ask("www.rsasha256.tld", **WITH_AD))


@pytest.mark.parametrize("rcode", ["SERVFAIL", "REFUSED"])
@pytest.mark.parametrize("kind", ["DS", "DNSKEY"])
def test_an_entry_from_before_outlasts_an_outage_of_the_keys(start, truth, kind, rcode):
    world = start(truth, validating=False)
    world.ask(NAME)
    world.upstream.behaviour = truth.but(kind, says(rcode=rcode))
    world.restart(*truth.options)
    for _ in range(3):
        reply = world.ask(NAME)
        assert (sorted(reply.data), reply.waited) == (ADDRESSES, 0)
        world.wait(100)


@pytest.mark.parametrize("failure", [silence, says(rcode="SERVFAIL")])
def test_an_outage_of_the_keys_does_not_deny_a_name_that_starts_like_a_known_one(start, truth, failure):
    world = start(truth)
    assert is_true(world.ask(NAME, **WITH_AD))
    world.upstream.behaviour = truth.but("DS DNSKEY", failure)
    assert world.ask(f"{NAME}.nsec3.tld").rcode == "SERVFAIL"


def test_no_key_lookup_is_carried_into_a_new_identity(start, truth):
    world = start(truth.but("DS", LIE), others=[truth.but("DS", silence), truth], upstream="{0},{1},{2}")
    client = world.send(NAME)
    while not any(kind_of(asked) == "DS" for asked in world.upstreams[1].asked):
        world.wait(0.01)
    world.dispatcher.abandon_lookups()
    sent = [len(each.asked) for each in world.upstreams]
    assert client.reply().rcode == "SERVFAIL"
    world.wait(30)
    assert [len(each.asked) for each in world.upstreams] == sent


def test_a_wrong_anchor_is_explained_once_and_removes_nothing(start, truth, tmp_path, caplog):
    world = start(truth)
    world.ask(NAME)
    (other := tmp_path / "anchor").write_text(f". DS 1 13 2 {'ab' * 32}\n")
    world.restart("--dnssec", "--trust-anchor", str(other))
    for _ in range(3):
        assert sorted(world.ask(NAME).data) == ADDRESSES
        world.wait(100)
    assert ["--trust-anchor" in line for line in caplog.messages] == [True]


def test_one_liar_does_not_remove_an_entry_from_before(start, truth):
    def slow(asked):
        return [(0.5, reply) for _, reply in truth(asked)]

    world = start(truth, others=[slow], upstream="{0},{1}", validating=False)
    world.ask(NAME)
    world.upstream.behaviour = truth.edited(f"{NAME} A", forgeries.drop("RRSIG"))
    world.restart(*truth.options)
    for _ in range(10):
        reply = world.ask(NAME)
        assert (sorted(reply.data), reply.waited) == (ADDRESSES, 0)
        world.wait(0.1)


@pytest.mark.parametrize("failure", [says(rcode="SERVFAIL"), says(rcode="NOTIMP")], ids=["failed", "refused"])
def test_a_forged_alias_to_a_failing_name_does_not_hide_the_honest_server(start, truth, failure):
    def honest(asked):
        return (failure if asked.name == "lame.tld" else truth)(asked)

    def liar(asked):
        return (says("@ 60 IN CNAME lame.tld.") if asked.name == NAME else honest)(asked)

    assert is_true(start(liar, others=[honest], upstream="{0},{1}").ask(NAME, **WITH_AD))


def test_a_public_alias_into_a_routed_zone_is_checked_with_the_public_keys(start, truth):
    world = start(truth, "--route", "ed25519.tld={1}", others=[LIE])
    assert is_true(world.ask("abroad.nsec.tld", **WITH_AD))
    assert world.upstreams[1].asked == []


@pytest.mark.parametrize("kind", ["A", "MX"])
def test_a_proven_denial_needs_no_soa_to_end_a_lie(start, truth, kind):
    def drop_soa(reply, ask):
        reply.authority[:] = [each for each in reply.authority if codes.SOA not in (each.rdtype, each.covers)]

    world = start(LIE, *ALL_TYPES, validating=False)
    world.ask(ABSENT, kind)
    world.upstream.behaviour = truth.edited(f"{ABSENT} {kind}", drop_soa)
    world.restart(*truth.options, *ALL_TYPES)
    world.ask(ABSENT, kind)
    world.wait(1)
    assert world.ask(ABSENT, kind).rcode == "NXDOMAIN"


def test_a_name_that_gets_a_route_loses_ad(start, truth):
    world = start(truth)
    world.ask(NAME)
    world.restart(*truth.options, "--route", "nsec.tld={0}")
    assert "AD" not in world.ask(NAME, **WITH_AD).flags
