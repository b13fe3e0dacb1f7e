"""What a running daemon tells `stats` and the metrics about its work. It never holds a queried name."""

from collections.abc import Iterable
from typing import Any

from dnscache.resolver.dispatcher import Dispatcher
from dnscache.upstream.pool import Server


def serving_report(dispatcher: Dispatcher, servers: Iterable[Server], hit_loop: str) -> dict[str, Any]:
    """The counters, and the health of each upstream."""
    stats = dispatcher.stats
    return {
        "running": True,
        "hit_loop": hit_loop,
        "queries": stats.queries,
        "pending_lookups": len(dispatcher.fetcher.pending.jobs),
        "upstream_queries": stats.upstream_queries,
        "upstream_failures": stats.upstream_failures,
        "upstream_latency": {"counts": stats.latency_counts, "sum": stats.latency_sum},
        "upstreams": [
            {"address": server.name, "answering": not server.is_down, "latency": server.latency}
            for server in servers
        ],
        "disagreeing_responses": stats.disagreeing_responses,
        "bogus_answers": stats.bogus_answers,
        "shared_hits": stats.shared_hits,
        "dropped_events": stats.dropped_events,
    }
