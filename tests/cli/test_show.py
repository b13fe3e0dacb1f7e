"""`show` lists all that is on disk, and fits the terminal."""

import contextlib
import json
import os
import pty
import subprocess
import termios
import time
from dataclasses import replace

import pytest

from dnscache.cache.policy import Policy
from dnscache.formats.packet_cache.layout import fields_of
from dnscache.store import keys, record
from dnscache.store.entry import Entry
from dnscache.store.leveldb.binding import plyvel
from dnscache.wire import codes, names
from dnscache.wire.message import Question, Record
from tests.support.daemon import run
from tests.support.packet_caches import DATA, document, recursor
from tests.support.tools import DNSCACHE

pytestmark = pytest.mark.once

IP = "198.51.100.1"


def imported(path, *entries):
    run("import", path, "-", "--fresh", input=document(*entries))
    return path


def table(*arguments):
    """The rows without their age, and the line after them."""
    result = run("show", *arguments)
    rows = [line.split() for line in result.stdout.splitlines()[1:]]
    return [" ".join(row[:2] + row[3:]) for row in rows], result.stderr


def on_terminal(columns, *arguments):
    ours, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, columns))
    variables = {name: value for name, value in os.environ.items() if name != "COLUMNS"}
    printed = b""
    with subprocess.Popen([DNSCACHE, "show", *arguments], stdout=terminal, env=variables):
        os.close(terminal)
        with open(ours, "rb", 0) as screen, contextlib.suppress(OSError):
            while True:
                printed += screen.read(4096)
    return printed.decode().splitlines()


def question(name, kind):
    return Question(names.from_text(name), codes.parse_type(kind), codes.IN)


def text_entry(asked, text, **details):
    return Entry(time.time(), 300, [Record(*asked, 300, bytes([len(text)]) + text)], **details)


def test_what_is_not_served_is_listed_but_not_given_to_scripts(tmp_path):
    db = imported(
        tmp_path / "db",
        recursor("mixed.test", IP, "10.0.0.1"),
        recursor("mixed.test", "2001:db8::1", kind="AAAA"),
        recursor("a.secret.test", IP),
    )
    whole, lone, partial = (question(f"{name}.test", "TXT") for name in ("whole", "lone", "partial"))
    policy = Policy(no_cache_suffixes=(names.from_text("secret.test"),), deny_private=True)
    with plyvel.DB(str(db)) as opened:
        opened.put(keys.POLICY, policy.encode())
        opened.put(b"broken.test", b"\xff")
        for asked in (whole, lone):
            opened.put(keys.rrset_key(asked), record.encode_entry(text_entry(asked, b"text")))
        for asked in (whole, partial):
            opened.put(keys.key_of(asked), record.encode_entry(Entry(time.time(), 300, rrsets=[asked])))
    assert table(db) == (
        [
            f"a.secret.test A hidden {IP}",
            "broken.test - damaged (DAMAGED)",
            f"mixed.test A fresh {IP}",
            "mixed.test A hidden 10.0.0.1",
            "mixed.test AAAA fresh 2001:db8::1",
            "partial.test TXT hidden (INCOMPLETE)",
            'whole.test TXT fresh "text"',
            'lone.test TXT rrset "text"',
        ],
        "8 rows, 7 entries: 3 for addresses (A and AAAA share one) + 2 for other types + 2 for RRsets.\n",
    )
    served = json.loads(run("show", db, "--json").stdout)
    assert [row.get("addresses") or row["records"] for row in served] == [[IP], ["2001:db8::1"], ['"text"']]
    exported = json.loads(run("export", db).stdout)["entries"]
    assert [entry["name"] for entry in exported] == ["mixed.test", "mixed.test", "whole.test"]


def test_kept_entries_are_listed_under_each_name_that_they_hold(tmp_path):
    run("import", db := tmp_path / "db", DATA / "v3.json")
    rows = json.loads(run("show", db, "--json", "--all").stdout)
    assert len({frozenset(row.keys() - {"addresses", "records"}) for row in rows}) == 1
    assert sum(row["state"] == "kept" for row in rows) == 5
    assert [row["state"] for row in json.loads(run("show", db, "--json").stdout)] == ["stale"] * 3
    assert "192.0.2.53 - kept asn entry about 192.0.2.53" in table(db)[0]
    assert table(db, "ns1.example.com") == (
        ["example.com - kept axfr entry about example.com ns1.example.com hostmaster.example.com"],
        "1 row matched, in a cache of 2 entries.\n",
    )


def test_an_empty_cache_is_called_so(tmp_path):
    db = imported(tmp_path / "db")
    assert table(db) == ([], "The cache is empty.\n")
    assert (on_terminal(80, db), run("show", db, "--json").stdout) == ([], "[]\n")


@pytest.mark.parametrize("columns", [50, 80])
def test_the_table_fits_the_terminal_and_loses_nothing(tmp_path, columns):
    name, ips = f"{'n' * 60}.{'m' * 60}.test", [f"198.51.100.{number}" for number in range(100, 112)]
    db = imported(tmp_path / "db", recursor(name, *ips))
    heading, *lines = on_terminal(columns, db)
    assert max(map(len, lines)) <= columns
    assert "".join(line[: heading.index("TYPE")].strip() for line in lines) == name
    assert sorted(" ".join(line[heading.index("ANSWER") :] for line in lines).replace(",", "").split()) == ips
    assert len(table(db)[0]) == 1


def test_a_fallback_is_listed_and_flushed_but_neither_exported_nor_in_the_way_of_an_import(tmp_path):
    asked, target = question("1.2.0.192.in-addr.arpa", "PTR"), names.from_text("host.test")
    entry = Entry(time.time(), 300, [Record(*asked, 300, target)])
    for db in (imported(tmp_path / "flushed"), imported(tmp_path / "replaced")):
        with plyvel.DB(str(db)) as opened:
            opened.put(keys.POLICY, Policy(cache_types=(codes.PTR,)).encode())
            opened.put(keys.key_of(asked), record.encode_entry(replace(entry, is_fallback=True)))
    assert table(db, "192.0.2.1")[0] == ["1.2.0.192.in-addr.arpa PTR fallback host.test."]
    assert json.loads(run("export", db).stdout)["entries"] == []
    assert table(imported(db, fields_of(asked, entry)))[0] == ["1.2.0.192.in-addr.arpa PTR fresh host.test."]
    assert run("flush", tmp_path / "flushed", "host.test").stdout == "flushed 1 entry\n"
