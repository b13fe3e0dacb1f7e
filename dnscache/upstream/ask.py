"""One lookup as a coroutine, for callers that have no cache."""

import asyncio

from dnscache.stats import Stats
from dnscache.upstream.exchange import Reply
from dnscache.upstream.lookup import Lookup, LookupStyle
from dnscache.upstream.pool import Pool
from dnscache.wire.message import Question


class _Collector:
    """Owns one lookup, and keeps every reply that it reports."""

    def __init__(self) -> None:
        self.replies: list[Reply] = []
        self.done = asyncio.Event()

    def on_early_reply(self, reply: Reply) -> None:
        self.replies.append(reply)

    def on_reply(self, reply: Reply) -> None:
        if not self.replies or self.replies[-1] is not reply:
            self.replies.append(reply)
        self.done.set()

    def on_failure(self, reply: Reply | None) -> None:
        if reply:
            self.replies.append(reply)
        self.done.set()


async def ask(pool: Pool, question: Question, style: LookupStyle, timeout: float) -> list[Reply]:
    """The replies in the order in which they came: none after silence, several if duplicates were awaited."""
    collector = _Collector()
    lookup = Lookup(pool, question, style, collector, Stats(), is_urgent=True)
    lookup.start(timeout)
    try:
        await collector.done.wait()
    finally:
        lookup.close()
    return collector.replies
