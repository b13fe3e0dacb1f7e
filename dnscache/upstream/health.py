"""How each server, and each path to it, has been doing."""

import asyncio
import logging
import math
from collections import OrderedDict
from collections.abc import Callable, Sequence

from dnscache.errors import printable
from dnscache.tor.rules import hint_for_closed_port
from dnscache.transport.channel import LATEST_REPLY, Channel
from dnscache.wire.codes import AAAA, PTR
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

# How many different names must time out, with nothing else heard, before we say that a server is down,
# and before clients stop waiting the whole timeout for it.
_NAMES_TO_REPORT, _NAMES_FOR_OUTAGE = 2, 3
_MAX_WAIT_IN_OUTAGE = 1.9
# For how long a timeout shortens the wait of later clients. RFC 9520 allows five minutes at most.
_OUTAGE_HOLDS, _LONE_FAILURE_HOLDS = 300.0, 30.0
# The wait for a query that is expected to fail. It is just enough for a server nearby to answer after all.
_WAIT_FOR_REPEAT, _WAIT_FOR_REFUSED_TYPE = 0.01, 0.02
_REMEMBER_NO_EDNS = 600.0
_MAX_UNANSWERED = 8192
_MAX_REFUSED_TYPES = 256


class Server:
    """One upstream, and what has been seen of its health. Times are the event loop's."""

    def __init__(
        self, name: str, circuits: Sequence[Channel], tcp: Channel | None = None, is_local: bool = True
    ) -> None:
        self.name = name
        self.paths = [Path(self, channel, number) for number, channel in enumerate(circuits)]
        self.tcp = tcp  # Where a truncated reply is asked for again.
        self.is_local = is_local  # It is on a loopback or private address, so it may be Tor.
        self.is_down = False
        self.is_unreachable = False  # The last query found the port closed, or no route to it.
        self.changed_at: float | None = None  # When it last went down or came back.
        self.last_error: OSError | None = None
        self.lacks_network = False  # An ordinary name has timed out since its last reply.
        self.refused_types: set[int] = set()  # It answers these with NOTIMP.
        self.has_answered_edns = False
        self._answered_plain_at: float | None = None  # When it last answered only a copy without EDNS.
        self.no_edns_until = -math.inf
        self._last_reply_at = -math.inf
        self._has_hinted = False
        self._answered_types: set[int] = set()
        # What has timed out since the last reply. Only hashes are kept, so no name outlives a flush here.
        self._unanswered_names: set[int] = set()
        self._unanswered: OrderedDict[int, float] = OrderedDict()
        self._watchers: list[Callable[[Server], None]] = []

    @property
    def latency(self) -> float | None:
        """The usual reply time of its quickest circuit."""
        return min((path.latency for path in self.paths if path.latency is not None), default=None)

    def watch(self, watcher: Callable[["Server"], None]) -> None:
        """Call the watcher whenever the server goes down, comes back, or refuses other types than before."""
        self._watchers.append(watcher)

    def patience(self, question: Question, now: float) -> float | None:
        """How long a client should wait for this server, or None if there is no reason to cut that short."""
        if not self._unanswered:
            return _WAIT_FOR_REFUSED_TYPE if question.type in self.refused_types else None
        is_outage = len(self._unanswered_names) >= _NAMES_FOR_OUTAGE
        is_outage &= now - next(reversed(self._unanswered.values())) < _OUTAGE_HOLDS
        failed_at = self._unanswered.get(hash(question))
        if failed_at is not None:
            # A program can do without a PTR record. For the rest, the network may have come back by now.
            holds = math.inf if question.type == PTR else LATEST_REPLY if is_outage else _LONE_FAILURE_HOLDS
            if now - failed_at < holds:
                return _WAIT_FOR_REPEAT
        if question.type in self.refused_types:
            return _WAIT_FOR_REFUSED_TYPE
        is_suspect = is_outage or (failed_at is not None and now - failed_at < _OUTAGE_HOLDS)
        return self.wait_in_outage() if is_suspect else None

    def wait_in_outage(self) -> float:
        """How long a server that seems to be down is given to show that it is back."""
        return min(min(path.slow_reply_time() for path in self.paths), _MAX_WAIT_IN_OUTAGE)

    def note_reply(self, now: float) -> None:
        """The server has shown that it works."""
        self._last_reply_at = now
        self.last_error, self.lacks_network = None, False
        if self._unanswered:
            self._forget_timeouts()
        if self.is_down:
            self.is_down = self.is_unreachable = False
            log.warning("the upstream %s is answering again", self.name)
            self._announce(now)

    def note_error(self, error: OSError) -> None:
        """A query could not be delivered. The error is kept to explain an outage."""
        self.last_error = error

    def note_type(self, kind: int, is_refused: bool) -> None:
        """The server has answered a query of this type, or has refused it with NOTIMP."""
        if not is_refused:
            self._answered_types.add(kind)
        is_refused &= kind not in self._answered_types  # Then it refused one query, and not the type.
        if is_refused == (kind in self.refused_types):
            return
        if not is_refused:
            self.refused_types.discard(kind)
        elif len(self.refused_types) < _MAX_REFUSED_TYPES:
            self.refused_types.add(kind)
        self._announce(self.changed_at)

    def note_edns_answer(self) -> None:
        """The server has answered a query with EDNS."""
        self.has_answered_edns = True

    def note_plain_answer(self, asked_at: float, has_rejected_edns: bool, now: float) -> None:
        """The server has answered only the copy without EDNS of a lookup that began at `asked_at`."""
        if self.has_answered_edns:
            return
        # Once may be luck, as when the network has just come up. It must happen again to a later lookup.
        is_again = self._answered_plain_at is not None and self._answered_plain_at <= asked_at
        self._answered_plain_at = now
        if is_again or has_rejected_edns:
            self.no_edns_until = now + _REMEMBER_NO_EDNS

    def note_timeout(self, question: Question, asked_at: float, now: float) -> None:
        """A client has waited in vain. That says nothing about a server that answered others meanwhile."""
        if self._last_reply_at > asked_at:
            return
        self.lacks_network |= not question.name.endswith(ONION)
        self.is_unreachable = False
        self._unanswered[hash(question)] = now
        self._unanswered.move_to_end(hash(question))
        if len(self._unanswered) > _MAX_UNANSWERED:
            self._unanswered.popitem(last=False)
        # A healthy Tor loses many AAAA lookups, so they say nothing about the server.
        if len(self._unanswered_names) < _NAMES_FOR_OUTAGE and question.type != AAAA:
            self._unanswered_names.add(hash(question.name))
        has_never_answered = self._last_reply_at == -math.inf
        if len(self._unanswered_names) >= _NAMES_TO_REPORT or self.last_error or has_never_answered:
            self.note_silence(asked_at, now)

    def note_unreachable(self, now: float) -> None:
        """The port is closed. Each query finds that out at once, so earlier timeouts no longer matter."""
        self.is_unreachable = True
        self._forget_timeouts()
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
        self.has_answered_edns, self._answered_plain_at, self.no_edns_until = False, None, -math.inf
        self._forget_timeouts()

    def _forget_timeouts(self) -> None:
        self._unanswered.clear()
        self._unanswered_names.clear()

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
