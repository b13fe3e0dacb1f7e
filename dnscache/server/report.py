"""What a running daemon tells `stats`, the metrics and the status page. It never holds a queried name."""

import asyncio
import sys
from collections.abc import Iterable
from typing import Any

from dnscache.stats import Stats
from dnscache.upstream.health import Server

_COMPILED_MISS_PATH = "dnscache.miss_path__mypyc"  # The library that setup.py makes with USE_MYPYC=1.


def serving_report(stats: Stats, lookups: int, servers: Iterable[Server], hit_loop: str) -> dict[str, Any]:
    """The counters, and the health of each upstream."""
    return {
        "running": True,
        "hit_loop": hit_loop,
        "build": "mypyc" if _COMPILED_MISS_PATH in sys.modules else "plain",
        "queries": stats.queries,
        "shed": stats.shed,
        "pending_lookups": lookups,
        "upstream_queries": stats.upstream_queries,
        "upstream_failures": stats.upstream_failures,
        "upstream_latency": {"counts": stats.latency_counts, "sum": stats.latency_sum},
        "upstreams": [_server_report(server) for server in servers],
        "disagreeing_responses": stats.disagreeing_responses,
        "bogus_answers": stats.bogus_answers,
        "shared_hits": stats.shared_hits,
        "dropped_events": stats.dropped_events,
    }


def _server_report(server: Server) -> dict[str, Any]:
    circuits = [_health(not path.is_demoted, path.latency, path.changed_at) for path in server.paths]
    health = _health(not server.is_down, server.latency, server.changed_at)
    return {"address": server.name, **health, "circuits": circuits}


def _health(is_answering: bool, latency: float | None, changed_at: float | None) -> dict[str, Any]:
    unchanged_for = None if changed_at is None else asyncio.get_running_loop().time() - changed_at
    return {"answering": is_answering, "latency": latency, "unchanged_for": unchanged_for}
