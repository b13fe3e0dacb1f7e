"""Take the database for the daemon, and give up root on the way."""

import asyncio
import contextlib
import logging
import os
import stat
import sys
from collections.abc import AsyncIterator
from typing import TYPE_CHECKING

from dnscache.config.settings import Settings
from dnscache.control.service import connect
from dnscache.errors import UserError
from dnscache.privileges import become, find_user, forbid_core_dumps
from dnscache.stats import Stats
from dnscache.store.leveldb import contents, folder
from dnscache.store.leveldb.folder import DatabaseInUse, Folder
from dnscache.store.leveldb.store import LevelStore
from dnscache.store.leveldb.watch import Watch

if TYPE_CHECKING:
    from dnscache.formats.events.writer import EventWriter

log = logging.getLogger("dnscache")

_TRY_LOCK_EVERY = 0.1
# To open a table again costs several times as much as to read from it. On a 64-bit machine an open table is
# mapped into memory and needs no descriptor. On others it would take one of those that TCP clients need.
_OPEN_FILES = 500
_ARE_TABLES_MAPPED = sys.maxsize > 1 << 32


def open_events(settings: Settings, stats: Stats) -> "EventWriter | None":
    """The event log, if one is wanted and its disk takes writes. Raises UserError."""
    if not settings.events:
        return None
    from dnscache.formats.events.writer import EventWriter

    if guests := _guests(settings):  # It is to be in the database's folder, so that is made first.
        folder.create(settings.db, guests)
    try:
        return EventWriter(settings.events, stats)
    except UserError as error:
        cause = error.__cause__
        if not (isinstance(cause, OSError) and (folder.is_read_only(cause) or folder.is_out_of_space(cause))):
            raise
        log.warning("%s; no events are logged until the next start", error)
        return None


@contextlib.asynccontextmanager
async def open_store(
    settings: Settings, stop: asyncio.Event, events_file: int | None
) -> AsyncIterator[LevelStore]:
    """Open the store as --user, who also gets the event log with this descriptor."""
    user = find_user(settings.user) if settings.user else None
    forbid_core_dumps()
    folder.create(settings.db, guests := _guests(settings))
    locked = await _wait_for_lock(settings.db, guests, stop)
    if _ARE_TABLES_MAPPED:
        locked.open_files = _OPEN_FILES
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
        with contextlib.closing(Watch(locked, store.database.notice_change)) as watch:
            store.database.on_opened.append(watch.start)
            await store.open()
            yield store


def _guests(settings: Settings) -> list[str]:
    """The name of the event log, if that is in the database's folder."""
    if not settings.events or settings.events == "-":
        return []
    place, name = os.path.split(os.path.realpath(settings.events))
    if place != os.path.realpath(settings.db):
        return []
    if contents.is_reserved(name):
        raise UserError(f"the database uses the name {name} in its folder: give --events another")
    return [name]


async def _wait_for_lock(path: str, guests: list[str], stop: asyncio.Event) -> Folder:
    """Wait for a command to finish, but not for another daemon or another program."""
    has_logged = False
    while not stop.is_set():
        try:
            return Folder(path, guests)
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
