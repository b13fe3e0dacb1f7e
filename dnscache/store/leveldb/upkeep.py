"""When the store writes, syncs and tries again."""

import asyncio
import contextlib
import time

from dnscache.store.leveldb.store import LevelStore

_GATHER = 0.02  # Well within the 100 ms that a kill may lose.
_SYNC_EVERY = 2.0
_RETRY_EVERY = 5.0
_START_UP_SURVEY = 0.2


class Upkeep:
    def __init__(self, store: LevelStore) -> None:
        self._store = store
        self._changed = asyncio.Event()
        self._tasks: list[asyncio.Task[None]] = []
        store.on_change = self._changed.set

    async def start(self) -> None:
        # A small database of the original is whole from the first query; a large one catches up.
        deadline = time.monotonic() + _START_UP_SURVEY
        while self._store.is_surveying and time.monotonic() < deadline:
            await self._store.commit()
        self._tasks = [asyncio.create_task(self._write()), asyncio.create_task(self._sync())]

    async def close(self) -> None:
        """Saves everything, and closes the store."""
        async with self._store.lock:  # So that no write is cut off.
            for task in self._tasks:
                task.cancel()
        await self._store.close()

    async def _write(self) -> None:
        while True:
            self._changed.clear()
            await self._store.commit()
            if self._store.problem:
                await self._store.recover()
            if self._store.problem:
                await asyncio.sleep(_RETRY_EVERY)
            elif not self._store.has_backlog:
                await self._changed.wait()
                await asyncio.sleep(_GATHER)

    async def _sync(self) -> None:
        while True:
            await asyncio.sleep(_SYNC_EVERY)
            if self._store.needs_sync:
                self._store.needs_sync = False
                with contextlib.suppress(OSError):  # The next write reports a failing disk.
                    await asyncio.to_thread(self._store.folder.sync)
