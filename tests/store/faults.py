"""Run each operation on the store again and again, and each time break its next step, as SQLite's tests do.

`python -m tests.store.faults` tries every step. With a number, it tries a seeded sample of that many steps
for each operation and fault. A step is a call of the C library on the database's files (see faults.c), or,
for a cancellation, a wait for a thread.
"""

import asyncio
import contextlib
import ctypes
import errno
import itertools
import logging
import os
import random
import shutil
import subprocess
import sys
import tempfile
import traceback
from pathlib import Path

import cbor2

from dnscache.cache.policy import Policy
from dnscache.errors import UserError
from dnscache.formats.imported import ImportedEntry
from dnscache.store import keys
from dnscache.store.entry import Entry
from dnscache.store.leveldb import writer
from dnscache.store.leveldb.database import Turn
from dnscache.wire import names
from dnscache.wire.codes import IN, A
from dnscache.wire.message import Question, Record
from tests.store import databases
from tests.store.databases import POSITIVE, entry_keys, in_files, only_opened, running

ANY, NEEDS_ROOM, NEEDS_DESCRIPTOR = 1, 2, 4
DEATH, DIED, FINISHED, UNBROKEN = -1, 77, 78, 79
# Which calls each fault breaks, with which error, and whether it lasts until the operation has ended.
FAULTS = {
    "ENOSPC": (NEEDS_ROOM, errno.ENOSPC, True),
    "EMFILE": (NEEDS_DESCRIPTOR, errno.EMFILE, True),
    "EIO": (ANY, errno.EIO, False),
    "EACCES": (ANY, errno.EACCES, False),
    "death": (ANY, DEATH, False),
    "cancellation": None,
}

DOOMED = [b"n%03d.doomed.test" % number for number in range(300)]
OTHERS = [b"n%03d.other.test" % number for number in range(300)]
NEW = [b"n%03d.new.test" % number for number in range(100)]
OLD, PROBE = {*DOOMED, *OTHERS}, b"probe.test"
REFUSALS = cbor2.dumps({"a setting": "that must last"})


async def write(store, admin):
    for key in NEW:
        store.put(key, POSITIVE)
    await admin.save()


async def learn(store, admin):
    batch = []
    for key in NEW:
        question = Question(names.from_text(key.decode()), A, IN)
        entry = Entry(1_700_000_000, 599, [Record(*question, 599, bytes([1] * 4))])
        batch.append(ImportedEntry(question, entry).to_plain())
    await admin.learn(batch, False)
    await admin.save()


async def settle(store, admin):
    await admin.resize(1_000_000)


# The database that each starts from, what it does to the running store, and the entries afterwards.
OPERATIONS = {
    "open": ("ours", None, OLD),
    "write": ("ours", write, OLD | set(NEW)),
    "flush": ("ours", lambda store, admin: admin.flush(["*.doomed.test"]), set(OTHERS)),
    "flush all": ("ours", lambda store, admin: admin.flush(["*"]), set()),
    "import": ("ours", learn, OLD | set(NEW)),
    "resize": ("ours", lambda store, admin: admin.resize(len(OTHERS)), set(OTHERS)),
    "repair": ("damaged", None, OLD),
    "upgrade": ("of release 1.0", None, OLD),
}


async def make_templates(folder):
    """In each, some records are in a table and others only in the log."""
    for batch in (DOOMED, OTHERS):
        async with databases.opened(folder / "ours") as (store, _):
            for key, value in (dict.fromkeys(batch, POSITIVE) | {keys.REFUSALS: REFUSALS}).items():
                store.put(key, value)
    shutil.copytree(folder / "ours", folder / "damaged")
    next((folder / "damaged").glob("MANIFEST-*")).write_bytes(b"junk" * 9)
    records = dict.fromkeys([*DOOMED, *map(bytes.upper, OTHERS)], POSITIVE) | {keys.REFUSALS: REFUSALS}
    databases.write_as_release_1_0(folder / "of release 1.0", records)


class Breaker:
    def __init__(self, path, fault, step):
        self.path, self.fault, self.step = path, FAULTS[fault], step
        self.has_struck = False

    async def run(self, work):
        """Says whether the work reported success."""
        task, library, run = asyncio.create_task(work), ctypes.CDLL(None), Turn.run

        async def run_and_cancel(turn, *arguments):
            if asyncio.current_task() is task and next(waits) == self.step:
                self.has_struck = asyncio.get_running_loop().call_soon(task.cancel) is not None
            return await run(turn, *arguments)

        if self.fault:
            kinds, error, is_lasting = self.fault
            library.faults_arm(bytes(self.path), kinds, self.step, error, is_lasting)
        else:
            waits, Turn.run = itertools.count(), run_and_cancel
        await asyncio.wait([task])
        self.has_struck |= bool(library.faults_disarm())
        Turn.run = run
        with contextlib.suppress(UserError, OSError, asyncio.CancelledError):
            task.result()
            return True
        return False


