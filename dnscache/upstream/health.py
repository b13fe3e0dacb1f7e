"""How each server, and each path to it, has been doing."""

import asyncio
import logging
import math
from collections.abc import Callable, Sequence

from dnscache.errors import printable
from dnscache.tor.rules import hint_for_closed_port
from dnscache.transport.channel import Channel, QueryFailedError, QueryLostError
from dnscache.upstream.habits import EdnsSupport, Refusals
from dnscache.wire.codes import AAAA
from dnscache.wire.message import Question
from dnscache.wire.names import ONION

log = logging.getLogger("dnscache.health")

_STRIKES_TO_DEMOTE = 2
_STRIKES_TO_REPORT = 3
_SILENCE_TO_REPORT = 10.0
_UNMEASURED_HEDGE = 0.5
_MIN_HEDGE = 0.05
_UNMEASURED_RESEND = 1.5
# A second copy on the same path helps only against loss, since Tor keeps it on the same circuit.
_MIN_RESEND, _MAX_RESEND = 1.0, 4.0

# One name can be dead, so this many must time out, with nothing else heard, before a server is called down.
_NAMES_TO_REPORT = 2
_DEBT_LAPSES = 15.0  # By then the lookups have timed out, and have shown whether the server is down.
_RESTART = 5.0
_REFUSED_NAMES_TO_REPORT = 5  # A server that filters may well turn down a few in a row.


class Silence:
    """What has gone unanswered since a server last showed that it works. A reply starts it afresh."""

    def __init__(self) -> None:
        self.owed_since = math.inf  # When the oldest query went out that it has not answered.
        self.last_asked_at = -math.inf
        self.is_unreachable = False  # The last query found the port closed, or no route to it.
        self.unreachable_since = 0.0
        self.lacks_network = False  # An ordinary name has timed out.
        self.names: set[int] = set()  # Those that timed out. They are hashes, so that none outlives a flush.


class Server:
    """One upstream, and what has been seen of its health. Times are the event loop's."""

    def __init__(
        self,
        name: str,
        circuits: Sequence[Channel],
        tcp: Channel | None = None,
        is_local: bool = True,
        is_loopback: bool = True,
    ) -> None:
        self.name = name
        self.paths = [Path(self, channel, number) for number, channel in enumerate(circuits)]
        self.tcp = tcp  # Where a truncated reply is asked for again.
        self.is_local = is_local  # It is on a loopback or private address, so it may be Tor.
        self.is_loopback = is_loopback
        self.serves_only_routes = False
        self.edns = EdnsSupport()
        self.refusals = Refusals()
        self.silence = Silence()
        self.is_down = False
        self.changed_at: float | None = None  # When it last went down or came back.
        self.last_error: OSError | None = None
        self._last_reply_at = -math.inf
        self._has_hinted = False
        self._watchers: list[Callable[[Server], None]] = []

    @property
    def latency(self) -> float | None:
        """The usual reply time of its quickest circuit."""
        return min((path.latency for path in self.paths if path.latency is not None), default=None)

    def watch(self, watcher: Callable[["Server"], None]) -> None:
        """Call the watcher whenever the server goes down, comes back, or refuses other types than before."""
        self._watchers.append(watcher)

    def may_come_back(self, now: float) -> bool:
        """Whether a client should wait for the server although its port is closed.

        With no default server, no new name can resolve anyway. But a route may be away for days, as with
        a VPN, while a `search` list sends every name its way. So it is waited for only through a restart.
        """
        is_restarting = self._last_reply_at > -math.inf and now - self.silence.unreachable_since < _RESTART
        return is_restarting or not self.serves_only_routes

    def note_question(self, question: Question, now: float) -> None:
        """The server is asked something new, and owes a reply until it next shows that it works."""
        name, kind, _ = question
        silence = self.silence
        # One dead name says nothing about a server that was not asked since.
        if now - silence.last_asked_at > _DEBT_LAPSES and not self.is_down:
            silence.owed_since = math.inf
        # A healthy Tor loses many AAAA lookups, and one with no network still answers the other two kinds.
        if kind != AAAA and kind not in self.refusals.types and not name.endswith(ONION):
            silence.last_asked_at = now
            if now < silence.owed_since:
                silence.owed_since = now

    def note_reply(self, now: float) -> None:
        """The server has shown that it works."""
        self._last_reply_at = now
        self.last_error = None
        silence = self.silence
        silence.owed_since, silence.is_unreachable, silence.lacks_network = math.inf, False, False
        if silence.names:
            silence.names.clear()
        if self.is_down:
            self.is_down = False
            log.warning("the upstream %s is answering again", self.name)
            self._announce(now)

    def note_error(self, error: OSError) -> None:
        """A query could not be delivered. The error is kept to explain an outage."""
        self.last_error = error
        if isinstance(error, QueryFailedError):  # The server has replied, though not in DNS.
            self.silence.owed_since = math.inf

    def note_type(self, kind: int, is_refused: bool, asked_at: float) -> None:
        """The server has answered a query of this type, or has refused it with NOTIMP."""
        if self.silence.owed_since == asked_at:  # A refusal shows no health, but this reply is not owed.
            self.silence.owed_since = math.inf
        if self.refusals.note(kind, is_refused):
            self._announce(self.changed_at)

    def note_timeout(self, question: Question, asked_at: float, now: float) -> None:
        """A lookup has timed out. That says nothing about a server that answered others meanwhile."""
        if self._last_reply_at > asked_at:
            return
        silence = self.silence
        silence.lacks_network |= not question.name.endswith(ONION)
        silence.is_unreachable = False
        if len(silence.names) < _REFUSED_NAMES_TO_REPORT and question.type != AAAA:
            silence.names.add(hash(question.name))
        error, needed = self.last_error, _NAMES_TO_REPORT
        if isinstance(error, QueryFailedError) and error.is_final:
            needed = _REFUSED_NAMES_TO_REPORT
        elif not isinstance(error, QueryFailedError | QueryLostError) and (
            error or self._last_reply_at == -math.inf
        ):
            needed = 0  # Nothing suggests that the name is the cause.
        if len(silence.names) >= needed:
            self.note_silence(asked_at, now)

    def note_unreachable(self, now: float) -> None:
        """The port is closed. Each query finds that out at once, so no reply is owed."""
        if not self.silence.is_unreachable:
            self.silence.unreachable_since = now
        self.silence.is_unreachable, self.silence.owed_since = True, math.inf
        self.note_silence(math.inf, now)
        if not self._has_hinted and (hint := hint_for_closed_port(self.name)):
            self._has_hinted = True
            log.warning("%s", hint)

    def note_silence(self, since: float, now: float) -> None:
        """Report the server as down, unless it has been heard since that time."""
        if not self.is_down and self._last_reply_at <= since:
            self.is_down = True
            cause = f" ({printable(str(self.last_error))})" if self.last_error else ""
            log.warning("the upstream %s is not answering%s; known names are still served", self.name, cause)
            self._announce(now)

    def forget_habits(self) -> None:
        """Forget the server's EDNS support and timeouts, whose effect on our queries could identify us."""
        self.edns, self.silence = EdnsSupport(), Silence()

    def _announce(self, changed_at: float | None) -> None:
        self.changed_at = changed_at
        for watcher in self._watchers:
            watcher(self)


