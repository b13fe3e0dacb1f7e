"""The last hour's counts, minute by minute, for the status page. They never hold a name."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable

from dnscache.stats import Stats
from dnscache.upstream.pool import Pool

MINUTES = 60
_SAMPLE_EVERY = 1.0


class History:
    """Files what the counters have gained under the current minute.

    A minute counts each outcome of a query, the upstream's "replies", the "microseconds" that
    they took in all, and the samples that found the upstream "down".
    """

    def __init__(self, stats: Stats, upstream: Pool, clock: Callable[[], float] = time.time) -> None:
        self.saved = 0  # Answers from the cache that the upstream could not have given.
        self._stats = stats
        self._upstream = upstream
        self._clock = clock
        self._totals: Counter[str] = Counter()
        self._minutes: dict[int, Counter[str]] = {}

    @property
    def is_down(self) -> bool:
        """Whether every server in UPSTREAM is down. Those of routes do not count."""
        return self._upstream.is_down

    @property
    def is_failing(self) -> bool:
        """Whether every circuit to them is down or keeps failing, if only with SERVFAIL."""
        return all(path.server.is_down or path.is_demoted for path in self._upstream.paths)

    async def run(self) -> None:
        """Take a sample at most once a second, and sleep for as long as there is no traffic."""
        while True:
            await self._stats.activity.wait()
            self._stats.activity.clear()
            self._sample()
            await asyncio.sleep(_SAMPLE_EVERY)

    def last_hour(self) -> list[Counter[str]]:
        """The counts of each minute. The last one is the current minute."""
        self._sample()
        return list(self._minutes.values())

    def _sample(self) -> None:
        stats, now = self._stats, int(self._clock() // 60)
        totals = Counter(stats.queries)
        totals["replies"], totals["microseconds"] = sum(stats.latency_counts), round(stats.latency_sum * 1e6)
        gained, self._totals = totals - self._totals, totals
        if now != next(reversed(self._minutes), None):
            hour = range(now - MINUTES + 1, now + 1)
            self._minutes = {minute: self._minutes.get(minute, Counter()) for minute in hour}
        if self.is_down:
            self.saved += gained["fresh"] + gained["stale"]
            gained["down"] = 1
        elif self.is_failing and gained["stale"]:
            # A few broken names can look like this too. Only stale answers put the upstream to the test.
            self.saved += gained["stale"]
            gained["down"] = 1
        self._minutes[now].update(gained)
