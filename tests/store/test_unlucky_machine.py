"""The installed command on a card that has turned read-only, and on a folder that changes under it."""

import asyncio
import contextlib
import json
import os
import resource
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from dnscache.store.leveldb import view
from dnscache.store.leveldb.folder import Folder
from tests.store.databases import POSITIVE, entry_keys, in_files, opened, running, write_as_the_original
from tests.support.daemon import Daemon, eventually, failure, run
from tests.support.tools import DNSCACHE, need_namespace, need_tool
from tests.support.upstream import FakeUpstream, address, in_thread, says

pytestmark = pytest.mark.once

STORED, NEW = ["1.1.1.1"], ["198.51.100.1"]


@pytest.fixture
def upstream():
    with in_thread(FakeUpstream(address(*NEW))) as running:
        yield running


@pytest.fixture
def db(tmp_path):
    write_as_the_original(tmp_path / "db", {b"a.example.com": POSITIVE})
    return tmp_path / "db"


def read_only(folder):
    """The command, in a mount namespace of its own where the folder is read-only."""
    need_namespace()
    script = 'mount --bind -o ro "$0" "$0" && exec "$@"'
    return (need_tool("unshare"), "--mount", "sh", "-c", script, folder, DNSCACHE)


def make_writable(daemon):
    inside = (need_tool("nsenter"), "--mount", "--target", str(daemon.process.pid))
    subprocess.run([*inside, "mount", "-o", "remount,bind,rw", daemon.db], check=True)


def shown(db, **details):
    return [row["name"] for row in json.loads(run("show", db, "--json", **details).stdout)]


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_on_a_read_only_card_the_daemon_warns_and_serves_old_and_new_names(db, upstream):
    command = read_only(db)
    with Daemon(upstream, db, command=command) as daemon:
        assert [daemon.ask(f"{name}.example.com").data for name in "ab"] == [STORED, NEW]
        assert shown(db, command=command) == ["a.example.com"]
        flush = run("flush", db, "--all", command=command, check=False)
        assert (flush.returncode, "Read-only file system" in flush.stderr) == (1, True), flush.stderr
    assert any("has a problem" in line and "Read-only" in line for line in daemon.log)


@pytest.mark.parametrize("pattern", ["a.example.com", "*"])
def test_on_a_read_only_card_a_name_to_delete_is_not_served_and_goes_when_it_can(db, upstream, pattern):
    with Daemon(upstream, db, "-D", pattern, "--forget-after", "20", command=read_only(db)) as daemon:
        assert any("--delete" in line and "Read-only" in line for line in daemon.log)
        upstream.behaviour = says(rcode="SERVFAIL")
        assert daemon.ask("a.example.com").rcode == "SERVFAIL"
        make_writable(daemon)
        eventually(lambda: not in_files(db, b"a.example"))


@pytest.mark.parametrize("is_there", [False, True])
def test_on_a_read_only_card_the_daemon_does_without_its_event_log(db, upstream, is_there):
    if is_there:
        (db / "events.jsonl").touch()
    with Daemon(upstream, db, "--events", db / "events.jsonl", command=read_only(db)) as daemon:
        assert [daemon.ask(f"{name}.example.com").data for name in "ab"] == [STORED, NEW]
    assert any("cannot write events" in line and "Read-only" in line for line in daemon.log)


def test_a_daemon_writes_again_when_its_card_does(db, upstream):
    with Daemon(upstream, db, command=read_only(db)) as daemon:
        daemon.ask("b.example.com")
        make_writable(daemon)
        daemon.wait_for("is being written again")
        assert (daemon.stats()["running"], shown(db)) == (True, ["a.example.com", "b.example.com"])


@pytest.mark.parametrize("mishap", ["no CURRENT", "bad block", "half a swap"])
def test_a_read_only_database_is_rescued_in_whatever_state_it_is(tmp_path, mishap):
    write_as_the_original(tmp_path, {b"n%03d.test" % number: POSITIVE for number in range(500)})
    table = next(tmp_path.glob("*.ldb"))
    if mishap == "no CURRENT":
        (tmp_path / "CURRENT").unlink()
    elif mishap == "bad block":
        table.write_bytes(b"bad".join(table.read_bytes().rsplit(b"\x62a6", 1)))
    else:
        (tmp_path / "rewrite.moving").mkdir()
        table.rename(tmp_path / "rewrite.moving" / table.name)
    before = contents(tmp_path)
    rescued = json.loads(run("export", tmp_path, command=read_only(tmp_path)).stdout)["entries"]
    assert 400 < len(rescued) < 500 if mishap == "bad block" else len(rescued) == 500
    assert contents(tmp_path) == before


