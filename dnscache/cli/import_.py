"""dnscache import [DB] FILE"""

import argparse
import gc
import logging
import os
import stat
import sys
import time
from collections import Counter
from typing import BinaryIO

from dnscache.cli.database import DatabaseParser, looks_like_database
from dnscache.cli.output import Progress
from dnscache.cli.parser import checked
from dnscache.config import values
from dnscache.control.client import open_database
from dnscache.errors import UserError
from dnscache.formats.imported import KEPT, LEARNED, SKIPPED
from dnscache.formats.importing import DEFAULT_MAX_SIZE, read_entries, too_large
from dnscache.formats.spool import SortedSpool

log = logging.getLogger("dnscache")

_MAX_WARNINGS = 20
_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # An import makes millions of objects, and hardly any cycles.


def make_parser() -> DatabaseParser:
    """The command's arguments."""
    parser = DatabaseParser(
        "dnscache import",
        "Learn from a JSON packet cache or a log of measurement events.",
        "the database folder, made if it is missing",
    )
    parser.add_argument("file", metavar="FILE", help="plain or gzipped; - for standard input")
    parser.add_argument("--strict", action="store_true", help="treat every warning as an error")
    parser.add_argument("--fresh", action="store_true", help="start the TTLs now")
    parser.add_argument("--overwrite", action="store_true", help="replace answers that are already cached")
    parser.add_argument(
        "--max-size",
        metavar="SIZE",
        type=checked(values.size),
        default=DEFAULT_MAX_SIZE,
        help="refuse a file that unpacks to more than this (default: 1G)",
    )
    return parser


def run(arguments: list[str]) -> int:
    """Check the whole file, then hand its entries to the database. Returns the exit status."""
    parser = make_parser()
    given = parser.parse_intermixed_args(arguments)
    if given.db is None and not os.path.isfile(given.file) and looks_like_database(given.file):
        parser.error("FILE is missing: name the file to import after the database, or - for standard input")
    flags = parser.parse_with_database(arguments)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    if flags.file == "-":
        entries = _read(sys.stdin.buffer, "standard input", flags)
    else:
        with open(flags.file, "rb") as file:
            entries = _read(file, flags.file, flags)
    outcomes: Counter[str] = Counter()
    with open_database(flags.db, create=True) as database, Progress("importing", len(entries)) as progress:
        results = []
        for batch in entries.batches():
            results.append(database.call_ahead("learn", batch, flags.overwrite))
            progress.advance(len(batch))
        for result in results:
            outcomes.update(result())
    print(", ".join(f"{outcome} {outcomes[outcome]}" for outcome in (LEARNED, KEPT, SKIPPED)))
    return 0


def _read(file: BinaryIO, name: str, flags: argparse.Namespace) -> SortedSpool:
    status = os.fstat(file.fileno())
    size = status.st_size if stat.S_ISREG(status.st_mode) else None
    if size and size > flags.max_size:
        raise UserError(f"{name}: {too_large(flags.max_size)}")
    warnings = 0

    def warn(problem: str) -> None:
        nonlocal warnings
        if flags.strict:
            raise UserError(f"{problem} (an error with --strict)")
        warnings += 1
        if warnings <= _MAX_WARNINGS:
            progress.clear()
            log.warning("warning: %s: %s", name, problem)

    with Progress("checking", size) as progress:
        entries = read_entries(
            file,
            name,
            warn,
            time.time(),
            is_fresh=flags.fresh,
            max_size=flags.max_size,
            on_read=progress.advance,
        )
    if warnings > _MAX_WARNINGS:
        log.warning("warning: %s: and %d more", name, warnings - _MAX_WARNINGS)
    return entries
