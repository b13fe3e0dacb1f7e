"""The LevelDB store: the original's databases, the bound, damage, and rewriting."""

import asyncio
import itertools
import logging
import random
import resource

import cbor2
import pytest

from dnscache.cache.cache import Cache
from dnscache.cache.policy import Policy
from dnscache.errors import UserError
from dnscache.store import keys
from dnscache.store.leveldb import store as store_module
from dnscache.store.leveldb.binding import plyvel
from dnscache.store.leveldb.folder import DatabaseInUse, Folder
from dnscache.store.leveldb.writer import Writer
from dnscache.wire import names
from dnscache.wire.codes import AAAA, IN, A
from dnscache.wire.message import Question
from tests.store.databases import (
    NEGATIVE,
    POSITIVE,
    Memory,
    entry_keys,
    family,
    only_opened,
    opened,
    value,
    write_as_release_1_0,
    write_as_the_original,
)
from tests.support.daemon import run
from tests.support.world import FakeTimeLoop


async def order_of_eviction(store, writer):
    order = []
    for store.max_entries in range(writer.order.entries - 1, -1, -1):
        before = entry_keys(store)
        await writer.settle()
        order += set(before) - set(entry_keys(store))
    return order


def names_in_the_order(store):
    pages = [cbor2.loads(page) for key, page in store.items() if key.startswith(keys.PAGES) and page]
    marked = {key.removeprefix(keys.MARKS) for key, _ in store.items() if key.startswith(keys.MARKS)}
    return marked | {key for page in pages for key in page["keys"]}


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
    async with opened(tmp_path) as (store, writer):
        cache = Cache(store, Policy())
        found = [cache.get(Question(names.from_text("example.com"), kind, IN)) for kind in (A, AAAA)]
        assert [entry.answers[0].data[0] for entry in found] == [2, 6]
        assert cache.get(Question(b"\7b\xc3\xbccher\4test\0", A, IN))
        assert cache.get(Question(names.ROOT, A, IN))
        assert writer.order.entries == len(entry_keys(store)) == 1003
    with plyvel.DB(str(tmp_path)) as database:
        assert database.get(b"n7.test") == POSITIVE


async def test_a_start_reads_everything_only_after_another_program_wrote(tmp_path):
    async with opened(tmp_path) as (store, _):
        store.put(b"a.test", POSITIVE)
    for _ in range(2):
        async with only_opened(tmp_path) as store:
            order = Writer(store, Memory()).order
            assert (order.needs_survey, order.entries) == (False, 1)
    write_as_the_original(tmp_path, {b"B.test": POSITIVE})
    async with opened(tmp_path) as (store, writer):
        assert (writer.order.entries, entry_keys(store)) == (2, [b"a.test", b"b.test"])


@pytest.mark.parametrize("is_surveyed_again", [False, True])
async def test_negatives_go_first_and_then_the_longest_unused_after_a_restart(tmp_path, is_surveyed_again):
    write_as_the_original(tmp_path, {b"older": value(family(5, 1)), b"newer": value(family(9, 1))})
    async with opened(tmp_path) as (store, writer):
        for key in (b"a", b"c", b"b"):
            store.put(key, POSITIVE)
            await writer.commit()
        store.put(b"negative", NEGATIVE)
        store.touch(b"a")
    if is_surveyed_again:
        write_as_the_original(tmp_path, {})
    async with opened(tmp_path) as (store, writer):
        assert await order_of_eviction(store, writer) == [b"negative", b"older", b"newer", b"c", b"b", b"a"]


async def test_the_order_of_release_1_0_is_kept_and_its_keys_go(tmp_path):
    write_as_release_1_0(tmp_path, {b"c": POSITIVE, b"": POSITIVE, b"a": POSITIVE, b"b": POSITIVE})
    async with opened(tmp_path) as (store, writer):
        assert not store.read(keys.OLD_QUEUE_RANGE) + store.read(keys.OLD_PLACES_RANGE)
        assert await order_of_eviction(store, writer) == [b"c", b"", b"a", b"b"]


