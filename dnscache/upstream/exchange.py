"""Get one query answered over a bad network: resend, hedge to other paths, and listen for late replies."""

import asyncio
from typing import NamedTuple, Protocol

from dnscache.stats import Stats
from dnscache.transport.channel import LATEST_REPLY, Channel, Sent, means_unreachable
from dnscache.transport.connection import RejectedError
from dnscache.upstream.health import Path, Server
from dnscache.upstream.pool import QUICK_REPLY, Pool
from dnscache.wire.codes import AAAA, IN, NOERROR, NOTIMP, NXDOMAIN, REFUSED, SERVFAIL, A
from dnscache.wire.message import Message, Question
from dnscache.wire.names import ONION
from dnscache.wire.scan import rcode_of

# The pauses between this many failed connections add up to almost four seconds, enough for a restart.
_MAX_ERRORS = 5
_FIRST_ERROR_PAUSE = 0.25
_RESEND_GROWTH = 1.5
_MAX_PAUSE = 4.0
_MAX_PAUSE_WHILE_CLOSED = 1.0
# A query that comes back sooner than this after our last copy may be that copy, on its way round a loop.
_MIN_PAUSE_FOR_CLIENT = 2.0


class Reply(NamedTuple):
    """A server's reply, and how it came."""

    packet: bytes
    path: Path
    message: Message | None = None  # A forwarded reply is never parsed.
    agreed: bool = False  # Every circuit gave this negative answer.
    is_datagram: bool = False


class Owner(Protocol):
    """Whoever started an exchange, and is told how it goes."""

    def on_early_reply(self, reply: Reply) -> None:
        """Called with a reply that is good enough for those who wait, while a better one may follow."""

    def on_reply(self, reply: Reply) -> None:
        """Called once with the final reply, even if the exchange has already timed out."""

    def on_unreachable(self) -> None:
        """Called when every port is closed. The exchange may go on asking, in case one opens."""

    def on_failure(self, reply: Reply | None) -> None:
        """Called once when the exchange stops trying, with the last bad reply if there was any."""


class _Nobody:
    """The owner of a closed exchange."""

    def on_early_reply(self, reply: Reply) -> None:
        pass

    def on_reply(self, reply: Reply) -> None:
        pass

    def on_unreachable(self) -> None:
        pass

    def on_failure(self, reply: Reply | None) -> None:
        pass


_NOBODY: Owner = _Nobody()


class Attempt:
    """One copy of the query."""

    __slots__ = (
        "exchange",
        "found_no_server",
        "is_open",
        "lacks_edns",
        "over_tcp",
        "path",
        "sent",
        "sent_at",
    )
    sent: Sent

    def __init__(self, exchange: "Exchange", path: Path, over_tcp: bool, now: float) -> None:
        self.exchange = exchange
        self.path = path
        self.over_tcp = over_tcp
        self.sent_at = now
        self.is_open = True  # A reply is still expected.
        self.lacks_edns = False
        self.found_no_server = False

    def on_reply(self, reply: bytes) -> None:
        """Called by the channel for each reply that matches."""
        exchange = self.exchange
        was_open, self.is_open = self.is_open, False
        if was_open:
            self._note_health(rcode_of(reply))
        if not exchange.is_closed:
            exchange.judge(self, reply, is_duplicate=not was_open)

    def on_error(self, error: OSError) -> None:
        """Called by the channel when this copy cannot be delivered."""
        if not self.is_open:
            return
        self.found_no_server = is_unreachable = means_unreachable(error)
        if not self.over_tcp:  # Tor's DNSPort has no TCP, so a failed retry over TCP is not counted.
            now = self.exchange.loop.time()
            self.path.server.note_error(error)
            self.path.note_strike(self.sent_at, now)
            if is_unreachable:
                self.path.server.note_unreachable(now)
        if isinstance(error, RejectedError):
            self.exchange.leave_path(self.path)
        if self.exchange.is_trying:
            self.exchange.on_error(self, is_unreachable)

    def _note_health(self, rcode: int) -> None:
        """Record what a reply says about the server.

        NOTIMP, late errors and .onion answers are no sign of health, as Tor gives them with no network.
        """
        exchange, path = self.exchange, self.path
        server, now = path.server, exchange.loop.time()
        name, kind, cls = exchange.question
        is_answer = rcode in (NOERROR, NXDOMAIN)
        if kind not in (A, AAAA) and cls == IN and exchange.may_repeat and (is_answer or rcode == NOTIMP):
            server.note_type(kind, not is_answer, self.sent_at)
        is_made_up = server.silence.lacks_network and name.endswith(ONION)
        shows_health = not is_made_up and (is_answer or (rcode != NOTIMP and exchange.is_trying))
        if shows_health or server.silence.is_unreachable:
            server.note_reply(now)
        if rcode in (SERVFAIL, REFUSED):
            path.note_strike(self.sent_at, now)
        elif rcode != NOTIMP and not is_made_up:
            path.note_success(now - self.sent_at)
            exchange.stats.note_latency(now - self.sent_at)


