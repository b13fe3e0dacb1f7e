"""dnscache show [DB] [PATTERN...]"""

import json
import time
from typing import Any

from dnscache.cache import listing
from dnscache.cache.patterns import Patterns
from dnscache.cache.policy import Policy
from dnscache.cli.database import DatabaseParser
from dnscache.cli.output import Progress
from dnscache.cli.parser import checked
from dnscache.config import values
from dnscache.control.client import open_database
from dnscache.formats.spool import Spool
from dnscache.records import data_to_text
from dnscache.store import keys
from dnscache.store.entry import Entry
from dnscache.wire import codes, names
from dnscache.wire.message import Question

_MAX_NAME_COLUMN = 48
_UNITS = (("d", 86400), ("h", 3600), ("m", 60))


def make_parser() -> DatabaseParser:
    """The command's arguments."""
    parser = DatabaseParser("dnscache show", "List what is cached.")
    parser.add_argument(
        "names",
        metavar="PATTERN",
        nargs="*",
        type=checked(values.pattern),
        help="a name, or like '*.example.com'",
    )
    parser.add_argument("--json", action="store_true", help="print a JSON array, for scripts")
    return parser


def run(arguments: list[str]) -> int:
    """Print the rows that match, and return the exit status."""
    flags = make_parser().parse_with_database(arguments)
    patterns = Patterns(flags.names or ["*"])
    rows, width = Spool(), len("NAME")
    # Gathered first, so that a pager left open does not keep the database from the daemon.
    with (
        open_database(flags.db) as database,
        Progress("reading", database.call("status")["entries"]) as progress,
    ):
        policy = database.policy()
        for question, entry in listing.answers(database, policy):
            progress.advance()
            if patterns.matches(question.name):
                rows.add(row := _row(question, entry, policy, time.time()))
                width = max(width, min(len(row["name"]), _MAX_NAME_COLUMN))
    if flags.json:
        _print_json(rows)
    else:
        _print_table(rows, width)
    return 0


def _row(question: Question, entry: Entry, policy: Policy, now: float) -> dict[str, Any]:
    data = [
        data_to_text(record.type, record.data) for record in entry.answers if record.type == question.type
    ]
    return {
        "name": names.to_text(question.name),
        "type": codes.type_name(question.type),
        "class": codes.class_name(question.cls),
        "result": "NXDOMAIN" if entry.nxdomain else "NODATA" if entry.negative else "NOERROR",
        "addresses" if keys.is_address(question) else "records": data,
        "ttl": entry.ttl,
        "age": int(now - entry.learned_at),
        "state": "fresh" if now < policy.expiry(question, entry, now) else "stale",
        "secure": now < entry.secure_until,
    }


def _print_json(rows: Spool) -> None:
    separator = "[\n"
    for batch in rows.batches():
        print(separator + ",\n".join(map(json.dumps, batch)), end="")
        separator = ",\n"
    print("\n]" if rows else "[]")


def _print_table(rows: Spool, width: int) -> None:
    line = f"{{:{width}}}  {{:6}}  {{:>5}}  {{:5}}  {{}}".format
    print(line("NAME", "TYPE", "AGE", "STATE", "ANSWER"))
    for batch in rows.batches():
        for row in batch:
            kind = row["type"] if row["class"] == "IN" else f"{row['class']} {row['type']}"
            answer = ", ".join(row.get("addresses") or row.get("records") or [f"({row['result']})"])
            print(line(row["name"], kind, _age(row["age"]), row["state"], answer))


def _age(seconds: int) -> str:
    return next(
        (f"{seconds // size}{unit}" for unit, size in _UNITS if abs(seconds) >= 2 * size), f"{seconds}s"
    )
