"""An AAAA lookup must not hold up a program that already has the name's IPv4 addresses."""

import asyncio

from dnscache.background import report_fault
from dnscache.resolver.fetcher import Fetcher
from dnscache.resolver.pending import Client, Result, Waiter
from dnscache.store.record import other_family
from dnscache.upstream.pool import Pool
from dnscache.wire.codes import NOERROR, NXDOMAIN
from dnscache.wire.message import Question

_SHORTEST_WAIT = 1.8  # The client response timer of RFC 8767.


class AaaaWait:
    """Stands between an AAAA lookup and one client, and gives an empty answer if the lookup fails or is slow.

    Programs ask for A and AAAA together, so the A lookup may still be under way at that moment. The client
    then waits for whichever of the two ends first.
    """

    def __init__(
        self, fetcher: Fetcher, question: Question, pool: Pool, client: Client, waiter: Waiter
    ) -> None:
        self._fetcher = fetcher
        self._question = question
        self._client = client
        self._waiter: Waiter | None = waiter
        self._failure: Result | None = None
        self._timer: asyncio.TimerHandle | None = None
        loop = asyncio.get_running_loop()
        now = loop.time()
        self._deadline = now + max(pool.slow_reply_time(), _SHORTEST_WAIT)
        pool.call_on_shared_timer(loop, now, self._set_timer)

    def on_result(self, result: Result) -> None:
        """Pass a real answer on to the client, and after a failure see whether an empty one will do."""
        is_answer = result.is_relayed and result.message and result.message.rcode in (NOERROR, NXDOMAIN)
        if result.entry or is_answer or result.is_bogus:  # A forgery must not pass for a missing address.
            self._answer(result)
        else:
            self._failure = result
            self._stop_waiting()

    def _set_timer(self) -> None:
        """Only a lookup that is still under way after a moment gets a timer of its own."""
        if self._waiter:
            self._timer = asyncio.get_running_loop().call_at(self._deadline, self._stop_waiting)

    def _stop_waiting(self) -> None:
        """The AAAA lookup is slow or has failed. Answer as empty if A is known, or else wait for A."""
        if self._waiter is None or self._answer_as_empty():
            return
        if a_lookup := self._fetcher.pending.by_key.get(other_family(self._question)):
            a_lookup.join(self._client, self._on_a_result)
        elif self._failure:
            self._answer(self._failure)

    def _on_a_result(self, _: Result) -> None:
        if self._waiter and not self._answer_as_empty() and self._failure:
            self._answer(self._failure)

    def _answer_as_empty(self) -> bool:
        """Answer the client from what is known about A. Says whether that was enough."""
        cache = self._fetcher.cache
        try:
            a_entry = cache.get(other_family(self._question))
            if a_entry and a_entry.is_bare_denial and not self._failure:
                return False  # Older Tor denies the whole name when it has only an AAAA record.
            entry = cache.note_unanswered(self._question, self._fetcher.clock())
        except Exception as error:
            report_fault(error)
            return False
        if entry:
            self._answer(Result(entry=entry))
        return entry is not None

    def _answer(self, result: Result) -> None:
        if self._timer:
            self._timer.cancel()
        if waiter := self._waiter:
            self._waiter = None
            waiter(result)
