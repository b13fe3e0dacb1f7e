"""What the comparison with Unbound cannot show: time, limits, and the records that a verdict covers."""

import asyncio
import base64
import random
from dataclasses import replace

import dns.name
import dns.rrset
import pytest

from dnscache.dnssec import anchors, crypto, generate_key, make_ds
from dnscache.dnssec.validation.validator import Status
from dnscache.wire import codes
from dnscache.wire.build import pack
from dnscache.wire.scan import WireError, parse
from tests.dnssec.world import ADDRESS, DAY, KEY, ROOT_KEY, START, World, reply, rrset, signed

SOA = rrset("example.", "SOA", "ns. admin. 1 2 3 4 300")
APEX_NSEC = rrset("example.", "NSEC", "zzz.example. NS SOA RRSIG NSEC DNSKEY")


def kinds(records):
    return [codes.type_name(record.type) for record in records]


def count_calls(monkeypatch, name):
    calls, real = [], getattr(crypto, name)
    monkeypatch.setattr(crypto, name, lambda *arguments: calls.append(arguments) or real(*arguments))
    return calls


@pytest.mark.parametrize(
    ("sent_ttl", "valid_for", "ttl"), [(60, DAY, 60), (999_999, DAY, 3600), (3600, 100, 100)]
)
async def test_ttl_is_capped_by_the_signature(sent_ttl, valid_for, ttl):
    answer = signed(ADDRESS.copy(), seconds=valid_for)
    for records in answer:
        records.ttl = sent_ttl
    verdict = await World().validate(answer)
    assert [record.ttl for record in verdict.message.answers] == [ttl, ttl]
    assert verdict.secure_until == START + valid_for


async def test_only_checked_records_are_passed_on():
    address, rrsigs = signed(ADDRESS)
    rrsigs.add(rrsigs[0].replace(signature=bytes(64)))
    strangers = [rrset("bank.example.", "A", "203.0.113.1"), rrset("example.", "NS", "evil.")]
    message = parse(reply("www.example.", "A", [*strangers, address, rrsigs], [*strangers, SOA, APEX_NSEC]))
    message.additional = message.authority
    message.answers.append(message.answers[2]._replace(cls=3, data=bytes(4)))
    verdict = await World().validate_bytes(pack(message))
    assert verdict.status is Status.SECURE
    assert verdict.message.answers == message.answers[2:4]
    assert not verdict.message.authority and not verdict.message.additional


async def test_a_denial_keeps_its_proof_and_nothing_else():
    authority = [
        rrset("example.", "NS", "evil."),
        *signed(APEX_NSEC),
        rrset("a.", "NSEC", "b. A"),
        *signed(SOA),
    ]
    verdict = await World().validate([], authority, rcode="NXDOMAIN")
    assert (verdict.status, verdict.message.rcode) == (Status.SECURE, codes.NXDOMAIN)
    assert kinds(verdict.message.authority) == ["SOA", "RRSIG", "NSEC", "RRSIG"]


async def test_every_valid_signature_is_kept_for_clients_that_validate():
    world, second = World(), generate_key("example.")
    world.publish("example.", "DNSKEY", signed(KEY.to_rrset().union(second.to_rrset())))
    verdict = await world.validate([*signed(ADDRESS), signed(ADDRESS, second)[1]])
    assert kinds(verdict.message.answers) == ["A", "RRSIG", "RRSIG"]


@pytest.mark.parametrize("position", [0, 1])
async def test_a_second_cname_cannot_hide_beside_a_signed_one(position):
    answer = signed(rrset("www.example.", "CNAME", "good."))
    answer.insert(position, rrset("www.example.", "CNAME", "evil."))
    assert (await World().validate(answer, kind="CNAME")).status is Status.BOGUS


async def test_the_cname_of_a_dname_is_made_afresh():
    target = rrset("www.new.example.", "A", "192.0.2.1")
    dname = signed(rrset("old.example.", "DNAME", "new.example.", ttl=60))
    forged = rrset("www.old.example.", "CNAME", "evil.")
    verdict = await World().validate([*dname, forged, *signed(target)], name="www.old.example.")
    assert kinds(verdict.message.answers) == ["DNAME", "RRSIG", "CNAME", "A", "RRSIG"]
    assert verdict.message.answers[2][3:] == (60, target.name.to_wire())