class Exchange:
    """Sends one query, again and on other paths as needed. Subclasses decide what to do about a reply.

    It is trying until it has a reply or gives up. After giving up it still listens for a late reply,
    until it is closed.
    """

    may_repeat = True  # Whether the query is safe to send more than once.

    def __init__(
        self, pool: Pool, question: Question, query: bytes, owner: Owner, stats: Stats, is_urgent: bool = True
    ) -> None:
        self.loop = asyncio.get_running_loop()
        self.question = question
        self.stats = stats
        self.is_trying = True
        self.is_closed = False
        self.is_urgent = is_urgent  # With nobody waiting, a slow reply is not worth a second query.
        self._pool = pool
        self._query = query
        self._owner = owner
        self._paths = pool.ranked()
        self._attempts: list[Attempt] = []
        self._bad_reply: Reply | None = None
        self._errors = 0
        self._timer: asyncio.TimerHandle | None = None
        self._started_at = self._deadline = 0.0
        self._is_passive = False
        self._has_copy_planned = True

    def start(self, deadline: float, is_passive: bool = False) -> None:
        """Send the query, and try until this time of the event loop. It returns before any callback.

        A passive exchange sends one copy on each path, and another only when a client asks again.
        """
        self._started_at = now = self.loop.time()
        self._deadline, self._is_passive = deadline, is_passive
        first = self._paths[0]
        self._send(first)
        if len(self._paths) > 1 and self.may_repeat:
            self._probe_others(now)
        if first.latency is None or first.latency > QUICK_REPLY:
            self._wait_for(first)
        else:  # A quick server will mostly have replied before this exchange needs a timer of its own.
            self._pool.call_on_shared_timer(now, self._set_first_timer)

    def note_new_client(self) -> None:
        """Another client waits for the reply. A plain forwarder would send its query, so one must go out."""
        self.is_urgent = True
        if not self.is_trying or not self.may_repeat or (self._has_copy_planned and not self._is_passive):
            return
        is_due = self.loop.time() - self._attempts[-1].sent_at >= _MIN_PAUSE_FOR_CLIENT
        if is_due and (free := self._free_paths()):
            self._send_and_wait(self._least_tried(free))

    def close(self) -> None:
        """Stop for good. The owner hears nothing more."""
        if self.is_closed:
            return
        self.is_trying, self.is_closed = False, True
        if self._timer:
            self._timer.cancel()
        for attempt in self._attempts:
            attempt.sent.release()
        # These point back here, and cycles would pile up until a full garbage collection.
        self._attempts, self._owner = [], _NOBODY

    def judge(self, attempt: Attempt, packet: bytes, is_duplicate: bool) -> None:
        """Decide what to do about a reply: finish, try elsewhere, or go on waiting."""
        raise NotImplementedError

    def on_error(self, attempt: Attempt, is_unreachable: bool) -> None:
        """A copy was not delivered. Try another path, try again soon, or give up."""
        if is_unreachable or attempt.over_tcp or not attempt.path.channel.is_lossy:
            attempt.is_open = False
            self._errors += 1
        if self.may_repeat and (untried := self._untried()):
            self._send_and_wait(untried[0])
        elif not attempt.is_open and not self._is_waiting():
            if (
                attempt.over_tcp
                or not self.may_repeat
                or (self._errors >= _MAX_ERRORS and not is_unreachable)
            ):
                self._give_up()
            elif not is_unreachable:
                self._wake_after(_FIRST_ERROR_PAUSE * 2 ** (self._errors - 1))
            elif not self.is_urgent:
                self._give_up()
            else:  # The server may be starting, or the network coming up, so a client's query is kept up.
                attempt.sent.release()
                self._wake_after(min(_FIRST_ERROR_PAUSE * self._errors, _MAX_PAUSE_WHILE_CLOSED))
                self._owner.on_unreachable()

    def leave_path(self, path: Path) -> None:
        """Send no more copies on this path. If it is the last one, its error ends the exchange."""
        self._paths = [other for other in self._paths if other is not path] or self._paths

    def _note_timeout(self) -> None:
        for server in {attempt.path.server for attempt in self._attempts}:
            is_silent = self._is_waiting_for(server) or not server.silence.is_unreachable
            if is_silent and self.question.type not in server.refusals.types:
                server.note_timeout(self.question, self._started_at, self.loop.time())

    def _set_first_timer(self) -> None:
        if self.is_trying and self._timer is None:
            self._wait_for(self._paths[0], waited=self.loop.time() - self._started_at)

    def _probe_others(self, now: float) -> None:
        """Also ask the paths that are out of favour, to find out whether they have recovered."""
        if self.is_urgent and self._pool.is_down:  # Any server may be the first to come back.
            for path in self._paths:
                if all(attempt.path.server is not path.server for attempt in self._attempts):
                    self._send(path)
        if (probe := self._pool.due_for_probe(now)) and probe is not self._paths[0]:
            self._send(probe)
        # Put the real query last, because `_is_waiting_for` looks at each server's last attempt.
        self._attempts.reverse()

    def _send(self, path: Path, over_tcp: bool = False) -> Attempt:
        path.last_sent_at = now = self.loop.time()
        if not self._attempts or all(other.path.server is not path.server for other in self._attempts):
            path.server.note_question(self.question, now)
        attempt = Attempt(self, path, over_tcp, now)
        channel: Channel = path.server.tcp if over_tcp and path.server.tcp else path.channel
        attempt.sent = channel.send(self._query_for(attempt), attempt)
        self._attempts.append(attempt)
        self.stats.upstream_queries += 1
        return attempt

    def _query_for(self, attempt: Attempt) -> bytes:
        return self._query

    def _send_and_wait(self, path: Path, over_tcp: bool = False) -> None:
        self._send(path, over_tcp)
        self._wait_for(path)

    def _wait_for(self, path: Path, waited: float = 0.0) -> None:
        """Set the timer for the next copy: soon if another path is untried, else after a growing pause."""
        if len(self._paths) > 1 and self.is_urgent and self._untried():
            self._wake_after(path.hedge_delay() - waited)
        else:
            rounds = (len(self._attempts) - 1) // len(self._paths)
            pause = path.slow_reply_time() * _RESEND_GROWTH ** min(rounds, 8) * (1 if self.is_urgent else 2)
            self._wake_after(min(pause, _MAX_PAUSE) - waited)

    def _wake_after(self, seconds: float) -> None:
        if self._timer:
            self._timer.cancel()
        when = self.loop.time() + seconds
        self._has_copy_planned = when < self._deadline
        if self._has_copy_planned:
            self._timer = self.loop.call_at(when, self._on_overdue)
        else:
            self._timer = self.loop.call_at(self._deadline, self._give_up)

    def _on_overdue(self) -> None:
        free = self._free_paths() if self.may_repeat else []
        if self._is_passive:
            free = [path for path in free if all(a.found_no_server for a in self._attempts if a.path is path)]
        if free:
            self._send_and_wait(self._least_tried(free))
        else:
            self._wake_after(_MAX_PAUSE)

    def _free_paths(self) -> list[Path]:
        """The paths that may get another copy. A connection loses no query, so it needs no second one."""
        busy = {a.path for a in self._attempts if a.is_open and (a.over_tcp or not a.path.channel.is_lossy)}
        return [path for path in self._paths if path not in busy]

    def _least_tried(self, paths: list[Path]) -> Path:
        return min(paths, key=lambda path: sum(attempt.path is path for attempt in self._attempts))

    def _untried(self) -> list[Path]:
        return [path for path in self._paths if all(attempt.path is not path for attempt in self._attempts)]

    def _is_waiting(self) -> bool:
        """Whether a reply is still due on a path that has not given a bad one."""
        latest = {attempt.path: attempt for attempt in self._attempts}
        return any(attempt.is_open for attempt in latest.values())

    def _is_waiting_for(self, server: Server) -> bool:
        return next(attempt for attempt in reversed(self._attempts) if attempt.path.server is server).is_open

    def _leave_server(self, attempt: Attempt, refusal: Reply) -> None:
        """This server does not do such queries. Only another can help."""
        self._bad_reply = refusal
        self._paths = [path for path in self._paths if path.server is not attempt.path.server]
        if not self._paths:
            self._finish(attempt, refusal)
        elif self.is_trying and not any(a.is_open and a.path in self._paths for a in self._attempts):
            self._send_and_wait(self._least_tried(self._paths))

    def _finish(self, winner: Attempt, reply: Reply) -> None:
        """Give the owner the reply, and count a strike against each path that it has overtaken."""
        for attempt in self._attempts:
            if not attempt.is_open or attempt.path is winner.path:
                continue
            if attempt.sent_at < winner.sent_at or attempt.path.is_demoted:  # It has had its chance.
                attempt.path.note_strike(attempt.sent_at, self.loop.time())
        owner = self._owner
        self.close()
        owner.on_reply(reply)

    def _give_up(self) -> None:
        """Stop sending, and tell the owner. Copies that are still unanswered are listened for."""
        self.is_trying, owner = False, self._owner
        self.stats.upstream_failures += 1
        self._note_timeout()
        if self._timer:
            self._timer.cancel()
        if any(attempt.is_open for attempt in self._attempts):
            self._timer = self.loop.call_later(LATEST_REPLY, self.close)
        else:
            self.close()
        owner.on_failure(self._bad_reply)
