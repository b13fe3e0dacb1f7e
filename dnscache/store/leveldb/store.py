"""The store that the cache reads and writes. Changes gather in memory until `Writer` writes them.

News is written at once. Most of a day's changes are none: they note that a name was used, or renew an
answer, perhaps with other addresses. A crash that loses those costs only a refresh, while each write to
the disk costs several blocks however small it is. So they wait, and are written together.
"""

import logging
import time
from collections.abc import Callable, Iterator
from itertools import chain, islice

from dnscache.errors import UserError
from dnscache.store import keys, record
from dnscache.store.keys import KeyRange, Slice
from dnscache.store.leveldb.clock import uptime
from dnscache.store.leveldb.database import Changes, Database, NewerFormat, State
from dnscache.store.leveldb.folder import Folder, describe
from dnscache.store.leveldb.order import starts_with_a
from dnscache.store.leveldb.renewal import is_renewal

log = logging.getLogger("dnscache")

BEHIND_BYTES = 512 << 10  # About 2,000 answers. A disk that keeps up leaves a few hundred waiting at most.
MAX_UNWRITTEN_BYTES = 32 << 20  # For a disk that takes nothing, or too little.
MANY_USES = 1000  # This many wait no longer, so that writing them holds up no query.
_CHANGE_OVERHEAD = 200
_MAX_UNWRITTEN_USES = 50_000
_MAX_RENEWED = 2000
_MAX_KNOWN_ABSENT, _MAX_KNOWN_WITH_A = 8192, 4096


def _weight(key: bytes, value: bytes | None) -> int:
    return 0 if value is None else len(key) + len(value) + _CHANGE_OVERHEAD


