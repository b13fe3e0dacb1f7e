"""Each target may raise only its own error, and what it accepts must be usable."""

import contextlib
import importlib
import io
import logging
import os
import socket
import sys
from functools import cache

import atheris

with atheris.instrument_imports(include=["dnscache"]):
    from dnscache.cache.cache import Cache
    from dnscache.cache.extract import extract
    from dnscache.cache.policy import Policy, can_cache
    from dnscache.config import sources
    from dnscache.dnssec.anchors import load_anchors
    from dnscache.errors import UserError
    from dnscache.formats import zone as _zone_reader  # noqa: F401
    from dnscache.formats.imported import apply_all
    from dnscache.formats.importing import read_entries
    from dnscache.formats.messages import message_to_text
    from dnscache.formats.packet_cache.layout import fields_of
    from dnscache.formats.packet_cache.writer import Export
    from dnscache.hits import loop as hits
    from dnscache.hits.ready import key_for
    from dnscache.hits.table import AddressRun, Ready, Table
    from dnscache.local.files import load_local_data
    from dnscache.store import record as stored
    from dnscache.store.bounded import BoundedStore
    from dnscache.wire.build import pack
    from dnscache.wire.message import Question
    from dnscache.wire.scan import WireError, parse

from fuzz.seeds import SEEDS
from tests.support.world import DictStore

NOW = 1_800_000_000.0
SCRATCH = os.memfd_create("input")


def as_file(data):
    os.ftruncate(SCRATCH, 0)
    os.pwrite(SCRATCH, data, 0)
    return f"/proc/self/fd/{SCRATCH}"


def message(data):
    try:
        parsed = parse(data)
    except WireError:
        return
    assert len(parse(pack(parsed)).answers) == len(parsed.answers)
    assert message_to_text(parsed).replace("\n", "").replace("\t", "").isprintable()
    for question in (question.folded() for question in parsed.questions[:1] if can_cache(question)):
        cached, entry = Cache(DictStore(), Policy()), extract(question, parsed, NOW)
        if entry and cached.policy.may_store(question, entry):
            cached.learn(question, entry, NOW)
            assert list(cached.read(question).answers) == list(entry.answers)


@cache
def _hit_loop_bench():
    compiled = importlib.import_module("_hits")
    server, client = socket.socket(type=socket.SOCK_DGRAM), socket.socket(type=socket.SOCK_DGRAM)
    server.bind(("127.0.0.1", 0))
    server.setsockopt(socket.IPPROTO_IP, hits.IP_PKTINFO, 1)
    server.setblocking(False)
    client.connect(server.getsockname())
    client.settimeout(5)
    loops = [(hits.serve, Table()), (compiled.serve, compiled.Table())]
    for _, table in loops:
        for seed in SEEDS["hit_loop"]:
            table.put(
                key_for(seed)[0],
                Ready(seed.lower() + bytes(8), [len(seed)], AddressRun(), NOW, NOW + 9, NOW + 9),
            )
    return server, client, loops


def hit_loop(data):
    """The input is a query, and also the source of a ready reply that comes and goes."""
    server, client, loops = _hit_loop_bench()
    found, results = key_for(data), []
    is_added = (
        found
        and len(data) % 3 == 0
        and found[1] < 260
        and len(data) < 300
        and found[0] not in loops[0][1].replies
    )
    for serve, table in loops:
        if is_added:
            records = b"".join(bytes(12) + bytes([n] * 4) for n in range(3))
            ttls, run = [len(data) + 6, len(data) + 22, len(data) + 38], AddressRun(len(data) + 12, 3, 4)
            table.put(found[0], Ready(data.lower() + records, ttls, run, NOW, NOW + 1, NOW + data[0] + 1))
        client.send(data)
        fresh, stale, others = serve(server, len(data) % 2, table, {"127.0.0.1", b"\x7f\0\0\1"}, NOW)
        results.append(
            (fresh, stale, others, others or client.recv(65535), is_added and table.remove(found[0]))
        )
    assert results[0] == results[1], results


def record(data):
    for kind in (1, 28, 15):
        if entry := stored.decode(question := Question(b"\1a\0", kind, 1), data):
            fields_of(question, entry)
    stored.is_negative(b"a", data)
    stored.merge(b"a", data, data, NOW)


def _import(data):
    store = BoundedStore(DictStore())
    for batch in read_entries(io.BytesIO(data), "file", lambda text: None, NOW, max_size=1 << 20).batches():
        apply_all(Cache(store, Policy()), batch, False, NOW)
    Export(store, Policy()).write(exported := io.BytesIO())
    return exported.getvalue()


def imported(data):
    try:
        exported = _import(data.replace(b'"checksum"', b'"unchecked"'))
    except UserError:
        return
    _import(exported)


def _local(**files):
    with contextlib.suppress(UserError):
        local = load_local_data(**{"hosts": (), "zones": ()} | files)
        for name in (b"\1a\4test\0", b"\1b\4test\0", b"\1x\1w\4test\0"):
            local.answer(Question(name, 255, 1))


def hosts(data):
    _local(hosts=[as_file(data)])


def zone(data):
    if b"$include" not in data.replace(b"\0", b"").lower():  # It would open files of this machine.
        _local(zones=[as_file(data)])


def anchors(data):
    if b"$include" not in data.replace(b"\0", b"").lower():
        with contextlib.suppress(UserError):
            load_anchors(as_file(data))


def config(data):
    with contextlib.suppress(UserError):
        sources.from_file(as_file(data))


logging.disable()
atheris.Setup([sys.argv[0], *sys.argv[2:]], globals()[sys.argv[1]])
atheris.Fuzz()
