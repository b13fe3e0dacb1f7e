"""Take the database for the daemon, and give up root on the way."""

import asyncio
import contextlib
import logging
import os
import stat
from collections.abc import AsyncIterator

from dnscache.config.settings import Settings
from dnscache.control.service import connect
from dnscache.privileges import become, find_user
from dnscache.store.leveldb import folder
from dnscache.store.leveldb.folder import DatabaseInUse, Folder
from dnscache.store.leveldb.store import LevelStore

log = logging.getLogger("dnscache")

_TRY_LOCK_EVERY = 0.1


@contextlib.asynccontextmanager
async def open_store(
    settings: Settings, stop: asyncio.Event, events_file: int | None
) -> AsyncIterator[LevelStore]:
    """Open the store as --user, who also gets the event log with this descriptor."""
    user = find_user(settings.user) if settings.user else None
    folder.create(settings.db)
    locked = await _wait_for_lock(settings.db, stop)
    async with contextlib.aclosing(LevelStore(locked, settings.max_entries)) as store:
        locked.make_private()
        if user and os.geteuid() == 0:
            locked.give_to(user.pw_uid, user.pw_gid)
            if (
                events_file is not None
                and settings.events != "-"
                and stat.S_ISREG(os.fstat(events_file).st_mode)
            ):
                os.fchown(events_file, user.pw_uid, user.pw_gid)
            become(user.pw_uid, user.pw_gid, os.getgrouplist(user.pw_name, user.pw_gid))
        await store.open()
        yield store


async def _wait_for_lock(path: str, stop: asyncio.Event) -> Folder:
    """Wait for a command to finish, but not for another daemon or another program."""
    has_logged = False
    while not stop.is_set():
        try:
            return Folder(path)
        except DatabaseInUse as error:
            if not error.is_dnscache or _has_daemon(path):
                raise
        if not has_logged:
            has_logged = True
            log.info("waiting for the command that is using the database %s", path)
        await asyncio.sleep(_TRY_LOCK_EVERY)
    raise SystemExit(0)


def _has_daemon(path: str) -> bool:
    if (connection := connect(path, timeout=1)) is not None:
        connection.close()
    return connection is not None
