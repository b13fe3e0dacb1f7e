"""What a running store removes by itself, and when it sleeps. All on a fake clock."""

import asyncio

import cbor2
import pytest

from dnscache.cache.policy import Policy
from dnscache.store import keys, record
from dnscache.store.entry import Entry
from dnscache.store.leveldb.database import Database
from dnscache.wire import names
from dnscache.wire.codes import AAAA, CNAME, IN, SOA, A
from dnscache.wire.message import Question, Record
from tests.store import databases
from tests.store.databases import POSITIVE, Machine, clock, entry_keys, family, in_files, running, value
from tests.support.world import EPOCH

pytestmark = pytest.mark.once

DAY, MX = 86400, 15
SECRET = names.from_text("host.secret.test")


def question(name, kind=A):
    return Question(names.from_text(name), kind, IN)


def put_records_that_mention_the_secret(store):
    """One of every kind. Returns the keys of the address records that are about another name."""
    alias, denied, mail = question("alias.test"), question("denied.test"), question("mail.test", MX)
    flat = Entry(EPOCH, 60, [Record(*alias, 60, bytes(4))])
    flat.whole = Entry(
        EPOCH, 60, [Record(alias.name, CNAME, IN, 60, SECRET), Record(SECRET, A, IN, 60, bytes(4))]
    )
    denial = Entry(EPOCH, 60, (), [Record(b"\4test\0", SOA, IN, 60, SECRET * 2 + bytes(20))], negative=True)
    exchange = Entry(EPOCH, 60, [Record(*mail, 60, b"\0\1" + SECRET)])
    store.put(b"host.secret.test", POSITIVE)
    store.put(b"alias.test", record.encode_addresses(alias, flat, None))
    store.put(b"denied.test", record.encode_addresses(denied, denial, None))
    store.put(keys.rrset_key(mail), record.encode_entry(exchange))
    store.put(keys.key_of(Question(SECRET, MX, IN)), record.encode_entry(denial))
    store.put(keys.KEPT + b"digest", cbor2.dumps({"json": "host.secret.test", "names": [SECRET]}))
    return [b"alias.test", b"denied.test"]


@pytest.mark.parametrize("duration", [10, 3600])
def test_an_unused_name_leaves_the_files_within_a_further_tenth_and_a_used_one_stays(
    play, tmp_path, duration
):
    async def story():
        async with running(tmp_path, None, duration, clock()) as (store, _):
            await asyncio.sleep(duration / 3)
            store.put(b"used.test", POSITIVE)
            put_records_that_mention_the_secret(store)
            await asyncio.sleep(duration / 2)
            store.touch(b"used.test")
        async with running(tmp_path, None, duration, clock()) as (store, _):
            await asyncio.sleep(duration / 2 - 0.1)
            assert len(entry_keys(store)) == 6
            await asyncio.sleep(max(duration / 10, 2))
            assert (entry_keys(store), in_files(tmp_path, b"secret")) == ([b"used.test"], False)
            await asyncio.sleep(duration / 2)
            assert not in_files(tmp_path, b"used.test")

    play(story())


def test_forgetting_reaches_what_was_evicted_or_set_aside(play, tmp_path):
    async def story():
        async with running(tmp_path, None, 100, clock()) as (store, _):
            await asyncio.sleep(1)
            databases.write_as_the_original(tmp_path / "lost", {b"secret.old": POSITIVE})
            (tmp_path / "lost/notes.txt").write_text("mine")
            store.put(b"secret.test", POSITIVE)
            store.resize(0)
            await asyncio.sleep(1)
            assert in_files(tmp_path, b"secret.test")
            await asyncio.sleep(110)
            assert not in_files(tmp_path, b"secret")
            assert (tmp_path / "lost/notes.txt").read_text() == "mine"

    play(story())


