"""The servers that may be asked, and which to ask first."""

import asyncio
import math
from collections.abc import Callable, Collection, Sequence

from dnscache.upstream.health import Path, Server
from dnscache.wire.message import Question

QUICK_REPLY = 0.04  # Shorter than any wait before a second copy of a query.
_PROBE_DEMOTED_EVERY = 10.0
_PROBE_SLOWER_EVERY = 120.0


class Pool:
    """The paths that one query may take."""

    def __init__(self, servers: Sequence[Server], paths: Sequence[Path] = ()) -> None:
        self.servers = servers
        self.paths = list(paths) or [path for server in servers for path in server.paths]
        self._timer_is_due_at = -math.inf
        self._on_timer: list[Callable[[], None]] = []

    @property
    def is_down(self) -> bool:
        """Whether every server is down."""
        return all(server.is_down for server in self.servers)

    def local_only(self) -> "Pool | None":
        """The servers on a loopback or private address, if there are any."""
        local = [server for server in self.servers if server.is_local]
        return Pool(local) if local else None

    def without(self, avoided: Collection[Path]) -> "Pool | None":
        """The other paths, if there are any."""
        paths = [path for path in self.paths if path not in avoided]
        return Pool(list(dict.fromkeys(path.server for path in paths)), paths) if paths else None

    def ranked(self) -> list[Path]:
        """The paths in the order in which to ask them."""
        return self.paths if len(self.paths) == 1 else sorted(self.paths, key=Path.rank)

    def refuses(self, kind: int) -> bool:
        """Whether some server is known to answer this type with NOTIMP."""
        return any(kind in server.refused_types for server in self.servers)

    def patience(self, question: Question, now: float) -> float | None:
        """How long a client should wait, or None if some server deserves the whole timeout."""
        longest = None
        for server in self.servers:
            if (seconds := server.patience(question, now)) is not None:
                longest = max(seconds, longest or 0)
            elif not server.is_unreachable:
                return None
        if longest is None:
            return None
        # A port that was closed may have opened again.
        return max([longest, *(server.wait_in_outage() for server in self.servers if server.is_unreachable)])

    def slow_reply_time(self) -> float:
        """How long a slow reply usually takes on the path that is asked first."""
        return self.ranked()[0].slow_reply_time()

    def call_on_shared_timer(
        self, loop: asyncio.AbstractEventLoop, now: float, callback: Callable[[], None]
    ) -> None:
        """Call back within QUICK_REPLY seconds. One timer for many queries is cheaper than one for each."""
        if now >= self._timer_is_due_at:
            self._timer_is_due_at, self._on_timer = now + QUICK_REPLY, []
            loop.call_at(self._timer_is_due_at, _call_each, self._on_timer)
        self._on_timer.append(callback)

    def due_for_probe(self, now: float) -> Path | None:
        """A path that is out of favour, and should get a copy of a query to show how it does now."""
        for path in self.paths:
            idle = now - path.last_sent_at
            if path.is_demoted and idle >= _PROBE_DEMOTED_EVERY:
                return path
            if path.circuit == 0 and _PROBE_SLOWER_EVERY <= idle < math.inf and len(self.servers) > 1:
                return path
        return None


def _call_each(callbacks: list[Callable[[], None]]) -> None:
    while callbacks:
        callbacks.pop()()
