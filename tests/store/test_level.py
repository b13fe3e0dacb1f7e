"""The LevelDB store: the original's databases, the bound, damage, and rewriting."""

import asyncio
import contextlib
import logging
import random
import resource
import shutil

import cbor2
import pytest

from dnscache.cache.cache import Cache
from dnscache.cache.policy import Policy
from dnscache.control.admin import Admin
from dnscache.errors import UserError
from dnscache.store import keys
from dnscache.store.leveldb import folder, upkeep
from dnscache.store.leveldb.binding import plyvel
from dnscache.store.leveldb.folder import DatabaseInUse, Folder
from dnscache.store.leveldb.rewrite import rewrite
from dnscache.store.leveldb.store import LevelStore
from dnscache.wire import names
from dnscache.wire.codes import AAAA, IN, A
from dnscache.wire.message import Question
from tests.support.daemon import run
from tests.support.tools import ROOT
from tests.support.world import FakeTimeLoop


def family(time, *last_bytes, size=4):
    return {"t": time, "a": [{"ttl": 599, "ip": bytes([byte] * size)} for byte in last_bytes]}


def value(a4=None, a6=None):
    return cbor2.dumps({"a4": a4, "a6": a6})


POSITIVE, NEGATIVE = value(family(1, 1)), value(family(1))


@contextlib.asynccontextmanager
async def opened(path, max_entries=None):
    folder.create(str(path))
    store = LevelStore(Folder(str(path)), max_entries)
    try:
        await settle(store)
        yield store
    finally:
        await store.close()


async def settle(store):
    await store.commit()
    while store.has_backlog or store.has_changes:
        await store.commit()


def entry_keys(store):
    return [key for key, _ in store.items() if keys.is_entry_key(key)]


def write_as_the_original(path, records):
    with plyvel.DB(str(path), create_if_missing=True, compression=None) as database:
        for key, record in records.items():
            database.put(key, record)
        database.compact_range(start=b"\0", stop=b"\xff")


async def test_the_originals_database_opens_whole_in_any_letter_case(tmp_path):
    records = {
        b"": POSITIVE,
        b"Example.COM": value(family(200, 2), family(100, 6, size=16)),
        b"EXAMPLE.com": value(family(300), family(300)),
        b"example.com": value(family(100, 1)),
        "bücher.test".encode(): POSITIVE,
        **{b"n%d.test" % number: POSITIVE for number in range(1000)},
    }
    write_as_the_original(tmp_path, records)
    async with opened(tmp_path) as store:
        cache = Cache(store, Policy())
        found = [cache.get(Question(names.from_text("example.com"), kind, IN)) for kind in (A, AAAA)]
        assert [entry.answers[0].data[0] for entry in found] == [2, 6]
        assert cache.get(Question(b"\7b\xc3\xbccher\4test\0", A, IN))
        assert cache.get(Question(names.ROOT, A, IN))
        assert store.entries == len(entry_keys(store)) == 1003
    with plyvel.DB(str(tmp_path)) as database:
        assert database.get(b"n7.test") == POSITIVE


async def test_a_start_reads_everything_only_after_another_program_wrote(tmp_path):
    async with opened(tmp_path) as store:
        store.put(b"a.test", POSITIVE)
    store = LevelStore(Folder(str(tmp_path)))
    assert (store.is_surveying, store.entries) == (False, 1)
    await store.close()
    write_as_the_original(tmp_path, {b"B.test": POSITIVE})
    async with opened(tmp_path) as store:
        assert (store.entries, entry_keys(store)) == (2, [b"a.test", b"b.test"])


async def test_negatives_go_first_and_then_the_longest_unused_also_after_a_restart(tmp_path):
    write_as_the_original(tmp_path, {b"older": value(family(5, 1)), b"newer": value(family(9, 1))})
    async with opened(tmp_path) as store:
        for key in (b"a", b"b", b"c"):
            store.put(key, POSITIVE)
        store.put(b"negative", NEGATIVE)
        await store.commit()
        store.touch(b"a")
    order = []
    async with opened(tmp_path) as store:
        for store.max_entries in range(5, -1, -1):
            before = entry_keys(store)
            await settle(store)
            order += set(before) - set(entry_keys(store))
    assert order == [b"negative", b"older", b"newer", b"b", b"c", b"a"]


