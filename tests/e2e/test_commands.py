"""export, import, show, flush, stats and resize, with the daemon running and without."""

import gzip
import json
import os
import pty
import signal
import stat
import subprocess

import pytest

from dnscache.store.leveldb.binding import plyvel
from tests.support.daemon import eventually, failure, run
from tests.support.packet_caches import DATA, document, recursor
from tests.support.tools import DNSCACHE
from tests.support.upstream import address, says, silence

IP, OTHER_IP = "198.51.100.1", "198.51.100.2"


@pytest.fixture(params=["running", "stopped"])
def fill(request, serve, upstream):
    """Has a daemon learn the names. Then it runs on or is killed, and the test must not tell which."""

    def with_names(*names, options=()):
        daemon = serve(*options)
        for name in names:
            daemon.ask(*name.split())
        upstream.behaviour = says(rcode="SERVFAIL")
        if request.param == "running":
            return lambda: daemon
        daemon.stats()
        daemon.stop(signal.SIGKILL)  # Which leaves its socket behind.
        return lambda: serve(*options)

    return with_names


def shown(db, *patterns):
    return json.loads(run("show", db, "--json", *patterns).stdout)


def test_export_import_export_gives_the_same_bytes(fill, upstream, db, tmp_path):
    upstream.behaviour = says(f"@ 60 IN A {IP}", "@ 90 IN MX 1 m.test.")
    fill("b.test", "a.test", "a.test AAAA", "a.test MX", options=("--min-ttl", "999", "--cache-types", "MX"))
    assert run("import", db, DATA / "v3.json").stdout == "learned 3, kept 5, skipped 0\n"
    first = run("export", db).stdout
    run("export", db, packed := tmp_path / "out.json.gz")
    assert gzip.decompress(packed.read_bytes()).decode() == first
    assert stat.S_IMODE(packed.stat().st_mode) == 0o600
    run("import", "--strict", tmp_path / "copy", packed)
    assert run("export", tmp_path / "copy").stdout == first
    assert run("import", db, packed).stdout == "learned 0, kept 0, skipped 12\n"
    assert run("export", db).stdout == first
    assert [(row["name"], row["ttl"]) for row in shown(tmp_path / "copy", "a.test")] == [
        ("a.test", 60),
        ("a.test", 0),
        ("a.test", 90),
    ]


def test_an_import_shows_in_the_very_next_reply(fill, db):
    daemon = fill(*["old.test"] * 3)
    text = document(recursor("old.test", OTHER_IP), recursor("new.test", OTHER_IP))
    assert run("import", db, "-", input=text).stdout == "learned 1, kept 0, skipped 1\n"
    assert [row["state"] for row in shown(db)] == ["stale", "fresh"]
    run("import", db, "-", "--overwrite", "--fresh", input=document(recursor("old.test", OTHER_IP)))
    running = daemon()
    new, old = running.ask("new.test"), running.ask("old.test")
    assert (new.data, new.ttl, old.data, old.ttl > 200) == ([OTHER_IP], 0, [OTHER_IP], True)


def test_flush_takes_names_out_of_replies_and_files(fill, db):
    doomed = ["Qx7Zk9Wv.test", "a.Jq3Pz8Ym.test", "xn--bcher-kva.test", "example.com"]
    kept = ["jq3pz8ym.test", "other.test"]
    daemon = fill(*(doomed[:3] + kept) * 3)
    run("import", db, DATA / "v2-axfr.json")
    assert (
        run("flush", db, "QX7ZK9WV.test.", "*.jq3pz8ym.test", "BÜCHER.test", "example.com").stdout
        == "flushed 6 entries\n"
    )
    assert [entry["name"] for entry in json.loads(run("export", db).stdout)["entries"]] == [
        *kept,
        "example.net.",
    ]
    running = daemon()
    assert [running.ask(name).data for name in doomed + kept] == [[]] * 4 + [[IP]] * 2
    running.stop()
    files = b"".join(file.read_bytes() for file in db.rglob("*") if file.is_file())
    with plyvel.DB(str(db)) as opened:
        records = b"".join(key + value for key, value in opened)
    assert [
        name for name in (b"qx7zk9wv", b"a.jq3", b"bcher", b"example.com") if name in files + records
    ] == []


