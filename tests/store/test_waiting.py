"""News goes to the disk at once. Renewals and uses wait, so that a day's writes do not wear out a card."""

import asyncio

import cbor2
import pytest

from dnscache.cache.policy import Policy
from dnscache.store import keys
from dnscache.store.leveldb.renewal import is_renewal
from dnscache.store.leveldb.store import MANY_USES
from dnscache.wire.codes import CNAME, RRSIG, SOA
from tests.store.databases import clock, entry_keys, family, in_files, only_opened, opened, running, value

pytestmark = pytest.mark.once

NAME, TXT = b"\1a\4test\0", 16
OLD, RENEWED = value(family(100, 1, 2)), value(family(200, 2, 1))


def with_chain(time, target, signature):
    return value(family(time, 1) | {"chain": [[NAME, CNAME, time, target], [NAME, RRSIG, 60, signature]]})


def denial(time, **facts):
    return value(family(time) | {"soa": [NAME, SOA, 60, b"serial %d" % time], **facts})


def rrset(time, text):
    return cbor2.dumps({"t": time, "ttl": time, "trust": 2, "answers": [[NAME, TXT, time, text]]})


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (OLD, RENEWED, True),
        (denial(100), denial(200), True),
        (with_chain(100, NAME, b"old"), with_chain(200, NAME, b"new"), True),
        (rrset(100, b"same"), rrset(200, b"same"), True),
        (OLD, value(family(200, 3)), True),
        (value(None, family(100, 1, size=16)), value(None, family(200, 2, size=16)), True),
        (OLD, value(family(200)), False),
        (OLD, value(family(100, 1, 2), family(200, 1, size=16)), False),
        (OLD, value(family(100, 1, 2), family(200)), False),
        (OLD, value(family(100, 1, 2) | {"denials": 1}), False),
        (OLD, denial(200, is_final=True), False),
        (denial(100), denial(200, is_final=True), False),
        (denial(100), RENEWED, False),
        (with_chain(100, NAME, b""), with_chain(200, b"\0", b""), False),
        (rrset(100, b"one"), rrset(200, b"other"), False),
        (b"junk", RENEWED, False),
        (value({"a": 7}), RENEWED, False),
    ],
)
def test_what_counts_as_a_renewal(old, new, expected):
    assert is_renewal(old, new) == expected


def test_a_renewal_and_a_use_wait_ten_minutes_and_then_all_sleeps(play, tmp_path):
    async def story():
        async with running(tmp_path, clock=clock()) as (store, admin):
            store.put(b"a.test", OLD)
            await asyncio.sleep(10)
            size, syncs = store.folder.size(), []
            store.folder.sync = lambda: syncs.append(1)
            for _ in range(59):
                store.put(b"a.test", RENEWED)
                store.touch(b"a.test")
                await admin.status()  # A health check must not hurry them.
                await asyncio.sleep(10)
            assert (store.folder.size(), syncs) == (size, [])
            assert store.get(b"a.test") == dict(await admin.scan(keys.ADDRESSES, None))[b"a.test"] == RENEWED
            await asyncio.sleep(15)
            assert (store.database.get(b"a.test"), syncs) == (RENEWED, [1])
            assert [timer for timer in asyncio.get_running_loop()._scheduled if not timer.cancelled()] == []

    play(story())


@pytest.mark.parametrize("news", [value(family(300, 3), family(300)), denial(300, is_final=True), None])
def test_news_overtakes_a_renewal_that_waits(play, tmp_path, news):
    async def story():
        async with running(tmp_path, clock=clock()) as (store, _):
            for record in (OLD, RENEWED, news):
                store.put(b"a.test", record)
                await asyncio.sleep(0.1)
            assert store.database.get(b"a.test") == news
            await asyncio.sleep(700)
            assert store.get(b"a.test") == news

    play(story())


def test_a_full_cache_whose_names_are_all_in_use_keeps_its_bound_and_sleeps(play, tmp_path):
    async def story():
        async with running(tmp_path, clock=clock()) as (store, _):
            store.resize(2)
            for key in (b"a", b"b", b"c"):
                store.put(key, OLD)
                store.touch(key)
                await asyncio.sleep(1)
            assert entry_keys(store) == [b"b", b"c"]

    play(story())


def test_many_renewals_do_not_wait_and_a_clean_stop_saves_the_rest(play, tmp_path):
    async def story():
        stored = [b"n%d.test" % number for number in range(MANY_USES)]
        async with running(tmp_path, clock=clock()) as (store, _):
            for record in (OLD, RENEWED):
                for key in stored:
                    store.put(key, record)
                await asyncio.sleep(1)
            assert {store.database.get(key) for key in stored} == {RENEWED}
            store.put(stored[0], OLD)
        async with only_opened(tmp_path) as store:
            assert store.get(stored[0]) == OLD

    play(story())


@pytest.mark.parametrize("how", ["flush", "no-cache"])
async def test_forgetting_covers_the_address_on_disk_while_another_waits(tmp_path, how):
    async with opened(tmp_path) as (store, _):
        store.put(b"a.test", value(family(100, 77)))
    policy = Policy(no_cache_networks=("77.0.0.0/8",) if how == "no-cache" else ())
    async with running(tmp_path, policy) as (store, admin):
        store.put(b"a.test", RENEWED)
        assert store.renewed and in_files(tmp_path, bytes([77] * 4))
        if how == "flush":
            await admin.flush(["a.test"])
        while store.get(keys.APPLIED_RULES) is None:
            await asyncio.sleep(0.01)
        assert not in_files(tmp_path, bytes([77] * 4))
        assert store.database.get(b"a.test") == (None if how == "flush" else RENEWED)
