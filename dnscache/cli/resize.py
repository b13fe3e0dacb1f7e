"""dnscache resize [DB] --max-entries N"""

import logging

from dnscache.cli.database import DatabaseParser
from dnscache.cli.output import Progress
from dnscache.cli.parser import checked
from dnscache.config.settings import OPTIONS
from dnscache.control.client import open_database

log = logging.getLogger("dnscache")


def make_parser() -> DatabaseParser:
    """The command's arguments."""
    parser = DatabaseParser("dnscache resize", "Change the bound on entries, until the daemon next starts.")
    option = OPTIONS["max_entries"]
    parser.add_argument(
        "--max-entries", metavar="N", type=checked(option.parse), required=True, help=option.help
    )
    return parser


def run(arguments: list[str]) -> int:
    """Evict down to the new bound, and return the exit status."""
    flags = make_parser().parse_with_database(arguments)
    with open_database(flags.db) as database, Progress("evicting", None) as progress:
        result = database.call("resize", flags.max_entries, while_waiting=progress.advance)
    print(f"evicted {result['evicted']}, left {result['entries']}")
    if problem := result.get("rewrite_problem"):
        log.warning("the files were not rewritten, so they still hold the evicted names: %s", problem)
    if not result["running"]:
        log.warning(
            "no daemon is running: start it with --max-entries %d to keep this bound", flags.max_entries
        )
    return 0