@pytest.mark.parametrize("write", [databases.write_as_release_1_0, databases.write_as_the_original])
def test_in_an_older_database_a_name_counts_as_used_when_it_was_learned(play, tmp_path, write):
    ages = {b"secret.test": 2000, b"recent.test": 500, b"future.test": -100 * DAY}
    write(tmp_path, {key: value(family(EPOCH - age, 1)) for key, age in ages.items()})

    async def story():
        async with running(tmp_path, None, 1000, clock()) as (store, _):
            for pause, left in [(1, [b"future.test", b"recent.test"]), (600, [b"future.test"]), (500, [])]:
                await asyncio.sleep(pause)
                assert (entry_keys(store), in_files(tmp_path, b"secret")) == (left, False)

    play(story())


def test_a_clock_that_was_in_the_future_does_not_stop_the_forgetting(play, tmp_path):
    async def story():
        async with running(tmp_path, None, 100, clock(1000 * DAY)) as (store, _):
            store.put(b"secret.test", POSITIVE)
        async with running(tmp_path, None, 100, clock()) as (store, _):
            await asyncio.sleep(99)
            assert entry_keys(store) == [b"secret.test"]
            await asyncio.sleep(11)
            assert not in_files(tmp_path, b"secret")

    play(story())


async def entries_after_boots(path, *errors):
    """Boot once a day with the clock wrong by each amount, and ask for nothing."""
    for wrong_by in errors:
        await asyncio.sleep(DAY)
        async with running(path, None, 30 * DAY, clock(wrong_by)) as (store, _):
            await asyncio.sleep(1)
            found = entry_keys(store)
    return found


@pytest.mark.parametrize("behind", [60 * DAY, 3650 * DAY, EPOCH])
@pytest.mark.parametrize("write", [None, databases.write_as_release_1_0, databases.write_as_the_original])
def test_boots_with_the_clock_behind_erase_nothing_and_forgetting_goes_on(play, tmp_path, behind, write):
    async def story():
        if write:
            write(tmp_path, {b"a.test": value(family(EPOCH, 1))})
        else:
            async with running(tmp_path, None, None, clock()) as (store, _):
                store.put(b"a.test", POSITIVE)
        assert await entries_after_boots(tmp_path, -behind, -behind, 0, 0) == [b"a.test"]
        await asyncio.sleep(31 * DAY)
        assert await entries_after_boots(tmp_path, 0) == []

    play(story())


def test_a_first_run_with_a_clock_that_was_never_set_is_not_erased(play, tmp_path):
    async def story():
        async with running(tmp_path, None, DAY, clock(-EPOCH)) as (store, _):
            store.put(b"a.test", POSITIVE)
        assert await entries_after_boots(tmp_path, 0, 0) == [b"a.test"]

    play(story())


def test_time_with_the_machine_off_counts_also_after_a_clock_that_was_far_ahead(play, tmp_path):
    async def story():
        async with running(tmp_path, None, None, clock(1000 * DAY)) as (store, _):
            store.put(b"a.test", POSITIVE)
        assert await entries_after_boots(tmp_path, 0) == [b"a.test"]
        await asyncio.sleep(31 * DAY)
        assert await entries_after_boots(tmp_path, 0) == []

    play(story())


@pytest.mark.parametrize("step", [-365 * DAY, 365 * DAY])
@pytest.mark.parametrize("is_undone", [False, True])
def test_a_step_of_the_clock_is_not_time_even_after_a_restart(play, tmp_path, step, is_undone):
    async def story():
        machine = Machine()
        async with running(tmp_path, None, 10_000, machine.clock()) as (store, _):
            store.put(b"a.test", POSITIVE)
            await asyncio.sleep(1000)
            machine.wrong_by = step
            await asyncio.sleep(1000)
        machine.wrong_by = 0 if is_undone else step
        async with running(tmp_path, None, 10_000, machine.clock()) as (store, _):
            await asyncio.sleep(7900)
            assert entry_keys(store) == [b"a.test"]
            await asyncio.sleep(1100)
            assert not in_files(tmp_path, b"a.test")

    play(story())


