"""The open LevelDB and its state. Only this module opens it, closes it, and changes the state."""

import asyncio
import contextlib
import logging
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from enum import Enum, auto
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from dnscache.errors import UserError
from dnscache.store import keys, record
from dnscache.store.keys import KeyRange, Slice
from dnscache.store.leveldb.binding import plyvel
from dnscache.store.leveldb.folder import Folder, describe, is_damage, is_out_of_space
from dnscache.store.leveldb.watch import Fingerprint, Replaced, wait_until_quiet

if TYPE_CHECKING:
    from dnscache.store.leveldb.view import View

log = logging.getLogger("dnscache")

FORMAT = 1
Changes = dict[bytes, bytes | None]  # None deletes the key.

_FAILURES = (plyvel.Error, OSError)
_SLICE_BYTES = 16 << 10  # What is read before queries get their turn.
_COPY_BYTES = 128 << 10

_T = TypeVar("_T")


class NewerFormat(UserError):
    """A later release has written the database."""


class State(Enum):
    """Whether the database can be read and written. `Database.restore` leads back to OPEN."""

    CLOSED = auto()  # Nothing is read or written.
    OPEN = auto()
    STALLED = auto()  # Still read, but not written: after a failure LevelDB would append to a torn log.
    DAMAGED = auto()  # As STALLED, and the files need a repair.
    ERASING = auto()  # Everything was flushed. The files await erasure, and no record is read.


_ERASING = State.ERASING  # Looking a member up is slow, and every read needs this one.


class Turn:
    """A lock on the files, and the thread that changes them. A cancellation waits until it is released."""

    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        self._thread = ThreadPoolExecutor(1, "store")
        self._cancellation: asyncio.CancelledError | None = None

    async def __aenter__(self) -> None:
        await self._lock.acquire()

    async def __aexit__(self, *_: object) -> None:
        cancellation, self._cancellation = self._cancellation, None
        self._lock.release()
        if cancellation:
            raise cancellation

    async def run(self, work: Callable[[], _T]) -> _T:
        """Do the work in a thread, and wait for its end whatever happens."""
        future = asyncio.get_running_loop().run_in_executor(self._thread, work)
        while not future.done():
            try:
                await asyncio.wait([future])
            except asyncio.CancelledError as cancellation:
                self._cancellation = cancellation
        return future.result()


def _batch(target: plyvel.DB, changes: Changes, sync: bool = False) -> Callable[[], None]:
    """Fill a batch now. The function that is returned writes it, and may block."""
    batch = target.write_batch(sync=sync)
    put, delete = batch.put, batch.delete
    for key, value in changes.items():
        if value is None:
            delete(key)
        else:
            put(key, value)
    write: Callable[[], None] = batch.write
    return write


def _read(source: plyvel.DB, key_range: KeyRange, size: float) -> Slice:
    # plyvel's usual iterator takes an error in the last block or table for the end of the records.
    found, (start, stop) = [], key_range
    with contextlib.closing(source.raw_iterator(verify_checksums=True, fill_cache=False)) as cursor:
        cursor.seek(start)
        while size > 0 and cursor.valid():
            key, value = item = cursor.item()
            if stop is not None and key >= stop:
                break
            found.append(item)
            size -= len(key) + len(value)
            cursor.next()
    return found


