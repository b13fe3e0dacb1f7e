"""A query of our own making, pursued until it has a good answer."""

import asyncio
import os
import random
import struct
from dataclasses import dataclass
from typing import Final

from dnscache.stats import Stats
from dnscache.tor import rules
from dnscache.upstream.edns import EdnsExchange
from dnscache.upstream.exchange import Attempt, Exchange, Owner, Reply
from dnscache.upstream.health import Path
from dnscache.upstream.pool import Pool
from dnscache.wire.build import pack_edns
from dnscache.wire.codes import DO, EDNS_UDP_SIZE, FORMERR, NOERROR, NOTIMP, NXDOMAIN, PTR, RD, A
from dnscache.wire.message import Edns, Message, Question
from dnscache.wire.scan import WireError, is_truncated, parse

_HEADER: Final = struct.Struct("!2sH8s").pack
_PAIR: Final = struct.Struct("!HH").pack
_ONE_QUESTION_AND_OPT: Final = b"\0\1\0\0\0\0\0\1"
_MAX_BAD_REPLIES = 3


@dataclass(frozen=True)
class LookupStyle:
    """What our own queries look like."""

    flags: int = RD
    opt: bytes = pack_edns(Edns(EDNS_UDP_SIZE, DO))
    wait_duplicates: float = 0.0
    needs_edns: bool = False  # Signatures come only with EDNS, so a validator can never do without.


