"""dnscache flush [DB] NAME... | --all"""

import logging
import os

from dnscache.cli.database import DatabaseParser
from dnscache.cli.output import Progress
from dnscache.control.client import open_database

log = logging.getLogger("dnscache")


def make_parser() -> DatabaseParser:
    """The command's arguments."""
    parser = DatabaseParser("dnscache flush", "Forget names, and rewrite the database's files without them.")
    parser.add_names("NAME")
    parser.add_argument("--all", action="store_true", help="forget everything")
    return parser


def run(arguments: list[str]) -> int:
    """Flush the names, warn of copies that remain, and return the exit status."""
    parser = make_parser()
    flags = parser.parse_with_database(arguments)
    if bool(flags.names) == flags.all:
        parser.error("give either names or --all")
    with open_database(flags.db) as database, Progress("flushing", None) as progress:
        result = database.call("flush", flags.names or ["*"], while_waiting=progress.advance)
    if result.get("is_counted", True):
        print(f"flushed {result['removed']} {'entry' if result['removed'] == 1 else 'entries'}")
    else:
        print("flushed everything")  # On a full disk, the database is erased without being opened.
    for folder in result["set_aside"]:
        log.warning(
            "%s holds files from a repair, and may hold these names: delete it",
            os.path.join(flags.db, folder),
        )
    if result["is_still_shared"]:
        log.warning(
            "the shared cache was not reached or refused the flush, so it may still hold these names: "
            "see the daemon's log, then flush again while the daemon runs"
        )
    return 0