async def test_a_name_that_is_deleted_and_learned_again_is_new(tmp_path):
    async with opened(tmp_path) as (store, writer):
        for key, record in [(b"a", POSITIVE), (b"b", POSITIVE), (b"a", None), (b"a", POSITIVE)]:
            store.get(key)
            store.put(key, record)
            await writer.commit()
        assert await order_of_eviction(store, writer) == [b"b", b"a"]


async def test_a_new_name_costs_one_key_and_uses_do_not_make_the_order_grow(tmp_path):
    async with opened(tmp_path) as (store, writer):
        before, stored = len(list(store.items())), [b"n%d" % number for number in range(1000)]
        for key in stored:
            store.put(key, POSITIVE)
        await writer.commit()
        assert len(list(store.items())) - before == 1000 + 4  # Each batch of 250 has a page.
        for _ in range(20):
            for key in stored:
                store.touch(key)
            await writer.settle()
        listings = sum(page.count(b"n999") for key, page in store.items() if key.startswith(keys.PAGES))
        assert 1 <= listings <= 4


async def test_a_hit_saves_an_entry_from_eviction_only_once(tmp_path):
    memory = Memory()
    async with opened(tmp_path, memory=memory) as (store, writer):
        for key in (b"a", b"b", b"c", b"d"):
            store.put(key, POSITIVE)
        await writer.commit()
        memory.used, store.max_entries = {b"a", b"b", b"c", b"d"}, 2
        await writer.settle()
        memory.used, store.max_entries = {b"c"}, 1
        await writer.settle()
        assert (entry_keys(store), memory.dropped) == ([b"c"], [b"a", b"b", b"d"])


async def test_a_name_that_the_original_deleted_leaves_nothing_behind(tmp_path):
    async with opened(tmp_path) as (store, _):
        for key in (b"kept.test", b"secret.test"):
            store.put(key, POSITIVE)
    with plyvel.DB(str(tmp_path)) as database:
        database.delete(b"secret.test")
    async with opened(tmp_path) as (store, writer):
        assert [key for key, record in store.items() if b"secret" in key + record] == []
        assert writer.order.entries == 1


@pytest.mark.parametrize("seed", range(3))
async def test_the_count_and_the_order_stay_true_through_random_work(tmp_path, seed):
    dice = random.Random(seed)
    write_as_the_original(tmp_path, {b"N%d" % number: POSITIVE for number in range(0, 1500, 2)})
    async with only_opened(tmp_path, 600) as store:
        writer = Writer(store, Memory())
        for _ in range(60):
            for _ in range(50):
                key = b"n%d" % dice.randrange(1500)
                store.get(key)
                store.put(key, dice.choice([POSITIVE, POSITIVE, NEGATIVE, None]))
                store.touch(b"n%d" % dice.randrange(1500))
            await writer.commit()
        await writer.rewrite()
        assert 500 < writer.order.entries == len(entry_keys(store)) <= 600
        assert names_in_the_order(store) == set(left := entry_keys(store))
        store.max_entries = 100
        await writer.settle()
        assert names_in_the_order(store) == set(entry_keys(store)) < set(left)
        assert len(await order_of_eviction(store, writer)) == 100


@pytest.mark.parametrize("lives", [[POSITIVE], [NEGATIVE], [POSITIVE, NEGATIVE], [NEGATIVE, POSITIVE]])
@pytest.mark.parametrize("is_tidied_in_time", [False, True])
async def test_no_page_or_mark_outlives_an_evicted_record(tmp_path, lives, is_tidied_in_time):
    async with opened(tmp_path) as (store, writer):
        for record in (*lives, lives[-1]):
            store.put(b"secret.test", record)
            await writer.commit(skips_chore=True, with_uses=True)
        if is_tidied_in_time:
            await writer.settle()
        store.put(b"kept.test", POSITIVE)
        store.max_entries = 1
        await writer.commit(skips_chore=True)
        await writer.settle()
        assert (names_in_the_order(store), writer.order.entries) == ({b"kept.test"}, 1)