async def test_an_expansion_may_start_with_an_asterisk():
    """BIND agrees. Unbound 1.17 does not, so this is not among the cases compared with it."""
    answer = signed(rrset("*.example.", "A", "192.0.2.1"))
    for records in answer:
        records.name = dns.name.from_text("*.a.example.")
    proof = signed(rrset("*.example.", "NSEC", "example. A RRSIG NSEC"))
    assert (await World().validate(answer, proof, name="*.a.example.")).status is Status.SECURE


async def test_a_wildcards_nsec_cannot_be_moved_to_deny_another_name():
    proof = signed(rrset("*.example.", "NSEC", "example. TXT RRSIG NSEC"))
    for records in proof:
        records.name = ADDRESS.name
    assert (await World().validate([], [*signed(SOA), *proof])).status is Status.BOGUS


async def test_a_child_cannot_deny_its_own_ds():
    world = World()
    world.publish("example.", "DS", [], [*signed(SOA), *signed(APEX_NSEC)])
    assert (await world.validate([ADDRESS])).status is Status.BOGUS


async def test_nxdomain_with_the_signed_records_is_bogus():
    assert (await World().validate(signed(ADDRESS), rcode="NXDOMAIN")).status is Status.BOGUS


async def test_an_error_passes_without_its_records():
    verdict = await World().validate([ADDRESS], [SOA], rcode="REFUSED")
    assert (verdict.status, verdict.message.rcode) == (Status.INSECURE, codes.REFUSED)
    assert not verdict.message.answers and not verdict.message.authority


async def test_an_anchor_below_the_root_protects_its_zone_and_no_other():
    world = World(anchored=[KEY])
    assert (await world.validate(signed(ADDRESS))).status is Status.SECURE
    assert (await world.validate(name="other.")).status is Status.INSECURE
    escapes = [
        ([rrset(".", "DNAME", "other."), rrset("www.example.other.", "A", "203.0.113.1")], []),
        (signed(ADDRESS, ROOT_KEY), []),
        ([], signed(rrset(".", "SOA", "ns. admin. 1 2 3 4 300"), ROOT_KEY)),
    ]
    assert {(await world.validate(*sections)).status for sections in escapes} == {Status.BOGUS}


async def test_a_revoked_key_signs_nothing():
    world, revoked = World(), replace(KEY, dnskey=KEY.dnskey.replace(flags=384))
    world.publish("example.", "DS", signed(make_ds(revoked.to_rrset()), ROOT_KEY))
    world.publish("example.", "DNSKEY", signed(revoked.to_rrset(), revoked))
    assert (await world.validate(signed(ADDRESS, revoked))).extended_error == 9


async def test_an_alias_loop_ends():
    verdict = await World().validate(signed(rrset("www.example.", "CNAME", "www.example.")))
    assert verdict.status is Status.BOGUS and "loop" in verdict.reason


async def test_colliding_keys_and_many_signatures_cost_little(monkeypatch):
    keys = KEY.to_rrset()
    words = [KEY.dnskey.key[start : start + 2] for start in range(0, 32, 2)]
    for seed in range(30):  # The tag is a sum, which the order of its terms does not change.
        keys.add(KEY.dnskey.replace(key=b"".join(random.Random(seed).sample(words, 16))))
    world = World()
    world.publish("example.", "DNSKEY", signed(keys))
    assert (await world.validate(signed(ADDRESS))).status is Status.SECURE
    genuine = signed(ADDRESS)[1][0]
    rrsigs = [genuine.replace(signature=bytes([number]) * 64) for number in range(200)]
    checks = count_calls(monkeypatch, "matches")
    verdict = await world.validate([ADDRESS, dns.rrset.from_rdata_list(ADDRESS.name, 60, rrsigs)])
    assert verdict.status is Status.BOGUS and len(checks) == 9


@pytest.mark.parametrize(
    ("iterations", "status", "hashes"), [(150, Status.BOGUS, 100), (65535, Status.INSECURE, 0)]
)
async def test_nsec3_hashing_is_bounded_and_lets_others_run(iterations, status, hashes, monkeypatch):
    end = base64.b32hexencode(bytes(20)).decode()
    proof = signed(rrset(f"{end}.example.", "NSEC3", f"1 0 {iterations} - {end} A"))
    calls = count_calls(monkeypatch, "nsec3_hash")
    validation = asyncio.create_task(
        World().validate([], [*signed(SOA), *proof], name="a." * 99 + "example.")
    )
    progress = set()
    while not validation.done():
        await asyncio.sleep(0)
        progress.add(len(calls))
    assert validation.result().status is status
    assert progress == set(range(hashes + 1))


