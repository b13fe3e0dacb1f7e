"""Copy the live records to new files, so that what was deleted is gone from the disk.

Compaction is not enough: LevelDB keeps keys in its MANIFEST and LOG, and never rewrites a table in
its last level just because a record there is dead.
"""

import asyncio
from itertools import islice

from dnscache.errors import UserError
from dnscache.store.leveldb.binding import plyvel
from dnscache.store.leveldb.eviction import Changes, write
from dnscache.store.leveldb.folder import describe
from dnscache.store.leveldb.store import LevelStore

_SLICE = 1000


async def rewrite(store: LevelStore) -> None:
    """Queries are answered, and their answers written, all the while. One call at a time."""
    await store.commit()
    try:
        await _copy_and_swap(store)
    except (plyvel.Error, OSError) as error:
        raise UserError(f"cannot rewrite the database {store.folder.name}: {describe(error)}") from error
    finally:
        async with store.lock:
            if store.mirror is not None:
                store.mirror.close()
            store.mirror = None
            store.folder.discard_replacement()


async def _copy_and_swap(store: LevelStore) -> None:
    async with store.lock:
        store.mirror = replacement = await asyncio.to_thread(store.folder.open_replacement)
    start = b""
    while True:
        async with store.lock:
            if store.problem:
                raise store.unavailable()
            records: Changes = dict(islice(store.scan((start, None)), _SLICE))
            if not records:
                await _swap(store, replacement)
                return
            await asyncio.to_thread(write(replacement, records))
            start = next(reversed(records)) + b"\0"


async def _swap(store: LevelStore, replacement: plyvel.DB) -> None:
    """The slow steps run in a thread, while reads go to whichever copy is open."""
    await asyncio.to_thread(replacement.close)
    store.mirror = None
    old = store.read_from(await asyncio.to_thread(store.folder.accept_replacement))
    try:
        await asyncio.to_thread(old.close)
        await asyncio.to_thread(store.folder.erase)
    finally:
        store.detach()
        store.open(is_own=True)
