"""The order in which records were last used. It decides what is evicted, and what is forgotten.

The order is kept in the database, so that no start has to read every record. Each batch of writes adds a
*page*, which lists its keys under a time stamp. A new name therefore needs no key but its own.

A record that is used again, replaced or deleted is not looked up in its old page. It gets a *mark* with the
new time stamp, which cancels it in every earlier page. From time to time `tidy` takes the cancelled keys out
of the pages, and then the marks can go.

Pages and marks hold names, so none may outlive its record. Eviction takes a tier's oldest page first, which
leaves only the mark to delete. But a record that is deleted, or moves to a tier that is evicted earlier,
leaves a *stray* in its old page, and calls for a tidying at once.

After another program or a repair has changed the records, a *survey* reads them all, to count and list them
anew. It runs in small steps while queries are answered.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Sequence

import cbor2

from dnscache.store import keys, record
from dnscache.store.leveldb.clock import UseClock
from dnscache.store.leveldb.database import FORMAT, Changes, Database

# Each tier has pages of its own. Negative answers are evicted first, and kept entries never.
_NEGATIVE, _POSITIVE, _KEPT = _TIERS = (b"\0", b"\1", b"\2")
_TIER_END = b"\xff"
# Matches {"a4": {"t": time, "a": [one or more, which is how most address records begin.
starts_with_a = re.compile(rb".\x62a4.\x61t\x1a....\x61a[\x81-\x98]", re.DOTALL).match

_SECOND = 1_000_000  # Time stamps count microseconds.
_FIRST_TIME = 1 << 41  # A lower stamp is a serial number of release 1.0, and tells no time.
_STAMP_SIZE = 8
_SPARE_MARKS = 1000
_TIDY_BYTES = 4 << 10  # Of pages, in one step. Each key in them costs a read, while queries wait.
_FEW_MARKS = 10_000  # A tidying keeps up to this many in memory, which spares it those reads.
_MAX_EXAMINED = 1000  # Keys, in one step of eviction.

_Pages = defaultdict[tuple[bytes, int], list[bytes]]  # The keys to list, by tier and stamp.


class Order:
    """Plans changes to the order. Each plan must be written, with `state`, before the next is made."""

    def __init__(self, database: Database, clock: UseClock) -> None:
        self._database = database
        self._clock = clock
        stored = record.decode_map(database.get(keys.STATE))
        state = {name: number for name, number in stored.items() if type(number) is int}
        self.entries: int = state.get("count", 0)
        self.deletions: int = state.get("deletions", 0)  # Since the files were last rewritten.
        self.marks: int = state.get("marks", 0)  # Written since the last tidying began.
        # Release 1.1 did not count strays, and left the marks of evicted records.
        self._strays: int = state.get("strays", self.marks)
        self._orphans: int = state.get("orphans", 0)  # Marks that outlive their records, to cancel strays.
        self._last_stamp: int = state.get("stamp", 0)
        self._offsets: tuple[int, int] = state.get("offset", 0), state.get("highest_offset", 0)
        if self._last_stamp:
            clock.resume(self._last_stamp / _SECOND, *self._offsets)
        # During a survey, the records from this key on are neither counted nor listed yet.
        self._unseen_from = b"" if database.is_foreign or "count" not in state else None
        # Where each tier begins. A seek from there need not wade through the pages that were deleted.
        self._heads: dict[bytes, bytes] = {}

    @property
    def needs_survey(self) -> bool:
        """Whether the count and the pages are incomplete."""
        return self._unseen_from is not None

    @property
    def has_leftovers(self) -> bool:
        """Whether a page or a mark may name a record that is gone, or come to do so."""
        return self._strays > 0 or self._orphans > 0

    @property
    def needs_tidying(self) -> bool:
        """Whether there are leftovers, or the pages may hold more cancelled keys than valid ones."""
        return self.has_leftovers or self.marks > self.entries + _SPARE_MARKS

    @property
    def has_clock_stepped(self) -> bool:
        """Whether the wall clock has been set since the last `state`, which the next run has to know."""
        return abs(self._clock.offsets()[0] - self._offsets[0]) > 1

    def state(self) -> Changes:
        """The record from which the next `Order` takes over."""
        self._offsets = self._clock.offsets()
        fields = {
            "format": FORMAT,
            "count": None if self.needs_survey else self.entries,
            "deletions": self.deletions,
            "marks": self.marks,
            "strays": self._strays,
            "orphans": self._orphans,
            "stamp": max(self._last_stamp, int(self._clock.now() * _SECOND)),
            "offset": self._offsets[0],
            "highest_offset": self._offsets[1],
        }
        return {keys.STATE: cbor2.dumps(fields)}

    def oldest_use(self) -> float:
        """No record was last used before this time."""
        firsts = (page for tier in _TIERS for page, _ in self._database.read(self._range(tier), 1))
        return min((_stamp_of(page) / _SECOND for page in firsts), default=self._clock.now())

    def plan_writes(
        self,
        records: Changes,
        used: Sequence[bytes],
        absent: Container[bytes],
        with_a: Container[bytes] = (),
        age: float = 0.0,
    ) -> Changes:
        """Write the records, and list them, or else the used keys, as used this many seconds ago.

        `absent` are known not to be on disk, and `with_a` to be there with an IPv4 address.
        """
        stamp, changes, pages = self._next_stamp(age), dict(records), _Pages(list)
        read, mark = self._database.get, stamp.to_bytes(_STAMP_SIZE)
        positive, is_surveyed = pages[_POSITIVE, stamp], self._unseen_from is None
        for key in used or records:
            # Most of the work is new names with an address, and uses of such names. Neither needs a read.
            value = records.get(key)
            if is_surveyed and value and key in absent and key >= keys.ADDRESSES and starts_with_a(value):
                positive.append(key)
                self.entries += 1
                continue
            if is_surveyed and key in with_a and key not in records:
                positive.append(key)
                changes[keys.MARKS + key] = mark
                self.marks += 1
                continue
            is_entry = keys.is_entry_key(key)
            if not is_entry and not key.startswith(keys.KEPT):
                continue
            old = None if key in absent else read(key)
            value = records.get(key, old)
            if old is None and value is None:
                continue
            tier = None if value is None else _tier(key, value)
            is_seen = self._unseen_from is None or key < self._unseen_from
            if old is not None or not is_seen:
                changes[keys.MARKS + key] = mark
                self.marks += 1
                self.deletions += value is None
                self._strays += tier is None or (tier == _NEGATIVE and bool(old and _tier(key, old) != tier))
            if is_seen and is_entry:
                self.entries += (value is not None) - (old is not None)
            if is_seen and tier is not None:
                pages[tier, stamp].append(key)
        return changes | self._encode(pages, stamp)

    def plan_eviction(
        self, count: int, is_in_use: Callable[[bytes], bool]
    ) -> tuple[Changes, dict[bytes, bool]]:
        """Delete up to this many entries. Also returns their keys, and whether each was negative."""
        for tier in (_NEGATIVE, _POSITIVE):
            is_spared = is_in_use if tier == _POSITIVE else lambda key: False
            changes, deleted = self._plan_deletion(tier, count, None, is_spared)
            if changes:
                return changes, dict.fromkeys(deleted, tier == _NEGATIVE)
        self._unseen_from = b""  # There are no pages left, so the count must be wrong.
        return {}, {}

    def plan_expiry(self, before: float, is_in_use: Callable[[bytes], bool]) -> tuple[Changes, list[bytes]]:
        """Delete some records that were last used before this time. No changes means that none is left."""
        for tier in _TIERS:
            changes, deleted = self._plan_deletion(tier, _MAX_EXAMINED, int(before * _SECOND), is_in_use)
            if changes:
                return changes, deleted
        return {}, []

    def tidy(self) -> Iterator[Changes]:
        """Plan, step by step, to remove every key that is cancelled so far, and then its mark."""
        start, marks, strays, orphans = self._next_stamp(), self.marks, self._strays, self._orphans
        known: dict[bytes, int] = {}
        for found in self._database.slices(keys.MARKS_RANGE):
            known |= {key.removeprefix(keys.MARKS): int.from_bytes(mark) for key, mark in found}
            if len(known) > _FEW_MARKS:
                break
            yield {}
        are_all_known = len(known) <= _FEW_MARKS
        for tier in _TIERS:
            for found in self._database.slices(self._range(tier, before=start), _TIDY_BYTES):
                changes: Changes = {}
                for page, value in found:
                    listed, stamp = _decode(value), _stamp_of(page)
                    if are_all_known:
                        valid = [key for key in listed if known.get(key, 0) <= stamp]
                    else:
                        valid = [key for key in listed if self._mark(key) <= stamp]
                    if valid != listed:
                        changes[page] = _encode(valid)
                yield changes
        yield from self._drop_marks(start)
        self.marks -= marks
        self._strays -= strays
        self._orphans -= orphans

    def survey(self, on_record: Callable[[bytes, bytes], None]) -> Iterator[Changes]:
        """Plan, step by step, to count and list the records anew. What is known of their use is kept."""
        start, self.entries, self._unseen_from = self._next_stamp(), 0, b""
        offset = self._clock.offsets()[1] * _SECOND
        self.deletions += 1  # The files may hold whatever the other program deleted.
        # A live key after each tier stops a seek from wading through the next tier's deletions.
        yield {keys.APPLIED_RULES: None, **{keys.PAGES + tier + _TIER_END: b"" for tier in _TIERS}}
        yield from self._turn_pages_into_marks()
        for key_range in keys.RECORD_RANGES:
            for found in self._database.slices(key_range):
                changes: Changes = {}
                pages = _Pages(list)
                for key, value in found:
                    stamp = self._mark(key)
                    if not 0 < stamp < _FIRST_TIME:
                        learned = _learned(key, value) - offset if keys.is_entry_key(key) else stamp or start
                        stamp = max(stamp, learned, 0)
                    if stamp > start:
                        self._clock.note_wall_time((stamp + offset) / _SECOND)
                        stamp, changes[keys.MARKS + key] = start, None
                    pages[_tier(key, value), stamp].append(key)
                    self.entries += keys.is_entry_key(key)
                    on_record(key, value)
                self._unseen_from = keys.just_after(found[-1][0])
                yield changes | self._encode(pages, self._next_stamp())
            self._unseen_from = key_range[1] or _TIER_END * 2000  # Beyond every name.
        yield from self._drop_marks(start)
        self._unseen_from = None

    def _turn_pages_into_marks(self) -> Iterator[Changes]:
        self._heads.clear()
        for key_range in (keys.OLD_PLACES_RANGE, keys.OLD_QUEUE_RANGE, *map(self._range, _TIERS)):
            for found in self._database.slices(key_range):
                stamps: dict[bytes, int] = {}
                for page, value in found:
                    listed = _decode(value) if page.startswith(keys.PAGES) else _in_old_queue(page)
                    for key in listed:
                        stamps[key] = max(stamps.get(key) or self._mark(key), _stamp_of(page))
                marks: Changes = {
                    keys.MARKS + key: stamp.to_bytes(_STAMP_SIZE) for key, stamp in stamps.items()
                }
                yield marks | dict.fromkeys(page for page, _ in found)

    def _drop_marks(self, start: int) -> Iterator[Changes]:
        """Drop the marks up to this stamp, and those that a clock in the future has left."""
        for found in self._database.slices(keys.MARKS_RANGE):
            yield {key: None for key, mark in found if not start < int.from_bytes(mark) <= self._last_stamp}

    def _plan_deletion(
        self, tier: bytes, count: int, before: int | None, is_in_use: Callable[[bytes], bool]
    ) -> tuple[Changes, list[bytes]]:
        """Delete the oldest records of a tier. One that is in use moves to a new page instead."""
        now, pages, examined = self._next_stamp(), _Pages(list), 0
        changes: Changes = {}
        deleted: list[bytes] = []
        for page, value in self._database.read(self._range(tier, before), min(count, _MAX_EXAMINED) * 32):
            self._heads[tier], stamp, listed = page, _stamp_of(page), _decode(value)[::-1]
            while listed and len(deleted) < count and examined < _MAX_EXAMINED:
                key, examined = listed.pop(), examined + 1
                if (mark := self._mark(key)) > stamp:
                    continue
                if is_in_use(key):
                    pages[tier, now].append(key)
                elif before and stamp < _FIRST_TIME and (learned := self._learned_after(key, before)):
                    pages[tier, min(learned, now)].append(key)
                else:
                    changes[key] = None
                    deleted.append(key)
                    if mark and self._strays and tier == _NEGATIVE:
                        self._orphans += 1
                    elif mark:
                        changes[keys.MARKS + key] = None
            changes[page] = _encode(listed[::-1])
            if listed:
                break
        self.deletions += len(deleted)
        self.entries -= 0 if tier == _KEPT else len(deleted)
        return changes | self._encode(pages, now), deleted

    def _learned_after(self, key: bytes, before: int) -> int | None:
        learned = _learned(key, self._database.get(key) or b"") if keys.is_entry_key(key) else 0
        self._clock.note_wall_time(learned / _SECOND)
        return learned if learned >= before else None

    def _next_stamp(self, age: float = 0.0) -> int:
        self._last_stamp = max(self._last_stamp + 1, int((self._clock.now() - age) * _SECOND))
        return self._last_stamp

    def _mark(self, key: bytes) -> int:
        return int.from_bytes(self._database.get(keys.MARKS + key) or b"")

    def _range(self, tier: bytes, before: int | None = None) -> keys.KeyRange:
        prefix = keys.PAGES + tier
        end = _TIER_END if before is None else max(before, 0).to_bytes(_STAMP_SIZE)
        return self._heads.get(tier, prefix), prefix + end

    def _encode(self, pages: _Pages, serial: int) -> Changes:
        unique = serial.to_bytes(_STAMP_SIZE)
        return {
            keys.PAGES + tier + stamp.to_bytes(_STAMP_SIZE) + unique: _encode(listed)
            for (tier, stamp), listed in pages.items()
            if listed
        }


def _encode(listed: list[bytes]) -> bytes | None:
    return cbor2.dumps({"keys": listed}) if listed else None


def _decode(page: bytes) -> list[bytes]:
    listed: list[bytes] = record.decode_map(page).get("keys", [])
    return listed


def _stamp_of(page: bytes) -> int:
    return int.from_bytes(page[3 : 3 + _STAMP_SIZE])


def _in_old_queue(old_key: bytes) -> list[bytes]:
    """Release 1.0 listed each record in a key of its own, after a tier and a serial number."""
    is_listing = old_key.startswith(keys.OLD_QUEUE_RANGE[0]) and len(old_key) >= 3 + _STAMP_SIZE
    return [old_key[3 + _STAMP_SIZE :]] if is_listing else []


def _learned(key: bytes, value: bytes) -> int:
    return record.newest_time(key, value) * _SECOND


def _tier(key: bytes, value: bytes) -> bytes:
    if key.startswith(keys.KEPT):
        return _KEPT
    return _NEGATIVE if record.is_negative(key, value) else _POSITIVE
