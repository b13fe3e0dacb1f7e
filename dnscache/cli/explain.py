"""dnscache explain [DB] NAME [TYPE]"""

import argparse
import asyncio
import contextlib
import json
import os
import time
from collections.abc import Callable

from dnscache.cache.policy import Policy
from dnscache.cli.database import DatabaseParser, check_access
from dnscache.config import sources
from dnscache.config.settings import Settings
from dnscache.control.client import open_database
from dnscache.doctor.explain import Explainer, Explanation, ReadOnlyStore
from dnscache.doctor.service import find_installed
from dnscache.errors import printable
from dnscache.formats.records import data_to_text
from dnscache.local.answers import LocalAnswers
from dnscache.net.networks import as_ip
from dnscache.resolver.refusals import remember_refusals
from dnscache.server.wiring import Wiring
from dnscache.stats import Stats
from dnscache.store import keys
from dnscache.store.leveldb import contents
from dnscache.text.passwords import without_password
from dnscache.text.units import format_age
from dnscache.wire import codes, names
from dnscache.wire.message import Question

_UNKNOWN_SETTINGS = "the daemon is stopped, so its files, deny rules and routes are unknown: give --config"


def make_parser() -> DatabaseParser:
    """The command's arguments."""
    parser = DatabaseParser(
        "dnscache explain", "Say what a client would get for a name, and why. No upstream is asked."
    )
    parser.usage = "dnscache explain [OPTIONS] [DB] NAME [TYPE]"
    parser.add_argument("words", metavar="NAME", nargs="*", help="a name, and its type if that is not A")
    parser.add_argument("--json", action="store_true", help="print a JSON array, for scripts")
    return parser


def run(arguments: list[str]) -> int:
    """Print the explanation, and return the exit status."""
    flags, db, question = _parse(arguments)
    with contextlib.ExitStack() as cleanup:
        installed = find_installed(db, flags.config)
        settings = installed.settings if installed and installed.settings.upstream else None
        # A daemon that has never run has no database, but its settings still say much.
        database = None if settings and not os.path.exists(db) else cleanup.enter_context(open_database(db))
        if database and database.call("status")["running"]:
            steps, settings_are_known = database.call("examine", "explain", *question[:2]), True
        else:
            read = database.get if database else lambda _: None
            steps, settings_are_known = asyncio.run(_explain_here(question, read, settings)), bool(settings)
    for step in steps:
        step["records"] = [_record(*record) for record in step["records"]]
        step["warning"] = None if settings_are_known else _UNKNOWN_SETTINGS
    print(json.dumps(steps, indent=2) if flags.json else "\n\n".join(map(_as_text, steps)))
    return 0


def _parse(arguments: list[str]) -> tuple[argparse.Namespace, str, Question]:
    parser = make_parser()
    flags = parser.parse_intermixed_args(arguments)
    words = [flags.db, *flags.words] if flags.db is not None else []
    is_path = len(words) > 2 or (len(words) == 2 and _is_folder(words[0]))
    db = words.pop(0) if is_path else sources.find_database(flags.config, os.environ)
    if not db:
        parser.error("an argument is missing: name the database folder first, or use --config")
    check_access(db)
    if not 1 <= len(words) <= 2:
        parser.error("give one name, and after it a type if it is not A")
    name, kind = words[0], words[1] if words[1:] else None
    if (ip := as_ip(name.partition("%")[0])) and (kind or "PTR").upper() == "PTR":
        name, kind = ip.reverse_pointer, "PTR"
    try:
        return (
            flags,
            db,
            Question(names.from_typed(name, "*@").lower(), codes.parse_type(kind or "A"), codes.IN),
        )
    except ValueError as error:
        parser.error(without_password(str(error), name))


def _is_folder(word: str) -> bool:
    """Whether the first of two words is DB. A name may happen to be that of some folder, as the root is."""
    if word.startswith(("/", "./", "../")) or word.endswith((".db", "/")):
        return True
    check_access(word)
    return os.path.isdir(word) and contents.is_database(word)


async def _explain_here(
    question: Question, read: Callable[[bytes], bytes | None], settings: Settings | None
) -> list[Explanation]:
    """Put the parts together as the daemon would. They are never given a query, so nothing is sent."""
    if settings is None:
        explainer = Explainer(read, Policy.decode(read(keys.POLICY)), LocalAnswers(None, (), (), ()), None)
        return explainer.explain(question, time.time())
    wiring = Wiring(settings, Stats(), (), None)
    with contextlib.closing(wiring.upstreams):
        cache = wiring.make_cache(ReadOnlyStore(read), lambda _: None)
        remember_refusals(cache.store, wiring.router.servers)
        return wiring.make_explainer(cache).explain(question, time.time())


def _record(name: bytes, kind: int, _class: int, _ttl: int, data: bytes) -> dict[str, str]:
    return {"name": names.to_text(name), "type": codes.type_name(kind), "data": data_to_text(kind, data)}


def _as_text(step: Explanation) -> str:
    answers = [
        record["data"] if record["type"] == step["type"] else f"{record['type']} {record['data']}"
        for record in step["records"]
    ]
    lines = [("answer", text) for text in answers or [step["result"] or "whatever the upstream replies"]]
    lines.append(("because", step["reason"]))
    if entry := step["entry"]:
        secure = ", validated" * entry["secure"]
        lines.append(
            ("entry", f"{entry['state']}, {format_age(entry['age'])} old, TTL {entry['ttl']}{secure}")
        )
    if step["servers"]:
        route = f", by the route for {step['route']}" if step["route"] else ""
        lines.append(("upstream", ", ".join(step["servers"]) + route))
    if step["warning"]:
        lines.append(("warning", step["warning"]))
    return "\n".join(
        [f"{step['name']} {step['type']}", *(f"{label:<8} {printable(text)}" for label, text in lines)]
    )
