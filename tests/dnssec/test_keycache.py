import asyncio

import pytest

from dnscache.dnssec import generate_key, make_ds
from dnscache.dnssec.validation import keycache
from dnscache.dnssec.validation.validator import Status
from tests.dnssec.world import ADDRESS, KEY, ROOT_KEY, START, World, reply, signed

ANSWER = signed(ADDRESS)
CHAIN = [". DNSKEY", "example. DS", "example. DNSKEY"]


async def until_asked(world, count):
    while len(world.asked) < count:
        await asyncio.sleep(0)


@pytest.mark.parametrize(("elapsed", "lookups"), [(3599, 1), (3600, 2), (-1, 2)])
async def test_keys_are_kept_for_their_ttl(elapsed, lookups):
    world = World()
    await world.validate(ANSWER)
    world.now += elapsed
    assert (await world.validate(ANSWER)).status is Status.SECURE
    assert world.asked == CHAIN * lookups


async def test_keys_are_not_trusted_beyond_a_signature_higher_up():
    world = World()
    world.publish(".", "DNSKEY", signed(ROOT_KEY.to_rrset(), ROOT_KEY, seconds=2))
    assert (await world.validate(ANSWER)).secure_until == START + 2
    world.now += 2
    assert (await world.validate(ANSWER)).extended_error == 7


async def test_concurrent_answers_share_fetches_even_if_the_first_gives_up():
    world = World()
    world.upstream_open.clear()
    first, *others = [asyncio.create_task(world.validate(ANSWER)) for _ in range(10)]
    await until_asked(world, 1)
    first.cancel()
    world.upstream_open.set()
    assert {verdict.status for verdict in await asyncio.gather(*others)} == {Status.SECURE}
    assert world.asked == CHAIN


async def test_a_failure_is_held_briefly():
    world = World()
    del world.replies["example. DNSKEY"]
    assert (await world.validate(ANSWER)).extended_error == 22
    world.publish("example.", "DNSKEY", signed(KEY.to_rrset()))
    assert (await world.validate(ANSWER)).status is Status.BOGUS
    assert world.asked == CHAIN
    world.now += keycache.FAILURE_SECONDS
    assert (await world.validate(ANSWER)).status is Status.SECURE


async def test_fetches_in_flight_do_not_refill_a_forgotten_cache():
    world = World()
    world.upstream_open.clear()
    earlier = asyncio.create_task(world.validate(ANSWER))
    await until_asked(world, 1)
    world.validator.forget()
    world.upstream_open.set()
    assert (await earlier).status is Status.SECURE
    await world.validate(ANSWER)
    assert world.asked == CHAIN * 2


async def test_the_cache_is_bounded_and_keeps_what_is_in_use(monkeypatch):
    monkeypatch.setattr(keycache, "MAX_LINKS", 3)
    world = World()
    await world.validate(ANSWER)
    for name in ("a.", "b."):
        await world.validate(name=name)
    await world.validate(ANSWER)
    assert world.asked == [*CHAIN, "a. DS", "b. DS", *CHAIN[1:]]


@pytest.mark.parametrize(
    ("answer", "rcode", "lacks_dnssec"),
    [
        ([], "NOTIMP", True),
        ([], "NOERROR", True),
        ([ROOT_KEY.to_rrset()], "NOERROR", True),
        ([], "SERVFAIL", False),
        (signed(ROOT_KEY.to_rrset(), ROOT_KEY, seconds=-1), "NOERROR", False),
    ],
)
async def test_an_upstream_without_dnssec_is_recognised(answer, rcode, lacks_dnssec):
    world = World()
    world.publish(".", "DNSKEY", answer, rcode=rcode)
    for _ in ("fetched", "remembered"):
        verdict = await world.validate([ADDRESS])
        assert (verdict.status, verdict.upstream_lacks_dnssec) == (Status.BOGUS, lacks_dnssec)


@pytest.mark.parametrize("asked", CHAIN)
async def test_a_key_lookup_goes_on_to_an_honest_path(asked):
    world, (name, kind) = World(), asked.split()
    liar = generate_key(name, "ED25519")
    forged = signed(make_ds(liar.to_rrset()) if kind == "DS" else liar.to_rrset(), liar)
    lies = [reply(name, kind, forged), reply(name, kind, rcode="NOTIMP"), reply(name, kind), b"junk"]
    world.paths = [*({asked: lie} for lie in lies), {}, {}]
    for _ in ("fetched", "remembered"):
        assert (await world.validate(ANSWER)).status is Status.SECURE
    assert sorted(world.asked) == sorted(CHAIN + [asked] * len(lies))


async def test_a_path_without_signatures_does_not_hide_a_wrong_clock():
    world = World()
    world.paths, world.now = [{". DNSKEY": reply(".", "DNSKEY", rcode="NOTIMP")}, {}], 0
    verdict = await world.validate(ANSWER)
    assert (verdict.suggests_wrong_clock, verdict.upstream_lacks_dnssec) == (True, False)


@pytest.mark.parametrize("rcode", ["SERVFAIL", "REFUSED"])
@pytest.mark.parametrize("asked", CHAIN)
async def test_an_error_in_place_of_keys_is_an_outage(asked, rcode):
    world = World()
    world.publish(*asked.split(), rcode=rcode)
    assert (await world.validate(ANSWER)).extended_error == 22


@pytest.mark.parametrize("zone", [".", "example."])
async def test_only_the_keys_of_an_anchored_zone_cast_doubt_on_the_anchor(zone):
    world, successor = World(), generate_key(zone, "ED25519")
    world.publish(zone, "DNSKEY", signed(successor.to_rrset(), successor))
    verdict = await world.validate(ANSWER)
    assert (verdict.extended_error, verdict.suggests_wrong_anchor) == (9, zone == ".")