class Database:
    """Reads and writes LevelDB. A failure of the disk changes the state, and is raised as a UserError.

    The caller of `restore`, `write` and `sync` must hold `turn`.
    """

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self.turn = Turn()
        self.state = State.CLOSED
        self.error: Exception | None = None  # Why the state is not OPEN.
        self.has_work = asyncio.Event()  # Wakes the task that writes.
        self.is_foreign = not folder.is_as_we_left_it()  # Another program or a repair changed the records.
        self.on_opened: list[Callable[[], None]] = []
        self.on_replaced: list[Callable[[], None]] = []  # Someone has deleted or replaced the files.
        self._settings: Changes = {}  # A copy of SETTINGS_RANGE, which outlasts the files.
        self._leveldb: plyvel.DB | None = None
        self._replacement: plyvel.DB | None = None  # While it is built, it sees each write too.
        self._view: View | None = None  # What `_leveldb` reads, while the folder cannot be written.
        self._fingerprint: Fingerprint | None = None
        self._is_replaced = False

    def get(self, key: bytes) -> bytes | None:
        """The value that is on the disk."""
        if key < keys.ADDRESSES and key.startswith(keys.SETTINGS):
            return self._settings.get(key)
        if self._leveldb is None or self.state is _ERASING:
            raise self.unavailable()
        try:
            value: bytes | None = self._leveldb.get(key, verify_checksums=True)
        except plyvel.Error as error:
            raise self.fail(error) from error
        return value

    def read(self, key_range: KeyRange, size: int = _SLICE_BYTES) -> Slice:
        """The first records of the range, up to about this many bytes."""
        with self._failing():
            return _read(self._readable(), key_range, size)

    def slices(self, key_range: KeyRange, size: int = _SLICE_BYTES) -> Iterator[Slice]:
        """The whole range. The database may change between two slices."""
        return keys.in_slices(lambda rest: self.read(rest, size), key_range)

    async def write(self, changes: Changes) -> None:
        """Write all of the changes or none."""
        with self._failing():
            for target in (self._writable(), self._replacement):
                if target is not None:
                    await self.turn.run(_batch(target, changes, sync=self.is_foreign))
            if self._fingerprint is not None:
                self._fingerprint.note_write()
        for key in keys.ALL_SETTINGS:
            if key in changes:
                self._settings[key] = changes[key]
        if self.is_foreign:  # The first write is the one that begins the survey.
            self.is_foreign = False
            self.folder.mark()

    async def sync(self) -> None:
        """Make what was written survive a loss of power."""
        with self._failing():
            self._writable()
            await self.turn.run(self.folder.sync)

    async def restore(self) -> None:
        """Erase, repair and open, as far as the state calls for it. Failing that, at least try to read."""
        try:
            await self._restore()
        except UserError:
            if self.error and self.folder.is_unwritable(self.error) and not self._is_replaced:
                await self._open_view()
            raise

    def check_files(self) -> None:
        """Let go of the files if someone has deleted or replaced them. `restore` opens what is there now."""
        with self._failing():
            if self._fingerprint is None or self._fingerprint.matches(self.state is State.OPEN):
                return
        log.warning(
            "the files of the database %s were deleted or replaced, so it is opened anew", self.folder.name
        )
        self._close_files()
        self._is_replaced = self.is_foreign = True
        if self.state is not State.ERASING:
            self.state = State.CLOSED
        self.fail(Replaced())
        self.notice_change()
        for callback in self.on_replaced:
            callback()

    def notice_change(self) -> None:
        """Something has changed in or beside the folder."""
        self.has_work.set()
        if self._is_replaced:  # A command that got the new folder's lock first would not reach our memory.
            with contextlib.suppress(UserError, OSError):
                self.folder.follow()

    async def _restore(self) -> None:
        with self._failing():
            if self._is_replaced:
                await wait_until_quiet(self.folder)
            if self._is_replaced or self._view:
                self.folder.follow()
                self.is_foreign |= not self.folder.is_as_we_left_it()
            if self._is_replaced:
                self.folder.make_private()
            await self._drop_replacement()
            if self.error and self.state is not State.ERASING:
                # A database that is closed and then fails to open could not even be read.
                await self.turn.run(self.folder.check_can_open)
            if self.state not in (State.ERASING, State.DAMAGED):
                try:
                    self._reopen()
                except plyvel.Error as error:
                    if not is_damage(error):
                        raise
                    self.fail(error)
            if self.state is State.DAMAGED:
                await self._repair()
            if self.state is State.ERASING:
                await self._erase()

    async def rewrite(self, without: bytes | None) -> None:
        """Copy the records to new files, so that what was deleted is gone from the disk.

        Compaction is not enough: LevelDB keeps keys in its MANIFEST and LOG, and never rewrites a table in
        its last level just because a record there is dead. The key `without` is not copied.
        """
        slices = self.slices((b"", None), _COPY_BYTES)
        try:
            async with self.turn:
                with self._failing():
                    self._writable()
                    self._replacement = await self.turn.run(self.folder.open_replacement)
            while await self._copy(slices, without):
                pass
        finally:
            async with self.turn:
                with contextlib.suppress(OSError):  # The next opening deletes what is left.
                    await self._drop_replacement()

    def begin_erasing(self) -> None:
        """Stop reading records at once. `restore` erases them."""
        self.state = State.ERASING
        self.has_work.set()

    def fail(self, error: Exception) -> UserError:
        """Stop writing until `restore`. Returns the error to raise."""
        self.error = error
        self.has_work.set()
        if self.state not in (State.ERASING, State.DAMAGED):
            stopped = State.CLOSED if self._leveldb is None else State.STALLED
            self.state = State.DAMAGED if is_damage(error) else stopped
        return self.unavailable()

    def unavailable(self) -> UserError:
        """The error that explains why the state is not OPEN."""
        cause = describe(self.error) if self.error else "it is being replaced"
        advice = "; free some space" if self.error and is_out_of_space(self.error) else ""
        return UserError(f"the database {self.folder.name} cannot be used just now: {cause}{advice}")

    async def close(self) -> None:
        """Close the files, and release the folder."""
        async with self.turn:
            with contextlib.suppress(OSError):
                await self._drop_replacement()
            self._close_files()
            self.state = State.CLOSED
            self.folder.close()

    @contextlib.contextmanager
    def _failing(self) -> Iterator[None]:
        try:
            yield
        except _FAILURES as error:
            raise self.fail(error) from error

    def _readable(self) -> plyvel.DB:
        if self._leveldb is None or self.state is State.ERASING:
            raise self.unavailable()
        return self._leveldb

    def _writable(self) -> plyvel.DB:
        if self.state is not State.OPEN:
            raise self.unavailable()
        return self._readable()

    def _close_files(self) -> None:
        if self._leveldb is not None:
            self._leveldb.close()
        if self._view is not None:
            self._view.close()
        self._leveldb = self._view = self._fingerprint = None

    def _reopen(self) -> None:
        """This blocks the event loop for a moment, so that no query finds the database closed."""
        self._close_files()
        self.state = State.CLOSED
        self._take_over(self.folder.open())

    def _take_over(self, opened: plyvel.DB) -> None:
        """Read and write these files from now on."""
        self._leveldb = opened
        if not self.is_foreign:
            self.folder.mark()
        stored = self._read_settings(opened)
        ours = self._lasting_settings()  # They describe the running daemon better than a backup's do.
        lost = {key: value for key, value in ours.items() if self._is_replaced or key not in stored}
        if lost:
            _batch(opened, lost)()
        self._settings = stored | lost
        self._fingerprint = Fingerprint(self.folder)
        self.state, self.error, self._is_replaced = State.OPEN, None, False
        for callback in self.on_opened:
            callback()

    def _read_settings(self, opened: plyvel.DB) -> Changes:
        stored: Changes = dict(_read(opened, keys.SETTINGS_RANGE, math.inf))
        if record.decode_map(stored.get(keys.STATE)).get("format", FORMAT) != FORMAT:
            self._close_files()
            raise NewerFormat(f"the database {self.folder.name} was written by a newer dnscache: upgrade")
        return stored

    async def _open_view(self) -> None:
        """Read through a view, if the files cannot be opened or repaired where they are."""
        from dnscache.store.leveldb.view import View

        needs_repair = self.state is State.DAMAGED and not (self._view and self._view.is_repaired)
        if self.state is State.ERASING or (self._leveldb is not None and not needs_repair):
            return
        with contextlib.suppress(*_FAILURES):
            view = await self.turn.run(partial(View, self.folder, needs_repair))
            self._close_files()
            self._view, self._leveldb = view, view.leveldb
            self.is_foreign |= view.is_repaired
            if view.is_repaired:
                log.warning("the database %s is damaged, so only its sound part is read", self.folder.name)
            if self.state is State.CLOSED:
                self.state = State.STALLED
            self._settings = self._read_settings(view.leveldb) | self._settings

    def _lasting_settings(self) -> Changes:
        return {key: value for key, value in self._settings.items() if value and key != keys.STATE}

    async def _repair(self) -> None:
        self._close_files()
        self.is_foreign = True
        outcome = await self.turn.run(self.folder.repair)
        cause = describe(self.error) if self.error else "unknown"
        log.warning("the database %s was damaged (%s): %s", self.folder.name, cause, outcome)
        if self.state is State.DAMAGED:
            self._reopen()

    async def _erase(self) -> None:
        def replace_with_settings() -> None:
            self.folder.delete_set_aside()
            try:
                with self.folder.open_replacement() as replacement:
                    _batch(replacement, settings)()
                self.folder.accept_replacement().close()
            except _FAILURES as error:
                if not is_out_of_space(error):
                    raise
                self.folder.erase()
            self.folder.unlink_files()

        settings = self._lasting_settings()
        self._close_files()
        await self.turn.run(replace_with_settings)
        self._settings = settings
        try:  # There is no record that a query could miss, so the event loop need not wait.
            opened = await self.turn.run(self.folder.open)
        finally:
            self.state = State.CLOSED
        self._take_over(opened)

    async def _copy(self, slices: Iterator[Slice], without: bytes | None) -> bool:
        """Copy the next slice, or else swap the replacement in. Returns whether there is more to do."""
        async with self.turn:
            self.check_files()
            with self._failing():
                old, replacement = self._writable(), self._replacement
                if replacement is None:
                    raise self.unavailable()
                if found := next(slices, None):
                    records: Changes = {key: value for key, value in found if key != without}
                    await self.turn.run(_batch(replacement, records))
                    return True
                # The slow steps run in the thread, while reads go to whichever copy is open.
                self._replacement = self._fingerprint = None
                await self.turn.run(replacement.close)
                self._leveldb = await self.turn.run(self.folder.accept_replacement)
                await self.turn.run(old.close)
                await self.turn.run(self.folder.unlink_files)
                self._writable()
                self._reopen()
                return False

    async def _drop_replacement(self) -> None:
        if self._replacement is not None:
            replacement, self._replacement = self._replacement, None
            await self.turn.run(replacement.close)
        await self.turn.run(self.folder.discard_replacement)
