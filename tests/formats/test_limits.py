"""Past its limits, every reader refuses in one short line, and within little memory."""

import gzip
import subprocess

import pytest

from dnscache.dnssec import generate_key, save_key
from tests.support.tools import DNSCACHE

pytestmark = pytest.mark.once

CHECK = "127.0.0.1:0 127.0.0.1:9 db --check"
PACKET_CACHE = '{"format": "gonemaster.packet-cache", "version": 2, "entries": ['


@pytest.fixture
def refusal(tmp_path):
    def run(arguments, megabytes=200):
        command = ["sh", "-c", f'ulimit -v {megabytes}000; exec "$0" {arguments}', DNSCACHE]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 1 and done.stderr.count("\n") == 1 and len(done.stderr) < 500, done.stderr
        return done.stderr

    return run


@pytest.mark.parametrize(
    "arguments",
    [
        f"{CHECK} --config /dev/zero",
        f"{CHECK} --hosts /dev/zero",
        f"{CHECK} --zone /dev/zero",
        f"{CHECK} --dnssec --trust-anchor /dev/zero",
        f"{CHECK} --route a=tls://127.0.0.1 --ca-file /dev/zero",
        f"{CHECK} --tor-control 127.0.0.1:9 --tor-password-file /dev/zero",
        "dnssec ds /dev/zero",
    ],
)
def test_an_endless_file(refusal, arguments):
    assert "/dev/zero: line 1 is longer than 1,048,576 characters" in refusal(arguments)


def test_an_endless_private_key(refusal, tmp_path):
    stem = save_key(generate_key("example"), tmp_path)
    (private := tmp_path / f"{stem.name}.private").unlink()
    private.symlink_to("/dev/zero")
    assert "larger than 16,384 bytes" in refusal(f"dnssec sign {stem.name}.key {stem.name}")


@pytest.mark.parametrize(("flag", "size"), [("--hosts", 512 << 20), ("--zone", 256 << 20)])
def test_a_huge_file(refusal, tmp_path, flag, size):
    with (tmp_path / "sparse").open("w") as file:
        file.truncate(size + 1)
    assert f"larger than {size:,} bytes" in refusal(f"{CHECK} {flag} sparse")


# The command, the start of the file, a text that follows many times, and the refusal.
BOMBS = {
    "lines": (f"{CHECK} --hosts", "", "\n" * 2**20, 20, "more than 20,000,000 lines"),
    "names": (f"{CHECK} --hosts", "", ("0.0.0.0" + " a" * 999 + "\n") * 100, 201, "20,000,000 names"),
    "records": (f"{CHECK} --zone", "", "a. A 192.0.2.1\n" * 10_000, 501, "5,000,000 lines"),
    "size": (f"{CHECK} --config", "", "a" * 2**19 + "\n", 9, "larger than 4,194,304 bytes"),
    "bad lines": (f"{CHECK} --hosts", "", "|\n" * 1000, 201, "too many lines are bad"),
    "word": (f"{CHECK} --zone", "a TXT ", "a" * 1000, 50, "bad TXT data 'aaa"),
    "Unicode word": (f"{CHECK} --hosts", "0.0.0.0 ", "\u00e4\u4e00" * 1000, 100, "longer than 255 bytes"),
    "parentheses": (f"{CHECK} --zone", "a TXT (", "word\n" * 10_000, 100, "the parentheses hold more"),
    "generate": (f"{CHECK} --zone", "$GENERATE 0-4000000000 a$.b TXT c", "", 0, "300,000 generated records"),
    "dotted key": (f"{CHECK} --config", "", "a." * 1000, 20, "too many dots and brackets"),
    "nested arrays": (f"{CHECK} --config", "a = ", "[" * 1000, 20, "too many dots and brackets"),
    "long number": (f"{CHECK} --config", "timeout = ", "1" * 1000, 20, "not valid TOML"),
    "long value": (f"{CHECK} --config", "classes = '''", "a" * 100_000 + "'''", 1, "unknown record class"),
    "wide entry": ("import db", PACKET_CACHE + "[", "{}," * 2**18, 80, "objects and arrays"),
    "long entry": ("import db", PACKET_CACHE + '"', "a" * 2**20, 300, "longer than 8,388,608 characters"),
}


@pytest.mark.parametrize("kind", BOMBS)
def test_a_small_file_that_unpacks_past_a_limit(refusal, tmp_path, kind):
    command, start, part, count, cause = BOMBS[kind]
    (tmp_path / "file").write_bytes(gzip.compress(start.encode()) + gzip.compress(part.encode()) * count)
    assert cause in refusal(f"{command} file")


@pytest.mark.parametrize(("times", "depth", "cause"), [(2, 30, "1,000 included files"), (1, 40, "32 deep")])
def test_includes(refusal, tmp_path, times, depth, cause):
    for level in range(depth):
        (tmp_path / str(level)).write_text(f"$INCLUDE {level + 1}\n" * times)
    (tmp_path / str(depth)).touch()
    assert cause in refusal(f"{CHECK} --zone 0")


def test_a_list_that_does_not_fit_in_memory(refusal, tmp_path):
    with gzip.open(tmp_path / "list", "wt", compresslevel=1) as file:
        for line in range(330):
            print("0.0.0.0", *(f"{line}-{n}{('.' + 'a' * 58) * 4}" for n in range(1000)), file=file)
    assert "not enough memory" in refusal(f"{CHECK} --hosts list", megabytes=100)


def test_a_long_file_that_is_included_again(refusal, tmp_path):
    (tmp_path / "long").write_text(";\n" * 200_000)
    (tmp_path / "zone").write_text("$INCLUDE long\n" * 900)
    assert "300,000 lines in files that are included again" in refusal(f"{CHECK} --zone zone")