def test_a_view_leaves_no_names_behind_even_if_its_process_was_killed(db, tmp_path, monkeypatch):
    monkeypatch.setattr(view, "_IN_MEMORY", str(memory := tmp_path / "memory"))
    write_as_the_original(memory.mkdir() or memory / "dnscache-view-killed", {b"secret.test": POSITIVE})
    with contextlib.closing(Folder(str(db))) as folder, contextlib.closing(view.View(folder, False)) as own:
        view.remove_abandoned()
        assert (own.leveldb.get(b"a.example.com"), in_files(memory, b"secret")) == (POSITIVE, False)
        own.leveldb.close()
    assert os.listdir(memory) == []


def test_a_folder_that_is_emptied_under_the_daemon_becomes_a_new_database(db, upstream):
    with Daemon(upstream, db, "--events", db / "events.jsonl") as daemon:
        assert daemon.ask("a.example.com").data == STORED
        for file in set(db.iterdir()) - {db / "events.jsonl"}:
            file.unlink()
        daemon.wait_for("deleted or replaced")
        assert daemon.ask("a.example.com").data == NEW
        eventually(lambda: (db / "control.sock").exists())
        assert daemon.stats()["entries"] == 1
        daemon.stop(signal.SIGKILL)
    assert shown(db) == ["a.example.com"]


@pytest.mark.parametrize("how", ["moved away", "overwritten"])
def test_a_backup_that_is_restored_under_the_daemon_is_served_and_flushed(db, upstream, how):
    write_as_the_original(backup := db.with_name("backup"), {b"b.example.com": POSITIVE, b"c.test": POSITIVE})
    with Daemon(upstream, db, "--min-ttl", "2000000000") as daemon:
        assert daemon.ask("a.example.com").data == STORED
        if how == "moved away":
            db.rename(db.with_name("old"))
        shutil.copytree(backup, db, dirs_exist_ok=True)
        assert run("flush", db, "c.test").stdout == "flushed 1 entry\n"
        assert [daemon.ask(f"{name}.example.com").data for name in "ab"] == [NEW, STORED]
        assert daemon.stats()["running"]


async def test_a_flush_counts_its_entries_while_a_database_that_was_just_opened_is_checked(db):
    async with running(db) as (_, admin):
        await asyncio.sleep(0)  # The search for interrupted flushes begins.
        assert (await admin.flush(["a.example.com"]))["removed"] == 1


async def test_a_backup_that_is_unpacked_over_a_stopped_database_is_counted_anew(tmp_path):
    for key in (b"a", b"b", b"c"):
        async with opened(tmp_path / "db") as (store, _):
            store.put(key, POSITIVE)
        if key == b"a":
            shutil.copytree(tmp_path / "db", tmp_path / "backup")
    shutil.copytree(tmp_path / "backup", tmp_path / "db", dirs_exist_ok=True)
    async with opened(tmp_path / "db") as (store, writer):
        assert writer.order.entries == len(entry_keys(store)) == 2


def test_flushing_a_snapshot_of_hard_links_leaves_the_live_cache_alone(db, upstream):
    with Daemon(upstream, db) as daemon:
        daemon.stats()
        subprocess.run(["cp", "-al", db, snapshot := db.with_name("snapshot")], check=True)
        assert run("flush", snapshot, "--all").stdout == "flushed 1 entry\n"
        assert (daemon.ask("a.example.com").data, in_files(snapshot, b"a.example")) == (STORED, False)
    assert (db / "dnscache.id").read_bytes() == (db / "CURRENT").read_bytes()


def test_a_path_that_is_not_utf_8_works_like_any_other(db, upstream):
    db = db.rename(db.with_name(os.fsdecode(b"caf\xe9")))
    (db / "CURRENT").unlink()
    with Daemon(upstream, db) as daemon:
        assert daemon.ask("a.example.com").data == STORED
        (db / "20261218.log").write_text("Dear diary\n")
        assert "caf\\udce9 cannot be used" in failure("flush", db, "a.example.com")


@pytest.mark.parametrize("is_there", [False, True])
def test_the_event_log_may_be_in_the_databases_folder_from_the_first_start(tmp_path, upstream, is_there):
    events = tmp_path / "db/events.jsonl"
    if is_there:
        events.parent.mkdir()
    with Daemon(upstream, events.parent, "--events", events) as daemon:
        daemon.ask("a.example.com")
    assert "dnsResponse" in events.read_text()


def test_the_event_log_may_not_take_a_name_of_the_databases(db, upstream):
    assert "uses the name LOG" in failure("127.0.0.1:0", upstream, db, "--events", db / "LOG")


def test_the_daemon_leaves_no_core_dump(db, upstream):
    def allow_dumps():
        resource.setrlimit(resource.RLIMIT_CORE, resource.getrlimit(resource.RLIMIT_CORE)[1:] * 2)

    with Daemon(upstream, db, preexec_fn=allow_dumps) as daemon:
        assert resource.prlimit(daemon.process.pid, resource.RLIMIT_CORE) == (0, 0)
        assert int(Path(f"/proc/{daemon.process.pid}/coredump_filter").read_text(), 16) == 0
