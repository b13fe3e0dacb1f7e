"""dnscache show [DB] [PATTERN...]"""

import json
import shutil
import sys
import textwrap
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, zip_longest
from typing import Any

from dnscache.cache.policy import Policy
from dnscache.cli.database import DatabaseParser
from dnscache.cli.output import Progress
from dnscache.control.client import AdminClient, open_database
from dnscache.control.patterns import Patterns
from dnscache.errors import printable
from dnscache.formats import listing
from dnscache.formats.records import data_to_text
from dnscache.formats.spool import Spool
from dnscache.store import keys
from dnscache.store.entry import Entry
from dnscache.text.units import format_age
from dnscache.wire import codes, names
from dnscache.wire.message import Question

Row = dict[str, Any]

_HEADINGS = ("NAME", "TYPE", "AGE", "STATE", "ANSWER")
_MAX_NAME_COLUMN = 48
_MIN_ANSWER_COLUMN = 16  # An IPv4 address and a comma.
_OTHER_COLUMNS = 27  # The width of TYPE, AGE and STATE, and of the gaps.
_ADDRESSES = "for addresses (A and AAAA share one)"
_ENTRY_SORTS = {keys.MESSAGES: "for other types", keys.RRSETS: "for RRsets"}


def make_parser() -> DatabaseParser:
    """The command's arguments."""
    parser = DatabaseParser("dnscache show", "List what is cached.")
    parser.add_names("PATTERN")
    parser.add_argument(
        "--json", action="store_true", help="print the served answers as a JSON array, for scripts"
    )
    parser.add_argument("--all", action="store_true", help="with --json, print every row of the table")
    return parser


def run(arguments: list[str]) -> int:
    """Print the rows that match, and return the exit status."""
    flags = make_parser().parse_with_database(arguments)
    patterns = Patterns(flags.names or ["*"])
    # A script takes each row for an answer to the name that it asked about, unless it says otherwise.
    is_answers_only = flags.json and not flags.all
    rows, name_width = Spool(), len("NAME")
    entries: Counter[str] = Counter()
    # The rows are gathered first, so that a pager left open does not keep the database from the daemon.
    with (
        open_database(flags.db) as database,
        Progress("reading", total := database.call("status")["entries"]) as progress,
    ):

        def is_wanted(key: bytes, value: bytes) -> bool:
            progress.advance()
            return patterns.may_be_in(key, value)

        for owners, row in _read_rows(database, is_wanted, entries):
            if is_answers_only and row["state"] not in ("fresh", "stale"):
                continue
            if not flags.names or any(map(patterns.matches, owners[:1] if is_answers_only else owners)):
                rows.add(row)
                name_width = max(name_width, min(len(row["name"]), _MAX_NAME_COLUMN))
    if flags.json:
        _print_json(rows)
        return 0
    if rows or not sys.stdout.isatty():
        _print_table(rows, name_width)
    sys.stdout.flush()
    if not rows and patterns.is_everything:
        print("The cache is empty.", file=sys.stderr)
    elif patterns.is_everything:
        print(_summary(len(rows), entries), file=sys.stderr)
    else:
        print(f"{_count(len(rows), 'row', 'rows')} matched, in a cache of {_count(total)}.", file=sys.stderr)
    return 0


def _read_rows(
    database: AdminClient, is_wanted: listing.Filter, entries: Counter[str]
) -> Iterator[tuple[Sequence[bytes], Row]]:
    """Each row, after the names that select it, its own first. Counts the entries by their sort."""
    policy, last_key = database.policy(), None
    for kind, key, question, entry in listing.everything(database, policy, is_wanted):
        if key != last_key:
            entries[_ENTRY_SORTS.get(key[:2], _ADDRESSES)] += 1
            last_key = key
        if question is None or entry is None:
            owners = [question.name for question in keys.questions_at(key)]
            yield owners, _bare_row(kind, names.to_text(owners[0]) if owners else ascii(key)[2:-1], [])
        elif kind != listing.SHARED:
            yield _entry_row(kind, question, entry, policy)
    for kept in listing.kept(database):
        fields = json.loads(kept.text)
        about = sorted(map(names.to_text, kept.names), key=len) or [printable(str(fields.get("ip", "-")))]
        described = f"{printable(str(fields.get('kind')))} entry about {' '.join(about)}"
        yield kept.names, _bare_row("kept", about[0], [described])


