"""The servers that may be asked, how each has been doing, and which to ask first."""

import logging
import math
from collections.abc import Callable, Sequence

from dnscache.errors import printable
from dnscache.transport.channel import Channel

log = logging.getLogger("dnscache.health")

_STRIKES_TO_DEMOTE = 2
_STRIKES_TO_REPORT = 3
_PROBE_DEMOTED_EVERY = 10.0
_PROBE_SLOWER_EVERY = 120.0
_UNMEASURED_HEDGE = 0.5
_MIN_HEDGE = 0.05
_UNMEASURED_RESEND = 1.5
# A second copy on the same path helps only against loss: Tor keeps it on the same circuit.
_MIN_RESEND, _MAX_RESEND = 1.0, 4.0


class Server:
    def __init__(
        self, name: str, circuits: Sequence[Channel], tcp: Channel | None = None, is_local: bool = True
    ) -> None:
        self.name = name
        self.paths = [Path(self, channel, number) for number, channel in enumerate(circuits)]
        self.tcp = tcp  # Where a truncated reply is asked for again.
        self.is_local = is_local  # On a loopback or private address, so it may be Tor.
        self.is_down = False
        self.on_resume: Callable[[], None] = lambda: None
        self.last_reply_at = -math.inf
        self.last_error: OSError | None = None
        self.no_edns_until = -math.inf

    @property
    def latency(self) -> float | None:
        return min((path.latency for path in self.paths if path.latency is not None), default=None)

    def note_reply(self, now: float) -> None:
        self.last_reply_at = now
        self.last_error = None
        if self.is_down:
            self.is_down = False
            self.on_resume()
            log.warning("the upstream %s is answering again", self.name)

    def note_silence(self, since: float) -> None:
        """One slow name says nothing about the server, if it has answered for others meanwhile."""
        if not self.is_down and self.last_reply_at < since:
            self.is_down = True
            cause = f" ({printable(str(self.last_error))})" if self.last_error else ""
            log.warning("the upstream %s is not answering%s; known names are still served", self.name, cause)


class Path:
    """One circuit to one server."""

    def __init__(self, server: Server, channel: Channel, circuit: int) -> None:
        self.server = server
        self.channel = channel
        self.circuit = circuit
        self.latency: float | None = None
        self.last_sent_at = -math.inf
        self._deviation = 0.0
        self._strikes = 0
        self._first_strike_at = 0.0

    @property
    def is_demoted(self) -> bool:
        return self._strikes >= _STRIKES_TO_DEMOTE

    def rank(self) -> tuple[bool, float]:
        # Each server is tried once. A further circuit waits until it is needed: its exit sees the name.
        unmeasured = math.inf if self.circuit else 0.0
        return self.is_demoted, unmeasured if self.latency is None else self.latency

    def hedge_delay(self) -> float:
        """About one reply in ten takes longer."""
        if self.latency is None:
            return _UNMEASURED_HEDGE
        return min(max(self.latency + 2 * self._deviation, 1.2 * self.latency, _MIN_HEDGE), _MAX_RESEND)

    def resend_delay(self) -> float:
        if self.latency is None:
            return _UNMEASURED_RESEND
        return min(max(self.latency + 4 * self._deviation, 1.5 * self.latency, _MIN_RESEND), _MAX_RESEND)

    def note_success(self, seconds: float) -> None:
        """The estimator of RFC 6298."""
        self._strikes = 0
        if self.latency is None:
            self.latency, self._deviation = seconds, seconds / 2
        else:
            self._deviation += (abs(seconds - self.latency) - self._deviation) / 4
            self.latency += (seconds - self.latency) / 8

    def note_strike(self, sent_at: float, now: float) -> None:
        """It failed, or was overtaken by a later copy."""
        if not self._strikes:
            self._first_strike_at = sent_at
        self._strikes += 1
        if self._strikes >= _STRIKES_TO_REPORT and now - self._first_strike_at >= _PROBE_DEMOTED_EVERY:
            self.server.note_silence(now - _PROBE_DEMOTED_EVERY)


class Pool:
    def __init__(self, servers: Sequence[Server]) -> None:
        self.servers = servers
        self._paths = [path for server in servers for path in server.paths]

    @property
    def is_down(self) -> bool:
        return all(server.is_down for server in self.servers)

    def local_only(self) -> "Pool | None":
        local = [server for server in self.servers if server.is_local]
        return Pool(local) if local else None

    def ranked(self) -> list[Path]:
        return self._paths if len(self._paths) == 1 else sorted(self._paths, key=Path.rank)

    def due_for_probe(self, now: float) -> Path | None:
        """A path that is out of favour, and should get a copy of a query to show how it does now."""
        for path in self._paths:
            idle = now - path.last_sent_at
            if path.is_demoted and idle >= _PROBE_DEMOTED_EVERY:
                return path
            if not path.circuit and _PROBE_SLOWER_EVERY <= idle < math.inf and len(self.servers) > 1:
                return path
        return None
