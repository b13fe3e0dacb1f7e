"""dnscache export DB [FILE]"""

import signal
import sys

from dnscache.cli.parser import Parser
from dnscache.cli.progress import Progress
from dnscache.control.client import open_database
from dnscache.formats.packet_cache.writer import Export


def run(arguments: list[str]) -> int:
    parser = Parser("dnscache export", "Write the cache as a JSON packet cache.")
    parser.add_argument("db", metavar="DB", help="the database folder")
    parser.add_argument(
        "file", metavar="FILE", nargs="?", default="-", help="gzipped for .gz; - or none for standard output"
    )
    flags = parser.parse_args(arguments)
    with (
        open_database(flags.db) as database,
        Progress("exporting", database.call("status")["entries"]) as progress,
    ):
        export = Export(database, database.policy(), progress.advance)
    if flags.file == "-":
        export.write(sys.stdout.buffer)
    else:
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the half-written file is removed.
        export.save(flags.file)
    return 0