async def test_a_hit_saves_an_entry_from_eviction_only_once(tmp_path):
    async with opened(tmp_path) as store:
        cache = Cache(store, Policy())
        Admin(store, cache)
        for label in "abcd":
            store.put(label.encode(), POSITIVE)
            cache.get(question := Question(names.from_text(label), A, IN))
            cache.used[question] = None
        await store.commit()
        store.max_entries = 1
        for _ in range(10):
            await store.commit()
        assert len(entry_keys(store)) == 1


async def test_a_name_that_the_original_deleted_leaves_no_key_behind(tmp_path):
    async with opened(tmp_path) as store:
        for key in (b"kept.test", b"secret.test"):
            store.put(key, POSITIVE)
    with plyvel.DB(str(tmp_path)) as database:
        database.delete(b"secret.test")
    async with opened(tmp_path) as store:
        assert ([key for key, _ in store.items() if b"secret" in key], store.entries) == ([], 1)


async def test_the_count_stays_true_through_random_work(tmp_path):
    dice = random.Random(3)
    write_as_the_original(tmp_path, {b"N%d" % number: POSITIVE for number in range(0, 1500, 2)})
    store = LevelStore(Folder(str(tmp_path)), 600)
    for _ in range(60):
        for _ in range(50):
            key = b"n%d" % dice.randrange(1500)
            store.get(key)
            store.put(key, dice.choice([POSITIVE, POSITIVE, NEGATIVE, None]))
            store.touch(b"n%d" % dice.randrange(1500))
        await store.commit()
    await settle(store)
    assert 500 < store.entries == len(entry_keys(store)) <= 600
    assert sum(key.startswith(keys.PLACES) for key, _ in store.items()) == store.entries
    assert sum(key.startswith(keys.QUEUE) for key, _ in store.items()) == store.entries + 2
    await store.close()


@pytest.mark.parametrize("pattern", ["CURRENT", "MANIFEST-*"])
@pytest.mark.parametrize("damage", [lambda file: file.unlink(), lambda file: file.write_bytes(b"junk" * 9)])
async def test_a_damaged_database_is_repaired(tmp_path, caplog, pattern, damage):
    write_as_the_original(tmp_path, {b"a.test": POSITIVE})
    damage(next(tmp_path.glob(pattern)))
    async with opened(tmp_path) as store:
        assert store.get(b"a.test") == POSITIVE
    assert "it is repaired" in caplog.text