def _entry_row(kind: str, question: Question, entry: Entry, policy: Policy) -> tuple[list[bytes], Row]:
    now = time.time()
    data = [data_to_text(r.type, r.data) for r in entry.answers if r.type == question.type]
    records = (entry.whole or entry).answers
    aliases = [r.data.lower() for r in records if r.type == codes.CNAME != question.type and r.data]
    result = "NXDOMAIN" if entry.nxdomain else "NODATA" if entry.negative else "NOERROR"
    if kind == listing.UNANSWERED:
        result = "UNANSWERED"
    elif kind == listing.HIDDEN and not data and not entry.negative:
        result = "INCOMPLETE"
    freshness = "fresh" if now < policy.expiry(question, entry, now) else "stale"
    return [question.name, *aliases], {
        "name": names.to_text(question.name),
        "type": codes.type_name(question.type),
        "class": codes.class_name(question.cls),
        "result": result,
        "addresses" if keys.is_address(question) else "records": data,
        "aliases": list(map(names.to_text, aliases)),
        "ttl": entry.ttl,
        "age": int(now - entry.learned_at),
        "state": {listing.ANSWER: freshness, listing.UNANSWERED: "failed"}.get(kind, kind),
        "secure": now < entry.secure_until,
    }


def _bare_row(state: str, name: str, records: list[str]) -> Row:
    """A row for what is no DNS answer. It has every key, so that scripts need no special case."""
    unknown = {"type": "-", "class": "IN", "result": state.upper(), "records": records, "aliases": []}
    return {"name": name, **unknown, "ttl": 0, "age": 0, "state": state, "secure": False}


def _print_json(rows: Spool) -> None:
    separator = "[\n"
    for batch in rows.batches():
        print(separator + ",\n".join(map(json.dumps, batch)), end="")
        separator = ",\n"
    print("\n]" if rows else "[]")


def _print_table(rows: Spool, name_width: int) -> None:
    """On a terminal, a long name or answer goes on in its own column. In a pipe, a row is one line."""
    room = shutil.get_terminal_size().columns - _OTHER_COLUMNS if sys.stdout.isatty() else None
    if room is not None:
        name_width = max(min(name_width, room // 2, room - _MIN_ANSWER_COLUMN), len("NAME"))
    line = f"{{:{name_width}}}  {{:6}}  {{:>5}}  {{:8}}  {{}}".format
    for cells in chain([_HEADINGS], (_cells(row) for batch in rows.batches() for row in batch)):
        if room is None:
            print(line(*cells))
            continue
        widths = (name_width, 6, 5, 8, max(room - name_width, len("ANSWER")))
        folded = map(_fold, cells, widths)
        for pieces in zip_longest(*folded, fillvalue=""):
            print(line(*pieces).rstrip())


def _fold(text: str, width: int) -> list[str]:
    return [text] if len(text) <= width else textwrap.wrap(text, width, break_on_hyphens=False)


def _cells(row: Row) -> tuple[str, ...]:
    kind = row["type"] if row["class"] == "IN" else f"{row['class']} {row['type']}"
    answer = ", ".join(row.get("addresses") or row.get("records") or [f"({row['result']})"])
    if row["aliases"]:
        answer += f" (via {', '.join(row['aliases'])})"
    return row["name"], kind, "-" if row["type"] == "-" else format_age(row["age"]), row["state"], answer


def _summary(rows: int, entries: Counter[str]) -> str:
    """The line that squares the number of rows with the number of entries that `stats` gives."""
    sorts = " + ".join(f"{count:,} {sort}" for sort, count in entries.items())
    return f"{_count(rows, 'row', 'rows')}, {_count(entries.total())}" + (f": {sorts}." if sorts else ".")


def _count(number: int, one: str = "entry", many: str = "entries") -> str:
    return f"{number:,} {one if number == 1 else many}"
