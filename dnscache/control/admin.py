"""What the commands can ask of a database. Each step is short, so that a daemon keeps answering."""

import asyncio
import time
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

from dnscache.cache import imported
from dnscache.cache.cache import Cache, memory_for
from dnscache.cache.imported import Kept
from dnscache.cache.patterns import Patterns
from dnscache.store import keys, record
from dnscache.store.leveldb.rewrite import rewrite
from dnscache.store.leveldb.store import KeyRange, LevelStore
from dnscache.wire.scan import names_in

_PAGE = 500
_PAGE_BYTES = 1 << 20

Matches = Callable[[bytes], bool]


class Admin:
    """For a database with no daemon. A daemon's has more to report, and more to forget."""

    OPERATIONS = ("status", "get", "scan", "learn", "flush", "resize")

    def __init__(self, store: LevelStore, cache: Cache) -> None:
        self._store = store
        self._cache = cache
        self._flushing = asyncio.Lock()
        store.on_evict, store.is_in_use, cache.on_use = cache.drop_key, cache.claim_use, store.touch

    def report(self) -> dict[str, Any]:
        return {"running": False, "entries": self._store.entries, "size_bytes": self._store.folder.size()}

    async def status(self) -> dict[str, Any]:
        await self._catch_up()
        return self.report()

    async def get(self, key: bytes) -> bytes | None:
        return self._store.get(key)

    async def scan(self, start: bytes, stop: bytes | None) -> list[tuple[bytes, bytes]]:
        """The first few records of the range."""
        await self._catch_up()
        page, size = [], 0
        for item in islice(self._store.scan((start, stop)), _PAGE):
            page.append(item)
            if (size := size + len(item[1])) > _PAGE_BYTES:
                break
        return page

    async def learn(self, batch: Sequence[Sequence[Any]], overwrite: bool) -> dict[str, int]:
        await self._catch_up(must_be_writable=True)
        outcomes = imported.apply_all(self._cache, batch, overwrite, time.time())
        await self._catch_up(must_be_writable=True)
        return dict(outcomes)

    async def flush(self, texts: list[str]) -> dict[str, Any]:
        """Returns how many records went, and where copies may remain."""
        patterns = Patterns(texts)
        async with self._flushing:
            if patterns.is_everything:
                await self._store.commit()
                removed = self._store.entries
                await self._store.clear()
                self._forget(patterns)
                self._cache.drop_all()
                await self._store.commit()
            else:
                self._forget(patterns)
                removed = await self._delete(patterns.matches)
                self._cache.drop_matching(patterns.matches)  # Memory may hold what the disk does not.
                await rewrite(self._store)
        return {
            "removed": removed,
            "set_aside": self._store.folder.set_aside_folders(),
            "is_still_shared": self._cache.policy.is_shared,
        }

    async def resize(self, max_entries: int) -> dict[str, Any]:
        evictions = self._store.evictions
        self._cache.record_uses(_PAGE)
        self._store.max_entries = max_entries
        await self._catch_up(must_be_writable=True)
        while self._store.entries > max_entries and self._store.has_backlog:
            await self._store.commit()
        self._cache.capacity = memory_for(max_entries)
        return self.report() | {"evicted": self._store.evictions - evictions}

    def _forget(self, patterns: Patterns) -> None:
        """Keep what is under way from bringing the names back. With no daemon, nothing is."""

    async def _catch_up(self, must_be_writable: bool = False) -> None:
        if self._store.has_changes:
            await self._store.commit()
        while self._store.is_surveying:
            await self._store.commit()
        if self._store.is_damaged:
            await self._store.recover()
        if must_be_writable and self._store.problem:
            raise self._store.unavailable()

    async def _delete(self, matches: Matches) -> int:
        await self._catch_up(must_be_writable=True)
        removed: set[bytes] = set()
        for key_range in (*keys.ENTRY_RANGES, keys.KEPT_RANGE):
            remaining: KeyRange = key_range
            while page := await self.scan(*remaining):
                for key, value in page:
                    for doomed in _doomed(key, value, matches):
                        removed.add(doomed)
                        self._store.delete(doomed)
                        self._cache.drop_key(doomed)
                remaining = (page[-1][0] + b"\0", key_range[1])
                await asyncio.sleep(0)
        return sum(not key.startswith(keys.RRSETS) for key in removed)


def _doomed(key: bytes, value: bytes, matches: Matches) -> list[bytes]:
    """The record, if it is about a name that matches, and the RRsets that it refers to."""
    if key.startswith(keys.KEPT):
        kept = Kept.decode(value)
        return [key] if kept and any(map(matches, kept.names)) else []
    for question in keys.questions_at(key)[:1]:
        entry = None if keys.is_address_key(key) else record.decode_entry(question, value)
        rrsets = entry.rrsets if entry else ()
        mentioned = (
            question.name,
            *(rrset.name for rrset in rrsets),
            *names_in(entry.answers if entry else ()),
        )
        if any(map(matches, mentioned)):
            return [key, *map(keys.rrset_key, rrsets)]
    return []
