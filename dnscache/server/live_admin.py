"""The commands' operations on a daemon that is serving, and the store's work in the background."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Awaitable, Callable, Collection
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import cbor2

from dnscache.background import Background, wait_until_set
from dnscache.cache.cache import Cache
from dnscache.control.admin import Admin
from dnscache.control.patterns import Patterns
from dnscache.control.removal import without_uncached
from dnscache.errors import UserError
from dnscache.net.networks import Network
from dnscache.resolver.dispatcher import Dispatcher
from dnscache.server.report import serving_report
from dnscache.stats import Stats
from dnscache.store import keys
from dnscache.store.leveldb.store import LevelStore
from dnscache.upstream.health import Server

if TYPE_CHECKING:
    from dnscache.server.checkup import Checkup
    from dnscache.store.redis import RedisStore

log = logging.getLogger("dnscache")

_START_UP_SURVEY = 0.2
_STATUS_WAIT = 2.0  # A health check waits five seconds for the answer.
_RETRY_PURGE_EVERY = 60.0
_LONGEST_SLEEP = 600.0  # Timers stand still while a laptop is suspended, so the clock is read this often.


class LiveAdmin(Admin):
    """The `Admin` of a running daemon. Call `start` before serving, and `close` before the store closes."""

    OPERATIONS = (*Admin.OPERATIONS, "examine")
    checkup: "Checkup | None" = None

    def __init__(
        self,
        store: LevelStore,
        cache: Cache,
        dispatcher: Dispatcher,
        stats: Stats,
        servers: Collection[Server],
        hit_loop: str,
        shared: "RedisStore | None",
        clock: Callable[[], float] = time.time,
    ) -> None:
        super().__init__(store, cache, clock)
        self._dispatcher = dispatcher
        self._stats = stats
        self._servers = servers
        self._hit_loop = hit_loop
        self._shared = shared
        self._configured = cache.policy
        self._upkeep, self._flushes = Background(), Background()
        self._has_flush_failed = asyncio.Event()

    async def start(self, forget_after: float | None) -> None:
        """Begin to write the store, and to remove from it what must not stay."""
        self._store.put(keys.POLICY, self._configured.encode())
        if self._store.get(keys.APPLIED_RULES) != self._rules():
            self._store.delete(keys.APPLIED_RULES)
        # A database of the original dnscache needs a survey. Wait for it only if it is short.
        await self._catch_up_for(_START_UP_SURVEY)
        queries = self._stats.queries
        self._upkeep.keep_running(partial(self._writer.keep_writing, lambda: sum(queries.values())))
        self._upkeep.keep_running(self._writer.keep_syncing)
        self._upkeep.keep_running(partial(self._keep_purging, forget_after))

    async def close(self) -> None:
        """Finish the flushes that nobody waits for, and save everything."""
        await self._flushes.finish()
        await self._upkeep.stop()
        try:
            await self._writer.save()
        except UserError as error:
            log.warning("the newest answers are lost: %s", error)

    def report(self) -> dict[str, Any]:
        """The figures that `stats` and the metrics show."""
        return (
            super().report()
            | serving_report(self._stats, self._dispatcher.count_lookups(), self._servers, self._hit_loop)
            | {
                "max_entries": self._store.max_entries,
                "evictions": self._writer.evictions,
                "dropped_answers": self._store.dropped,
                "store_problem": self._store.problem,
                "problems": self.checkup.problems() if self.checkup else {},
            }
        )

    async def examine(self, question: str, *arguments: Any) -> Any:
        """Answer a question of `dnscache doctor` or `dnscache explain`."""
        return self.checkup and self.checkup.answer(question, *arguments)

    async def status(self) -> dict[str, Any]:
        """The report. Just after a large foreign database was opened, its count may be incomplete."""
        await self._catch_up_for(_STATUS_WAIT)
        return self.report()

    async def flush(self, texts: list[str]) -> dict[str, Any]:
        """Remove the names here and in the shared cache."""
        patterns = Patterns(texts)
        finish = self._begin_flush(patterns)
        is_still_shared = self._shared is not None and not await self._shared.flush(texts, patterns.matches)
        return await finish() | {"is_still_shared": is_still_shared}

    def flush_here(self, texts: list[str]) -> None:
        """Flush in the background, and on this machine alone."""
        with contextlib.suppress(ValueError):  # Another machine may send anything.
            self._flushes.spawn(_log_failure(self._begin_flush(Patterns(texts))))

    def forget_identity(self) -> None:
        """From this moment on read no old record, here or in the shared cache. The files are erased later."""
        if self._shared:
            self._shared.forget_identity()
        self.flush_here(["*"])

    def add_virtual_ranges(self, ranges: list[Network]) -> None:
        """Store no address from the ranges in which Tor maps names."""
        networks = (*self._configured.no_cache_networks, *map(str, ranges))
        policy = replace(self._configured, no_cache_networks=networks)
        if policy != self._cache.policy:
            self._cache.change_policy(policy)
            self._store.put(keys.POLICY, policy.encode())

    async def _catch_up(self) -> None:
        if not self._store.problem:
            await self._writer.catch_up()

    async def _catch_up_for(self, seconds: float) -> None:
        with contextlib.suppress(UserError, TimeoutError):
            async with asyncio.timeout(seconds):
                await self._catch_up()

    def _begin_flush(self, patterns: Patterns) -> Callable[[], Awaitable[dict[str, Any]]]:
        # What is under way must not bring the names back.
        self._dispatcher.forget(patterns.matches)
        if self._shared:
            self._shared.drop_unwritten(patterns.matches)
        return super()._begin_flush(patterns)

    async def _finish_flush(self, work: Callable[[], Awaitable[int]], removed: int) -> dict[str, Any]:
        try:
            return await super()._finish_flush(work, removed)
        except (UserError, OSError):
            self._has_flush_failed.set()
            raise

    async def _keep_purging(self, forget_after: float | None) -> None:
        """Finish an interrupted flush, apply new --no-cache rules, and forget unused names in time."""
        while True:
            self._has_flush_failed.clear()
            clear_count = self._store.clear_count
            try:
                await self._flush_names([])
                async with self._rewriting:
                    await self._apply_rules()
                    due = await self._forget_unused(forget_after) if forget_after else math.inf
            except (UserError, OSError):  # `keep_writing` logs the cause.
                if self._store.clear_count == clear_count:
                    await asyncio.sleep(min(_RETRY_PURGE_EVERY, _tolerance(forget_after or math.inf)))
            else:
                await self._sleep_until(due)

    async def _apply_rules(self) -> None:
        """Remove what the --no-cache rules forbid, unless that was already done for these very rules."""
        if self._store.get(keys.APPLIED_RULES) == self._rules():
            return
        changed = await self._remove(partial(without_uncached, self._configured))
        # An earlier attempt may have deleted the records, and then failed to rewrite the files.
        if changed or self._configured.no_cache_suffixes or self._configured.no_cache_networks:
            await self._writer.rewrite()
        self._store.put(keys.APPLIED_RULES, self._rules())

    def _rules(self) -> bytes:
        return cbor2.dumps([self._configured.no_cache_suffixes, self._configured.no_cache_networks])

    async def _forget_unused(self, duration: float) -> float:
        """Apply --forget-after, and return when to do so next: a little late, to batch the rewrites."""
        return await self._writer.expire(duration, _tolerance(duration)) + duration + _tolerance(duration)

    async def _sleep_until(self, due: float) -> None:
        """Sleep until that time, or until a flush fails or the clock is set back."""
        longest = due - self._clock()
        while 0 < (left := due - self._clock()) <= longest and not self._has_flush_failed.is_set():
            seconds = None if due == math.inf else min(left, _LONGEST_SLEEP)
            await wait_until_set(self._has_flush_failed, seconds)


def _tolerance(forget_after: float) -> float:
    """How much later than --forget-after a name may be deleted."""
    return max(forget_after / 20, 1.0)


async def _log_failure(flush: Callable[[], Awaitable[object]]) -> None:
    try:
        await flush()
    except (UserError, OSError) as error:
        log.warning("a flush did not finish: %s", error)