def test_a_suspend_counts_also_for_a_use_that_was_not_written_yet(play, tmp_path):
    async def story():
        machine = Machine()
        async with running(tmp_path, None, 30 * DAY, machine.clock()) as (store, _):
            for key in (b"secret.test", b"morning.test"):
                store.put(key, POSITIVE)
            await asyncio.sleep(10)
            store.touch(b"secret.test")
            await asyncio.sleep(10)
            machine.slept = 40 * DAY
            store.touch(b"morning.test")
            store.put(b"new.test", POSITIVE)
            await asyncio.sleep(601)
            assert (entry_keys(store), in_files(tmp_path, b"secret")) == (
                [b"morning.test", b"new.test"],
                False,
            )

    play(story())


@pytest.mark.parametrize("how", ["flush", "new identity"])
def test_forgetting_everything_covers_what_a_repair_set_aside(play, tmp_path, how):
    async def story():
        async with running(tmp_path) as (store, _):
            store.put(b"secret.test", POSITIVE)
        log = next(tmp_path.glob("*.log"))
        log.write_bytes(b"\1" * 20 + b"secret.test")  # Nothing in it shows that it is ours.
        (tmp_path / "CURRENT").unlink()
        async with running(tmp_path) as (_, admin):
            assert in_files(tmp_path / "lost", b"secret")
            if how == "flush":
                assert (await admin.flush(["*"]))["set_aside"] == []
            else:
                admin.forget_identity()
        assert not (tmp_path / "lost").exists()

    play(story())


@pytest.mark.parametrize("how", ["--delete", "--no-cache", "another machine"])
def test_forgetting_one_name_says_where_a_repair_left_files(play, tmp_path, caplog, how):
    async def story():
        for folder in (tmp_path, tmp_path / "lost"):
            databases.write_as_the_original(folder, {b"host.secret.test": POSITIVE})
        async with running(tmp_path, Policy(no_cache_suffixes=(SECRET,) * (how == "--no-cache"))) as (
            _,
            admin,
        ):
            if how == "--delete":
                await admin.delete_at_start(["host.secret.test"])
            elif how == "another machine":
                admin.flush_here(["host.secret.test"])
            await asyncio.sleep(1)
        assert caplog.text.count(f"{tmp_path}/lost holds files from a repair") == 1

    play(story())


def test_resize_leaves_no_evicted_name_in_the_files(play, tmp_path):
    async def story():
        async with running(tmp_path) as (store, admin):
            for key in (b"secret.test", b"secret.test", b"kept.test"):
                store.put(key, POSITIVE)
                await admin.save()
            assert (await admin.resize(1))["evicted"] == 1
            assert (entry_keys(store), in_files(tmp_path, b"secret")) == ([b"kept.test"], False)

    play(story())


async def test_from_the_start_of_a_flush_to_its_end_no_record_of_the_name_is_handed_out(tmp_path):
    async with running(tmp_path) as (store, admin):
        put_records_that_mention_the_secret(store)
        doomed = entry_keys(store)
        for number in range(600):
            store.put(b"a%d.test" % number, POSITIVE)
        await admin.save()
        assert admin._cache.get(question("alias.test"))
        flushing, turns = asyncio.create_task(admin.flush(["host.secret.test"])), 0
        while not flushing.done():
            await asyncio.sleep(0)
            assert [store.get(key) for key in doomed] == [None] * 5
            assert (admin._cache.get(question("alias.test")), store.get(b"a1.test")) == (None, POSITIVE)
            turns += 1
        store.put(b"host.secret.test", POSITIVE)
        assert (turns > 10, store.get(b"host.secret.test")) == (True, POSITIVE)


async def test_the_names_of_an_interrupted_flush_are_hidden_from_the_first_query(tmp_path):
    unfinished = {keys.UNFINISHED_FLUSH: cbor2.dumps({"names": ["secret.test"]})}
    databases.write_as_the_original(tmp_path, {b"secret.test": POSITIVE} | unfinished)
    async with running(tmp_path) as (store, _):
        assert (store.database.get(b"secret.test"), store.get(b"secret.test")) == (POSITIVE, None)