async def run_broken(path, operation, breaker):
    """Returns whether success was reported. A store that is still alive must write again by itself."""
    _, action, _ = OPERATIONS[operation]
    unnoticed = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: unnoticed.append(context))
    async with contextlib.AsyncExitStack() as cleanup:
        parts = []

        async def start():
            parts.extend(await cleanup.enter_async_context(running(path)))
            await settle(*parts)

        if action:
            await start()
        is_done = await breaker.run(action(*parts) if action else start())
        if is_done and action:
            path.with_name("reported").touch()
            if not breaker.step % 2:  # What was reported must not depend on a clean end.
                return os._exit(FINISHED if breaker.has_struck else UNBROKEN)
        if parts:
            parts[0].max_entries = parts[0].max_entries and parts[0].max_entries + 1000
            parts[0].put(PROBE, POSITIVE)
            async with asyncio.timeout(30):
                while PROBE in parts[0].unwritten:
                    await asyncio.sleep(0.002)
            path.with_name("probed").touch()
    assert not unnoticed, unnoticed
    return os._exit(FINISHED if breaker.has_struck else UNBROKEN)


async def check(path, operation, fault):
    effect = OPERATIONS[operation][2]
    is_reported = path.with_name("reported").exists()
    if is_reported and operation.startswith("flush"):
        assert not in_files(path, b"doomed"), "a flush was reported, but the names are in the files"
    async with only_opened(path) as store:
        # On a full disk, `flush --all` gives up the settings to do its job.
        assert store.get(keys.REFUSALS) == REFUSALS or (operation, fault) == ("flush all", "ENOSPC")
        assert not is_reported or set(entry_keys(store)) - {PROBE} == effect
    async with running(path, Policy()) as (store, admin):
        await admin.flush(["nothing.test"])  # This waits for an interrupted flush.
        found = set(entry_keys(store))
        assert admin._writer.order.entries == len(found), "the count is wrong"
        assert {store.get(key) for key in found} <= {POSITIVE}
        assert PROBE in found or not path.with_name("probed").exists(), "a later answer is lost"
        found -= {PROBE}
        if operation in ("write", "import", "resize"):  # These take effect one record after the other.
            assert OLD & effect <= found <= OLD | effect
        else:
            assert found in (OLD, effect), f"{len(found)} entries are left"
        assert operation == "repair" or not store.folder.set_aside_folders(), "a sound database was repaired"
        await admin.resize(0)
        assert entry_keys(store) == [], "some entries are missing from the order"


def in_child(work):
    """Returns the exit code. LevelDB's own thread does not survive a fork, so the parent never uses it."""
    if (child := os.fork()) == 0:
        try:
            asyncio.run(work())
            os._exit(0)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def trial(folder, operation, fault, step):
    """Says whether the operation had such a step."""
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        path = Path(scratch) / "db"
        shutil.copytree(folder / OPERATIONS[operation][0], path)
        code = in_child(lambda: run_broken(path, operation, Breaker(path, fault, step)))
        if code not in (DIED, FINISHED, UNBROKEN) or in_child(lambda: check(path, operation, fault)):
            sys.exit(f"{operation} failed after {fault} at step {step}")
    return code != UNBROKEN


def every_step(folder, operation, fault):
    """LevelDB compacts in the background, so the number of steps varies a little from run to run."""
    done = 0
    for step in itertools.count():
        done += trial(folder, operation, fault, step)
        if step - done >= 2:
            return done


def sample(folder, operation, fault, size, dice):
    """A step beyond the last does not count, and narrows the choice."""
    limit, done = 128, 0
    while done < size and limit:
        if trial(folder, operation, fault, step := dice.randrange(limit)):
            done += 1
        else:
            limit = step
    return done


def main(folder, size=None):
    logging.disable()
    writer._FIRST_RETRY = writer._GATHER = 0.001
    assert in_child(lambda: make_templates(folder)) == 0
    dice, total = random.Random(1), 0
    for operation in OPERATIONS:
        counts = {}
        for fault in FAULTS:
            if size:
                counts[fault] = sample(folder, operation, fault, int(size), dice)
            else:
                counts[fault] = every_step(folder, operation, fault)
        print(f"{operation}: {', '.join(f'{count} {fault}' for fault, count in counts.items())}", flush=True)
        total += sum(counts.values())
    print(f"{total} faults, and no answer lost")


def main_with_library():
    """Compile faults.c, and run this module again with it loaded."""
    in_memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with tempfile.TemporaryDirectory(dir=in_memory) as folder, tempfile.TemporaryDirectory() as build:
        source, library = Path(__file__).with_suffix(".c"), f"{build}/faults.so"
        subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True)
        environment = os.environ | {"DNSCACHE_FAULTS": folder, "LD_PRELOAD": library}
        return subprocess.run([sys.executable, *sys.orig_argv[1:]], env=environment).returncode


if __name__ == "__main__":
    if "DNSCACHE_FAULTS" in os.environ:
        main(Path(os.environ["DNSCACHE_FAULTS"]), *sys.argv[1:])
    else:
        sys.exit(main_with_library())