class Lookup(EdnsExchange):
    """Parses each reply, and goes on asking after a failure, a truncation or a doubtful denial."""

    _bad_replies = 0
    _trusts_one_circuit = False
    _doubtful: tuple[Attempt, Reply] | None = None  # A denial that waits for second opinions.
    _denied_by: tuple[Path, ...] = ()
    _chosen: tuple[Attempt, Reply] | None = None  # An answer that waits for its duplicates.

    def __init__(
        self, pool: Pool, question: Question, style: LookupStyle, owner: Owner, stats: Stats, is_urgent: bool
    ) -> None:
        name, kind, cls = question
        query = (
            _HEADER(os.urandom(2), style.flags, _ONE_QUESTION_AND_OPT) + name + _PAIR(kind, cls) + style.opt
        )
        Exchange.__init__(self, pool, question, query, owner, stats, is_urgent)
        self._style = style

    def ask_one_circuit(self) -> None:
        """Get no second opinions, as the circuits have agreed before. Each lookup picks one at random."""
        self._trusts_one_circuit = True
        circuits = [path for path in self._paths[0].server.paths if not path.is_demoted]
        if len(circuits) > 1:
            first = random.choice(circuits)
            self._paths = sorted(self._paths, key=lambda path: path is not first)

    def settle(self) -> None:
        """Finish now with the answer that is being held for duplicates or second opinions, if any."""
        if self.is_trying and (held := self._chosen or self._doubtful):
            self._finish(*held)

    def close(self) -> None:
        """Stop for good. The owner hears nothing more."""
        if not self.is_closed:
            Exchange.close(self)
            if self._doubtful or self._chosen:
                self._doubtful = self._chosen = None

    def judge(self, attempt: Attempt, packet: bytes, is_duplicate: bool) -> None:
        """Accept NOERROR and NXDOMAIN, and ask again in some way after anything else."""
        if self._chosen and attempt is not self._chosen[0]:
            return
        if is_truncated(packet):
            if not is_duplicate:
                self._on_truncated(attempt)
            return
        try:
            message = parse(packet, self.question)
        except WireError:
            if not is_duplicate:
                self._on_bad_reply(None)
            return
        reply, rcode = Reply(packet, attempt.path, message), message.rcode
        if rcode in (NOERROR, NXDOMAIN):
            self._note_edns(attempt)
            if self.question.type == PTR:
                rules.mend_reverse_owner(self.question, message)
            self._on_good_reply(attempt, reply, message)
        elif is_duplicate or (rcode == FORMERR and self._retry_without_edns(attempt)):
            return
        elif rcode == NOTIMP and not self._doubtful:
            self._leave_server(attempt, reply)
        else:
            self._on_bad_reply(reply)

    def _query_for(self, attempt: Attempt) -> bytes:
        attempt.lacks_edns = self._should_drop_edns(attempt)
        if attempt.lacks_edns:  # Cut the OPT record off, and set the header's count of them to 0.
            return self._query[:11] + b"\0" + self._query[12 : -len(self._style.opt)]
        return self._query

    def _may_drop_edns(self, path: Path) -> bool:
        return not self._style.needs_edns

    def _on_truncated(self, attempt: Attempt) -> None:
        if attempt.over_tcp or not attempt.path.server.tcp:
            self._on_bad_reply(None)
        elif self.is_trying and not any(other.over_tcp and other.is_open for other in self._attempts):
            self._send_and_wait(attempt.path, over_tcp=True)

    def _on_bad_reply(self, reply: Reply | None) -> None:
        self._bad_reply = reply or self._bad_reply
        self._bad_replies += 1
        if not self.is_trying:
            return
        if self._bad_replies < _MAX_BAD_REPLIES or self._untried():
            self._send_and_wait(self._least_tried(self._paths))
        elif not self._is_waiting():
            self._give_up()

    def _on_good_reply(self, attempt: Attempt, reply: Reply, message: Message) -> None:
        """Finish with the reply, unless other circuits must confirm it or duplicates are awaited."""
        has_other_circuits = len(attempt.path.server.paths) > 1
        if has_other_circuits and not self._chosen and rules.is_doubtful_denial(self.question, message):
            if self._trusts_one_circuit:
                reply.agreed = True
            elif self.is_trying and (agreed := self._ask_other_circuits(attempt, reply, message)):
                reply = agreed
            elif self.is_trying:
                return
        if not self._style.wait_duplicates or not self.is_trying or not attempt.path.channel.is_lossy:
            self._finish(attempt, reply)
            return
        if self._chosen is None:
            self._deadline = self.loop.time() + self._style.wait_duplicates
            self._wake_after(self._style.wait_duplicates)
        self._chosen = attempt, reply
        self._owner.on_early_reply(reply)

    def _ask_other_circuits(self, attempt: Attempt, reply: Reply, message: Message) -> Reply | None:
        """Get second opinions on a denial. Returns the denial once all circuits have given it."""
        if self._doubtful is None or message.rcode == NOERROR:  # Prefer NODATA, which claims less.
            self._doubtful = attempt, reply
        self._denied_by += (attempt.path,)
        server = attempt.path.server
        self._paths = [
            path for path in self.pool.paths if path.server is server and path not in self._denied_by
        ]
        if not self._paths:
            self._doubtful[1].agreed = True
            return self._doubtful[1]
        due = [other.path for other in self._attempts if other.is_open]
        idle = [path for path in self._paths if path not in due]
        self.is_urgent &= self.question.type == A  # An AAAA client has its A answer to go on with.
        if self.is_urgent:  # A client waits, so all the circuits are asked at once.
            for path in idle:
                self._send_and_wait(path)
        else:  # Nobody waits, so they are asked one after the other.
            if idle == self._paths:
                self._send_and_wait(idle[0])
            self._owner.on_early_reply(self._doubtful[1])
        return None

    def _on_overdue(self) -> None:
        if self._doubtful:  # A stuck circuit must not hold up the client.
            self._owner.on_early_reply(self._doubtful[1])
        super()._on_overdue()

    def on_error(self, attempt: Attempt, error: OSError) -> None:
        """An error no longer matters once an answer has been chosen."""
        if not self._chosen:
            super().on_error(attempt, error)

    def _give_up(self) -> None:
        self.settle()
        if not self.is_closed:
            super()._give_up()


async def ask(pool: Pool, question: Question, style: LookupStyle, timeout: float) -> list[Reply]:
    """Run one lookup as a coroutine, for a caller that has no cache.

    Returns the replies in the order in which they came. There are none if the server was silent or its
    port is closed, and there may be several if the style waits for duplicates.
    """
    collector = _Collector()
    lookup = Lookup(pool, question, style, collector, Stats(), is_urgent=True)
    lookup.start(lookup.loop.time() + timeout)
    try:
        await collector.done.wait()
    finally:
        lookup.close()
    return collector.replies


class _Collector:
    """Owns one lookup, and keeps every reply that it reports."""

    def __init__(self) -> None:
        self.replies: list[Reply] = []
        self.done = asyncio.Event()

    def on_early_reply(self, reply: Reply) -> None:
        self.replies.append(reply)

    def on_reply(self, reply: Reply) -> None:
        if not self.replies or self.replies[-1] is not reply:
            self.replies.append(reply)
        self.done.set()

    def on_unreachable(self) -> None:
        self.done.set()

    def on_failure(self, reply: Reply | None) -> None:
        if reply:
            self.replies.append(reply)
        self.done.set()
