"""What the commands can ask of a database. Each step is short, so that a daemon keeps answering."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import cbor2

from dnscache.cache.cache import Cache
from dnscache.control.patterns import Patterns
from dnscache.control.removal import without_names
from dnscache.errors import UserError
from dnscache.formats import imported
from dnscache.store import keys, record
from dnscache.store.leveldb.database import Changes, State
from dnscache.store.leveldb.folder import is_out_of_space
from dnscache.store.leveldb.store import LevelStore
from dnscache.store.leveldb.writer import Writer

_USES_BEFORE_RESIZE = 500

_T = TypeVar("_T")


class Admin:
    """The operations on a database with no daemon. Those that only look write no record.

    An operation that returns has reached the disk. One that has not raises UserError.
    """

    OPERATIONS: tuple[str, ...] = ("status", "get", "scan", "learn", "save", "flush", "resize")

    def __init__(self, store: LevelStore, cache: Cache, clock: Callable[[], float] = time.time) -> None:
        self._store = store
        self._cache = cache
        self._clock = clock
        self._writer = Writer(store, cache, clock)
        self._rewriting = asyncio.Lock()
        self._counted: int | None = None  # The number of entries, while a survey has yet to count them.

    def report(self) -> dict[str, Any]:
        """The figures that `stats` prints."""
        entries = self._writer.order.entries if self._counted is None else self._counted
        return {"running": False, "entries": entries, "size_bytes": self._store.folder.size()}

    async def status(self) -> dict[str, Any]:
        """The report, once the count is up to date."""
        await self._read_despite_damage(lambda: None)
        return self.report()

    async def get(self, key: bytes) -> bytes | None:
        """The value under this key, if there is one."""
        return self._store.get(key)

    async def scan(self, start: bytes, stop: bytes | None) -> list[tuple[bytes, bytes]]:
        """The first few records of the range."""
        return await self._read_despite_damage(lambda: self._store.read((start, stop)))

    async def learn(self, batch: Sequence[Sequence[Any]], overwrite: bool) -> dict[str, int]:
        """Take in a batch of a file's entries, and count what became of them. `save` must follow the last."""
        await self._settle()
        dropped = self._store.dropped
        outcomes = imported.apply_all(self._cache, batch, overwrite, self._clock())
        if self._store.dropped != dropped:
            raise UserError("the disk does not keep up with the import: run it again")
        await self._despite_damage(self._writer.commit)
        return dict(outcomes)

    async def save(self) -> None:
        """Make everything so far survive a loss of power."""
        await self._writer.save()

    async def flush(self, texts: list[str]) -> dict[str, Any]:
        """Remove the names that match. Returns how many entries went, and where copies may remain."""
        patterns = Patterns(texts)
        is_counted = True
        if patterns.is_everything:
            try:
                await self.status()
            except UserError:  # Even a database that cannot be read can be erased.
                is_counted = False
        return await self._begin_flush(patterns)() | {"is_counted": is_counted}

    async def resize(self, max_entries: int) -> dict[str, Any]:
        """Evict down to the new bound. Returns the report, and how many entries went."""
        evictions = self._writer.evictions
        self._cache.record_uses(_USES_BEFORE_RESIZE)
        self._store.resize(max_entries)
        await self._settle()
        await self._writer.save()
        self._cache.resize(max_entries)
        return self.report() | {"evicted": self._writer.evictions - evictions}

    async def _read_despite_damage(self, read: Callable[[], _T]) -> _T:
        """Read, and if that comes upon damage, read again after the repair."""
        try:
            await self._catch_up()
            return read()
        except UserError:
            await self._writer.restore()
            await self._catch_up()
            return read()

    async def _catch_up(self) -> None:
        """Count the records that another program wrote, and normalize their keys, in memory alone."""
        if self._writer.order.needs_survey and self._counted is None:
            for key_range in keys.ADDRESS_RANGES:
                for found in self._store.database.slices(key_range):
                    for key, value in found:
                        self._store.normalize_key(key, value)
            self._counted = sum(keys.is_entry_key(key) for key, _ in self._store.items())

    async def _settle(self) -> None:
        self._counted = None
        await self._despite_damage(self._writer.settle)

    async def _despite_damage(self, work: Callable[[], Awaitable[_T]]) -> _T:
        """Do the work again if it comes upon damage. The writer's next turn begins with the repair."""
        try:
            return await work()
        except UserError:
            if self._store.database.state is not State.DAMAGED:
                raise
            return await work()

    def _begin_flush(self, patterns: Patterns) -> Callable[[], Awaitable[dict[str, Any]]]:
        """Do the part of a flush that cannot wait. The function that is returned does the rest."""
        if not patterns.is_everything:
            return partial(self._finish_flush, partial(self._flush_names, patterns.texts), 0)
        entries = self._counted or self._writer.order.entries + self._store.count_new()
        self._counted = None
        self._store.clear()
        self._cache.drop_all()
        return partial(self._finish_flush, self._erase, entries)

    async def _finish_flush(self, work: Callable[[], Awaitable[int]], removed: int) -> dict[str, Any]:
        while True:
            clear_count = self._store.clear_count
            try:
                removed += await self._despite_damage(work)
                break
            except UserError:
                if self._store.clear_count == clear_count:
                    raise
                work = self._erase  # A flush of everything has overtaken this one.
        return {
            "removed": removed,
            "set_aside": [folder.name for folder in self._store.folder.set_aside_folders()],
            "is_still_shared": self._cache.policy.is_shared,
        }

    async def _erase(self) -> int:
        database = self._store.database
        try:
            await self._writer.save()
        except UserError:
            # The old files are gone by now, even if there is no room for new ones.
            if database.state is State.ERASING or not (database.error and is_out_of_space(database.error)):
                raise
        return 0

    async def _flush_names(self, texts: Sequence[str]) -> int:
        """Flush these names, and those of a flush that was interrupted."""
        async with self._rewriting:
            await self._settle()
            unfinished = record.decode_map(self._store.database.get(keys.UNFINISHED_FLUSH)).get("names", [])
            patterns = Patterns(list(dict.fromkeys([*unfinished, *texts])))
            if not patterns.texts:
                return 0
            self._store.change(keys.UNFINISHED_FLUSH, cbor2.dumps({"names": patterns.texts}))
            removed = await self._remove(partial(without_names, patterns.matches))
            self._cache.drop_matching(patterns.matches)  # Memory may hold what the disk does not.
            await self._writer.rewrite(without=keys.UNFINISHED_FLUSH)
            return sum(not key.startswith(keys.RRSETS) for key in removed)

    async def _remove(self, changes_for: Callable[[bytes, bytes], Changes]) -> set[bytes]:
        """Go through every record, and make the changes that the function asks for. Returns their keys."""
        changed: set[bytes] = set()
        for key_range in keys.RECORD_RANGES:
            for found in keys.in_slices(self._store.read, key_range):
                for item in found:
                    for key, value in changes_for(*item).items():
                        changed.add(key)
                        self._store.change(key, value)
                        self._cache.drop_key(key)
                await self._writer.commit()
        return changed