async def test_a_use_of_a_record_that_was_read_and_then_evicted_does_not_list_it_again(tmp_path):
    async with opened(tmp_path) as (store, writer):
        store.put(b"secret.test", POSITIVE)
        await writer.settle()
        assert store.get(b"secret.test") == POSITIVE
        assert await order_of_eviction(store, writer) == [b"secret.test"]
        store.touch(b"secret.test")
        await writer.settle()
        assert names_in_the_order(store) == set()


async def test_the_marks_that_release_1_1_left_of_evicted_names_go(tmp_path):
    async with opened(tmp_path) as (store, _):
        state = {"format": 1, "count": 0, "deletions": 1, "marks": 1, "stamp": 1 << 50}
    async with only_opened(tmp_path) as store, store.database.turn:
        await store.database.write({keys.STATE: cbor2.dumps(state), keys.MARKS + b"x": (1 << 50).to_bytes(8)})
    async with opened(tmp_path) as (store, _):
        assert names_in_the_order(store) == set()


@pytest.mark.parametrize("wrong", [{"count": "1"}, {"count": 7.0}, {"marks": None}, {"stamp": "now"}])
async def test_a_counter_of_the_wrong_type_counts_as_missing(tmp_path, wrong):
    write_as_the_original(tmp_path, {b"a.test": POSITIVE})
    async with opened(tmp_path) as (store, _):
        state = cbor2.loads(store.get(keys.STATE))
    async with only_opened(tmp_path) as store, store.database.turn:
        await store.database.write({keys.STATE: cbor2.dumps(state | wrong)})
    async with opened(tmp_path) as (store, writer):
        assert (writer.order.entries, await order_of_eviction(store, writer)) == (1, [b"a.test"])


@pytest.mark.parametrize("pattern", ["CURRENT", "MANIFEST-*"])
@pytest.mark.parametrize("damage", [lambda file: file.unlink(), lambda file: file.write_bytes(b"junk" * 9)])
async def test_a_damaged_database_is_repaired(tmp_path, caplog, pattern, damage):
    write_as_the_original(tmp_path, {b"a.test": POSITIVE})
    damage(next(tmp_path.glob(pattern)))
    async with opened(tmp_path) as (store, _):
        assert store.get(b"a.test") == POSITIVE
    assert "it is repaired" in caplog.text