def test_flush_all(fill, db):
    daemon = fill(*["qx7zk9wv.test"] * 3)
    run("import", db, DATA / "asn-codes.json")
    run("flush", db, "--all")
    assert json.loads(run("export", db).stdout)["entries"] == []
    assert not [file for file in db.iterdir() if file.is_file() and b"qx7zk9wv" in file.read_bytes()]
    assert daemon().ask("qx7zk9wv.test").data == []


def test_flush_takes_other_types_and_what_their_aliases_led_to(fill, upstream, db):
    upstream.behaviour = says("@ 60 IN CNAME target.test.", "target.test. 60 IN MX 1 m.test.")
    daemon = fill(*["a.test MX"] * 3, options=("--cache-types", "all"))
    assert shown(db)[0]["records"] == ["1 m.test."]
    run("flush", db, "a.test")
    assert json.loads(run("stats", db, "--json").stdout)["entries"] == 0
    assert daemon().ask("a.test", "MX").rcode == "SERVFAIL"


def test_a_lookup_in_flight_does_not_bring_a_flushed_name_back(serve, upstream, db):
    daemon = serve("--max-ttl", "0", "--timeout", "60")
    daemon.ask("a.test")
    upstream.behaviour = silence
    daemon.ask("a.test")
    eventually(lambda: len(upstream.asked) > 1)
    run("flush", db, "a.test")
    upstream.behaviour = address(IP)
    eventually(lambda: daemon.stats()["pending_lookups"] == 0)
    assert shown(db) == []


def test_show_and_stats(fill, upstream, db):
    fill("a.test", "a.test AAAA", "\\027[2J.b.test", options=("--neg-ttl", "0"))
    table = [line.split() for line in run("show", db).stdout.splitlines()]
    assert [row[:2] + row[3:] for row in table] == [
        ["NAME", "TYPE", "STATE", "ANSWER"],
        ["\\027[2j.b.test", "A", "fresh", IP],
        ["a.test", "A", "fresh", IP],
        ["a.test", "AAAA", "stale", "(NODATA)"],
    ]
    assert [row["addresses"] for row in shown(db, "*.B.test.")] == [[IP]]
    assert "entries 2" in " ".join(run("stats", db).stdout.split())


def test_stats_of_a_running_daemon(serve, upstream, db):
    daemon = serve("--neg-ttl", "0")
    for kind in ["A"] * 4 + ["AAAA"] * 3 + ["TXT"]:
        daemon.ask("a.test", kind)
    upstream.behaviour = says(rcode="SERVFAIL")
    daemon.ask("b.test")
    text = " ".join(run("stats", db, "--running").stdout.split())
    assert "fresh hits 3 stale hits 2 misses 3 forwarded 1" in text
    assert "upstream failures 1" in text
    assert f" ms ({upstream})" in text
    assert stat.S_IMODE((db / "control.sock").stat().st_mode) == 0o600
    daemon.stop()
    assert "no daemon is running" in failure("stats", db, "--running")


def test_resize_evicts_the_least_recently_used(serve, upstream, db):
    daemon = serve()
    for number in [*range(10), 0, 0, 0, 1]:
        daemon.ask(f"n{number}.test")
    assert run("resize", db, "--max-entries", "4").stdout == "evicted 6, left 4\n"
    assert [row["name"] for row in shown(db)] == ["n0.test", "n1.test", "n8.test", "n9.test"]
    times_asked = [asked.name for asked in upstream.asked].count("n0.test")
    # Uses have no order within one batch of writes, so each round adds fewer names than the bound.
    for first in (10, 12, 14):
        for number in (0, first, first + 1):
            daemon.ask(f"n{number}.test")
        eventually(lambda: daemon.stats()["entries"] == 4)
    assert shown(db, "n0.test")
    assert [asked.name for asked in upstream.asked].count("n0.test") == times_asked


