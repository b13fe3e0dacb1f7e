"""What the comparison with Unbound cannot show: time, limits, and the records that a verdict covers."""

import asyncio
import base64
import random
from dataclasses import replace

import dns.name
import dns.rrset
import pytest

from dnscache.dnssec import crypto, generate_key, make_ds
from dnscache.dnssec.validation.validator import Status
from dnscache.wire import codes
from dnscache.wire.build import pack
from dnscache.wire.scan import parse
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
        verdict = await world.validate_bytes(world.replies[asked])
        statuses.add(verdict.status)
        for record in (*verdict.message.answers, *verdict.message.authority):
            assert verdict.status is Status.SECURE
            assert (record.name.lower(), record.type, record.data.lower()) in true_data
        assert "example" not in verdict.reason
    assert {Status.SECURE, Status.BOGUS} <= statuses
