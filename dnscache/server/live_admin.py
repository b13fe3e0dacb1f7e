"""The commands' operations on a daemon that is serving, and the store's work in the background."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Collection
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from dnscache.background import Background
from dnscache.cache.cache import Cache
from dnscache.control.admin import Admin
from dnscache.control.patterns import Patterns
from dnscache.control.purge import Purger
from dnscache.errors import UserError
from dnscache.net.networks import Network
from dnscache.resolver.dispatcher import Dispatcher
from dnscache.server.report import serving_report
from dnscache.stats import Stats
from dnscache.store import keys
from dnscache.store.leveldb.clock import UseClock
from dnscache.store.leveldb.store import LevelStore
from dnscache.store.leveldb.writer import Writer
from dnscache.upstream.health import Server

if TYPE_CHECKING:
    from dnscache.server.checkup import Checkup
    from dnscache.store.redis import RedisStore

log = logging.getLogger("dnscache")

_START_UP_SURVEY = 0.2
_STATUS_WAIT = 2.0  # A health check waits five seconds for the answer.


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
        clock: UseClock | None = None,
    ) -> None:
        writer = Writer(store, cache, clock)
        super().__init__(store, cache, writer, Purger(store, cache, writer, dispatcher.forget, shared))
        self._dispatcher = dispatcher
        self._stats = stats
        self._servers = servers
        self._hit_loop = hit_loop
        self._shared = shared
        self._configured = cache.policy
        self._upkeep, self._flushes = Background(), Background()

    async def start(self, forget_after: float | None) -> None:
        """Begin to write the store, and to remove from it what must not stay."""
        self._store.put(keys.POLICY, self._configured.encode())
        self._purger.start(forget_after)
        # A database of the original dnscache needs a survey. Wait for it only if it is short.
        await self._catch_up_for(_START_UP_SURVEY)
        queries = self._stats.queries
        self._upkeep.keep_running(partial(self._writer.keep_writing, lambda: sum(queries.values())))
        self._upkeep.keep_running(self._writer.keep_syncing)
        self._upkeep.keep_running(self._purger.keep_purging)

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

    async def delete_at_start(self, texts: list[str]) -> None:
        """Flush the names that --delete gives, and log where copies may remain."""
        try:
            await self.flush(texts)
        except (UserError, OSError) as error:
            if not self._store.folder.is_unwritable(self._store.database.error or error):
                raise
            # The store hides them, and the flush is tried again for as long as the daemon runs.
            log.warning("what --delete names is not served, but is still in the files: %s", error)
        self._purger.warn_of_set_aside()

    def flush_here(self, texts: list[str]) -> None:
        """Flush in the background, and on this machine alone."""
        with contextlib.suppress(ValueError):  # Another machine may send anything.
            self._flushes.spawn(self._finish_and_log(self._purger.begin_flush(Patterns(texts))))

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

    async def _finish_and_log(self, finish: Callable[[], Awaitable[int]]) -> None:
        try:
            await finish()
            self._purger.warn_of_set_aside()
        except (UserError, OSError) as error:
            log.warning("a flush did not finish: %s", error)
