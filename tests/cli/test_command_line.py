"""Help, suggestions, hidden passwords, and finding the database."""

import json
import os
import signal
import subprocess
import sys

import pytest

from dnscache.cli.main import COMMANDS, main, make_parsers
from tests.support.daemon import PATIENCE, failure, run
from tests.support.packet_caches import document, recursor

pytestmark = pytest.mark.once

SERVE = ("127.0.0.1:0", "127.0.0.1:9", "db", "--check")  # With --check, nothing is bound or sent.


@pytest.fixture
def call(monkeypatch, capsys, tmp_path):
    """Runs a command in this process, and gives its exit status and all that it printed."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)}
    monkeypatch.setattr("dnscache.cli.main.start_logging", lambda: None)
    monkeypatch.setattr("dnscache.config.sources.SYSTEM_CONFIG", str(tmp_path / "system.toml"))
    monkeypatch.chdir(tmp_path)

    def call_main(*arguments):
        monkeypatch.setattr(sys, "argv", ["dnscache", *arguments])
        try:
            status = main()
        except SystemExit as stop:
            status = stop.code
        return status, "".join(capsys.readouterr())

    yield call_main
    for number, handler in handlers.items():
        signal.signal(number, handler)


def test_help_is_that_of_each_command(call):
    parsers = make_parsers()
    assert {*COMMANDS, "dnssec sign"} <= parsers.keys()
    for name, parser in parsers.items():
        assert call("help", *name.split()) == call(*name.split(), "--help") == (0, parser.format_help())
    assert call("help") == call("--help")


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("shwo db --json", "did you mean show?"),
        ("Stats db", "did you mean stats?"),
        ("status", "did you mean stats?"),
        ("-v flsuh db", "did you mean flush?"),
        ("--json show db", "unknown option --json"),
        ("-v show db", "write the command first"),
        ("help exprot", "did you mean export?"),
        ("dnssec sing", "did you mean sign?"),
        ("show db --jsno", "unknown option --jsno: did you mean --json?"),
        ("resize db --max-entris 5", "did you mean --max-entries?"),
        ("--min_ttl=5", "did you mean --min-ttl?"),
        ("--verb", "did you mean --verbose?"),
        ("-verbose", "did you mean --verbose?"),
        ("dnssec keygen a.test --algoritm X", "did you mean --algorithm?"),
        ("stats db --xyzzy", "unknown option --xyzzy (see"),
        ("stats db more", "too many arguments"),
        ("-Da.test --min-ttl", "--min-ttl: expected one argument"),
        ("stats", "name the database folder"),
    ],
)
def test_a_mistake_gets_one_line_of_advice(call, line, advice):
    status, printed = call(*line.split())
    assert (status, printed.count("\n")) == (2, 1)
    assert advice in printed


@pytest.mark.parametrize("joint", ["", ",", "=", "@", " ", "/", "#", ":", "\\", "'", "\n"])
def test_no_error_repeats_a_password(call, joint):
    parser = make_parsers()["serve"]
    flags = [action.option_strings[-1] for action in parser._actions if action.nargs is None]
    for url in (f"socks5://user:Zq7{joint}Xk9@127.0.0.1:9", f"redis://:Zq7{joint}Xk9@127.0.0.1:9"):
        lines = [(*SERVE, flag, url) for flag in flags]
        lines += [(*SERVE, mistyped, url) for mistyped in ("--prxy", "-proxy", "--")]
        lines += [(*SERVE, start + url) for start in ("--prxy=", "--proxy:", "-p", "-v", "--no-tcp=")]
        lines += [(url, *SERVE[1:]), (SERVE[0], url, *SERVE[2:]), ("--prxy", url, *SERVE)]
        lines += [(command, url) for command in ("stats", "show", "export", "help", "dnssec")]
        lines += [
            ("query", "a.test", f"@{url}"),
            ("query", "a.test", url),
            ("query", url, "@"),
            ("resize", "--max-entries", url),
        ]
        for line in lines:
            printed = call(*line)[1].lower()
            assert "zq7" not in printed and "xk9" not in printed, line


@pytest.mark.parametrize(
    "line", ["--password Zq7", "--tor-password=Zq7", "-pZq7", "Zq7", "--timeout unix:///s?password=Zq7"]
)
def test_no_error_repeats_a_bare_password(call, line):
    status, printed = call(*SERVE, *line.split())
    assert status != 0 and "Zq7" not in printed


def filled(path, *names):
    run("import", path, "-", input=document(*(recursor(name, "198.51.100.1") for name in names)))
    return path


def names_in(*arguments, **details):
    return [row["name"] for row in json.loads(run(*arguments, "--json", **details).stdout)]


def test_every_command_finds_the_database_in_the_configuration(tmp_path):
    (config := tmp_path / "dnscache.toml").write_text('db = "cache"\n')
    details = {"env": os.environ | {"DNSCACHE_CONFIG": str(config)}, "cwd": "/"}
    text = document(*(recursor(name, "198.51.100.1") for name in ("a.test", "b.test", "c.test")))
    run("import", "-", input=text, **details)
    assert names_in("show", "a.test", "c.*", **details) == ["a.test", "c.test"]
    assert run("flush", "https://a.test/", **details).stdout == "flushed 1 entry\n"
    run("export", tmp_path / "out.json", **details)
    assert run("export", **details).stdout == (tmp_path / "out.json").read_text()
    assert run("resize", "--max-entries", "1", **details).stdout == "evicted 1, left 1\n"
    for line in (("stats", "--config", config), ("--config", config, "stats")):
        assert json.loads(run(*line, "--json").stdout)["entries"] == 1


def test_a_database_on_the_command_line_wins_and_a_mistyped_one_reaches_no_other(tmp_path):
    filled(tmp_path / "named", "a.test")
    (config := tmp_path / "broken.toml").write_text("not TOML")
    variables = {"DNSCACHE_DB": str(filled(tmp_path / "other", "b.test")), "DNSCACHE_CONFIG": str(config)}
    details = {"env": os.environ | variables, "cwd": tmp_path}
    assert names_in("show", "named", **details) == ["a.test"]
    assert "a.test" in run("export", "named", **details).stdout
    for line in (
        "flush ./typo b.test",
        "flush typo.db b.test",
        "export typo -",
        "export typo.db",
        "stats typo",
    ):
        assert "typo" in failure(*line.split(), **details)
    assert "either names or --all" in failure("flush", "typo", "--all", **details)
    assert names_in("show", **details) == ["b.test"]
    config.write_text("verbose = true")
    assert "broken.toml does not set db" in failure("stats", "--config", config)


@pytest.mark.parametrize("work", ["while True: swallow()", "try: sleep()\n    finally: sleep()"])
def test_ctrl_c_stops_a_command_that_swallows_it_or_hangs_in_cleaning_up(work):
    script = f"""
import contextlib, sys, time
from dnscache.cli import main, stats
def sleep():
    print(flush=True)
    time.sleep(600)
def swallow():
    with contextlib.suppress(KeyboardInterrupt):
        sleep()
def run(arguments):
    {work}
stats.run = run
sys.exit(main.main())
"""
    with subprocess.Popen(
        [sys.executable, "-c", script, "stats"],
        stdout=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            process.stdout.readline()
            process.send_signal(signal.SIGINT)
            assert process.wait(PATIENCE) == 130
        finally:
            process.kill()
