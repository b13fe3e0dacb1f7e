"""A client's own query, passed on as it is."""

from dnscache.stats import Stats
from dnscache.upstream.exchange import Attempt, Exchange, Owner, Reply
from dnscache.upstream.pool import Pool
from dnscache.wire.codes import NOTIMP, REFUSED, SERVFAIL
from dnscache.wire.message import Question
from dnscache.wire.scan import is_standard_query, is_truncated, rcode_of


class Forward(Exchange):
    """Changes only the ID of the query, and does not parse the reply."""

    def __init__(
        self, pool: Pool, question: Question, query: bytes, owner: Owner, stats: Stats, wants_whole: bool
    ) -> None:
        """`wants_whole` says that the client is on TCP, and cannot follow up on a truncated reply itself."""
        super().__init__(pool, question, query, owner, stats)
        self._wants_whole = wants_whole
        self.may_repeat = is_standard_query(query)  # An update must not be applied twice.

    def judge(self, attempt: Attempt, packet: bytes, is_duplicate: bool) -> None:
        """Pass on the first reply that is no failure, or else the last one."""
        if is_duplicate:
            return
        reply = Reply(
            packet, attempt.path, is_datagram=attempt.path.channel.is_lossy and not attempt.over_tcp
        )
        rcode = rcode_of(packet)
        if is_truncated(packet) and self._wants_whole and attempt.path.server.tcp and not attempt.over_tcp:
            self._bad_reply = reply
            self._send_and_wait(attempt.path, over_tcp=True)
        elif rcode == NOTIMP:
            self._leave_server(attempt, reply)
        elif rcode in (SERVFAIL, REFUSED) and self.may_repeat:
            # Each path gets one chance. Asking again is the client's business.
            self._bad_reply = reply
            if untried := self._untried():
                self._send_and_wait(untried[0])
            elif not self._is_waiting():
                self._finish(attempt, reply)
        else:
            self._finish(attempt, reply)
