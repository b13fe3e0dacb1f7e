"""Get one query answered over a bad network: resend, hedge to other paths, and listen for late replies.

Nothing else sends a query again. A channel writes each copy once, and reports what became of it.
"""

import asyncio
from typing import Final, Protocol

from dnscache.stats import Stats
from dnscache.transport.channel import (
    LATEST_REPLY,
    Channel,
    QueryFailedError,
    QueryLostError,
    RejectedError,
    Sent,
    means_unreachable,
)
from dnscache.upstream.health import Path, Server
from dnscache.upstream.pool import QUICK_REPLY, Pool
from dnscache.wire.codes import ADDRESS_SIZES, IN, NOERROR, NOTIMP, NXDOMAIN, REFUSED, SERVFAIL
from dnscache.wire.message import Message, Question
from dnscache.wire.names import ONION
from dnscache.wire.scan import rcode_of

# The pauses between this many errors add up to almost four seconds.
_MAX_ERRORS = 5
_FIRST_ERROR_PAUSE = 0.25
_RESEND_GROWTH = 1.5
_MAX_PAUSE = 4.0
_MAX_PAUSE_WHILE_CLOSED = 1.0
_MAX_PAUSE_AFTER_ERROR = 2.0
# One query can end or stall a connection, and take all the others on it along. Each mishap brings the query
# some suspicion. Once that adds up to _GOES_ALONE, its copies are kept apart from the other queries.
_GOES_ALONE = 16
_FIRST_IN_STALL = 16  # A server that answers in order is stuck on this one.
_LOST_WITH_NO_REPLY = 8  # Once is common, since a server may close an idle connection just as we write.
_LOST_AMID_REPLIES = 1  # Most likely the server takes only so many queries on a connection.
_MAX_STALLS = 3  # So many copies at most are sent because of a stall.
# A query that comes back sooner than this after our last copy may be that copy, on its way round a loop.
_MIN_PAUSE_FOR_CLIENT = 0.9
_ANSWERS: Final = frozenset((NOERROR, NXDOMAIN))
_FAILURES: Final = frozenset((SERVFAIL, REFUSED))


