"""What earlier releases really stored. Never regenerate these files: they stand for what users have."""

import json
import shutil

import pytest

from dnscache.store import keys, record
from dnscache.store.leveldb.binding import plyvel
from tests.store.databases import in_files
from tests.support.daemon import Daemon, eventually, run
from tests.support.redis_server import RedisServer
from tests.support.tools import ROOT

pytestmark = pytest.mark.once

DATA, NOWHERE = ROOT / "tests/data", "127.0.0.1:9"
ANSWERS = {
    (".", "A"): ["192.0.2.1", "192.0.2.2"],
    ("both.example.com", "A"): ["192.0.2.1", "192.0.2.2"],
    ("both.example.com", "AAAA"): ["2001:db8::1"],
    ("both.example.com", "TXT"): ['"hello"'],
    ("odd\\.label.example.com", "A"): ["192.0.2.1", "192.0.2.2"],
    ("alias.example.com", "MX"): ["10 mail.example.com.", "target.example.com."],
}


def answers(daemon):
    return {question: sorted(daemon.ask(*question).data) for question in ANSWERS}


@pytest.mark.parametrize("sample", ["format-1", "release-1.1.0"])
def test_a_database_gives_the_same_export_as_in_its_release(tmp_path, sample):
    shutil.copytree(DATA / sample / "db", tmp_path / "db")
    assert run("export", tmp_path / "db").stdout == (DATA / sample / "export.json").read_text()


def test_the_daemon_takes_over_every_kind_of_key_of_release_1_1(tmp_path):
    """That release crashed in a flush of flushed.example.com."""
    for copy in ("before", "db"):
        shutil.copytree(DATA / "release-1.1.0/db", tmp_path / copy)
    with Daemon(NOWHERE, db := tmp_path / "db", "--cache-types", "MX,TXT") as daemon:
        assert answers(daemon) == ANSWERS
        eventually(lambda: not in_files(db, b"flushed"))
        assert daemon.stats()["entries"] == 19
    with plyvel.DB(str(tmp_path / "before")) as old, plyvel.DB(str(db)) as new:
        before, after = dict(old), dict(new)
    assert {key[1:2] for key in before if key[:1] == b"\0"} == {bytes([kind]) for kind in b"#fkmort"}
    for key in before.keys() - {b"flushed.example.com"}:
        if keys.is_entry_key(key) or key.startswith((keys.KEPT, keys.IDENTITY)):
            assert after[key] == before[key]
    assert run("resize", db, "--max-entries", "1").stdout == "evicted 18, left 1\n"


@pytest.mark.parametrize("release", ["1.0.0", "1.1.0"])
def test_the_records_that_a_release_left_in_redis_are_served(tmp_path_factory, release):
    dump = json.loads((DATA / f"redis/{release}.json").read_text())
    records = {bytes.fromhex(key): bytes.fromhex(value) for key, value in dump.items()}
    for shared_key, value in records.items():
        key = shared_key.removeprefix(b"dnscache:plain:")
        assert any(record.decode(question, value) for question in keys.questions_at(key))
    with RedisServer(folder := tmp_path_factory.mktemp("redis")) as server:
        server.client.mset(records)
        options = ("--cache-types", "MX,TXT", "--shared-cache", server.url, "--shared-timeout", "5")
        with Daemon(NOWHERE, folder / "db", *options) as daemon:
            eventually(lambda: answers(daemon) == ANSWERS)
