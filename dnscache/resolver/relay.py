"""Ask the upstream and pass its reply on, without validating or caching it."""

import asyncio
import contextlib
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakSet

from dnscache.resolver.learner import Learner
from dnscache.resolver.outcomes import NoReply, Outcome, Relayed
from dnscache.resolver.pending import CallbackWaiter, Job, PendingJobs, Waiter
from dnscache.resolver.request import Request
from dnscache.stats import Stats
from dnscache.upstream.exchange import Exchange, Owner, Reply
from dnscache.upstream.forward import Forward
from dnscache.upstream.lookup import Lookup, LookupStyle
from dnscache.upstream.pool import Pool
from dnscache.upstream.router import Router
from dnscache.wire import special_names
from dnscache.wire.codes import CD, NOERROR, NXDOMAIN
from dnscache.wire.message import Question
from dnscache.wire.scan import rcode_of

_NewExchange = Callable[[Owner, Stats], Exchange]


class Relay:
    """Serves forwarded queries, clients that do their own checking, and the validator."""

    def __init__(self, pending: PendingJobs, router: Router, learner: Learner, style: LookupStyle) -> None:
        self._pending = pending
        self._router = router
        self._learner = learner
        self._style = replace(style, flags=style.flags | CD)
        self._key_searches: WeakSet[asyncio.Task[Any]] = WeakSet()

    def forward(
        self, request: Request, question: Question, pool: Pool, waiter: Waiter, keeps_fallback: bool
    ) -> None:
        """Send the client's query as it is, and give the waiter the reply."""
        # Queries that differ only in their ID share one exchange, so one that comes round a loop stops here.
        key = (request.packet[2:], request.over_tcp)
        if not self._pending.join(key, waiter):
            new_exchange = partial(Forward, pool, question, request.packet, wants_whole=request.over_tcp)
            learner = self._learner if keeps_fallback else None
            self._pending.start(_RelayJob(self._pending, key, question, pool, new_exchange, learner), waiter)

    def look_up(self, question: Question, pool: Pool, waiter: Waiter) -> None:
        """Send a query of our own, with CD set so that the upstream does not withhold bogus data."""
        key = (question, *pool.paths)
        if not self._pending.join(key, waiter):
            new_exchange = partial(Lookup, pool, question, self._style, is_urgent=True)
            self._pending.start(_RelayJob(self._pending, key, question, pool, new_exchange, None), waiter)

    async def fetch_for_validator(self, question: Question, attempt: int) -> bytes:
        """The reply to a question for keys. Raises OSError when there is nobody left to ask.

        Attempt 0 takes any path. If that reply proves bogus, each later attempt asks one path alone.
        """
        if search := asyncio.current_task():
            self._key_searches.add(search)
        # Only the default servers' replies are validated. If one leads to a routed name, the keys for that
        # name must come from them too, and the question tells them nothing that they did not just say.
        is_private = special_names.is_private(question.name)
        pool = self._router.pool_for(question.name) if is_private else self._router.default
        if pool is None or (attempt and (len(pool.paths) == 1 or attempt > len(pool.paths))):
            raise OSError("no upstream is left to ask")
        if not attempt:
            packet = await self._packet_from(pool, question)
            if packet is None:
                raise OSError("the upstream did not answer")
            return packet
        # A silent path must not use up the time of those after it. An empty reply means 'try the next'.
        path = pool.paths[attempt - 1]
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(path.slow_reply_time() if attempt < len(pool.paths) else None):
                return await self._packet_from(Pool([path.server], [path]), question) or b""
        return b""

    def stop_key_searches(self) -> None:
        """Cancel the validator's searches. They outlive their clients, and would go on to the next path."""
        for search in self._key_searches:
            search.cancel()

    async def _packet_from(self, pool: Pool, question: Question) -> bytes | None:
        future: asyncio.Future[Outcome] = asyncio.get_running_loop().create_future()
        waiter = CallbackWaiter(None, lambda outcome: None if future.done() else future.set_result(outcome))
        self.look_up(question, pool, waiter)
        outcome = await future
        return outcome.packet if isinstance(outcome, Relayed) else None


class _RelayJob(Job):
    """Gives the upstream's reply to the clients as it came. With a `learner`, it is kept as a fallback."""

    def __init__(
        self,
        pending: PendingJobs,
        key: Hashable,
        question: Question,
        pool: Pool,
        new_exchange: _NewExchange,
        learner: Learner | None,
    ) -> None:
        super().__init__(pending, key, question, pool)
        self._new_exchange = new_exchange
        self._learner = learner

    def start(self) -> None:
        self.send(self._new_exchange(self, self.pending.stats), self.deadline)

    def on_early_reply(self, reply: Reply) -> None:
        self.publish(_relayed(reply))

    def on_reply(self, reply: Reply) -> None:
        is_late = self.pending.has_timed_out(self)
        self.finish(outcome := _relayed(reply))
        if is_late and rcode_of(reply.packet) not in (NOERROR, NXDOMAIN):
            return
        if is_late and not self.flushes and (newer := self.pending.latest(self.key)):
            newer.publish(outcome)
        if self._learner is not None:
            self._learner.learn_forwarded(self, reply.packet)

    def on_failure(self, reply: Reply | None) -> None:
        outcome = _relayed(reply) if reply else NoReply()
        if self.is_past_hope():
            # A lookup of ours has had its retries. For a forwarded query, the client's own is the only one.
            if reply is not None and isinstance(self.exchange, Lookup):
                self.pending.remember_failure(self.key, outcome)
            self.finish(outcome)
        else:
            self.time_out(outcome)


def _relayed(reply: Reply) -> Relayed:
    return Relayed(reply.packet, reply.message, reply.is_datagram)