class Reply:
    """A server's reply, and how it came."""

    agreed = False  # Every circuit gave this negative answer.

    def __init__(
        self, packet: bytes, path: Path, message: Message | None = None, is_datagram: bool = False
    ) -> None:
        self.packet = packet
        self.path = path
        self.message = message  # A forwarded reply is never parsed.
        self.is_datagram = is_datagram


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

    # Most copies keep these values, so they are not set again for each.
    is_probe = False  # It was sent to see how its path does, and not for its reply.
    is_void = False  # It never reached the server, or its connection let it down.
    has_failed = False  # The server failed this query, which may be no fault of the server.
    has_stalled = False
    is_unsent = False  # No connection opened for it, so the server cannot have acted on it.
    goes_alone = False
    suspicion = 0
    sent: Sent

    def __init__(self, exchange: "Exchange", path: Path, over_tcp: bool, now: float) -> None:
        self.exchange = exchange
        self.path = path
        self.over_tcp = over_tcp
        self.sent_at = now
        self.is_open = True  # A reply is still expected.
        self.lacks_edns = False

    @property
    def stays_local(self) -> bool:
        """Whether only a server on a private address may see it."""
        return self.exchange.pool.is_local_only

    def on_reply(self, reply: bytes) -> None:
        """Called by the channel for each reply that matches."""
        exchange = self.exchange
        was_open, self.is_open = self.is_open, False
        if was_open:
            self._note_health(rcode_of(reply))
        if not exchange.is_closed:
            exchange.judge(self, reply, not was_open)

    def on_error(self, error: OSError) -> None:
        """Called by the channel when this copy was not delivered, or will get no reply."""
        if not self.is_open:
            return
        exchange, path, now = self.exchange, self.path, self.exchange.loop.time()
        is_about_query = isinstance(error, QueryLostError | QueryFailedError)
        is_unreachable = means_unreachable(error)
        # After any other error on UDP, the datagram may still arrive.
        self.is_open = path.channel.is_lossy and not (self.over_tcp or is_about_query or is_unreachable)
        if isinstance(error, QueryLostError):
            self.suspicion += _LOST_AMID_REPLIES if error.has_served_others else _LOST_WITH_NO_REPLY
            self.has_failed = self.goes_alone and not error.has_served_others
        else:
            self.has_failed = is_about_query
        self.is_void = not (self.is_open or self.has_failed)
        self.is_unsent = is_unreachable and not (path.channel.is_lossy or isinstance(error, RejectedError))
        if not self.over_tcp:  # Tor's DNSPort has no TCP, so a failed retry over TCP is not counted.
            path.server.note_error(error)
            if not is_about_query:
                path.note_strike(self.sent_at, now)
            if is_unreachable:
                path.server.note_unreachable(now)
        if exchange.is_trying:
            exchange.on_error(self, error)

    def on_stall(self, is_oldest: bool) -> None:
        """Called by the channel when this copy's connection has gone silent."""
        if self.is_open and self.exchange.is_trying:
            self.exchange.on_stall(self, is_oldest)

    def _note_health(self, rcode: int) -> None:
        """Record what a reply says about the server.

        NOTIMP, late errors and .onion answers are no sign of health, as Tor gives them with no network.
        """
        exchange, path = self.exchange, self.path
        server, now = path.server, exchange.loop.time()
        name, kind, cls = exchange.question
        is_answer = rcode in _ANSWERS
        if kind not in ADDRESS_SIZES and cls == IN and exchange.may_repeat and (is_answer or rcode == NOTIMP):
            server.note_type(kind, not is_answer, self.sent_at)
        is_made_up = server.silence.lacks_network and name.endswith(ONION)
        shows_health = not is_made_up and (is_answer or (rcode != NOTIMP and exchange.is_trying))
        if shows_health or server.silence.is_unreachable:
            server.note_reply(now)
        if rcode in _FAILURES:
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
    _bad_reply: Reply | None = None
    _errors = 0
    _started_at = 0.0
    _deadline = 0.0
    _is_passive = False

    def __init__(
        self, pool: Pool, question: Question, query: bytes, owner: Owner, stats: Stats, is_urgent: bool = True
    ) -> None:
        self.loop = asyncio.get_running_loop()
        self.question = question
        self.stats = stats
        self.is_trying = True
        self.is_closed = False
        self.is_urgent = is_urgent  # With nobody waiting, a slow reply is not worth a second query.
        self.pool = pool
        self._query = query
        self._owner = owner
        self._paths = pool.ranked()
        self._attempts: list[Attempt] = []
        self._timer: asyncio.TimerHandle | None = None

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
            self.pool.call_on_shared_timer(now, self._set_first_timer)

    def note_new_client(self) -> None:
        """Another client waits for the reply. A plain forwarder would send its query, so one must go out."""
        self.is_urgent = True
        if not self.is_trying or not self.may_repeat:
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

    def on_error(self, attempt: Attempt, error: OSError) -> None:
        """A copy has come to nothing. Replace it, try another path, try again soon, or give up."""
        path = attempt.path
        if self.may_repeat and isinstance(error, QueryLostError) and not attempt.has_failed:
            if not any(other.is_open and not other.has_stalled for other in self._copies_like(attempt)):
                self._send(path, attempt.over_tcp)
            return
        self._errors += not attempt.is_open
        is_final = isinstance(error, RejectedError) or (
            isinstance(error, QueryFailedError) and error.is_final
        )
        if is_final and (others := [other for other in self._paths if other is not path]):
            self._paths, is_final = others, False
        if self.may_repeat and (untried := self._untried()):
            self._send_and_wait(untried[0])
        elif attempt.is_open or self._is_waiting():
            return
        elif is_final or not self._is_worth_retrying(attempt, error):
            if not any(other.is_open and other.has_stalled for other in self._attempts):
                self._give_up()
        elif means_unreachable(error):
            attempt.sent.release()
            self._wake_after(min(_FIRST_ERROR_PAUSE * self._errors, _MAX_PAUSE_WHILE_CLOSED))
            self._owner.on_unreachable()
        else:
            self._wake_after(
                min(_FIRST_ERROR_PAUSE * (1 << min(self._errors - 1, 8)), _MAX_PAUSE_AFTER_ERROR)
            )

    def on_stall(self, attempt: Attempt, is_oldest: bool) -> None:
        """Send a copy on a new connection, and take whichever reply comes first.

        Silence may mean a slow name, a dead connection, or a server that is stuck on an earlier query,
        and there is no telling which. A query that stalls a second connection on its own is just slow.
        """
        stalls = sum(other.has_stalled for other in self._copies_like(attempt))
        if self.may_repeat and stalls < (1 if attempt.goes_alone else _MAX_STALLS):
            attempt.has_stalled = attempt.is_void = True
            attempt.suspicion += _FIRST_IN_STALL if is_oldest else 0
            self._send(attempt.path, attempt.over_tcp)

    def _is_worth_retrying(self, attempt: Attempt, error: OSError) -> bool:
        """A server may be starting, or the network coming up, so a client's query is kept up to the end."""
        was_lost = any(other.suspicion for other in self._copies_like(attempt))
        if not (self.may_repeat or attempt.is_unsent) or (attempt.over_tcp and not was_lost):
            return False
        if means_unreachable(error):
            return self.is_urgent and attempt.path.server.may_come_back(self.loop.time())
        # A server that has never been reached more likely has a lasting fault, such as a bad certificate.
        may_be_restarting = was_lost or attempt.path.latency is not None
        is_patient = self.is_urgent and may_be_restarting and not isinstance(error, QueryFailedError)
        return is_patient or self._errors < _MAX_ERRORS

    def _copies_like(self, attempt: Attempt) -> list[Attempt]:
        """The copies that went over the same channel."""
        return [a for a in self._attempts if a.path is attempt.path and a.over_tcp == attempt.over_tcp]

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
        if self.is_urgent and self.pool.is_down:  # Any server may be the first to come back.
            for path in self._paths:
                if all(attempt.path.server is not path.server for attempt in self._attempts):
                    self._send(path).is_probe = True
        if (probe := self.pool.due_for_probe(now)) and probe is not self._paths[0]:
            self._send(probe).is_probe = True

    def _send(self, path: Path, over_tcp: bool = False) -> Attempt:
        path.last_sent_at = now = self.loop.time()
        if not self._attempts or all(other.path.server is not path.server for other in self._attempts):
            path.server.note_question(self.question, now)
        attempt = Attempt(self, path, over_tcp, now)
        channel: Channel = path.server.tcp if over_tcp and path.server.tcp else path.channel
        if not channel.is_lossy:
            attempt.goes_alone = sum(other.suspicion for other in self._copies_like(attempt)) >= _GOES_ALONE
        attempt.sent = channel.send(self._query_for(attempt), attempt)
        self._attempts.append(attempt)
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
        if when < self._deadline:
            self._timer = self.loop.call_at(when, self._on_overdue)
        else:
            self._timer = self.loop.call_at(self._deadline, self._give_up)

    def _on_overdue(self) -> None:
        last = self._attempts[-1]
        free = self._free_paths() if self.may_repeat else [last.path] if last.is_unsent else []
        if self._is_passive:
            free = [path for path in free if all(a.is_void for a in self._attempts if a.path is path)]
        if free:
            self._send_and_wait(self._least_tried(free))
        else:
            self._wake_after(_MAX_PAUSE)

    def _free_paths(self) -> list[Path]:
        """The paths that may get another copy. A connection reports a loss, so it needs no second one."""
        due = [attempt for attempt in self._attempts if attempt.is_open and not attempt.has_stalled]
        busy = {attempt.path for attempt in due if attempt.over_tcp or not attempt.path.channel.is_lossy}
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
        copies = [attempt for attempt in self._attempts if attempt.path.server is server]
        return ([attempt for attempt in copies if not attempt.is_probe] or copies)[-1].is_open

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
            if attempt.path is winner.path or attempt.has_stalled:  # A stalled copy has a successor.
                continue
            has_had_its_chance = attempt.sent_at < winner.sent_at or attempt.path.is_demoted
            if attempt.has_failed or (attempt.is_open and has_had_its_chance):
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
        for attempt in self._attempts:
            if attempt.sent.hold_back():
                attempt.is_open = False
        if any(attempt.is_open for attempt in self._attempts):
            self._timer = self.loop.call_later(LATEST_REPLY, self.close)
        else:
            self.close()
        owner.on_failure(self._bad_reply)