async def test_a_flipped_byte_is_a_miss_never_a_wrong_answer_and_gets_repaired(tmp_path, caplog):
    records = {b"n%04d.test" % number: POSITIVE for number in range(2000)}
    async with opened(tmp_path) as (store, writer):
        for key in records:
            store.put(key, POSITIVE)
        await writer.rewrite()
    table = max(tmp_path.glob("*.ldb"), key=lambda file: file.stat().st_size)
    data = bytearray(table.read_bytes())
    data[len(data) * 8 // 10] ^= 1
    table.write_bytes(data)
    async with opened(tmp_path) as (store, writer):
        assert {store.get(key) for key in records} == {POSITIVE, None}
        store.put(b"new.test", POSITIVE)
        await writer.settle()
        assert (store.problem, b"new.test" in entry_keys(store)) == (None, True)
        assert 1800 < writer.order.entries == len(entry_keys(store)) < 2000
    assert "it is repaired" in caplog.text
    assert data in [file.read_bytes() for file in (tmp_path / "lost").iterdir()]


async def test_a_table_that_is_cut_short_is_repaired(tmp_path, caplog):
    async with opened(tmp_path) as (store, writer):
        store.put(b"a.test", POSITIVE)
        await writer.rewrite()
    (table,) = tmp_path.glob("*.ldb")
    table.write_bytes(table.read_bytes()[:100])
    async with opened(tmp_path) as (store, writer):
        assert store.problem is None
    assert "it is repaired" in caplog.text


async def test_what_cannot_be_repaired_is_set_aside(tmp_path, caplog, monkeypatch):
    def repair_badly(path, **options):
        repair(path, **options)
        (tmp_path / path.decode() / "CURRENT").write_text("junk")

    write_as_the_original(tmp_path, {b"a.test": POSITIVE})
    (tmp_path / "CURRENT").unlink()
    (tmp_path / "lost").mkdir()
    tables, repair = {file.name for file in tmp_path.glob("*.ldb")}, plyvel.repair_db
    monkeypatch.setattr(plyvel, "repair_db", repair_badly)
    async with opened(tmp_path) as (store, _):
        assert entry_keys(store) == []
    assert tables == {file.name for file in tmp_path.glob("damaged-*/*.ldb")} != set()
    assert "damaged-" in caplog.text


async def test_a_database_that_takes_no_writes_is_still_read_and_bounds_what_waits(tmp_path, monkeypatch):
    monkeypatch.setattr(store_module, "MAX_UNWRITTEN_BYTES", 100_000)
    monkeypatch.setattr(store_module, "BEHIND_BYTES", 10_000)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    async with opened(tmp_path) as (store, writer):
        store.put(b"old.test", POSITIVE)
        await writer.commit()
        resource.setrlimit(resource.RLIMIT_FSIZE, (1, limits[1]))
        try:
            logging.disable()  # The limit holds for the files that capture the log, too.
            for number in range(10):
                store.put(b"\0k%d" % number, bytes(60_000))
                with pytest.raises(UserError, match="free some space"):
                    await writer.commit()
            problem, old = store.problem, store.get(b"old.test")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            logging.disable(logging.NOTSET)
        assert (problem is not None, old, store.dropped) == (True, POSITIVE, 8)
        assert not store.is_behind()  # To slow queries down would not help a disk that takes nothing.
    async with opened(tmp_path) as (store, _):
        assert [key[:3] for key, _ in store.items() if key.startswith(keys.KEPT)] == [b"\0k0", b"\0k1"]


async def test_a_disk_that_is_behind_is_noticed_and_each_run_of_drops_is_logged_once(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(store_module, "MAX_UNWRITTEN_BYTES", 1 << 20)
    async with opened(tmp_path) as (store, writer):
        for run_of_drops in (1, 2):
            behind = []
            for number in range(6):
                store.put(b"\0k%d" % number, bytes(300_000))
                behind.append(store.is_behind())
            assert behind == [False] + [True] * 5
            assert (store.dropped, caplog.text.count("not stored")) == (2 * run_of_drops, run_of_drops)
            await writer.commit()
            assert not store.is_behind()


async def test_catching_up_does_not_wait_for_a_tidying(tmp_path):
    async with opened(tmp_path) as (store, writer):
        for _ in range(4):
            for number in range(1000):
                store.put(b"%d.test" % number, POSITIVE)
            await writer.commit(skips_chore=True)
        await writer.commit()  # This begins the tidying.
        store.put(b"new.test", POSITIVE)
        await writer.catch_up()
        assert (writer.order.entries, writer.order.needs_tidying) == (1001, True)
        await writer.settle()
        assert not writer.order.needs_tidying


@pytest.mark.parametrize("queries_per_turn", [0, 1])
def test_a_tidying_pauses_only_while_queries_arrive(tmp_path, queries_per_turn):
    async def seconds_to_tidy():
        async with opened(tmp_path) as (store, writer):
            for _ in range(3):
                for number in range(2000):
                    store.put(b"%d.test" % number, POSITIVE)
                await writer.commit(skips_chore=True)
            loop, count_queries = asyncio.get_running_loop(), itertools.count(step=queries_per_turn).__next__
            began, writing = loop.time(), asyncio.create_task(writer.keep_writing(count_queries))
            while writer.order.needs_tidying:
                await asyncio.sleep(0.01)
            writing.cancel()
            await asyncio.wait([writing])
            return loop.time() - began

    with asyncio.Runner(loop_factory=FakeTimeLoop) as runner:
        seconds = runner.run(seconds_to_tidy())
    assert (seconds > 0.1) == bool(queries_per_turn), seconds


async def test_queries_are_not_held_up_while_the_erased_database_opens(tmp_path, monkeypatch):
    async with opened(tmp_path) as (store, writer):
        store.put(b"old.test", POSITIVE)
        await writer.commit()
        loop, open_files, seen = asyncio.get_running_loop(), store.folder.open, []

        async def use_the_store():
            seen.append(store.get(b"old.test"))
            store.put(b"new.test", POSITIVE)

        def open_slowly():
            asyncio.run_coroutine_threadsafe(use_the_store(), loop).result(timeout=10)
            return open_files()

        monkeypatch.setattr(store.folder, "open", open_slowly)
        store.clear()
        await writer.settle()
        assert (seen, store.database.get(b"new.test"), writer.order.entries) == ([None], POSITIVE, 1)


async def test_a_second_open_is_refused(tmp_path):
    async with opened(tmp_path):
        with pytest.raises(DatabaseInUse):
            Folder(str(tmp_path))


def test_a_database_that_another_program_holds_is_refused(tmp_path):
    with plyvel.DB(str(tmp_path), create_if_missing=True):
        assert "is in use" in run("127.0.0.1:0", "127.0.0.1:9", tmp_path, check=False).stderr


async def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    write_as_the_original(tmp_path, records := {keys.STATE: cbor2.dumps({"format": 2})})
    with pytest.raises(UserError, match="newer dnscache"):
        async with opened(tmp_path):
            pass
    with plyvel.DB(str(tmp_path)) as database:
        assert dict(database) == records


async def test_writes_during_a_rewrite_are_kept(tmp_path):
    async with opened(tmp_path) as (store, writer):
        expected = {b"n%d" % number for number in range(3000)}
        for key in expected:
            store.put(key, POSITIVE)
        rewriting, number = asyncio.create_task(writer.rewrite()), 0
        while not rewriting.done():
            store.put(added := b"added%d" % number, POSITIVE)
            store.delete(deleted := b"n%d" % number)
            expected, number = (expected | {added}) - {deleted}, number + 1
            await writer.commit()
        await rewriting
    async with opened(tmp_path) as (store, writer):
        assert (set(entry_keys(store)), writer.order.entries) == (expected, len(expected))
    assert number > 3


@pytest.mark.parametrize(
    ("stage", "survivor"), [("rewrite", b"old"), ("rewrite.built", b"new"), ("rewrite.moving", b"new")]
)
async def test_a_rewrite_that_release_1_0_left_at_any_stage_gives_one_whole_database(
    tmp_path, stage, survivor
):
    write_as_the_original(tmp_path / stage, {b"new": POSITIVE})
    if stage == "rewrite.moving":
        (tmp_path / stage / "CURRENT").rename(tmp_path / "CURRENT")
    else:
        write_as_the_original(tmp_path, {b"old": POSITIVE})
    async with opened(tmp_path) as (store, _):
        assert entry_keys(store) == [survivor]
    assert not (tmp_path / stage).exists()


async def test_within_one_batch_a_use_counts_for_more_than_a_write(tmp_path):
    async with opened(tmp_path) as (store, writer):
        store.put(b"old.test", POSITIVE)
        await writer.commit()
        for number in range(10):
            store.put(b"n%d.test" % number, POSITIVE)
        store.touch(b"old.test")
        store.touch(b"n0.test")
        store.max_entries = 3
        await writer.settle()
        assert entry_keys(store) == [b"n0.test", b"n9.test", b"old.test"]
