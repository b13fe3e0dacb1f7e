"""Learn from a log of measurement events, ours or rbmk's."""

import json
from collections import OrderedDict
from collections.abc import Iterator
from datetime import datetime
from typing import Any

from dnscache.cache.extract import extract
from dnscache.cache.policy import can_cache
from dnscache.formats.imported import ImportedEntry
from dnscache.formats.packet_cache.entry import Warn, decode_base64
from dnscache.store import keys, record
from dnscache.store.entry import Entry
from dnscache.wire.codes import CD, OPCODE
from dnscache.wire.message import Question
from dnscache.wire.scan import WireError, is_reply_to, parse

_MAX_LINE = 1 << 20  # Two whole DNS messages in base64 take a fifth of this.
_DUPLICATE_WINDOW = 10_000  # Queries.
_LINES_TO_RECOGNISE = 20


def is_event_log(head: str) -> bool:
    """Whether a file that starts like this is an event log. Its first line may be cut, as by `tail -c`."""
    for line in head.split("\n")[:_LINES_TO_RECOGNISE]:
        if '"msg"' in line and "format" not in (event := _event(line) or {}) and "msg" in event:
            return True
    return head.lstrip().startswith(('{"time":', '{"msg":'))


def read_events(chunks: Iterator[str], warn: Warn, now: float, is_fresh: bool) -> Iterator[ImportedEntry]:
    """Yield the best answer for each name and type, so memory grows with the names and not with the log."""
    best: dict[Question, tuple[tuple[bool, float], bytes]] = {}
    for answer in _last_responses(chunks, warn):
        if answer is None:
            yield ImportedEntry()
            continue
        question, entry = answer
        rank = (keys.is_address(question) and not entry.negative, entry.learned_at)
        if question in best:
            yield ImportedEntry()
        if question not in best or rank >= best[question][0]:
            entry.learned_at = now if is_fresh else min(entry.learned_at, now)
            best[question] = rank, record.encode_entry(entry)  # A fraction of the memory.
    for question, (_, encoded) in best.items():
        yield ImportedEntry(question, record.decode_entry(question, encoded), keeps_text_unless_cached=True)


def _last_responses(chunks: Iterator[str], warn: Warn) -> Iterator[tuple[Question, Entry] | None]:
    """The last valid response to each query, and None for each other response."""
    recent: OrderedDict[tuple[str, ...], tuple[Question, Entry]] = OrderedDict()
    for number, line in enumerate(_lines(chunks), 1):
        event = _event(line)
        if event is None:
            if line.strip():
                warn(f"line {number}: torn, or not a JSON object")
        elif event.get("msg") == "dnsResponse":
            try:
                answer = _answer(event)
            except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
                warn(f"line {number}: a dnsResponse with a missing or damaged query, response or time")
                answer = None
            same_query = tuple(
                str(event.get(name)) for name in ("dnsRawQuery", "rawQuery", "serverAddr", "t0")
            )
            if answer is None or same_query in recent:
                yield None
            if answer is not None:
                recent[same_query] = answer
            if len(recent) > _DUPLICATE_WINDOW:
                yield recent.popitem(last=False)[1]
    yield from recent.values()


def _answer(event: dict[str, Any]) -> tuple[Question, Entry] | None:
    query = decode_base64(event["dnsRawQuery" if "dnsRawQuery" in event else "rawQuery"])
    response = decode_base64(event.get("dnsRawResponse", event.get("rawResponse")) or "")
    at = datetime.fromisoformat(event.get("t") or event["time"]).timestamp()
    try:
        asked = parse(query)
        # With CD the response is unchecked, and may be one that the daemon itself refused as bogus.
        if asked.flags & (OPCODE | CD) or len(asked.questions) != 1 or not is_reply_to(response, query):
            return None
        question = asked.questions[0].folded()
        entry = extract(question, parse(response), max(at, 0)) if can_cache(question) else None
    except WireError:  # Responses are logged before they are checked.
        return None
    return (question, entry) if entry else None


def _event(line: str) -> dict[str, Any] | None:
    try:
        event = json.loads(line.lstrip("\ufeff"))  # Logs that were joined together have a mark each.
    except (ValueError, RecursionError):
        return None
    return event if isinstance(event, dict) else None


def _lines(chunks: Iterator[str]) -> Iterator[str]:
    rest = ""
    for chunk in chunks:
        *lines, rest = (rest + chunk).split("\n")
        yield from lines
        rest = rest[:_MAX_LINE]
    yield rest
