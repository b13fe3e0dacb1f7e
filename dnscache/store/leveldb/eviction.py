"""The order in which entries are dropped: negatives first, then the longest unused.

The order lives in the database, beside the records, so that no start has to read them all.
QUEUE + place + key lists the entries in that order, and PLACES + key finds an entry's place.
"""

from collections.abc import Callable
from itertools import islice
from typing import Any

from dnscache.store import keys, record
from dnscache.store.leveldb.binding import plyvel

Changes = dict[bytes, bytes | None]

_NEGATIVE, _POSITIVE = b"\0", b"\1"
_PLACE_SIZE = 9
_FIRST_SERIAL = 1 << 40  # Lower ones are the time stamps of records that another program wrote.
_TIER_END = b"\xff"


def write(database: plyvel.DB, changes: Changes) -> Callable[[], None]:
    """Fill a batch now; the function that is returned writes it, and may block."""
    batch = database.write_batch()
    put, delete = batch.put, batch.delete
    for key, value in changes.items():
        if value is None:
            delete(key)
        else:
            put(key, value)
    commit: Callable[[], None] = batch.write
    return commit


class Usage:
    """Plans changes to the order. Each plan must be written before the next is made."""

    def __init__(self, database: plyvel.DB, state: dict[str, Any]) -> None:
        self._database = database
        self.entries: int = state.get("entries", 0)
        self._serial: int = state.get("serial", _FIRST_SERIAL)
        # While a survey counts the entries anew, the last key that it has seen.
        self.surveyed_to: bytes | None = state.get("surveyed_to")
        self._heads = {tier: keys.QUEUE + tier for tier in (_NEGATIVE, _POSITIVE)}

    def state(self) -> dict[str, Any]:
        return {"entries": self.entries, "serial": self._serial, "surveyed_to": self.surveyed_to}

    def start_survey(self) -> Changes:
        self.entries, self.surveyed_to = 0, b""
        # A live key after each tier stops a seek from wading through the next tier's deletions.
        changes: Changes = {keys.QUEUE + tier + _TIER_END: b"" for tier in self._heads}
        if (value := self._read(b"")) is not None:
            self.place(changes, b"", value)
            self.entries = 1
        return changes

    def adopt(self, changes: Changes, key: bytes, value: bytes) -> None:
        """Count a record that the survey found, and give it a place by its age if it has none."""
        place = self._place_of(changes, key)
        if place is None:
            newest = record.newest_time(key, value)
            place = _tier(key, value) + (newest % _FIRST_SERIAL).to_bytes(_PLACE_SIZE - 1)
        changes[keys.PLACES + key], changes[keys.QUEUE + place + key] = place, b""
        self.entries += 1

    def prune(self, changes: Changes, queue_key: bytes) -> None:
        """Drop a place whose record another program has deleted, or the name would outlive a flush."""
        place, key = _split(queue_key)
        if len(place) == _PLACE_SIZE and self._read(key) is None:
            changes[queue_key] = changes[keys.PLACES + key] = None

    def place(self, changes: Changes, key: bytes, value: bytes | None, is_new: bool = False) -> None:
        """Put a record that is being written last in the order, or take out one that is being deleted."""
        old_place = None if is_new else self._place_of(changes, key)
        self._move(changes, key, old_place, None if value is None else _tier(key, value))
        if self.surveyed_to is None or key <= self.surveyed_to:
            self.entries += (value is not None) - (old_place is not None)

    def touch(self, changes: Changes, key: bytes) -> None:
        if key not in changes and (place := self._place_of(changes, key)):
            self._move(changes, key, place, place[:1])

    def evict(self, changes: Changes, count: int, is_in_use: Callable[[bytes], bool]) -> dict[bytes, bool]:
        """Drop up to `count` entries. Returns their keys, and whether each was negative."""
        evicted = {}
        for tier, head in self._heads.items():
            stop = keys.QUEUE + tier + _TIER_END
            with self._database.iterator(
                start=head, stop=stop, include_value=False, verify_checksums=True
            ) as queue:
                for queue_key in islice(queue, count):
                    count -= 1
                    self._heads[tier] = queue_key
                    place, key = _split(queue_key)
                    if key in changes or self._place_of(changes, key) != place:
                        changes[queue_key] = None
                    elif tier == _POSITIVE and is_in_use(key):
                        self._move(changes, key, place, tier)
                    else:
                        self._move(changes, key, place, None)
                        changes[key] = None
                        if self._read(key) is not None:  # A repair can lose a record and keep its place.
                            evicted[key] = tier == _NEGATIVE
        self.entries -= len(evicted)
        return evicted

    def _move(self, changes: Changes, key: bytes, old_place: bytes | None, tier: bytes | None) -> None:
        if old_place is not None:
            changes[keys.QUEUE + old_place + key] = None
        place = None
        if tier is not None:
            self._serial += 1
            place = tier + self._serial.to_bytes(_PLACE_SIZE - 1)
            changes[keys.QUEUE + place + key] = b""
        changes[keys.PLACES + key] = place

    def _place_of(self, changes: Changes, key: bytes) -> bytes | None:
        place_key = keys.PLACES + key
        return changes[place_key] if place_key in changes else self._read(place_key)

    def _read(self, key: bytes) -> bytes | None:
        value: bytes | None = self._database.get(key, verify_checksums=True)
        return value


def _split(queue_key: bytes) -> tuple[bytes, bytes]:
    return queue_key[2 : 2 + _PLACE_SIZE], queue_key[2 + _PLACE_SIZE :]


def _tier(key: bytes, value: bytes) -> bytes:
    return _NEGATIVE if record.is_negative(key, value) else _POSITIVE
