"""The commands' operations on a daemon that is serving."""

import asyncio
import contextlib
import logging
from collections.abc import Collection
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from dnscache.cache.patterns import Patterns
from dnscache.control.admin import Admin
from dnscache.errors import UserError
from dnscache.networks import Network
from dnscache.resolver.dispatcher import Dispatcher
from dnscache.server.report import serving_report
from dnscache.store import keys
from dnscache.store.leveldb.store import LevelStore
from dnscache.upstream.pool import Server

if TYPE_CHECKING:
    from dnscache.store.redis import RedisStore

log = logging.getLogger("dnscache")


class LiveAdmin(Admin):
    def __init__(
        self,
        store: LevelStore,
        dispatcher: Dispatcher,
        servers: Collection[Server],
        hit_loop: str,
        shared: "RedisStore | None",
    ) -> None:
        super().__init__(store, dispatcher.cache)
        self._dispatcher = dispatcher
        self._servers = servers
        self._hit_loop = hit_loop
        self._shared = shared
        self._configured = dispatcher.cache.policy
        self._tasks: set[asyncio.Task[None]] = set()
        store.put(keys.POLICY, self._configured.encode())
        if shared:
            shared.on_flush = self.flush_here

    async def start(self, forget_after: float | None) -> None:
        """Begin the store's work in the background."""

    def report(self) -> dict[str, Any]:
        return (
            super().report()
            | serving_report(self._dispatcher, self._servers, self._hit_loop)
            | {
                "max_entries": self._store.max_entries,
                "evictions": self._store.evictions,
                "store_problem": self._store.problem,
            }
        )

    async def flush(self, texts: list[str]) -> dict[str, Any]:
        if self._shared is None:
            return await super().flush(texts)
        patterns = Patterns(texts)
        self._dispatcher.fetcher.forget(patterns.matches)
        is_sent = await self._shared.flush(texts, patterns.matches)
        return await super().flush(texts) | {"is_still_shared": not is_sent}

    def flush_here(self, texts: list[str]) -> None:
        """In the background, and on this machine alone."""
        with contextlib.suppress(ValueError):  # Another machine may send anything.
            self._forget(Patterns(texts))
            task = asyncio.create_task(self._flush_here(texts))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)

    def forget_everything(self) -> None:
        """Empty this machine's cache. The files are erased in the background."""
        self.flush_here(["*"])

    def forget_identity(self) -> None:
        log.info("Tor has a new identity, so the cache is emptied")
        self.forget_everything()

    def add_virtual_ranges(self, ranges: list[Network]) -> None:
        networks = (*self._configured.no_cache_networks, *map(str, ranges))
        policy = replace(self._configured, no_cache_networks=networks)
        if policy != self._cache.policy:
            self._cache.policy = policy
            self._cache.drop_all()
            self._store.put(keys.POLICY, policy.encode())

    async def close(self) -> None:
        """A flush that was begun is finished: its names must not outlive a restart."""
        await asyncio.gather(*self._tasks)

    async def _flush_here(self, texts: list[str]) -> None:
        try:
            await super().flush(texts)
        except (UserError, OSError) as error:
            log.warning("a flush did not finish: %s", error)

    def _forget(self, patterns: Patterns) -> None:
        self._dispatcher.fetcher.forget(patterns.matches)
        if self._shared:
            self._shared.drop_unwritten(patterns.matches)
