"""dnscache export [DB] [FILE]"""

import signal
import sys

from dnscache.cli.database import DatabaseParser
from dnscache.cli.output import Progress
from dnscache.control.client import open_database
from dnscache.formats.packet_cache.writer import Export


def make_parser() -> DatabaseParser:
    """The command's arguments."""
    parser = DatabaseParser("dnscache export", "Write the cache as a JSON packet cache.")
    parser.add_argument(
        "file", metavar="FILE", nargs="?", help="gzipped for .gz; - or none for standard output"
    )
    return parser


def run(arguments: list[str]) -> int:
    """Write the export, and return the exit status."""
    flags = make_parser().parse_with_database(arguments)
    with (
        open_database(flags.db) as database,
        Progress("exporting", database.call("status")["entries"]) as progress,
    ):
        export = Export(database, database.policy(), progress.advance)
    if flags.file in (None, "-"):
        export.write(sys.stdout.buffer)
    else:
        # An exception lets `save` remove its half-written file.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        export.save(flags.file)
    return 0
