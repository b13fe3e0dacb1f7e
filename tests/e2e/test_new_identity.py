"""NEWNYM at awkward moments. test_tor.py shows the ordinary case on a real Tor network."""

import contextlib
import socket
import subprocess
import time

import pytest

from dnscache.store import record
from dnscache.store.entry import Entry
from dnscache.store.leveldb.binding import plyvel
from dnscache.store.leveldb.contents import BUILDING
from dnscache.wire import names
from dnscache.wire.codes import IN, A
from dnscache.wire.message import Question, Record
from tests.support.control_port import ControlPort
from tests.support.daemon import PATIENCE, eventually
from tests.support.tools import DNSCACHE
from tests.support.upstream import address, silence
from tests.support.world import query

pytestmark = pytest.mark.once

OLD_IP, NEW_IP = "203.0.113.9", "198.51.100.1"


def test_during_a_flush_the_old_answers_end_at_once_and_leave_the_files(serve, db):
    """The signal is aimed at the rewriting of the files. test_purging.py tries every other moment."""
    question = Question(names.from_text("old.example.com"), A, IN)
    entry = Entry(time.time(), 3600, [Record(*question, 3600, socket.inet_aton(OLD_IP))])
    value = record.encode_addresses(question, entry, None)
    with plyvel.DB(str(db), create_if_missing=True) as records:
        for number in range(5000):
            records.put(b"old%d.example.com" % number, value)
    tor = ControlPort()
    daemon = serve(*tor.options)
    for name in ("old2", "old2", "old3"):  # The second time, the hit loop has the reply.
        assert daemon.ask(f"{name}.example.com").data == [OLD_IP]

    with subprocess.Popen([DNSCACHE, "flush", db, "old1.example.com"], stdout=subprocess.DEVNULL) as flush:
        while not (db / BUILDING).exists() and flush.poll() is None:
            time.sleep(0.001)
        tor.newnym(daemon)
        assert [daemon.ask(f"old{n}.example.com").data for n in (2, 4999)] == [[NEW_IP]] * 2
    assert (flush.returncode, daemon.stats()["entries"]) == (0, 2)
    daemon.stop()
    files = b"".join(file.read_bytes() for file in db.rglob("*") if file.is_file())
    assert b"old4999" in files and b"old3" not in files


def test_queries_that_wait_behind_a_full_pipeline_are_never_sent(serve, upstream):
    upstream.behaviour = lambda asked: (silence if asked.name.startswith("old") else address(NEW_IP))(asked)
    tor = ControlPort()
    daemon = serve(*tor.options, "--timeout", "60")
    wires = [query(f"old{n}.example.com").to_wire(prepend_length=True) for n in range(200)]
    with socket.create_connection((daemon.host, daemon.port), PATIENCE) as client:
        client.sendall(b"".join(wires))
        eventually(lambda: len({asked.name for asked in upstream.asked}) == 128)
        tor.newnym(daemon)
        with contextlib.suppress(ConnectionResetError):
            while client.recv(65536):
                pass
    assert daemon.ask("new.example.com").data == [NEW_IP]
    assert len({asked.name for asked in upstream.asked}) == 128 + 1
