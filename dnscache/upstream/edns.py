"""Ask again without EDNS when a server rejects it, or may be dropping it in silence."""

from dnscache.upstream.exchange import Attempt, Exchange
from dnscache.upstream.health import Path, Server

_WAIT_ON_CONNECTION = 4.0


class EdnsExchange(Exchange):
    """An exchange whose OPT record may be ours to leave out. What it finds goes into `Server.edns`."""

    _rejects_edns: tuple[Server, ...] = ()  # These have said FORMERR to this query.

    def _may_drop_edns(self, path: Path) -> bool:
        """Whether the query has an OPT record on this path that it can do without."""
        raise NotImplementedError

    def _should_drop_edns(self, attempt: Attempt) -> bool:
        server = attempt.path.server
        if attempt.sent_at < server.edns.avoided_until or server in self._rejects_edns:
            return self._may_drop_edns(attempt.path)
        if server.edns.has_answered or not self._may_drop_edns(attempt.path):
            return False
        # Some servers drop a query with EDNS in silence, so every second copy goes without.
        earlier = [other for other in self._attempts if other.path is attempt.path and not other.is_void]
        if not earlier:
            return False
        # A retry over TCP follows a truncated reply, so it keeps the form that got that reply.
        return earlier[-1].lacks_edns if attempt.over_tcp else not earlier[-1].lacks_edns

    def _retry_without_edns(self, attempt: Attempt) -> bool:
        """The server has said FORMERR. Says whether EDNS may be the cause, and a copy without it went out."""
        if attempt.lacks_edns or not (
            self.is_trying and self.may_repeat and self._may_drop_edns(attempt.path)
        ):
            return False
        self._rejects_edns += (attempt.path.server,)
        self._send_and_wait(attempt.path, attempt.over_tcp)
        return True

    def _note_edns(self, attempt: Attempt) -> None:
        """Remember whether the server that answered this copy understands EDNS."""
        server = attempt.path.server
        if server.edns.has_answered:
            return
        if not attempt.lacks_edns:
            server.edns.note_answer()
        elif attempt.sent_at >= server.edns.avoided_until:
            server.edns.note_plain_answer(self._started_at, server in self._rejects_edns, self.loop.time())

    def _free_paths(self) -> list[Path]:
        """A connection that is still waiting is worth one more copy, if that one goes without EDNS."""
        free = super()._free_paths()
        if free or any(attempt.lacks_edns for attempt in self._attempts):
            return free
        if self.loop.time() - self._started_at < _WAIT_ON_CONNECTION:
            return []
        doubted = [
            path for path in self._paths if not (path.server.edns.has_answered or path.channel.is_lossy)
        ]
        return [path for path in doubted if self._may_drop_edns(path)]
