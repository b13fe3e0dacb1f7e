"""Remove what must not stay: flushed names, what --no-cache forbids, and what --forget-after has outlived.

A flush of names goes like this. At once, the store hides the records and memory drops them. Then the names
are written down, so that a crash cannot undo the flush. Then the records are deleted, slice by slice, and
last the files are rewritten. A flush of everything needs no search, and simply erases the files.
"""

import asyncio
import contextlib
import logging
import math
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import cbor2

from dnscache.background import wait_until_set
from dnscache.cache.cache import Cache
from dnscache.control.patterns import Patterns
from dnscache.control.removal import without_names, without_uncached
from dnscache.errors import UserError
from dnscache.store import keys, record
from dnscache.store.leveldb.database import Changes, State
from dnscache.store.leveldb.folder import is_out_of_space
from dnscache.store.leveldb.store import LevelStore
from dnscache.store.leveldb.writer import Writer

if TYPE_CHECKING:
    from dnscache.store.redis import RedisStore

log = logging.getLogger("dnscache")

_RETRY_EVERY = 60.0
_LONGEST_SLEEP = 600.0  # Timers stand still while a laptop is suspended, so the clock is read this often.


class Purger:
    """Purges one database. `on_flush` is told which names the lookups under way must not bring back."""

    def __init__(
        self,
        store: LevelStore,
        cache: Cache,
        writer: Writer,
        on_flush: Callable[[Callable[[bytes], bool]], None] = lambda matches: None,
        shared: "RedisStore | None" = None,
    ) -> None:
        self._store = store
        self._cache = cache
        self._writer = writer
        self._on_flush = on_flush
        self._shared = shared
        self._policy = cache.policy  # As it was configured. Tor's virtual ranges are added to the cache's.
        self._rules = cbor2.dumps([self._policy.no_cache_suffixes, self._policy.no_cache_networks])
        self._forget_after = math.inf
        self._hidden: list[Patterns] = []  # The flushes whose records are not all deleted yet.
        self._attended: list[Patterns] = []  # Those of them whose callers will delete and count them.
        self._rewriting = asyncio.Lock()
        self._has_work = asyncio.Event()
        self._has_new_files = True

    async def flush(self, patterns: Patterns) -> dict[str, Any]:
        """Remove the names here and in the shared cache. Says how many went, and where copies may remain."""
        finish = self.begin_flush(patterns)
        is_still_shared = self._policy.is_shared
        if self._shared is not None:
            is_still_shared = not await self._shared.flush(patterns.texts, patterns)
        removed = await finish()
        set_aside = [folder.name for folder in self._store.folder.set_aside_folders()]
        return {"removed": removed, "set_aside": set_aside, "is_still_shared": is_still_shared}

    def begin_flush(self, patterns: Patterns) -> Callable[[], Awaitable[int]]:
        """Stop serving the names at once. The function that is returned removes them from this machine."""
        self._on_flush(patterns.matches)
        if self._shared is not None:
            self._shared.drop_unwritten(patterns.matches)
        if not patterns.is_everything:
            self._hide(patterns)
            self._attended.append(patterns)
            return partial(self._attend, patterns)
        entries = self._writer.order.entries + self._store.count_new()
        self._store.clear()
        self._cache.drop_all()
        return partial(self._finish_flush, self._erase, entries)

    async def remove_evicted(self) -> None:
        """Rewrite the files, if they may hold names that were deleted."""
        async with self._rewriting:
            if self._writer.order.deletions:
                await self._writer.despite_damage(self._writer.rewrite)

    def start(self, forget_after: float | None) -> None:
        """Prepare `keep_purging`. This must come before the first query."""
        if forget_after:
            self._forget_after = forget_after
            # A use is stamped when it is written, so its wait adds to the time that a name stays.
            self._writer.longest_wait = min(self._writer.longest_wait, forget_after / 25)
        self._store.database.on_replaced.append(self._on_replaced)
        self._store.database.on_opened.append(self._check_new_files)
        self._check_new_files()

    async def keep_purging(self) -> None:
        """For ever finish interrupted flushes, apply new --no-cache rules, and forget unused names."""
        clock = self._writer.clock
        tolerance = max(self._forget_after / 20, 1.0)  # Forgetting comes this late, to batch the rewrites.
        while True:
            self._has_work.clear()
            clear_count, due = self._store.clear_count, math.inf
            try:
                await self._flush_names()
                async with self._rewriting:
                    await self._apply_rules()
                    if self._forget_after != math.inf:
                        due = await self._forget_unused() + self._forget_after + tolerance
            except (UserError, OSError):  # `keep_writing` logs the cause.
                if self._store.clear_count == clear_count:
                    await asyncio.sleep(min(_RETRY_EVERY, tolerance))
                continue
            while (left := due - clock.now()) > 0 and not self._has_work.is_set():
                await wait_until_set(self._has_work, None if due == math.inf else min(left, _LONGEST_SLEEP))

    def warn_of_set_aside(self) -> None:
        """Log where a repair has left files that may hold what was just removed."""
        for folder in self._store.folder.set_aside_folders():
            log.warning("%s holds files from a repair, and may hold the removed names: delete it", folder)

    def _on_replaced(self) -> None:
        self._cache.drop_all()
        self._has_new_files = True

    def _check_new_files(self) -> None:
        """A database that this daemon has not seen yet may hold a flush, or names that the rules forbid."""
        if not self._has_new_files:
            return
        self._has_new_files = False
        if self._store.get(keys.APPLIED_RULES) != self._rules:
            self._store.delete(keys.APPLIED_RULES)
        with contextlib.suppress(UserError):
            if names := self._unfinished_names():
                self._hide(Patterns(names))
        self._has_work.set()

    def _hide(self, patterns: Patterns) -> None:
        self._hidden.append(patterns)
        self._store.is_hidden = self._is_hidden
        self._cache.drop_matching(patterns.matches)

    def _is_hidden(self, key: bytes, value: bytes) -> bool:
        is_about_names = keys.is_entry_key(key)
        return is_about_names and any(without_names(each, key, value) for each in self._hidden)

    def _unfinished_names(self) -> list[str]:
        stored = record.decode_map(self._store.database.get(keys.UNFINISHED_FLUSH))
        names: list[str] = stored.get("names", [])
        return names

    async def _attend(self, patterns: Patterns) -> int:
        try:
            return await self._finish_flush(partial(self._flush_names, patterns), 0)
        finally:
            self._attended.remove(patterns)

    async def _finish_flush(self, work: Callable[[], Awaitable[int]], removed: int) -> int:
        while True:
            clear_count = self._store.clear_count
            try:
                return removed + await self._writer.despite_damage(work)
            except (UserError, OSError):
                if self._store.clear_count == clear_count:
                    self._has_work.set()
                    raise
                work = self._erase  # A flush of everything has overtaken this one.

    async def _erase(self) -> int:
        database = self._store.database
        try:
            await self._writer.save()
        except UserError:
            # The old files are gone by now, even if there is no room for new ones.
            if database.state is State.ERASING or not (database.error and is_out_of_space(database.error)):
                raise
        return 0

    async def _flush_names(self, flush: Patterns | None = None) -> int:
        """Carry out this flush or else all that are left, and an interrupted one. Counts what went."""
        async with self._rewriting:
            await self._writer.settle()
            begun = list(self._hidden)
            due = [flush] if flush else [each for each in begun if each not in self._attended]
            texts = self._unfinished_names() + [text for each in due for text in each.texts]
            if not texts:
                return 0
            patterns = Patterns(list(dict.fromkeys(texts)))
            self._store.change(keys.UNFINISHED_FLUSH, cbor2.dumps({"names": patterns.texts}))
            removed = await self._remove(partial(without_names, patterns))
            self._hidden = [f for f in self._hidden if f not in begun or not set(f.texts) <= set(texts)]
            if not self._hidden:
                self._store.is_hidden = None
            await self._writer.rewrite(without=keys.UNFINISHED_FLUSH)
            return sum(not key.startswith(keys.RRSETS) for key in removed)

    async def _apply_rules(self) -> None:
        """Remove what the --no-cache rules forbid, unless that was already done for these very rules."""
        if self._store.get(keys.APPLIED_RULES) == self._rules:
            return
        changed = await self._remove(partial(without_uncached, self._policy))
        # An earlier attempt may have deleted the records, and then failed to rewrite the files.
        if changed or self._policy.no_cache_suffixes or self._policy.no_cache_networks:
            await self._writer.rewrite()
            self.warn_of_set_aside()
        self._store.put(keys.APPLIED_RULES, self._rules)

    async def _forget_unused(self) -> float:
        """Apply --forget-after, to the files too. Returns the oldest use that is left."""
        oldest = await self._writer.expire(self._forget_after)
        if self._writer.order.deletions:
            await self._writer.rewrite()
        async with self._store.database.turn:
            await self._store.database.turn.run(self._store.folder.delete_set_aside)
        return oldest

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
                await self._writer.commit(skips_chore=True)
        return changed
