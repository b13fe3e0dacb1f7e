"""The servers that may be asked, and which to ask first."""

import asyncio
import math
from collections.abc import Callable, Collection, Sequence

from dnscache.upstream.health import Path, Server

QUICK_REPLY = 0.04  # Shorter than any wait before a second copy of a query.
_PROBE_DEMOTED_EVERY = 10.0
_PROBE_SLOWER_EVERY = 120.0


class Pool:
    """The paths that one query may take."""

    def __init__(
        self, servers: Sequence[Server], paths: Sequence[Path] = (), is_local_only: bool = False
    ) -> None:
        self.servers = servers
        self.is_local_only = is_local_only  # Its servers were chosen for their private addresses.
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
        return Pool(local, is_local_only=True) if local else None

    def for_onions(self) -> "Pool | None":
        """The servers on loopback, where Tor is, or else the local ones. A router must not see the name."""
        loopback = [server for server in self.servers if server.is_loopback]
        return Pool(loopback) if loopback else self.local_only()

    def without(self, avoided: Collection[Path]) -> "Pool | None":
        """The other paths, if there are any."""
        paths = [path for path in self.paths if path not in avoided]
        return (
            Pool(list(dict.fromkeys(path.server for path in paths)), paths, self.is_local_only)
            if paths
            else None
        )

    def ranked(self) -> list[Path]:
        """The paths in the order in which to ask them."""
        return self.paths if len(self.paths) == 1 else sorted(self.paths, key=Path.rank)

    def refuses(self, kind: int) -> bool:
        """Whether nothing but NOTIMP can be expected for this type."""
        others = [server for server in self.servers if kind not in server.refusals.types]
        return len(others) < len(self.servers) and all(server.silence.is_unreachable for server in others)

    def owed_since(self, kind: int) -> float:
        """Since when every server that could answer this type has owed a reply. Infinite if one owes none."""
        able = (server.silence for server in self.servers if kind not in server.refusals.types)
        return max((silence.owed_since for silence in able if not silence.is_unreachable), default=math.inf)

    def usually_replies_within(self, seconds: float) -> bool:
        """Whether the path that is asked first is known to be this quick."""
        latency = self.ranked()[0].latency
        return latency is not None and latency <= seconds

    def slow_reply_time(self) -> float:
        """How long a slow reply usually takes on the path that is asked first."""
        return self.ranked()[0].slow_reply_time()

    def call_on_shared_timer(self, now: float, callback: Callable[[], None]) -> None:
        """Call back within QUICK_REPLY seconds. One timer for many queries is cheaper than one for each."""
        if now >= self._timer_is_due_at:
            self._timer_is_due_at, self._on_timer = now + QUICK_REPLY, []
            asyncio.get_running_loop().call_at(self._timer_is_due_at, _call_each, self._on_timer)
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