def test_a_path_too_long_for_a_unix_socket(serve, tmp_path):
    assert serve(db=tmp_path / ("long" * 50) / "db").stats()["running"]


@pytest.mark.once
@pytest.mark.parametrize("command", ["export", "show", "stats", "flush --all", "resize --max-entries 1"])
def test_a_path_that_is_no_database_is_an_error_and_creates_nothing(tmp_path, command):
    for path in (tmp_path / "missing", tmp_path):
        assert "is not a dnscache database" in failure(*command.split(), path)
    assert not list(tmp_path.iterdir())


@pytest.mark.once
def test_a_bad_file_changes_nothing(db, tmp_path):
    bad = document(recursor("b.test", IP), {"kind": "asn", "ip": "x"})
    assert "standard input: entry 1: field 'ip': invalid address 'x'" in failure("import", db, "-", input=bad)
    assert "No such file" in failure("import", db, tmp_path / "missing")
    assert "raise --max-size" in failure("import", db, DATA / "v3.json", "--max-size", "1k")
    assert not db.exists()
    assert "warning: " in run("import", db, DATA / "checksum-absent.json").stderr
    before = run("export", db).stdout
    failure("import", db, "-", input=bad)
    assert "checksum is missing" in failure("import", db, "--strict", DATA / "checksum-absent.json")
    assert f"{tmp_path}/no/out.json: No such file" in failure("export", db, tmp_path / "no/out.json")
    assert run("export", db).stdout == before


@pytest.mark.once
def test_a_bar_on_a_terminal_nothing_in_a_pipe_and_a_closed_pipe_ends_quietly(db):
    text = document(*(recursor(f"n{number}.test", IP) for number in range(1000))).encode()
    ours, terminal = pty.openpty()
    os.set_blocking(ours, False)
    with subprocess.Popen([DNSCACHE, "import", db, "-"], stdin=subprocess.PIPE, stderr=terminal) as process:

        def feed_until_a_bar_shows():
            process.stdin.write(b" " * 300_000)
            try:
                return os.read(ours, 1000)
            except BlockingIOError:
                return None

        process.stdin.write(text)
        assert eventually(feed_until_a_bar_shows).startswith(b"\rchecking [")
    os.close(ours)
    os.close(terminal)
    for command in ("export", "show"):
        with subprocess.Popen(
            [DNSCACHE, command, db], stdout=subprocess.PIPE, stderr=subprocess.PIPE
        ) as process:
            process.stdout.close()
            assert (process.stderr.read(), process.wait()) == (b"", 0)


@pytest.mark.once
def test_show_lists_aliases_and_a_failed_aaaa_lookup_which_export_leaves_out(serve, upstream, db):
    daemon = serve("--keep-aliases")
    upstream.behaviour = says("@ 60 IN CNAME CDN.test.", f"cdn.test. 60 IN A {IP}")
    daemon.ask("a.test")
    upstream.behaviour = says(rcode="SERVFAIL")
    daemon.ask("a.test", "AAAA")
    assert [(row["type"], row["result"], row["state"], row["aliases"]) for row in shown(db, "--all")] == [
        ("A", "NOERROR", "fresh", ["cdn.test"]),
        ("AAAA", "UNANSWERED", "failed", []),
    ]
    assert run("show", db, "cdn.test").stdout.endswith(f"{IP} (via cdn.test)\n")
    assert ([row["type"] for row in shown(db)], shown(db, "cdn.test")) == (["A"], [])
    assert [entry["qtype"] for entry in json.loads(run("export", db).stdout)["entries"]] == ["A"]