async def test_a_deep_name_causes_a_bounded_number_of_lookups():
    world, name = World(), "a." * 100 + "example."
    denial = signed(APEX_NSEC)
    for depth in range(1, 101):
        world.publish("a." * depth + "example.", "DS", [], denial, rcode="NXDOMAIN")
    verdict = await world.validate([rrset(name, "A", "192.0.2.1")], name=name)
    assert "too many key lookups" in verdict.reason and len(world.asked) < 50


@pytest.mark.parametrize("damaged", ["answer", "denial", "example. DS", "example. DNSKEY"])
async def test_damage_never_raises_or_passes_as_secure(damaged):
    alias = signed(rrset("www.example.", "CNAME", "host.example."))
    answer = reply("www.example.", "A", [*alias, *signed(rrset("host.example.", "A", "192.0.2.1"))])
    denial = reply("www.example.", "A", [], [*signed(SOA), *signed(APEX_NSEC)], "NXDOMAIN")
    world, chance = World(), random.Random(1)
    honest = world.replies | {"answer": answer, "denial": denial}
    asked = "denial" if damaged == "denial" else "answer"
    truth = parse(honest[asked])
    true_data = {(r.name, r.type, r.data.lower()) for r in (*truth.answers, *truth.authority)}
    statuses = set()
    for _ in range(150):
        packet = bytearray(honest[damaged])
        packet[chance.randrange(len(packet))] = chance.choice([0, 1, 0xC0, 0xFF, chance.randrange(256)])
        world.replies = honest | {damaged: bytes(packet)}
        world.validator.forget()
        try:
            message = parse(world.replies[asked])
        except WireError:  # A lookup never passes on a reply that it cannot read.
            continue
        verdict = await world.validator.validate(truth.questions[0], message)
        statuses.add(verdict.status)
        for record in (*verdict.message.answers, *verdict.message.authority):
            assert verdict.status is Status.SECURE
            assert (record.name.lower(), record.type, record.data.lower()) in true_data
        assert "example" not in verdict.reason
    assert {Status.SECURE, Status.BOGUS} <= statuses


def wildcard_alias(at):
    """The root's genuine `* CNAME`, as it would be expanded for a name."""
    answer = signed(rrset("*.", "CNAME", "elsewhere."), ROOT_KEY)
    for records in answer:
        records.name = dns.name.from_text(at)
    return answer


@pytest.mark.parametrize("proof", [[], signed(rrset("*.", "NSEC", "example. CNAME RRSIG NSEC"), ROOT_KEY)])
async def test_a_replayed_wildcard_alias_does_not_hide_a_zone(proof):
    world = World()
    world.publish("example.", "DS", wildcard_alias("example."), proof)
    assert (await world.validate(signed(ADDRESS))).extended_error == 12
    world.replies = World().replies
    world.now += 5
    assert (await world.validate(signed(ADDRESS))).status is Status.SECURE


async def test_a_proven_wildcard_alias_shows_that_no_zone_starts():
    world = World()
    proof = signed(rrset("*.", "NSEC", "example. CNAME RRSIG NSEC"), ROOT_KEY)
    world.publish("a.", "DS", wildcard_alias("a."), proof)
    assert (await world.validate([rrset("a.", "A", "203.0.113.1")], name="a.")).extended_error == 10


async def test_an_nsec_may_not_reach_out_of_its_zone():
    proof = signed(rrset("example.", "NSEC", "zzz.other. NS SOA RRSIG NSEC DNSKEY"))
    assert (await World().validate([], [*signed(SOA), *proof], rcode="NXDOMAIN")).status is Status.BOGUS


@pytest.mark.parametrize(("types", "status"), [("NS", Status.INSECURE), ("NS DS", Status.BOGUS)])
async def test_a_parents_denial_at_a_cut_holds_only_for_an_unsigned_child(types, status):
    proof = signed(rrset("www.example.", "NSEC", f"example. {types} RRSIG NSEC"))
    assert (await World().validate([], [*signed(SOA), *proof])).status is status


async def test_an_alias_with_nxdomain_needs_the_proof_for_its_target():
    alias = signed(rrset("www.example.", "CNAME", "absent.example."))
    for authority, status in (([], Status.BOGUS), (signed(APEX_NSEC), Status.SECURE)):
        verdict = await World().validate(alias, [*signed(SOA), *authority], kind="CNAME", rcode="NXDOMAIN")
        assert verdict.status is status


async def test_every_rrset_of_an_answer_to_any_is_checked():
    text, stranger = rrset("www.example.", "TXT", "a"), rrset("bank.example.", "A", "203.0.113.1")
    verdict = await World().validate([*signed(ADDRESS), *signed(text), stranger], kind="ANY")
    assert (verdict.status, kinds(verdict.message.answers)) == (Status.SECURE, ["A", "RRSIG", "TXT", "RRSIG"])
    assert (await World().validate([*signed(ADDRESS), text], kind="ANY")).status is Status.BOGUS


