"""The installed command on folders that are not ours, not only ours, full, or in use."""

import json
import os
import pwd
import random
import resource
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest

from dnscache.control.client import open_database
from dnscache.errors import UserError
from dnscache.store.leveldb import contents, folder
from dnscache.store.leveldb.binding import plyvel
from tests.store.databases import POSITIVE, in_files, write_as_the_original
from tests.support.daemon import Daemon, eventually, failure, run
from tests.support.tools import DNSCACHE, ROOT, need_root

pytestmark = pytest.mark.once

NOWHERE = "127.0.0.1:9"
EXPORT = ROOT / "tests/data/format-1/export.json"


def snapshot(path):
    """Every name, byte, mode, owner and time of change."""
    return {
        file: (
            file.is_file() and file.read_bytes(),
            (status := file.lstat()).st_mode,
            status.st_uid,
            status.st_ctime_ns,
        )
        for file in (path, *path.rglob("*"))
    }


def entries(db):
    return json.loads(run("stats", db, "--json").stdout)["entries"]


def another_leveldb(path):
    for compacts in (True, False):
        with plyvel.DB(str(path), create_if_missing=True) as database:
            database.put(b"User:%d" % compacts, b'{"name": "Ada"}')
            if compacts:
                database.compact_range(start=b"\0", stop=b"\xff")


def another_leveldb_with_damage(path):
    another_leveldb(path)
    (path / "CURRENT").unlink()


def dated_logs(path):
    (path / "20261218.log").write_text("Dear diary\n")
    (path / "LOG").write_text("More\n")


def lookalike_names(path):
    for name in ("CURRENT", "MANIFEST-000001", "000003.log"):
        (path / name).write_text("Mine\n")
    (path / "rewrite.built").mkdir()


@pytest.mark.parametrize("fill", [another_leveldb, another_leveldb_with_damage, dated_logs, lookalike_names])
def test_a_folder_that_is_not_ours_is_refused_and_left_as_it_was(tmp_path, fill):
    fill(tmp_path)
    tmp_path.chmod(0o755)
    before = snapshot(tmp_path)
    user = ["--user", "nobody"] if os.geteuid() == 0 else []
    assert "holds other files and no database" in failure("127.0.0.1:0", NOWHERE, tmp_path, *user)
    for create in (False, True):
        with pytest.raises(UserError, match="database"), open_database(str(tmp_path), create=create):
            pass
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("source", ["release 1.0", "original", "original with Snappy", "empty original"])
def test_an_older_database_is_recognised_whichever_file_is_damaged(tmp_path, source):
    sound = tmp_path / "sound"
    if source == "release 1.0":
        shutil.copytree(ROOT / "tests/data/format-1/db", sound)
    else:
        for compacts in (True, False):
            compression = "snappy" if "Snappy" in source else None
            with plyvel.DB(str(sound), create_if_missing=True, compression=compression) as database:
                for number in range(0 if "empty" in source else 100):
                    database.put(b"n%d.test" % number, POSITIVE)
                if compacts:
                    database.compact_range(start=b"\0", stop=b"\xff")
    assert contents.is_database(sound)
    for file in [] if "empty" in source else list(sound.iterdir()):
        data = file.read_bytes()
        for damaged in (b"", b"junk" * 9, random.Random(1).randbytes(len(data))):
            file.write_bytes(damaged)
            assert contents.is_database(sound)
            contents.refuse_lookalikes(sound)
        file.unlink()
        assert contents.is_database(sound)
        file.write_bytes(data)


@pytest.mark.parametrize(
    "name", ["20261218.log", "7.log", "000001.log", "20261218.ldb", "rewrite.built/notes"]
)
def test_a_file_that_leveldb_would_take_for_its_own_stops_everything(tmp_path, name):
    write_as_the_original(tmp_path, {b"a.test": POSITIVE})
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("A file of the user's own\n")
    before = snapshot(tmp_path)
    with pytest.raises(UserError, match=f"{name.split('/')[0]} is not the database's"):
        folder.Folder(str(tmp_path))
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("what", ["a.test", "--all"])
def test_such_a_file_outlasts_a_flush_if_it_arrives_while_the_daemon_runs(tmp_path, what):
    write_as_the_original(tmp_path, {b"a.test": POSITIVE})
    with Daemon(NOWHERE, tmp_path) as daemon:
        (diary := tmp_path / "20261218.log").write_text("Dear diary\n")
        assert "20261218.log is not the database's" in failure("flush", tmp_path, what)
        assert "20261218.log is not the database's" in daemon.wait_for("has a problem")
        assert diary.read_text() == "Dear diary\n"
        diary.unlink()
        run("flush", tmp_path, what)
    assert not in_files(tmp_path, b"a.test")


def test_a_database_with_a_long_life_opens_after_a_crash_in_the_middle_of_a_swap(tmp_path):
    write_as_the_original(tmp_path / "rewrite.built", {b"a.test": POSITIVE})
    (tmp_path / "004325.log").touch()
    assert entries(tmp_path) == 1


