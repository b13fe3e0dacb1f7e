"""Refresh a name just before it expires, if it was asked for again since it was learned."""

import asyncio

from dnscache.resolver.backoff import BackOff
from dnscache.resolver.fetcher import Fetcher
from dnscache.resolver.pending import Matches
from dnscache.store.entry import Entry
from dnscache.wire.message import Question

PER_SECOND = 20
_MAX_SCHEDULED = 20_000
_MIN_LEAD, _MAX_LEAD = 1.0, 10.0
_MAX_QUEUE_SECONDS = 10.0


class Prefetcher:
    """Keeps a timer for each such name, and spreads the refreshes out to a bounded rate."""

    def __init__(self, fetcher: Fetcher, back_off: BackOff) -> None:
        self._back_off = back_off
        self._fetcher = fetcher
        self._timers: dict[Question, asyncio.TimerHandle] = {}
        self._next_slot = 0.0

    def note_hit(self, question: Question, entry: Entry, expiry: float, now: float) -> None:
        """Plan a refresh. An entry's first hit always comes by here, since no reply is ready for it yet."""
        if question in self._timers or len(self._timers) >= _MAX_SCHEDULED:
            return
        lifetime = expiry - entry.learned_at
        if lifetime > _MIN_LEAD:
            lead = min(max(lifetime / 10, _MIN_LEAD), _MAX_LEAD)
            self._schedule(question, entry.learned_at, expiry - lead - now, has_slot=False)

    def cancel(self) -> None:
        """Drop every refresh that is planned."""
        for timer in self._timers.values():
            timer.cancel()
        self._timers.clear()

    def forget(self, matches: Matches) -> None:
        """Drop the refreshes that are planned for these names."""
        for question in [question for question in self._timers if matches(question.name)]:
            self._timers.pop(question).cancel()

    def _schedule(self, question: Question, learned_at: float, delay: float, has_slot: bool) -> None:
        loop = asyncio.get_running_loop()
        self._timers[question] = loop.call_later(delay, self._on_due, question, learned_at, has_slot)

    def _on_due(self, question: Question, learned_at: float, has_slot: bool) -> None:
        """The timer fires twice: first to book a time within the rate limit, and then to refresh."""
        del self._timers[question]
        entry = self._fetcher.cache.get(question)
        if entry is None or int(entry.learned_at) != int(learned_at) or self._back_off.time_left(question):
            self._fetcher.cache.ready.discard(question.name)  # So that the next hit is seen here.
        elif has_slot:
            self._fetcher.refresh(question, entry)
        else:
            loop_now = asyncio.get_running_loop().time()
            wait = max(self._next_slot - loop_now, 0)
            if wait < _MAX_QUEUE_SECONDS:
                self._next_slot = loop_now + wait + 1 / PER_SECOND
                self._schedule(question, learned_at, wait, has_slot=True)
