"""Recognise a file, and check all of it before any of it is used."""

from collections.abc import Callable
from itertools import chain
from typing import BinaryIO

from dnscache.errors import UserError
from dnscache.formats.events.reader import is_event_log, read_events
from dnscache.formats.imported import ImportedEntry
from dnscache.formats.packet_cache.entry import Warn
from dnscache.formats.packet_cache.reader import read_packet_cache
from dnscache.formats.spool import SortedSpool
from dnscache.store import keys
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
    """Return all entries, for `ImportedEntry.from_plain`. Raises UserError, naming the file."""
    try:
        chunks = read_chunks(file, max_size, on_read)
        head = next(chunks)
        read = read_events if is_event_log(head) else read_packet_cache
        imported = read(chain([head], chunks), warn, now, is_fresh)
        return SortedSpool((_place(item), item.to_plain()) for item in imported)
    except TooLargeError:
        raise UserError(f"{name}: {too_large(max_size)}") from None
    except UserError as error:
        raise UserError(f"{name}: {error}") from None


def _place(item: ImportedEntry) -> bytes:
    """Sort addresses by key, which LevelDB writes fastest. Other types share RRsets, and keep their order."""
    question = item.question
    return keys.key_of(question) if question and keys.is_address(question) else b""
