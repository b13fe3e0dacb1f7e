"""Take a store's changes to the disk, and keep it within its bounds. Each step is short, so queries go on."""

import asyncio
import contextlib
import itertools
import logging
import time
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Protocol

from dnscache.errors import UserError
from dnscache.store import keys, record
from dnscache.store.leveldb.database import Changes, State
from dnscache.store.leveldb.order import Order
from dnscache.store.leveldb.store import LevelStore

log = logging.getLogger("dnscache")

_BATCH, _LARGEST_BATCH = 250, 1000
_TURNS_PER_TIDY_STEP = 8
_GATHER = 0.02  # Well within the 100 ms that a kill may lose.
_SYNC_AFTER = 2.0
_FIRST_RETRY, _RETRY_EVERY = 0.5, 5.0


class Memory(Protocol):
    """The cache in front of the store."""

    def drop_key(self, key: bytes, /) -> None:
        """Stop answering from what was stored under the key."""

    def claim_use(self, key: bytes, /) -> bool:
        """Whether the record was used since the store last heard of it."""


class Writer:
    """Writes, syncs and evicts for a `LevelStore`. Its methods raise UserError when the disk fails."""

    def __init__(self, store: LevelStore, memory: Memory, clock: Callable[[], float] = time.time) -> None:
        self.evictions = 0
        self._store = store
        self._database = store.database
        self._memory = memory
        self._clock = clock
        self.order = Order(store.database, clock)
        self._chore: Iterator[Changes] | None = None  # A survey or a tidying that is under way.
        self._has_written = asyncio.Event()

    async def keep_writing(self, count_queries: Callable[[], int]) -> None:
        """Write for ever, and sleep while there is nothing to write.

        A tidying goes slowly while queries arrive. Otherwise it is hurried, so that the daemon can sleep.
        """
        queries = count_queries()
        for turn in itertools.count():
            if self._store.problem:
                await self._retry_until_writable()
            self._database.has_work.clear()
            queries_before, queries = queries, count_queries()
            goes_slowly = queries != queries_before and self._can_go_slowly()
            with contextlib.suppress(UserError):
                await self.commit(skips_chore=goes_slowly and turn % _TURNS_PER_TIDY_STEP != 0)
                if not self._has_backlog():
                    await self._database.has_work.wait()
                    await asyncio.sleep(_GATHER)
                elif goes_slowly:
                    await asyncio.sleep(_GATHER)

    async def keep_syncing(self) -> None:
        """Sync for ever, a little after each write. It takes no turn, so that writing goes on meanwhile."""
        while True:
            await self._has_written.wait()
            await asyncio.sleep(_SYNC_AFTER)
            self._has_written.clear()
            try:
                await asyncio.to_thread(self._store.folder.sync)
            except OSError as error:
                self._database.fail(error)

    async def commit(self, skips_chore: bool = False) -> None:
        """Write what has changed so far, and do a step of any longer work."""
        store = self._store
        async with self._turn():
            if not skips_chore:
                await self._do_chore()
        waiting = max(len(store.unwritten), len(store.used))
        size = min(max(waiting // 8, _BATCH), _LARGEST_BATCH)  # Larger steps help it to catch up.
        for _ in range(waiting // size + 1):
            async with self._turn():
                batch, used = store.next_batch(size)
                if batch or used:
                    await self._write(self.order.plan_writes(batch, used, store.absent))
                    store.mark_written(batch)
                if self._excess() > 0:
                    await self._evict()

    async def catch_up(self) -> None:
        """Write what has changed so far, and make the count right. A tidying keeps its own slow pace."""
        await self.commit(skips_chore=True)
        while self.order.needs_survey or self._excess() > 0:
            await self.commit()

    async def settle(self) -> None:
        """Write what has changed so far, and finish any longer work."""
        await self.commit()
        while self._has_backlog():
            await self.commit()

    async def save(self) -> None:
        """Write and sync what has changed so far."""
        await self.commit()
        async with self._turn():
            await self._database.sync()

    async def restore(self) -> None:
        """Bring the database back after a failure, and write no record."""
        async with self._turn():
            pass

    async def rewrite(self, without: bytes | None = None) -> None:
        """Remove from the files every trace of what was deleted, and this key. One call at a time."""
        await self.settle()
        order, deletions = self.order, self.order.deletions
        async with self._turn():
            if self.order.marks and not self.order.needs_survey:
                self._chore = self.order.tidy()
        await self.settle()
        if self.order is not order:  # The database was opened anew, which cut the tidying short.
            raise self._database.unavailable()
        await self._database.rewrite(without)
        async with self._turn():
            order.deletions -= deletions
            await self._write({})

    async def expire(self, duration: float, tolerance: float) -> float:
        """Delete what was not used for the duration, from the files too. Returns the oldest use left."""
        await self.settle()
        async with self._turn():
            if self._chore is None:
                self.order.distrust_times_after(self._clock() + tolerance)
        await self.settle()
        before = self._clock() - duration
        while True:
            async with self._turn():
                if self.order.needs_survey:
                    raise self._database.unavailable()
                changes, deleted = self.order.plan_expiry(before, self._is_in_use)
                if not changes:
                    oldest = self.order.oldest_use()
                    break
                await self._write(changes)
                for key in deleted:
                    self._memory.drop_key(key)
        if self.order.deletions:
            await self.rewrite()
        async with self._database.turn:
            await self._database.turn.run(self._store.folder.delete_set_aside)
        return oldest

    async def _retry_until_writable(self) -> None:
        log.warning("the database has a problem, so new answers are kept in memory: %s", self._store.problem)
        pause = _FIRST_RETRY
        while self._store.problem:
            await asyncio.sleep(pause)
            pause = min(2 * pause, _RETRY_EVERY)
            with contextlib.suppress(UserError):
                await self.commit()
        log.warning("the database %s is being written again", self._store.folder.name)

    @contextlib.asynccontextmanager
    async def _turn(self) -> AsyncIterator[None]:
        """Hold the lock on an open database. After an error it is reopened, as plans were left unwritten."""
        await asyncio.sleep(0)
        async with self._database.turn:
            try:
                if self._database.state is not State.OPEN:
                    await self._reopen()
                yield
            except Exception as error:
                if self._database.state is State.OPEN and not isinstance(error, UserError):
                    self._database.fail(RuntimeError(f"an internal error ({type(error).__name__})"))
                raise

    async def _reopen(self) -> None:
        await self._database.restore()
        self.order, self._chore = Order(self._database, self._clock), None
        self._store.absent.clear()
        # What was learned while the database could not be read did not see the other family of addresses.
        for key, value in list(self._store.unwritten.items()):
            if value and keys.is_address_key(key) and (stored := self._database.get(key)):
                merged = record.merge(key, stored, value, self._clock())
                if merged != value:
                    self._store.change(key, merged)
                    self._memory.drop_key(key)

    async def _write(self, changes: Changes) -> None:
        await self._database.write(changes | self.order.state())
        self._has_written.set()

    async def _do_chore(self) -> None:
        """Do one step of a survey or a tidying, if either is needed."""
        if self._chore is None and self.order.needs_survey:
            self._chore = self.order.survey(self._store.normalize_key)
        elif self._chore is None and self.order.needs_tidying:
            self._chore = self.order.tidy()
        if self._chore is not None:
            changes = next(self._chore, None)
            if changes is None:
                self._chore = None
            await self._write(changes or {})

    async def _evict(self) -> None:
        changes, evicted = self.order.plan_eviction(self._excess(), self._is_in_use)
        await self._write(changes)
        self.evictions += len(evicted)
        for key, was_negative in evicted.items():
            if not was_negative:  # Otherwise a full cache could not hold a negative even for its TTL.
                self._memory.drop_key(key)

    def _is_in_use(self, key: bytes) -> bool:
        return key in self._store.unwritten or key in self._store.used or self._memory.claim_use(key)

    def _excess(self) -> int:
        bound = self._store.max_entries
        return 0 if bound is None or self.order.needs_survey else self.order.entries - bound

    def _can_go_slowly(self) -> bool:
        """Whether the only longer work is a tidying that is not overdue. At full speed it halves the hits."""
        is_only_tidying = self._chore is not None and not self.order.needs_survey and self._excess() <= 0
        return is_only_tidying and self.order.marks < 3 * self.order.entries

    def _has_backlog(self) -> bool:
        return self._chore is not None or self.order.needs_survey or self._excess() > 0
