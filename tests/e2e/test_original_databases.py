"""Databases that the original dnscache wrote open whole. Its release 0.1.2 had arrays in place of maps."""

import json
import shutil

import pytest

from tests.support.daemon import eventually, run
from tests.support.tools import ROOT
from tests.support.upstream import address, silence

pytestmark = pytest.mark.once

DATA = ROOT / "tests/data/original"
ANSWERS = {
    (name.lower(), kind): [] if ttl == "-" else sorted(addresses)
    for name, kind, ttl, *addresses in map(str.split, (DATA / "answers.txt").read_text().splitlines())
    if name != "#"
}


@pytest.fixture(params=["0.1.2", "0.3.2"])
def db(request, tmp_path):
    return shutil.copytree(DATA / f"db-{request.param}", tmp_path / "db")


def shown(db):
    rows = json.loads(run("show", db, "--json").stdout)
    return {(row["name"], row["type"]): sorted(row["addresses"]) for row in rows}


def without(*names):
    return {question: ips for question, ips in ANSWERS.items() if question[0].split(".")[0] not in names}


def test_the_commands_see_every_answer(db, tmp_path):
    assert shown(db) == ANSWERS
    run("import", tmp_path / "copy", "-", input=run("export", db).stdout)
    assert shown(tmp_path / "copy") == ANSWERS
    assert run("flush", db, "mixed.example.com").stdout == "flushed 1 entry\n"
    run("resize", db, "--max-entries", "37")  # The two names that have no address are the first to go.
    assert shown(db) == without("mixed", "nx", "empty")


def test_every_answer_is_served_and_a_refresh_keeps_the_other_family(db, serve, upstream):
    upstream.behaviour = silence
    daemon = serve("--max-ttl", "0")
    assert {question: sorted(daemon.ask(*question).data) for question in ANSWERS} == ANSWERS
    daemon.stop()
    upstream.behaviour = address("198.51.100.9")
    daemon = serve("--max-ttl", "0")
    eventually(lambda: daemon.ask("many.example.com").data == ["198.51.100.9"])
    daemon.stop()
    assert shown(db) == ANSWERS | {("many.example.com", "A"): ["198.51.100.9"]}
