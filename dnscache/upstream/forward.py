"""A client's own query, passed on as it is."""

from dnscache.stats import Stats
from dnscache.upstream.edns import EdnsExchange
from dnscache.upstream.exchange import Attempt, Owner, Reply
from dnscache.upstream.health import Path
from dnscache.upstream.pool import Pool
from dnscache.wire.codes import FORMERR, NOERROR, NOTIMP, NXDOMAIN, REFUSED, SERVFAIL
from dnscache.wire.message import Question
from dnscache.wire.scan import is_standard_query, is_truncated, rcode_of


class Forward(EdnsExchange):
    """Changes only the ID of the query, and does not parse the reply.

    A client's OPT record always stays. The only one that may be dropped is that which padding would add.
    """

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
        if rcode == FORMERR and self._retry_without_edns(attempt):
            return
        if rcode in (NOERROR, NXDOMAIN) and self.may_repeat and self._may_drop_edns(attempt.path):
            self._note_edns(attempt)
        if is_truncated(packet) and self._may_ask_over_tcp(attempt):
            self._bad_reply = reply
            self._send_and_wait(attempt.path, over_tcp=True)
        elif rcode == NOTIMP:
            self._leave_server(attempt, reply)
        elif rcode in (SERVFAIL, REFUSED) and self.may_repeat:
            # Each path gets one chance. Asking again is the client's business.
            self._bad_reply = reply
            if self.is_trying and (untried := self._untried()):
                self._send_and_wait(untried[0])
            elif not self._is_waiting():
                self._finish(attempt, reply)
        else:
            self._finish(attempt, reply)

    def _may_ask_over_tcp(self, attempt: Attempt) -> bool:
        has_tcp = attempt.path.server.tcp is not None and not attempt.over_tcp
        return has_tcp and self._wants_whole and self.may_repeat and self.is_trying

    def _may_drop_edns(self, path: Path) -> bool:
        return path.channel.pads and self._query[10:12] == b"\0\0"  # It has no additional record.

    def _query_for(self, attempt: Attempt) -> bytes:
        if self.may_repeat:
            attempt.lacks_edns = self._should_drop_edns(attempt)
        else:  # It gets no second try, so it cannot risk a FORMERR.
            attempt.lacks_edns = not attempt.path.server.edns.has_answered
        return self._query
