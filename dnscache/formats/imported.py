"""Answers that come from a file, and the entries of a file that the cache cannot represent."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import cbor2

from dnscache.cache.cache import Cache
from dnscache.store import keys, record
from dnscache.store.entry import Entry
from dnscache.wire.codes import AAAA, IN, A
from dnscache.wire.message import Question, Record

LEARNED, KEPT, SKIPPED = "learned", "kept", "skipped"


class OriginalEntry(NamedTuple):
    """An entry of a packet cache, held as it came so that the next export has it."""

    text: str
    names: Sequence[bytes]  # The names that it mentions, so that `flush` can find it.
    digest: bytes = b""  # A hash of the text, which is its key in the store.

    @classmethod
    def decode(cls, value: bytes) -> "OriginalEntry | None":
        """Read the record that `_keep` wrote. None if it has another shape."""
        fields = record.decode_map(value)
        text, names = fields.get("json"), fields.get("names")
        return cls(text, names) if isinstance(text, str) and isinstance(names, list) else None


class ImportedEntry(NamedTuple):
    """One entry of a file: an answer for the cache to learn, the entry's own text to keep, or both."""

    question: Question | None = None
    answer: Entry | None = None
    original: OriginalEntry | None = None
    # Learn the answer if the daemon caches its type, and keep the original text if it does not.
    keeps_text_unless_cached: bool = False
    is_expired: bool = False

    def to_plain(self) -> tuple[object, ...]:
        """As plain values, which can be spooled and can cross the control socket."""
        question, entry, original, *switches = self
        answer = None
        if entry is not None:
            sections = [[tuple(record) for record in section] for section in (entry.answers, entry.authority)]
            flags = entry.negative, entry.nxdomain, entry.signed, entry.upstream_ad
            answer = (entry.learned_at, entry.ttl, *sections, *flags)
        return question and tuple(question), answer, original and tuple(original), *switches

    @classmethod
    def from_plain(cls, plain: Sequence[Any]) -> "ImportedEntry":
        """The reverse of `to_plain`. Trust is left out, so that a file never outranks the upstream."""
        question, answer, original, *switches = plain
        entry = None
        if answer is not None:
            learned_at, ttl, answers, authority, negative, nxdomain, signed, upstream_ad = answer
            answers, authority = [Record(*r) for r in answers], [Record(*r) for r in authority]
            entry = Entry(
                learned_at, ttl, answers, authority, negative, nxdomain, signed, upstream_ad=upstream_ad
            )
        return cls(question and Question(*question), entry, original and OriginalEntry(*original), *switches)


def expire(entry: Entry, now: float) -> None:
    """Make an answer of unknown age stale, as if its TTL had just run out."""
    entry.learned_at, entry.expired = max(now - entry.ttl, 0), True


def plain_record(key: bytes, name: bytes, entries: dict[int, Entry]) -> tuple[object, ...]:
    """A name's new addresses, by type, as the record that they make. `apply_all` takes this form too."""
    if len(entries) == 2:
        value: bytes | None = record.encode_both(entries[A], entries[AAAA])
    else:
        [(kind, entry)] = entries.items()
        value = record.encode_addresses(Question(name, kind, IN), entry, None)
    return (
        key,
        name,
        value,
        [answer.data for entry in entries.values() for answer in entry.answers],
        len(entries),
    )


def apply_all(cache: Cache, batch: Sequence[Sequence[Any]], overwrite: bool, now: float) -> Counter[str]:
    """Learn a batch of entries and records in their plain form, and count what became of them."""
    outcomes: list[str] = []
    for fields in batch:
        if not isinstance(fields[0], bytes):
            outcomes += _apply(cache, ImportedEntry.from_plain(fields), overwrite, now)
            continue
        key, name, value, addresses, count = fields
        if cache.store.get(key) is None and cache.policy.leaves_alone(name, value, addresses):
            cache.store.put(key, value)
            cache.drop_key(key)
            outcomes += [LEARNED] * count
        else:
            for question, entry in record.decode_all(key, value):
                outcomes += _apply(cache, ImportedEntry(question, entry), overwrite, now)
    return Counter(outcomes)


def _apply(cache: Cache, imported: ImportedEntry, overwrite: bool, now: float) -> list[str]:
    """What became of it: learned, kept, both, or skipped."""
    question, entry, original, keeps_text_unless_cached, is_expired = imported
    if question and keeps_text_unless_cached:
        entry, original = (entry, None) if cache.policy.caches(question) else (None, original)
    if question and entry and not cache.policy.may_store(question, entry):
        return [SKIPPED]
    outcomes = []
    if question and entry and _learn(cache, question, entry, overwrite, is_expired, now):
        outcomes.append(LEARNED)
    if original and _keep(cache, original):
        outcomes.append(KEPT)
    return outcomes or [SKIPPED]


def _learn(
    cache: Cache, question: Question, new: Entry, overwrite: bool, is_expired: bool, now: float
) -> bool:
    """Store an imported answer, unless what is known already must stay. Says whether it was stored."""
    entry = cache.policy.without_private(question, new)
    if entry.negative != new.negative:
        return False
    if is_expired:
        expire(entry, now)
    if (old := cache.read(question)) and not old.is_fallback:
        denies_addresses = entry.negative and not old.negative and keys.is_address(question)
        fills_gap = old.is_unanswered or (old.negative and not entry.negative and not old.ends_name)
        if denies_addresses or not (overwrite or (fills_gap and keys.is_address(question))):
            return False
    cache.write(question, entry, now)
    return True


def _keep(cache: Cache, original: OriginalEntry) -> bool:
    """Store an entry's own text for the next export. Says whether it was new and allowed."""
    if not all(cache.policy.may_store_name(name) for name in original.names):
        return False
    key = keys.KEPT + original.digest
    if cache.store.get(key) is not None:
        return False
    cache.store.put(key, cbor2.dumps({"json": original.text, "names": list(original.names)}))
    return True
