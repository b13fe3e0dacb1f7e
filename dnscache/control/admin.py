"""What the commands can ask of a database. Each step is short, so that a daemon keeps answering."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from dnscache.cache.cache import Cache
from dnscache.control.patterns import Patterns
from dnscache.control.purge import Purger
from dnscache.errors import UserError
from dnscache.formats import imported
from dnscache.store import keys
from dnscache.store.leveldb.store import LevelStore
from dnscache.store.leveldb.writer import Writer

_USES_BEFORE_RESIZE = 500
_LEARNED_AT_ONCE = 25  # Queries get their turn after this many.

_T = TypeVar("_T")


class Admin:
    """The operations on a database with no daemon. Those that only look write no record.

    An operation that returns has reached the disk. One that has not raises UserError.
    """

    OPERATIONS: tuple[str, ...] = ("status", "get", "scan", "learn", "save", "flush", "resize")

    def __init__(self, store: LevelStore, cache: Cache, writer: Writer, purger: Purger) -> None:
        self._store = store
        self._cache = cache
        self._writer = writer
        self._purger = purger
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
        outcomes: Counter[str] = Counter()
        for start in range(0, len(batch), _LEARNED_AT_ONCE):
            part = batch[start : start + _LEARNED_AT_ONCE]
            outcomes.update(imported.apply_all(self._cache, part, overwrite, self._writer.clock.wall()))
            await asyncio.sleep(0)
        if self._store.dropped != dropped:
            raise UserError("the disk does not keep up with the import: run it again")
        await self._writer.despite_damage(self._writer.commit)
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
        counted, self._counted = self._counted, None
        result = await self._purger.flush(patterns) | {"is_counted": is_counted}
        return result | {"removed": counted} if counted and patterns.is_everything else result

    async def resize(self, max_entries: int) -> dict[str, Any]:
        """Evict down to the new bound. Returns the report, how many went, and why the files may hold them."""
        evictions = self._writer.evictions
        self._cache.record_uses(_USES_BEFORE_RESIZE)
        self._store.resize(max_entries)
        await self._settle()
        await self._writer.save()
        self._cache.resize(max_entries)
        result: dict[str, Any] = {"evicted": self._writer.evictions - evictions}
        try:
            await self._purger.remove_evicted()
        except UserError as error:  # A disk that is nearly full is a good reason to resize.
            result["rewrite_problem"] = str(error)
        return self.report() | result

    async def _read_despite_damage(self, read: Callable[[], _T]) -> _T:
        """Read, and if that comes upon damage, read again after the repair."""
        try:
            await self._catch_up()
            return read()
        except UserError:
            with contextlib.suppress(UserError):  # A database that cannot be written may still be read.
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
        await self._writer.despite_damage(self._writer.settle)