@pytest.mark.parametrize(
    ("types", "status"), [("", Status.SECURE), ("A", Status.BOGUS), ("CAA", Status.BOGUS)]
)
async def test_any_is_denied_only_for_a_name_with_no_records(types, status):
    proof = signed(rrset("www.example.", "NSEC", f"example. {types} RRSIG NSEC"))
    assert (await World().validate([], [*signed(SOA), *proof], kind="ANY")).status is status


async def test_each_rrset_has_a_status_of_its_own():
    alias = rrset("a.other.", "CNAME", "www.old.example.")
    dname = signed(rrset("OLD.example.", "DNAME", "example."), seconds=100)
    verdict = await World(anchored=[KEY]).validate([alias, *dname, *signed(ADDRESS)], name="a.other.")
    assert verdict.status is Status.INSECURE
    assert verdict.secure_rrsets == {
        (b"\3old\7example\0", codes.DNAME): START + 100,
        (b"\3www\3old\7example\0", codes.CNAME): START + 100,
        (b"\3www\7example\0", codes.A): START + 10 * DAY,
    }


async def test_a_wildcard_in_an_opt_out_range_is_no_secure_rrset():
    answer = signed(rrset("*.example.", "A", "192.0.2.1"))
    for records in answer:
        records.name = ADDRESS.name
    end = base64.b32hexencode(bytes(20)).decode()
    verdict = await World().validate(answer, signed(rrset(f"{end}.example.", "NSEC3", f"1 1 0 - {end} A")))
    assert (verdict.status, verdict.secure_rrsets) == (Status.INSECURE, {})


@pytest.mark.parametrize(
    ("anchored", "insecure", "status"),
    [
        ([ROOT_KEY], "Example", Status.INSECURE),
        ([ROOT_KEY], "www.example", Status.INSECURE),
        ([ROOT_KEY], "a.www.example", Status.BOGUS),
        ([KEY], "example", Status.INSECURE),
        ([KEY], ".", Status.BOGUS),  # A closer anchor turns validation on again (RFC 7646).
    ],
)
async def test_an_insecure_suffix_exempts_its_names_and_no_others(anchored, insecure, status):
    world = World(anchored, [insecure])
    world.publish("www.example.", "DS", [], signed(APEX_NSEC), rcode="NXDOMAIN")
    assert (await world.validate([ADDRESS])).status is status
    assert bool(world.asked) == (status is Status.BOGUS)


def test_the_fingerprint_follows_what_is_trusted():
    def fingerprint(*settings):
        return World(*settings).fingerprint

    assert fingerprint([ROOT_KEY, KEY], ["a", "B"]) == fingerprint([KEY, ROOT_KEY], ["b", "a", "a"])
    settings = [([ROOT_KEY], []), ([generate_key(".")], []), ([ROOT_KEY, KEY], []), ([ROOT_KEY], ["a"])]
    assert len({fingerprint(*each) for each in settings}) == len(settings)


def test_the_fingerprint_of_the_built_in_anchors_stays_the_same(monkeypatch):
    """It is stored. A change makes every entry of every user stale."""
    monkeypatch.setattr(crypto, "VERIFIED_ALGORITHMS", crypto.VERIFIED_ALGORITHMS | {5, 7})
    assert anchors.fingerprint(anchors.load_anchors(None), ()) == 2385346163


@pytest.mark.parametrize(("now", "error"), [(0, 8), (START + 11 * DAY, 7)])
async def test_a_wrong_clock_is_told_apart(now, error):
    world = World()
    world.now = now
    for _ in ("fetched", "remembered"):
        verdict = await world.validate(signed(ADDRESS))
        assert (verdict.extended_error, verdict.suggests_wrong_clock) == (error, True)


async def test_an_expired_zone_or_a_forged_date_does_not_blame_the_clock():
    expired = await World().validate(signed(ADDRESS, seconds=-1))
    world, (keys, rrsigs) = World(), signed(ROOT_KEY.to_rrset(), ROOT_KEY)
    world.publish(".", "DNSKEY", [keys, dns.rrset.from_rdata(".", 60, rrsigs[0].replace(expiration=1))])
    for verdict in (expired, await world.validate(signed(ADDRESS))):
        assert (verdict.extended_error, verdict.suggests_wrong_clock) == (7, False)
