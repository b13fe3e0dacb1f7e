"""The LevelDB store. Reads are direct; writes gather in memory and go out in batches, off the event loop."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Iterator
from itertools import islice
from typing import TypeVar

import cbor2

from dnscache.errors import UserError
from dnscache.store import keys, record
from dnscache.store.leveldb.binding import plyvel
from dnscache.store.leveldb.eviction import Changes, Usage, write
from dnscache.store.leveldb.folder import DiskFull, Folder, describe

log = logging.getLogger("dnscache")

FORMAT = 1
KeyRange = tuple[bytes, bytes | None]

_MAX_UNWRITTEN = 50_000  # For a disk that takes nothing, or too little.
_MAX_KNOWN_ABSENT = 4096
_SLICE = 250  # Records handled before queries get their turn.
_SURVEYED = sorted((*keys.ENTRY_RANGES, keys.QUEUE_RANGE))

_V = TypeVar("_V")


def _take_slice(changes: dict[bytes, _V]) -> dict[bytes, _V]:
    return {key: changes.pop(key) for key in list(islice(changes, _SLICE))}


class LevelStore:
    """Someone must call `commit` when `on_change` fires; see `upkeep`."""

    def __init__(self, folder: Folder, max_entries: int | None = None) -> None:
        self.folder = folder
        self.max_entries = max_entries
        self.evictions = 0
        self.problem: str | None = None  # Why nothing reaches the disk, if so.
        self.is_damaged = False
        self.needs_sync = False
        self.on_change: Callable[[], None] = lambda: None
        self.on_evict: Callable[[bytes], None] = lambda key: None
        self.is_in_use: Callable[[bytes], bool] = lambda key: False
        self.lock = asyncio.Lock()  # Held by whoever writes.
        self.mirror: plyvel.DB | None = None  # A replacement being built, which must see each write too.
        self._database: plyvel.DB | None = None
        self._usage: Usage | None = None
        self._pending: Changes = {}
        self._writing: Changes = {}
        self._touched: dict[bytes, None] = {}
        self._absent: set[bytes] = set()  # Saves searching every level again when the answer arrives.
        self._generation = b""
        self.open()

    @property
    def entries(self) -> int:
        return self._usage.entries if self._usage else 0

    @property
    def is_surveying(self) -> bool:
        return self._usage is not None and self._usage.surveyed_to is not None and not self.problem

    @property
    def has_changes(self) -> bool:
        return bool(self._pending or self._writing)

    @property
    def has_backlog(self) -> bool:
        """Whether another commit would make progress with no new change."""
        return not self.problem and (self.is_surveying or self._excess() > 0)

    def get(self, key: bytes) -> bytes | None:
        if key in self._pending:
            return self._pending[key]
        if key in self._writing:
            return self._writing[key]
        if key in self._absent or self._database is None:
            return None
        try:
            value: bytes | None = self._database.get(key, verify_checksums=True)
        except plyvel.Error as error:
            self._give_up(error)
            return None
        if value is None:
            if len(self._absent) >= _MAX_KNOWN_ABSENT:
                self._absent.clear()
            self._absent.add(key)
        return value

    def put(self, key: bytes, value: bytes | None) -> None:
        if len(self._pending) < _MAX_UNWRITTEN or key in self._pending or value is None:
            self._pending[key] = value
            self.on_change()

    def delete(self, key: bytes) -> None:
        self.put(key, None)

    def touch(self, key: bytes) -> None:
        if len(self._touched) < _MAX_UNWRITTEN:
            self._touched[key] = None
            self.on_change()

    def items(self) -> Iterator[tuple[bytes, bytes]]:
        return self.scan((b"", None))

    def scan(self, key_range: KeyRange) -> Iterator[tuple[bytes, bytes]]:
        """What has been committed, in order. Finish with it before the next `await`."""
        try:
            with self.database.iterator(
                start=key_range[0], stop=key_range[1], verify_checksums=True, fill_cache=False
            ) as iterator:
                yield from iterator
        except plyvel.Error as error:
            self._give_up(error)
            raise self.unavailable() from error

    @property
    def database(self) -> plyvel.DB:
        if self._database is None:
            raise self.unavailable()
        return self._database

    def unavailable(self) -> UserError:
        return UserError(f"the database {self.folder.name} cannot be used just now: {self.problem}")

    async def clear(self) -> None:
        """Start again with no file, and no record but the policy."""
        async with self.lock:
            policy = self.get(keys.POLICY)
            self.detach()
            self._pending, self._touched = {keys.POLICY: policy}, {}
            self.folder.erase()
            self.open()

    async def commit(self) -> None:
        """Write what has changed so far, and a slice of any backlog. A failure is left in `problem`."""
        for _ in range(max(len(self._pending), len(self._touched)) // _SLICE + 1):
            async with self.lock:
                if self._usage is not None and not self.problem:
                    await self._commit_slice(self._usage)

    async def recover(self) -> None:
        """After a failed write LevelDB must be opened again, or it appends to a torn log."""
        async with self.lock:
            if not self.problem or self.mirror is not None or not self.folder.has_room_to_open():
                return
            self.detach()
            with contextlib.suppress(UserError, plyvel.Error):
                if self.is_damaged:  # A repair reads every table, so queries must not wait for it.
                    await asyncio.to_thread(lambda: self.folder.open(known_damaged=True).close())
                self.open(is_own=True)
            if not self.problem:
                log.warning("the database %s is being written again", self.folder.name)

    def open(self, is_own: bool = False) -> None:
        """`is_own` vouches that no other program has written the files."""
        generation = self.folder.generation()
        try:
            database = self.folder.open()
        except DiskFull as error:
            self._give_up(error)
            return
        try:
            state = record.decode_map(database.get(keys.STATE, verify_checksums=True))
        except plyvel.CorruptionError:
            database.close()
            database, state = self.folder.open(known_damaged=True), {}
        if state.get("format", FORMAT) != FORMAT:
            database.close()
            raise UserError(f"the database {self.folder.name} was written by a newer dnscache: upgrade")
        self._database, self._usage = database, Usage(database, state)
        self._generation = self.folder.generation()
        had_problem, self.problem, self.is_damaged = self.problem, None, False
        self._absent.clear()
        try:
            is_known = state and (is_own or state.get("generation") == generation)
            changes = {} if is_known and not self.folder.was_repaired else self._usage.start_survey()
            self.folder.was_repaired = False
            write(database, changes | self._state(self._usage))()
            if had_problem:
                self._merge_unwritten()
        except plyvel.Error as error:
            self._give_up(error)
        self.on_change()

    def read_from(self, stand_in: plyvel.DB) -> plyvel.DB:
        """Only while holding the lock, and until `detach`. Returns the database that was read before."""
        old, self._database = self.database, stand_in
        return old

    def detach(self) -> None:
        if self._database is not None:
            self._database.close()
        self._database = self._usage = None

    async def close(self) -> None:
        await self.recover()
        await self.commit()
        async with self.lock:
            self.detach()
            with contextlib.suppress(OSError):
                self.folder.sync()
            self.folder.close()

    async def _commit_slice(self, usage: Usage) -> None:
        self._writing = _take_slice(self._pending)
        try:
            changes = self._plan(usage)
            for database in (self.database, self.mirror):
                if database is not None:
                    await asyncio.to_thread(write(database, changes))
            self.needs_sync |= bool(self._writing)
            self._absent.difference_update(self._writing)
        except (plyvel.Error, UserError) as error:
            self._pending = self._writing | self._pending
            self._give_up(error)
        finally:
            self._writing = {}

    def _plan(self, usage: Usage) -> Changes:
        changes: Changes = {}
        if usage.surveyed_to is not None:
            self._survey(usage, changes)
        # Only what is already on disk counts: a new negative must be in the queue before it is judged.
        excess = min(self._excess(), _SLICE + len(self._writing))
        changes |= self._writing
        for key in _take_slice(self._touched):
            usage.touch(changes, key)
        if excess > 0:
            for key, was_negative in usage.evict(changes, excess, self._is_wanted).items():
                self.evictions += 1
                self._writing[key] = None
                if not was_negative:  # Or a full cache could not hold a negative even for its TTL.
                    self.on_evict(key)
        for key, value in self._writing.items():
            if keys.is_entry_key(key):
                usage.place(changes, key, value, is_new=key in self._absent)
        return changes | self._state(usage)

    def _is_wanted(self, key: bytes) -> bool:
        return key in self._pending or key in self._touched or self.is_in_use(key)

    def _survey(self, usage: Usage, changes: Changes) -> None:
        """Index a slice of the records that another program wrote, and fold their keys to our spelling."""
        assert usage.surveyed_to is not None
        start = usage.surveyed_to + b"\0"
        ranges = [(max(start, low), high) for low, high in _SURVEYED if high is None or start < high]
        found = list(islice((item for key_range in ranges for item in self.scan(key_range)), _SLICE))
        for key, value in found:
            if key.startswith(keys.QUEUE):
                usage.prune(changes, key)
                continue
            usage.adopt(changes, key, value)
            questions = keys.questions_at(key)
            if keys.is_address_key(key) and questions and (own_key := keys.key_of(questions[0])) != key:
                self._pending[own_key] = record.merge(own_key, self.get(own_key), value, time.time())
                self._pending[key] = None
        usage.surveyed_to = found[-1][0] if found else None

    def _merge_unwritten(self) -> None:
        """What was learned while the database was closed did not see the addresses in it."""
        for key, value in self._pending.items():
            if value is not None and keys.is_address_key(key):
                stored = self.database.get(key, verify_checksums=True)
                self._pending[key] = merged = record.merge(key, stored, value, time.time())
                if merged != value:
                    self.on_evict(key)

    def _state(self, usage: Usage) -> Changes:
        return {keys.STATE: cbor2.dumps({"format": FORMAT, "generation": self._generation, **usage.state()})}

    def _excess(self) -> int:
        return 0 if self.max_entries is None or self.is_surveying else self.entries - self.max_entries

    def _give_up(self, error: Exception) -> None:
        self.is_damaged |= isinstance(error, plyvel.CorruptionError)
        if not self.problem:
            self.problem = describe(error)
            log.warning("the database has a problem, so new answers are kept in memory: %s", self.problem)
            self.on_change()