class Path:
    """One circuit to one server."""

    def __init__(self, server: Server, channel: Channel, circuit: int) -> None:
        self.server = server
        self.channel = channel
        self.circuit = circuit
        self.latency: float | None = None
        self.last_sent_at = -math.inf
        self.changed_at: float | None = None  # When it was last demoted or taken back.
        self._deviation = 0.0
        self._strikes = 0
        self._first_strike_at = 0.0

    @property
    def is_demoted(self) -> bool:
        """Whether it has failed often enough in a row to be asked last."""
        return self._strikes >= _STRIKES_TO_DEMOTE

    def rank(self) -> tuple[bool, float]:
        """The key to sort paths by: those in good standing first, and among them the quickest."""
        # Each server is tried once. A further circuit waits until it is needed, as its exit sees the name.
        unmeasured = math.inf if self.circuit else 0.0
        return self.is_demoted, unmeasured if self.latency is None else self.latency

    def hedge_delay(self) -> float:
        """How long to wait before asking another path too. About one reply in ten takes longer."""
        if self.latency is None:
            return _UNMEASURED_HEDGE
        return min(max(self.latency + 2 * self._deviation, 1.2 * self.latency, _MIN_HEDGE), _MAX_RESEND)

    def slow_reply_time(self) -> float:
        """How long a slow reply usually takes. After that, the query is sent again."""
        if self.latency is None:
            return _UNMEASURED_RESEND
        return min(max(self.latency + 4 * self._deviation, 1.5 * self.latency, _MIN_RESEND), _MAX_RESEND)

    def note_success(self, seconds: float) -> None:
        """Add a reply time to the running estimate, as TCP does (RFC 6298)."""
        if self._strikes >= _STRIKES_TO_DEMOTE:
            self.changed_at = asyncio.get_running_loop().time()
        self._strikes = 0
        if self.latency is None:
            self.latency, self._deviation = seconds, seconds / 2
        else:
            self._deviation += (abs(seconds - self.latency) - self._deviation) / 4
            self.latency += (seconds - self.latency) / 8

    def note_strike(self, sent_at: float, now: float) -> None:
        """Count against this path a query that failed, or was overtaken by a later copy on another."""
        if not self._strikes:
            self._first_strike_at = sent_at
        self._strikes += 1
        if self._strikes == _STRIKES_TO_DEMOTE:
            self.changed_at = now
        if self._strikes >= _STRIKES_TO_REPORT and now - self._first_strike_at >= _SILENCE_TO_REPORT:
            self.server.note_silence(now - _SILENCE_TO_REPORT, now)
