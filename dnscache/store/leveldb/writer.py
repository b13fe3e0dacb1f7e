"""Take a store's changes to the disk, and keep it within its bounds. Each step is short, so queries go on."""

import asyncio
import contextlib
import itertools
import logging
import math
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from typing import Protocol, TypeVar

from dnscache.background import wait_until_set
from dnscache.errors import UserError
from dnscache.store import keys, record
from dnscache.store.leveldb.clock import UseClock
from dnscache.store.leveldb.database import Changes, State
from dnscache.store.leveldb.order import Order
from dnscache.store.leveldb.store import MANY_USES, LevelStore

log = logging.getLogger("dnscache")

_BATCH, _LARGEST_BATCH = 250, 1000
_TURNS_PER_TIDY_STEP = 8
_GATHER = 0.02  # Well within the 100 ms that a kill may lose.
_SYNC_AFTER = 2.0
_LONGEST_WAIT = 600.0  # For a use or a renewal.
_FIRST_RETRY, _RETRY_EVERY = 0.5, 5.0

_T = TypeVar("_T")


class Memory(Protocol):
    """The cache in front of the store."""

    def drop_key(self, key: bytes, /) -> None:
        """Stop answering from what was stored under the key."""

    def claim_use(self, key: bytes, /) -> bool:
        """Whether the record was used since the store last heard of it."""


