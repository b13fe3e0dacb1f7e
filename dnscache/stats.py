"""What the daemon counts. Never a name."""

import asyncio
from bisect import bisect_left
from dataclasses import dataclass, field

OUTCOMES = ("fresh", "stale", "miss", "forwarded", "local", "rejected")
# Why a query was given up under overload: too many waited for the resolver, or for the upstream.
SHED_REASONS = ("backlog", "lookups")
LATENCY_BOUNDS = (0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0)


@dataclass(slots=True)
class Stats:
    """The counters behind `dnscache stats` and the metrics. They start at zero with each process."""

    queries: dict[str, int] = field(default_factory=lambda: dict.fromkeys(OUTCOMES, 0))
    shed: dict[str, int] = field(default_factory=lambda: dict.fromkeys(SHED_REASONS, 0))
    upstream_queries: int = 0
    upstream_failures: int = 0  # Lookups that ended with no usable reply.
    disagreeing_responses: int = 0
    bogus_answers: int = 0
    shared_hits: int = 0
    dropped_events: int = 0
    latency_counts: list[int] = field(default_factory=lambda: [0] * (len(LATENCY_BOUNDS) + 1))
    latency_sum: float = 0.0
    # Set whenever something is counted, so that whoever watches the counters can sleep without traffic.
    activity: asyncio.Event = field(default_factory=asyncio.Event)

    def note_latency(self, seconds: float) -> None:
        """Count one reply from the upstream in the histogram of reply times."""
        self.latency_counts[bisect_left(LATENCY_BOUNDS, seconds)] += 1
        self.latency_sum += seconds
        self.activity.set()
