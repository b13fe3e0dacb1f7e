"""The HTTP server of --metrics: /metrics for Prometheus, and the status page at /."""

import asyncio
import contextlib
import re
import socket
from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from dnscache.net.networks import as_ip
from dnscache.server import status_page
from dnscache.server.history import History
from dnscache.stats import LATENCY_BOUNDS

_REQUEST_TIMEOUT = 5.0
_MAX_CONNECTIONS = 16
_TEXT = "Content-Type: text/plain; version=0.0.4; charset=utf-8"
_HTML = (
    "Content-Type: text/html; charset=utf-8\r\nCache-Control: no-store\r\n"
    "Content-Security-Policy: default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'"
)
_LABELLED_COUNTERS = {
    "queries": ("outcome", "Client queries by outcome"),
    "shed": ("reason", "Client queries given up under overload"),
}
_COUNTERS = {
    "upstream_queries": "Queries sent upstream, resends and hedges included",
    "upstream_failures": "Lookups that ended with no usable reply",
    "disagreeing_responses": "Upstream queries that got responses that disagree",
    "bogus_answers": "Answers that failed DNSSEC validation",
    "shared_hits": "Answers learned from the shared cache",
    "dropped_events": "Measurement events that could not be written",
    "dropped_answers": "Answers that were not stored because too much was waiting for the disk",
    "evictions": "Entries dropped to stay within --max-entries",
}
_GAUGES = {
    "entries": "Entries in the database",
    "size_bytes": "Size of the database",
    "pending_lookups": "Lookups under way upstream",
}


class _Status(Collector):
    """Turns the daemon's report into metrics."""

    def __init__(self, status: Callable[[], dict[str, Any]]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status()
        for name, (label, text) in _LABELLED_COUNTERS.items():
            family = CounterMetricFamily(f"dnscache_{name}", text, labels=[label])
            for value, count in status[name].items():
                family.add_metric([value], count)
            yield family
        latency = status["upstream_latency"]
        buckets = zip([*map(str, LATENCY_BOUNDS), "+Inf"], accumulate(latency["counts"]), strict=True)
        yield HistogramMetricFamily(
            "dnscache_upstream_latency_seconds", "Time to an upstream's reply", list(buckets), latency["sum"]
        )
        for name, text in _COUNTERS.items():
            yield CounterMetricFamily(f"dnscache_{name}", text, status[name])
        for name, text in _GAUGES.items():
            yield GaugeMetricFamily(f"dnscache_{name}", text, status[name])
        problems = GaugeMetricFamily("dnscache_problems", "Problems that each check finds", labels=["check"])
        for check, found in status["problems"].items():
            problems.add_metric([check], len(found))
        problems.add_metric(["database"], bool(status["store_problem"]))
        yield problems


async def serve_metrics(
    listening: socket.socket, status: Callable[[], dict[str, Any]], history: History
) -> asyncio.Server:
    """Start to answer HTTP. Prometheus's own server will not do: it looks its address up in DNS."""
    registry = CollectorRegistry()
    registry.register(_Status(status))
    ProcessCollector(registry=registry)
    places = asyncio.Semaphore(_MAX_CONNECTIONS)

    def respond(request: str) -> tuple[str, str, bytes]:
        match = re.match(r"(?:GET|HEAD) (/|/metrics)[ ?]", request)
        if match and match[1] == "/metrics":
            return "200 OK", _TEXT, generate_latest(registry)
        if not match:
            return "404 Not Found", _TEXT, b"Try / or /metrics\n"
        if not _has_own_host(request):
            return "403 Forbidden", _TEXT, b"Open this page by its IP address, or as localhost\n"
        return "200 OK", _HTML, status_page.render(status(), history).encode()

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError, asyncio.LimitOverrunError):
            if places.locked():
                return
            async with places, asyncio.timeout(_REQUEST_TIMEOUT):
                request = (await reader.readuntil(b"\r\n\r\n")).decode("latin-1")
                code, headers, body = respond(request)
                head = f"HTTP/1.1 {code}\r\n{headers}\r\nContent-Length: {len(body)}\r\nConnection: close"
                writer.write(f"{head}\r\n\r\n".encode() + (b"" if request.startswith("HEAD ") else body))
                await writer.drain()

    # asyncio accepts a whole backlog at once, so that too must be small.
    return await asyncio.start_server(answer, sock=listening, backlog=_MAX_CONNECTIONS)


def _has_own_host(request: str) -> bool:
    """Whether the Host header is localhost or an IP address.

    A web site can point a name of its own at this address, and then read the page through its
    visitor's browser (DNS rebinding). The browser sends that name as the Host.
    """
    hosts = re.findall(r"\r\nhost:([^\r]*)", request.lower())
    match = re.fullmatch(r"(?:\[(.*)\]|([^:]*))(?::[0-9]*)?", hosts[0].strip()) if len(hosts) == 1 else None
    return match is not None and (match[2] == "localhost" or as_ip(match[1] or match[2] or "") is not None)
