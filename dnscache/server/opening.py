"""Take the database for the daemon, and give up root on the way."""

import asyncio
import contextlib
import os
import stat
from collections.abc import AsyncIterator

from dnscache.config.settings import Settings
from dnscache.privileges import become, find_user
from dnscache.store.leveldb import folder
from dnscache.store.leveldb.store import LevelStore
from dnscache.store.leveldb.upkeep import Upkeep


@contextlib.asynccontextmanager
async def open_store(
    settings: Settings, stop: asyncio.Event, events_file: int | None
) -> AsyncIterator[LevelStore]:
    """Open the store as --user, who also gets the event log with this descriptor."""
    user = find_user(settings.user) if settings.user else None
    folder.create(settings.db)
    locked = folder.Folder(settings.db)
    if user and os.geteuid() == 0:
        locked.give_to(user.pw_uid, user.pw_gid)
        if events_file is not None and settings.events != "-" and stat.S_ISREG(os.fstat(events_file).st_mode):
            os.fchown(events_file, user.pw_uid, user.pw_gid)
        become(user.pw_uid, user.pw_gid, os.getgrouplist(user.pw_name, user.pw_gid))
    store = LevelStore(locked, settings.max_entries)
    upkeep = Upkeep(store)
    try:
        await upkeep.start()
        yield store
    finally:
        await upkeep.close()
