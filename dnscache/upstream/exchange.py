"""Get one query answered over a bad network: resend, hedge to other paths, and listen for late replies."""

import asyncio
from typing import NamedTuple, Protocol

from dnscache.stats import Stats
from dnscache.transport.channel import LATEST_REPLY, Channel, Sent
from dnscache.upstream.pool import Path, Pool
from dnscache.wire.codes import NOTIMP, RCODE, REFUSED, SERVFAIL
from dnscache.wire.message import Message

_MAX_ERRORS = 5  # Of connections. Their pauses add up to almost four seconds, enough for a restart.
_FIRST_ERROR_PAUSE = 0.25
_RESEND_GROWTH = 1.5
_MAX_PAUSE = 4.0


class Reply(NamedTuple):
    packet: bytes
    message: Message | None = None  # A forwarded reply is never parsed.
    agreed: bool = False
    is_datagram: bool = False


class Owner(Protocol):
    def on_early_reply(self, reply: Reply) -> None:
        """Good enough for those who wait, but not the last word."""
        ...

    def on_reply(self, reply: Reply) -> None:
        """The last word. It can still come after `on_failure`."""
        ...

    def on_failure(self, reply: Reply | None) -> None:
        """With the last bad reply, if there was any."""
        ...


class _Nobody:
    """The owner of a closed exchange."""

    def on_early_reply(self, reply: Reply | None) -> None:
        pass

    on_reply = on_failure = on_early_reply


_NOBODY: Owner = _Nobody()


class Attempt:
    """One copy of the query."""

    __slots__ = ("exchange", "is_open", "is_plain", "over_tcp", "path", "sent", "sent_at")
    sent: Sent

    def __init__(self, exchange: "Exchange", path: Path, over_tcp: bool, now: float) -> None:
        self.exchange = exchange
        self.path = path
        self.over_tcp = over_tcp
        self.sent_at = now
        self.is_open = True
        self.is_plain = False

    def on_reply(self, reply: bytes) -> None:
        exchange, path = self.exchange, self.path
        was_open, self.is_open = self.is_open, False
        if was_open:
            now = exchange.loop.time()
            path.server.note_reply(now)
            if reply[3] & RCODE in (SERVFAIL, REFUSED):
                path.note_strike(self.sent_at, now)
            elif reply[3] & RCODE != NOTIMP:  # No ill health, but too quick to be a measure.
                path.note_success(now - self.sent_at)
                exchange.stats.note_latency(now - self.sent_at)
        if not exchange.is_closed:
            exchange.judge(self, reply, is_duplicate=not was_open)

    def on_error(self, error: OSError) -> None:
        if self.is_open and not self.over_tcp:
            self.path.server.last_error = error
            self.path.note_strike(self.sent_at, self.exchange.loop.time())
        if self.is_open and self.exchange.is_trying:
            self.exchange.on_error(self)


class Exchange:
    """Subclasses say what a reply is worth."""

    may_repeat = True

    def __init__(self, pool: Pool, query: bytes, owner: Owner, stats: Stats, is_urgent: bool = True) -> None:
        self.loop = asyncio.get_running_loop()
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

    def start(self, timeout: float) -> None:
        self._started_at = now = self.loop.time()
        self._deadline = now + timeout
        first = self._paths[0]
        self._send(first)
        if len(self._paths) > 1 and self.may_repeat and (probe := self._pool.due_for_probe(now)):
            self._send(probe)
            self._attempts.reverse()
        self._wait_for(first)

    def close(self) -> None:
        if self.is_closed:
            return
        self.is_trying, self.is_closed = False, True
        if self._timer:
            self._timer.cancel()
        for attempt in self._attempts:
            attempt.sent.release()
        # These point back here, and cycles would pile up until a full collection.
        self._attempts, self._owner = [], _NOBODY

    def judge(self, attempt: Attempt, packet: bytes, is_duplicate: bool) -> None:
        raise NotImplementedError

    def on_error(self, attempt: Attempt) -> None:
        if attempt.over_tcp or not attempt.path.channel.is_lossy:
            attempt.is_open = False
            self._errors += 1
        if self.may_repeat and (untried := self._untried()):
            self._send_and_wait(untried[0])
        elif not attempt.is_open and not self._is_waiting():
            if self._errors >= _MAX_ERRORS or attempt.over_tcp or not self.may_repeat:
                self._give_up()
            else:
                self._wake_after(_FIRST_ERROR_PAUSE * 2 ** (self._errors - 1))

    def _send(self, path: Path, over_tcp: bool = False) -> Attempt:
        path.last_sent_at = now = self.loop.time()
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

    def _wait_for(self, path: Path) -> None:
        if len(self._paths) > 1 and self.is_urgent and self._untried():
            self._wake_after(path.hedge_delay())
        else:
            rounds = (len(self._attempts) - 1) // len(self._paths)
            pause = path.resend_delay() * _RESEND_GROWTH ** min(rounds, 8) * (1 if self.is_urgent else 2)
            self._wake_after(min(pause, _MAX_PAUSE))

    def _wake_after(self, seconds: float) -> None:
        if self._timer:
            self._timer.cancel()
        when = self.loop.time() + seconds
        if when < self._deadline:
            self._timer = self.loop.call_at(when, self._on_overdue)
        else:
            self._timer = self.loop.call_at(self._deadline, self._give_up)

    def _on_overdue(self) -> None:
        # A connection delivers or fails, so a second copy on it would add nothing.
        busy = {a.path for a in self._attempts if a.is_open and (a.over_tcp or not a.path.channel.is_lossy)}
        free = [path for path in self._paths if path not in busy]
        if free and self.may_repeat:
            self._send_and_wait(self._least_tried(free))
        else:
            self._wake_after(_MAX_PAUSE)

    def _least_tried(self, paths: list[Path]) -> Path:
        return min(paths, key=lambda path: sum(attempt.path is path for attempt in self._attempts))

    def _untried(self) -> list[Path]:
        return [path for path in self._paths if all(attempt.path is not path for attempt in self._attempts)]

    def _is_waiting(self) -> bool:
        """Whether a reply is still due on a path that has not given a bad one."""
        latest = {attempt.path: attempt for attempt in self._attempts}
        return any(attempt.is_open for attempt in latest.values())

    def _leave_server(self, attempt: Attempt, refusal: Reply) -> None:
        """This server does not do such queries. Only another can help."""
        self._bad_reply = refusal
        self._paths = [path for path in self._paths if path.server is not attempt.path.server]
        if not self._paths:
            self._finish(attempt, refusal)
        elif self.is_trying and not any(a.is_open and a.path in self._paths for a in self._attempts):
            self._send_and_wait(self._least_tried(self._paths))

    def _finish(self, winner: Attempt, reply: Reply) -> None:
        for attempt in self._attempts:
            had_its_chance = attempt.sent_at < winner.sent_at or attempt.path.is_demoted
            if attempt.is_open and had_its_chance and attempt.path is not winner.path:
                attempt.path.note_strike(attempt.sent_at, self.loop.time())
        owner = self._owner
        self.close()
        owner.on_reply(reply)

    def _give_up(self) -> None:
        self.is_trying, owner = False, self._owner
        self.stats.upstream_failures += 1
        for server in {attempt.path.server for attempt in self._attempts}:
            server.note_silence(self._started_at)
        if self._timer:
            self._timer.cancel()
        if any(attempt.is_open for attempt in self._attempts):
            self._timer = self.loop.call_later(LATEST_REPLY, self.close)
        else:
            self.close()
        owner.on_failure(self._bad_reply)