class Writer:
    """Writes, syncs and evicts for a `LevelStore`. Its methods raise UserError when the disk fails."""

    def __init__(self, store: LevelStore, memory: Memory, clock: UseClock | None = None) -> None:
        self.evictions = 0
        self.clock = clock or UseClock()
        self.longest_wait = _LONGEST_WAIT
        self._store = store
        self._database = store.database
        self._memory = memory
        store.uptime = self.clock.uptime
        self.order = Order(store.database, self.clock)
        self._chore: Iterator[Changes] | None = None  # A survey or a tidying that is under way.
        self._has_written = asyncio.Event()
        self._uses_due = math.inf  # The uptime at which the uses that wait are to be written.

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
                    await self._wait_for_work()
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

    async def commit(self, skips_chore: bool = False, with_uses: bool = False) -> None:
        """Write the news so far and the uses that are due, and do a step of any longer work."""
        store, now = self._store, self.clock.uptime()
        # Uses from before a suspend go first and under their own time, or the suspend would not count.
        overdue = now - 2 * self.longest_wait
        if next(iter(store.used.values()), now) < overdue:
            await self._write_uses(overdue)
        if not skips_chore and (self._has_backlog() or self.order.needs_tidying):
            async with self._turn():
                await self._do_chore()
        # Uses that are nearly due go with the news, so that both share one sync.
        due = self._uses_due - (self.longest_wait / 5 if store.unwritten else 0)
        size = _step_size(len(store.unwritten))
        for _ in range(len(store.unwritten) // size + 1):
            async with self._turn():
                if batch := store.next_batch(size):
                    await self._write(self.order.plan_writes(batch, (), store.absent))
                    store.mark_written(batch)
            if self._excess() > 0:
                await self._write_uses(math.inf)  # Eviction needs them, and they share the batch's sync.
                async with self._turn():
                    await self._evict()
        if with_uses or now >= due or len(store.used) >= MANY_USES:
            await self._write_uses(math.inf)

    async def catch_up(self) -> None:
        """Write the news so far, and make the count right. A tidying keeps its own slow pace."""
        await self.commit(skips_chore=True)
        while self.order.needs_survey or self._excess() > 0:
            await self.commit()

    async def settle(self) -> None:
        """Write what has changed so far, and finish any longer work."""
        await self.commit(with_uses=True)
        # A busy daemon makes new leftovers all the time, so `rewrite` asks for their tidying by itself.
        while self._chore is not None or self.order.needs_survey or self._excess() > 0:
            await self.commit()

    async def save(self) -> None:
        """Write and sync what has changed so far."""
        await self.commit(with_uses=True)
        async with self._turn():
            if self.order.has_clock_stepped:
                await self._write({})
            await self._database.sync()

    async def despite_damage(self, work: Callable[[], Awaitable[_T]]) -> _T:
        """Do the work again if it comes upon damage. The next turn begins with the repair."""
        try:
            return await work()
        except UserError:
            if self._database.state is not State.DAMAGED:
                raise
            return await work()

    async def restore(self) -> None:
        """Bring the database back after a failure, and write no record."""
        async with self._turn():
            pass

    async def rewrite(self, without: bytes | None = None) -> None:
        """Remove from the files every trace of what was deleted, and this key. One call at a time."""
        await self.settle()
        order, deletions = self.order, self.order.deletions
        async with self._turn():
            if self.order.has_leftovers and not self.order.needs_survey:
                self._chore = self.order.tidy()
        await self.settle()
        if self.order is not order:  # The database was opened anew, which cut the tidying short.
            raise self._database.unavailable()
        await self._database.rewrite(without)
        async with self._turn():
            order.deletions -= deletions
            await self._write({})

    async def expire(self, duration: float) -> float:
        """Delete the records that were not used for the duration. Returns the oldest use that is left."""
        await self.settle()
        before = self.clock.now() - duration
        while True:
            async with self._turn():
                if self.order.needs_survey:
                    raise self._database.unavailable()
                changes, deleted = self.order.plan_expiry(before, self._is_in_use)
                if not changes:
                    return self.order.oldest_use()
                await self._write(changes)
                for key in deleted:
                    self._memory.drop_key(key)

    async def _wait_for_work(self) -> None:
        """Sleep until there is news, or until the uses that wait are due."""
        store, now = self._store, self.clock.uptime()
        if store.used:
            self._uses_due = min(self._uses_due, now + self.longest_wait)
        if not store.unwritten:
            await wait_until_set(self._database.has_work, self._uses_due - now if store.used else None)

    async def _write_uses(self, until: float) -> None:
        """Write the uses up to this uptime, each batch under the time of its last."""
        store = self._store
        size, self._uses_due = _step_size(len(store.used)), math.inf
        for _ in range(math.ceil(len(store.used) / size)):
            async with self._turn():
                renewals, used, last = store.take_uses(size, until)
                if used:
                    age = self.clock.uptime() - last
                    await self._write(self.order.plan_writes(renewals, used, store.absent, store.with_a, age))
                    store.mark_written(renewals)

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
                self._database.check_files()
                if self._database.state is not State.OPEN:
                    await self._reopen()
                yield
            except Exception as error:
                if self._database.state is State.OPEN and not isinstance(error, UserError):
                    self._database.fail(RuntimeError(f"an internal error ({type(error).__name__})"))
                raise

    async def _reopen(self) -> None:
        await self._database.restore()
        self.order, self._chore = Order(self._database, self.clock), None
        self._store.absent.clear()
        self._store.with_a.clear()
        # What was learned while the database could not be read did not see the other family of addresses.
        for key, value in list(self._store.unwritten.items()):
            if value and keys.is_address_key(key) and (stored := self._database.get(key)):
                merged = record.merge(key, stored, value, self.clock.wall())
                if merged != value:
                    self._store.change(key, merged)
                    self._memory.drop_key(key)

    async def _write(self, changes: Changes) -> None:
        await self._database.write(changes | self.order.state())
        self._store.with_a.difference_update(changes)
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
            if changes != {}:
                await self._write(changes or {})

    async def _evict(self) -> None:
        if self._excess() <= 0:  # Another task had its turn first.
            return
        changes, evicted = self.order.plan_eviction(self._excess(), self._is_in_use)
        await self._write(changes)
        self.evictions += len(evicted)
        for key, was_negative in evicted.items():
            self._store.renewed.pop(key, None)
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
        order = self.order
        return self._chore is not None or order.needs_survey or order.has_leftovers or self._excess() > 0


def _step_size(waiting: int) -> int:
    """How many changes to write in one step. Larger steps help the writer to catch up."""
    return min(max(waiting // 8, _BATCH), _LARGEST_BATCH)
