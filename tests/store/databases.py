"""Databases to test with, and the daemon's part of the store without a network."""

import asyncio
import contextlib
from types import SimpleNamespace

import cbor2

from dnscache.cache.cache import Cache
from dnscache.cache.policy import Policy
from dnscache.server.live_admin import LiveAdmin
from dnscache.stats import Stats
from dnscache.store import keys
from dnscache.store.leveldb import folder
from dnscache.store.leveldb.binding import plyvel
from dnscache.store.leveldb.clock import UseClock
from dnscache.store.leveldb.folder import Folder
from dnscache.store.leveldb.store import LevelStore
from dnscache.store.leveldb.writer import Writer
from tests.support.world import EPOCH


def family(time, *last_bytes, size=4):
    return {"t": time, "a": [{"ttl": 599, "ip": bytes([byte] * size)} for byte in last_bytes]}


def value(a4=None, a6=None):
    return cbor2.dumps({"a4": a4, "a6": a6})


POSITIVE, NEGATIVE = value(family(1_700_000_000, 1)), value(family(1_700_000_000))


class Machine:
    """Its wall clock can be wrong, and it can sleep."""

    wrong_by = slept = 0

    def uptime(self):
        return asyncio.get_running_loop().time() + self.slept

    def clock(self):
        return UseClock(lambda: EPOCH + self.uptime() + self.wrong_by, self.uptime)


def clock(wrong_by=0):
    machine = Machine()
    machine.wrong_by = wrong_by
    return machine.clock()


class Memory:
    def __init__(self):
        self.used, self.dropped = set(), []

    def drop_key(self, key):
        self.dropped.append(key)

    def claim_use(self, key):
        was_used = key in self.used
        self.used.discard(key)
        return was_used


@contextlib.asynccontextmanager
async def only_opened(path, max_entries=None):
    folder.create(str(path))
    async with contextlib.aclosing(LevelStore(Folder(str(path)), max_entries)) as store:
        await store.open()
        yield store


@contextlib.asynccontextmanager
async def opened(path, memory=None):
    async with only_opened(path) as store:
        writer = Writer(store, memory or Memory())
        await writer.settle()
        yield store, writer
        await writer.save()


@contextlib.asynccontextmanager
async def running(path, policy=None, forget_after=None, clock=None):
    """The store and its LiveAdmin, with their background tasks."""
    async with only_opened(path) as store:
        cache = Cache(store, policy or Policy())
        dispatcher = SimpleNamespace(forget=lambda matches: None)
        admin = LiveAdmin(store, cache, dispatcher, Stats(), (), "python", None, clock)
        admin.report = dict
        await admin.start(forget_after)
        try:
            yield store, admin
        finally:
            await admin.close()


def without_threads(monkeypatch):
    """A thread would not hold a fake clock back."""

    def at_once(loop, _, work, *arguments):
        future = loop.create_future()
        try:
            future.set_result(work(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future

    monkeypatch.setattr(asyncio.BaseEventLoop, "run_in_executor", at_once)


def entry_keys(store):
    return [key for key, _ in store.items() if keys.is_entry_key(key)]


def in_files(path, text):
    while True:
        with contextlib.suppress(FileNotFoundError):  # A running daemon has moved a file.
            return any(text in file.read_bytes() for file in path.rglob("*") if file.is_file())


def write_as_the_original(path, records):
    with plyvel.DB(str(path), create_if_missing=True, compression=None) as database:
        for key, record in records.items():
            database.put(key, record)
        database.compact_range(start=b"\0", stop=b"\xff")


def write_as_release_1_0(path, records):
    """With its queue, in which the records stand as they are given."""
    state = {"format": 1, "generation": b"MANIFEST-000002\n", "entries": len(records), "surveyed_to": None}
    queue = {keys.STATE: cbor2.dumps(state), b"\0q\0\xff": b"", b"\0q\1\xff": b""}
    for serial, key in enumerate(records, 1 << 40):
        place = b"\1" + serial.to_bytes(8)
        queue |= {b"\0q" + place + key: b"", b"\0u" + key: place}
    write_as_the_original(path, records | queue)
