"""Recognise a file, and check all of it before any of it is used."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import BinaryIO

from dnscache.errors import UserError
from dnscache.formats.events.reader import is_event_log, read_events
from dnscache.formats.imported import ImportedEntry, expire, plain_record
from dnscache.formats.packet_cache.entry import Warn
from dnscache.formats.packet_cache.reader import read_packet_cache
from dnscache.formats.spool import SortedSpool
from dnscache.store import keys
from dnscache.store.entry import Entry
from dnscache.text.files import TooLargeError, read_chunks

DEFAULT_MAX_SIZE = 1 << 30


def too_large(max_size: int) -> UserError:
    """Return the refusal of a file that is over --max-size."""
    return UserError(f"{TooLargeError(max_size)}: raise --max-size if you trust it")


def read_entries(
    file: BinaryIO,
    name: str,
    warn: Warn,
    now: float,
    *,
    is_fresh: bool = False,
    max_size: int = DEFAULT_MAX_SIZE,
    on_read: Callable[[int], None] = lambda size: None,
) -> SortedSpool:
    """Return all entries, for `imported.apply_all`. Raises UserError, naming the file."""
    try:
        chunks = read_chunks(file, max_size, on_read)
        head = next(chunks)
        read = read_events if is_event_log(head) else read_packet_cache
        imported = read(chain([head], chunks), warn, now, is_fresh)
        return SortedSpool(_keyed(imported, now))
    except TooLargeError:
        raise UserError(f"{name}: {too_large(max_size)}") from None
    except UserError as error:
        raise UserError(f"{name}: {error}") from None


def _keyed(items: Iterator[ImportedEntry], now: float) -> Iterator[tuple[bytes, object]]:
    """Each item in its plain form, after its place in the order. A and AAAA in a row become one record.

    Addresses are sorted by key, which LevelDB writes fastest. Other types share RRsets, and keep their order.
    """
    key = name = b""
    gathered: dict[int, Entry] = {}
    for item in items:
        question, entry, original, _, is_expired = item
        if question is None or entry is None or not keys.is_address(question):
            yield b"", item.to_plain()
            continue
        if question.name != name or question.type in gathered or original:
            if gathered:
                yield key, plain_record(key, name, gathered)
            key, name, gathered = keys.key_of(question), question.name, {}
        if original:
            yield key, item.to_plain()
            continue
        if is_expired:
            expire(entry, now)
        entry.whole = None  # Aliases and signatures are not taken from a file.
        gathered[question.type] = entry
    if gathered:
        yield key, plain_record(key, name, gathered)