class LevelStore:
    """A `Store` on LevelDB. While the disk fails, what it cannot read is a miss."""

    def __init__(self, folder: Folder, max_entries: int | None = None) -> None:
        self.folder = folder
        self.max_entries = max_entries
        self.database = Database(folder)
        self.unwritten: Changes = {}
        self.used: dict[bytes, float] = {}  # The uses that are not written yet, by uptime, oldest first.
        self.renewed: dict[bytes, bytes] = {}  # The values to write with them. None is in `unwritten`.
        self.uptime: Callable[[], float] = uptime
        self.is_hidden: Callable[[bytes, bytes], bool] | None = None  # Whether a flush is to remove a record.
        self.absent: set[bytes] = set()  # Keys known not to be on disk, which saves a second search.
        self.with_a: set[bytes] = set()  # Keys known to be there with an IPv4 address, for the same reason.
        self.dropped = 0  # How many records found no room among the unwritten.
        self.clear_count = 0
        self._unwritten_bytes = 0
        self._has_reported_drops = False
        # The cache reads a record just before it replaces it, so `put` need not read it again.
        self._last_key: bytes | None = None
        self._last_value: bytes | None = None
        self.database.on_replaced.append(self.renewed.clear)

    @property
    def problem(self) -> str | None:
        """Why nothing reaches the disk, if that is so."""
        return describe(self.database.error) if self.database.error else None

    def is_behind(self) -> bool:
        """Whether the disk works, but takes changes more slowly than they come."""
        return self._unwritten_bytes > BEHIND_BYTES and self.database.state is State.OPEN

    async def open(self) -> None:
        """Open the database, and repair it if need be. A full or read-only disk is only a `problem`."""
        try:
            async with self.database.turn:
                await self.database.restore()
        except NewerFormat:
            raise
        except UserError as error:
            cause = self.database.error or error
            if not self.folder.is_unwritable(cause):
                raise self.folder.cannot_open(cause) from cause

    async def aclose(self) -> None:
        """Release the database. What `Writer` has not written is lost."""
        await self.database.close()

    def get(self, key: bytes) -> bytes | None:
        """The value, whether it is written yet or not."""
        if key in self.unwritten:
            value = self.unwritten[key]
        elif key in self.absent:
            return None
        elif (value := self.renewed.get(key)) is None:
            try:
                value = self.database.get(key)
            except UserError:
                return None
            if value is None:
                if len(self.absent) >= _MAX_KNOWN_ABSENT:
                    self.absent.clear()
                self.absent.add(key)
                return None
            if key >= keys.ADDRESSES and starts_with_a(value):
                if len(self.with_a) >= _MAX_KNOWN_WITH_A:
                    self.with_a.clear()
                self.with_a.add(key)
        if self.is_hidden is not None and value is not None and self.is_hidden(key, value):
            return None
        self._last_key, self._last_value = key, value
        return value

    def put(self, key: bytes, value: bytes | None) -> None:
        """Store a value, unless too much is waiting for the disk already."""
        if key not in self.absent and value is not None and self._may_wait(key, value):
            self.renewed[key], self._last_key = value, None
            self.touch(key)
            return
        if self._unwritten_bytes < MAX_UNWRITTEN_BYTES or value is None or key.startswith(keys.SETTINGS):
            self.change(key, value)
            return
        self.dropped += 1
        if not self._has_reported_drops:
            self._has_reported_drops = True
            log.warning(
                "%d MB are waiting for the disk, so further answers are served but not stored",
                MAX_UNWRITTEN_BYTES >> 20,
            )

    def delete(self, key: bytes) -> None:
        """Delete the record, if there is one."""
        self.change(key, None)

    def change(self, key: bytes, value: bytes | None) -> None:
        """Store or delete a value, however much is waiting."""
        if key in self.unwritten:
            self._unwritten_bytes -= _weight(key, self.unwritten[key])
        elif key in self.renewed:
            del self.renewed[key]
        if value is not None:
            self._unwritten_bytes += len(key) + len(value) + _CHANGE_OVERHEAD
        if not self.unwritten:  # Otherwise the writer is already on its way.
            self.database.has_work.set()
        self.unwritten[key], self._last_key = value, None

    def touch(self, key: bytes) -> None:
        """Note that the record was used."""
        used = self.used
        if len(used) < _MAX_UNWRITTEN_USES or self.database.state is State.OPEN:
            if not used or len(used) >= MANY_USES:
                self.database.has_work.set()
            used.pop(key, None)
            used[key] = self.uptime()

    def items(self) -> Iterator[tuple[bytes, bytes]]:
        """Every key and value, in order."""
        for found in keys.in_slices(self.read, (b"", None)):
            yield from found

    def read(self, key_range: KeyRange) -> Slice:
        """The first records of the range, written or not. Raises UserError if the disk fails."""
        start, stop = key_range
        while True:
            stored = self.database.read((start, stop))
            end = keys.just_after(stored[-1][0]) if stored else stop
            waiting = chain(self.renewed.items(), self.unwritten.items())
            newer = {k: v for k, v in waiting if start <= k and (end is None or k < end)}
            if not newer:
                return stored
            found = sorted((key, value) for key, value in (dict(stored) | newer).items() if value is not None)
            if found or not stored:
                return found
            start = keys.just_after(stored[-1][0])

    def resize(self, max_entries: int) -> None:
        """Set the bound, down to which `Writer` evicts."""
        self.max_entries = max_entries

    def clear(self) -> None:
        """Drop every record but the settings. They vanish at once, and `Writer` erases the files later."""
        settings = {key: value for key, value in self.unwritten.items() if key.startswith(keys.SETTINGS)}
        self.unwritten, self.used, self._unwritten_bytes = {}, {}, 0
        self.renewed.clear()
        self._last_key = None
        for key, value in settings.items():
            self.change(key, value)
        self.clear_count += 1
        self.database.begin_erasing()

    def normalize_key(self, key: bytes, value: bytes) -> None:
        """Move a record that the original dnscache stored in the client's letter case to our own key."""
        questions = keys.questions_at(key) if keys.is_address_key(key) else ()
        if not questions or (own_key := keys.key_of(questions[0])) == key:
            return
        if any(record.decode(question, value) for question in questions):
            self.change(own_key, record.merge(own_key, self.get(own_key), value, time.time()))
            self.change(key, None)

    def count_new(self) -> int:
        """How many entries wait to be written for the first time."""
        new = self.absent & self.unwritten.keys()
        return sum(keys.is_entry_key(key) and self.unwritten[key] is not None for key in new)

    def next_batch(self, size: int) -> Changes:
        """The oldest changes. They stay until `mark_written`."""
        return dict(islice(self.unwritten.items(), size))

    def take_uses(self, size: int, until: float) -> tuple[Changes, list[bytes], float]:
        """The renewals and keys of the oldest uses up to this uptime, and the uptime of the last of them.

        The renewals stay until `mark_written`.
        """
        used = [key for key, at in islice(self.used.items(), size) if at <= until]
        renewals: Changes = {key: self.renewed[key] for key in used if key in self.renewed}
        last = max(map(self.used.pop, used), default=until)
        for key, value in renewals.items():
            self.change(key, value)
        return renewals, used, last

    def mark_written(self, batch: Changes) -> None:
        """Let go of the batch, but for the keys that have changed again."""
        if self.database.state is State.ERASING:  # It went to the files that are about to be erased.
            return
        self.absent.difference_update(batch)
        unwritten, freed = self.unwritten, 0
        for key, value in batch.items():
            if unwritten[key] is value:
                del unwritten[key]
                if value is not None:
                    freed += len(key) + len(value) + _CHANGE_OVERHEAD
        self._unwritten_bytes -= freed
        if self._unwritten_bytes <= BEHIND_BYTES:
            self._has_reported_drops = False

    def _may_wait(self, key: bytes, value: bytes) -> bool:
        """Whether the value only renews one that is on the disk."""
        if key in self.unwritten or len(self.renewed) >= _MAX_RENEWED or not keys.is_entry_key(key):
            return False
        old = self._last_value if key == self._last_key else self.get(key)
        return old is not None and self.database.state is State.OPEN and is_renewal(old, value)
