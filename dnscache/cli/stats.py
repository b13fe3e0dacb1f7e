"""dnscache stats [DB]"""

import json
from typing import Any

from dnscache.cli.database import DatabaseParser
from dnscache.control.client import open_database
from dnscache.errors import printable
from dnscache.text.units import format_latency

_OUTCOMES = {
    "fresh": "fresh hits",
    "stale": "stale hits",
    "miss": "misses",
    "forwarded": "forwarded",
    "local": "local answers",
    "rejected": "rejected",
}
_ALWAYS = ("pending_lookups", "upstream_queries", "upstream_failures", "disagreeing_responses", "evictions")
_IF_ANY = ("bogus_answers", "shared_hits", "dropped_events", "dropped_answers", "store_problem")


def make_parser() -> DatabaseParser:
    """The command's arguments."""
    parser = DatabaseParser(
        "dnscache stats", "Count the entries and, if the daemon runs, its queries since it started."
    )
    parser.add_argument("--json", action="store_true", help="print a JSON object, for scripts")
    parser.add_argument(
        "--running", action="store_true", help="fail unless the daemon answers: a health check"
    )
    return parser


def run(arguments: list[str]) -> int:
    """Print the counts, and return the exit status."""
    flags = make_parser().parse_with_database(arguments)
    with open_database(flags.db, needs_daemon=flags.running) as database:
        status = database.call("status")
    if flags.json:
        print(json.dumps(status, indent=2))
    else:
        for label, value in _lines(status):
            print(f"{label:<22} {printable(f'{value:,}' if isinstance(value, int) else value)}")
    return 0


def _lines(status: dict[str, Any]) -> list[tuple[str, int | str]]:
    lines = [
        ("daemon", "running" if status["running"] else "not running"),
        ("entries", status["entries"]),
        ("size", f"{status['size_bytes'] / 1e6:,.2f} MB"),
    ]
    if not status["running"]:
        return lines
    lines += [("max entries", status["max_entries"]), ("hit loop", status["hit_loop"])]
    lines.append(("build", status.get("build", "plain")))
    lines += [(label, status["queries"][outcome]) for outcome, label in _OUTCOMES.items()]
    lines += [(name.replace("_", " "), status[name]) for name in (*_ALWAYS, *filter(status.get, _IF_ANY))]
    # A daemon of an older release, not yet restarted after an upgrade, reports nothing as shed.
    lines += [(f"shed ({reason})", count) for reason, count in status.get("shed", {}).items() if count]
    for server in status["upstreams"]:
        latency = format_latency(server["latency"])
        health = "" if server["answering"] else ", not answering"
        lines.append(("upstream latency", f"{latency} ({server['address']}{health})"))
    lines += [("problem", text) for found in status.get("problems", {}).values() for text in found]
    return lines