async def test_a_flipped_byte_is_a_miss_never_a_wrong_answer_and_gets_repaired(tmp_path, caplog):
    records = {b"n%04d.test" % number: POSITIVE for number in range(2000)}
    async with opened(tmp_path) as store:
        for key in records:
            store.put(key, POSITIVE)
        await rewrite(store)
    table = max(tmp_path.glob("*.ldb"), key=lambda file: file.stat().st_size)
    data = bytearray(table.read_bytes())
    data[len(data) * 9 // 10] ^= 1
    table.write_bytes(data)
    async with opened(tmp_path) as store:
        assert {store.get(key) for key in records} == {POSITIVE, None}
        store.put(b"new.test", POSITIVE)
        await store.recover()
        await settle(store)
        assert (store.problem, b"new.test" in entry_keys(store)) == (None, True)
        assert 1800 < store.entries == len(entry_keys(store)) < 2000
    assert "it is repaired" in caplog.text
    assert data in [file.read_bytes() for file in (tmp_path / "lost").iterdir()]


async def test_what_cannot_be_repaired_is_set_aside(tmp_path, caplog, monkeypatch):
    def fail(*_, **__):
        raise plyvel.CorruptionError(b"Corruption: hopeless")

    write_as_the_original(tmp_path, {b"a.test": POSITIVE})
    (tmp_path / "CURRENT").unlink()
    tables = {file.name for file in tmp_path.glob("*.ldb")}
    monkeypatch.setattr(plyvel, "repair_db", fail)
    async with opened(tmp_path) as store:
        assert store.entries == 0
    assert tables == {file.name for file in tmp_path.glob("damaged-*/*.ldb")} != set()
    assert "damaged-" in caplog.text


async def test_a_database_that_takes_no_writes_is_still_read(tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    async with opened(tmp_path) as store:
        store.put(b"old.test", POSITIVE)
        await store.commit()
        resource.setrlimit(resource.RLIMIT_FSIZE, (1, limits[1]))
        try:
            logging.disable()  # The limit holds for the files that capture the log, too.
            store.put(b"new.test", POSITIVE)
            await store.commit()
            await store.recover()
            problem, old = store.problem, store.get(b"old.test")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            logging.disable(logging.NOTSET)
        assert (problem is not None, old) == (True, POSITIVE)
    async with opened(tmp_path) as store:
        assert entry_keys(store) == [b"new.test", b"old.test"]


async def test_a_second_open_is_refused(tmp_path):
    async with opened(tmp_path):
        with pytest.raises(DatabaseInUse):
            Folder(str(tmp_path))


def test_a_database_that_another_program_holds_is_refused(tmp_path):
    with plyvel.DB(str(tmp_path), create_if_missing=True):
        assert "is in use" in run("127.0.0.1:0", "127.0.0.1:9", tmp_path, check=False).stderr


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    write_as_the_original(tmp_path, {keys.STATE: cbor2.dumps({"format": 2})})
    with (
        contextlib.closing(Folder(str(tmp_path))) as locked,
        pytest.raises(UserError, match="newer dnscache"),
    ):
        LevelStore(locked)


async def test_writes_during_a_rewrite_are_kept(tmp_path):
    async with opened(tmp_path) as store:
        expected = {b"n%d" % number for number in range(3000)}
        for key in expected:
            store.put(key, POSITIVE)
        rewriting, number = asyncio.create_task(rewrite(store)), 0
        while not rewriting.done():
            store.put(added := b"added%d" % number, POSITIVE)
            store.delete(deleted := b"n%d" % number)
            expected, number = (expected | {added}) - {deleted}, number + 1
            await store.commit()
        await rewriting
    async with opened(tmp_path) as store:
        assert (set(entry_keys(store)), store.entries) == (expected, len(expected))
    assert number > 3


@pytest.mark.parametrize(
    ("stage", "survivor"), [("rewrite", b"old"), ("rewrite.built", b"new"), ("rewrite.moving", b"new")]
)
async def test_a_crash_at_any_stage_of_a_rewrite_leaves_one_whole_database(tmp_path, stage, survivor):
    write_as_the_original(tmp_path / stage, {b"new": POSITIVE})
    if stage == "rewrite.moving":
        (tmp_path / stage / "CURRENT").rename(tmp_path / "CURRENT")
    else:
        write_as_the_original(tmp_path, {b"old": POSITIVE})
    async with opened(tmp_path) as store:
        assert entry_keys(store) == [survivor]
    assert not (tmp_path / stage).exists()


def test_writes_reach_the_files_within_100_ms_and_the_disk_within_seconds(tmp_path, monkeypatch):
    async def at_once(function, *arguments):
        return function(*arguments)

    async def story():
        store, syncs = LevelStore(Folder(str(tmp_path))), []
        monkeypatch.setattr(store.folder, "sync", lambda: syncs.append(loop.time()))
        keeper = upkeep.Upkeep(store)
        await keeper.start()
        await asyncio.sleep(11)
        store.put(b"a.test", POSITIVE)
        await asyncio.sleep(0.05)
        assert b"a.test" in next(tmp_path.glob("*.log")).read_bytes()
        await asyncio.sleep(20)
        assert syncs == [12]
        await keeper.close()

    monkeypatch.setattr(asyncio, "to_thread", at_once)  # A thread would not hold the fake clock back.
    with contextlib.closing(loop := FakeTimeLoop()):
        loop.run_until_complete(story())


def test_a_database_of_format_1_opens_whole(tmp_path):
    """Never regenerate these files: they stand for the databases that users have."""
    sample = ROOT / "tests/data/format-1"
    shutil.copytree(sample / "db", tmp_path / "db")
    assert run("export", tmp_path / "db").stdout == (sample / "export.json").read_text()