def test_a_later_no_cache_removes_its_names_and_addresses_and_nothing_else(play, tmp_path):
    policy = Policy(no_cache_suffixes=(names.from_text("secret.test"),), no_cache_networks=("7.0.0.0/8",))

    async def story():
        async with running(tmp_path) as (store, _):
            others = put_records_that_mention_the_secret(store)
            store.put(b"both.test", value(family(EPOCH, 7), family(EPOCH, 6, size=16)))
            await asyncio.sleep(1)
        async with running(tmp_path, policy) as (store, _):
            await asyncio.sleep(1)
            assert entry_keys(store) == sorted([*others, b"both.test"])
            assert not in_files(tmp_path, b"secret.test") and not in_files(tmp_path, SECRET)
            assert not in_files(tmp_path, b"ipD" + bytes([7] * 4))
            assert record.decode(question("both.test", AAAA), store.get(b"both.test")).answers
            assert record.decode(question("alias.test"), store.get(b"alias.test")).answers

    play(story())


def test_a_flush_reaches_a_name_in_every_kind_of_record(play, tmp_path):
    async def story():
        async with running(tmp_path) as (store, admin):
            put_records_that_mention_the_secret(store)
            store.put(b"other.test", POSITIVE)
            assert (await admin.flush(["host.secret.test"]))["removed"] == 5
            assert (entry_keys(store), in_files(tmp_path, b"secret")) == ([b"other.test"], False)

    play(story())


async def test_from_the_moment_that_everything_is_forgotten_only_newer_answers_are_read(tmp_path):
    """The moment falls into each turn of a long flush, one after the other."""
    for moment in range(0, 1000, 3):
        async with running(tmp_path) as (store, admin):
            for number in range(600):
                store.put(b"old%d.test" % number, POSITIVE)
            store.put(keys.REFUSALS, b"lasting")
            flushing = asyncio.create_task(admin.flush(["old7.test"]))
            for _ in range(moment):
                await asyncio.sleep(0)
                async with store.database.turn:
                    pass
            was_over = flushing.done()
            admin.forget_identity()
            assert (store.get(b"old1.test"), store.get(keys.REFUSALS)) == (None, b"lasting")
            store.put(b"new.test", POSITIVE)
            await flushing
        async with databases.only_opened(tmp_path) as store:
            assert (entry_keys(store), store.get(keys.REFUSALS)) == ([b"new.test"], b"lasting")
        assert not in_files(tmp_path, b".old") and not in_files(tmp_path, b"old1")
        if was_over:
            break
    assert moment > 9


def test_a_write_reaches_the_files_in_100_ms_and_the_disk_in_seconds_and_then_all_sleeps(play, tmp_path):
    async def story():
        loop = asyncio.get_running_loop()
        async with running(tmp_path) as (store, _):
            await asyncio.sleep(10)
            syncs, start = [], loop.time()
            store.folder.sync = lambda: syncs.append(round(loop.time() - start))
            store.put(b"a.test", POSITIVE)
            await asyncio.sleep(0.05)
            assert b"a.test" in next(tmp_path.glob("*.log")).read_bytes()
            await asyncio.sleep(3)
            assert syncs == [2]
            assert [timer for timer in loop._scheduled if not timer.cancelled()] == []

    play(story())


def test_writing_goes_on_after_a_bug_in_the_writer(play, tmp_path, monkeypatch):
    async def story():
        reports = []
        asyncio.get_running_loop().set_exception_handler(lambda _, context: reports.append(context))
        async with running(tmp_path) as (store, _):
            await asyncio.sleep(1)
            with monkeypatch.context() as patch:
                patch.setattr(Database, "write", lambda *_: 1 / 0)
                store.put(b"a.test", POSITIVE)
                await asyncio.sleep(0.5)
            await asyncio.sleep(5)
            assert [type(report["exception"]) for report in reports] == [ZeroDivisionError]
            assert (in_files(tmp_path, b"a.test"), admin_count(store)) == (True, 1)

    def admin_count(store):
        return cbor2.loads(store.get(keys.STATE))["count"]

    play(story())