def test_an_older_database_is_recognised_after_a_crash_in_its_first_run(tmp_path):
    with plyvel.DB(str(tmp_path), create_if_missing=True) as database:
        database.put(b"a.test", POSITIVE)
    (log := next(tmp_path.glob("*.log"))).write_bytes(bytes(100))
    assert contents.is_database(tmp_path)
    for file in (log, tmp_path / "CURRENT"):
        file.unlink()
    assert entries(tmp_path) == 0


def test_other_files_in_a_database_outlast_a_repair_and_every_flush(tmp_path):
    write_as_the_original(tmp_path, {b"a.test": POSITIVE, b"b.test": POSITIVE})
    files = [tmp_path / name for name in ("notes.txt", "rewrite/20261218.log", "lost/notes.txt", "old/LOG")]
    for file in files:
        file.parent.mkdir(exist_ok=True)
        file.write_text("Mine")
    (tmp_path / "CURRENT").unlink()
    assert run("flush", tmp_path, "a.test").stdout == "flushed 1 entry\n"
    assert run("flush", tmp_path, "--all").stdout == "flushed 1 entry\n"
    assert [file.read_text() for file in files] == ["Mine"] * 4


@pytest.mark.parametrize(
    ("words", "is_surveyed"),
    [(("flush", "n1.test"), False), (("flush", "n1.test"), True), (("import", EXPORT), False)],
)
def test_a_command_that_comes_upon_damage_repairs_it_and_does_its_work(tmp_path, words, is_surveyed):
    write_as_the_original(tmp_path, {b"n%d.test" % number: POSITIVE for number in range(300)})
    if is_surveyed:
        run("flush", tmp_path, "nothing.test")
    for table in tmp_path.glob("*.ldb"):  # An error in the last block must not pass for the end.
        table.write_bytes(b"bad".join(table.read_bytes().rsplit(b"\x62a6", 1)))
    run(words[0], tmp_path, *words[1:])
    assert entries(tmp_path) > 0
    assert (tmp_path / "lost").exists()


def test_a_command_that_only_looks_writes_no_record(tmp_path):
    write_as_the_original(
        tmp_path, records := {b"A.test": POSITIVE, b"a.TEST": POSITIVE, b"b.test": POSITIVE}
    )
    assert [row["name"] for row in json.loads(run("show", tmp_path, "--json").stdout)] == ["a.test", "b.test"]
    assert entries(tmp_path) == 2
    with plyvel.DB(str(tmp_path)) as database:
        assert dict(database) == records


def test_runs_as_a_user_and_as_root_can_follow_each_other():
    need_root()
    with tempfile.TemporaryDirectory() as top:
        os.chmod(top, 0o755)
        db = Path(top, "new/nested/db")
        with Daemon(NOWHERE, db, "--user", "nobody"):
            run("import", db, EXPORT)
            count = entries(db)
        (db / "notes.txt").write_text("Root's own")
        for then in (lambda: entries(db), lambda: Daemon(NOWHERE, db, "--user", "nobody").stop()):
            Daemon(NOWHERE, db).stop()
            then()
            owners = {file.name: file.stat().st_uid for file in db.iterdir()}
            assert (owners.pop("notes.txt"), {*owners.values()}) == (0, {pwd.getpwnam("nobody").pw_uid})
        assert entries(db) == count > 0


def test_flush_all_needs_no_room(tmp_path):
    def forbid_writing():
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))

    write_as_the_original(tmp_path, {b"secret.test": POSITIVE})
    assert "free some space" in failure("flush", tmp_path, "secret.test", preexec_fn=forbid_writing)
    run("flush", tmp_path, "--all", preexec_fn=forbid_writing)
    assert (in_files(tmp_path, b"secret"), entries(tmp_path)) == (False, 0)


def test_the_daemon_waits_for_a_command_but_not_for_another_daemon(tmp_path):
    write_as_the_original(tmp_path, {b"a.test": POSITIVE})
    locked = folder.Folder(str(tmp_path))
    words = [DNSCACHE, "127.0.0.1:0", NOWHERE, tmp_path]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as daemon:
        try:
            assert "waiting for the command" in daemon.stderr.readline()
            locked.close()
            assert "ready on" in daemon.stderr.readline()
            assert "is in use" in failure(*words[1:])
        finally:
            daemon.terminate()


def test_a_frozen_daemon_fails_the_health_check(tmp_path, monkeypatch):
    monkeypatch.setattr("dnscache.control.client._WAIT_FOR_HEALTH", 0.1)
    with Daemon(NOWHERE, tmp_path) as daemon:
        daemon.process.send_signal(signal.SIGSTOP)
        try:
            with (
                pytest.raises(UserError, match="does not answer"),
                open_database(str(tmp_path), needs_daemon=True) as database,
            ):
                database.call("status")
        finally:
            daemon.process.send_signal(signal.SIGCONT)


def test_ctrl_c_ends_a_command_whose_child_is_stuck(tmp_path):
    write_as_the_original(tmp_path, {b"a.test": POSITIVE})
    children = Path(f"/proc/self/task/{os.getpid()}/children")
    before = set(children.read_text().split())
    with pytest.raises(KeyboardInterrupt), open_database(str(tmp_path)):
        (child,) = set(children.read_text().split()) - before
        os.kill(int(child), signal.SIGSTOP)
        raise KeyboardInterrupt
    assert eventually(lambda: entries(tmp_path)) == 1
