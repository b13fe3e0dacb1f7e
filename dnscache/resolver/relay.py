"""Ask the upstream and pass its reply on, without validating or caching it."""

import asyncio
import contextlib
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakSet

from dnscache.resolver.pending import Client, Job, PendingJobs, Result, Waiter
from dnscache.resolver.request import Request
from dnscache.stats import Stats
from dnscache.upstream.exchange import Exchange, Owner, Reply
from dnscache.upstream.forward import Forward
from dnscache.upstream.lookup import Lookup, LookupStyle
from dnscache.upstream.pool import Pool
from dnscache.upstream.router import Router
from dnscache.wire import special_names
from dnscache.wire.codes import CD
from dnscache.wire.message import Question

_NewExchange = Callable[[Owner, Stats], Exchange]


class Relay:
    """Serves forwarded queries, clients that do their own checking, and the validator."""

    def __init__(self, pending: PendingJobs, router: Router, style: LookupStyle) -> None:
        self._pending = pending
        self._router = router
        self._style = replace(style, flags=style.flags | CD)
        self._key_searches: WeakSet[asyncio.Task[Any]] = WeakSet()

    def forward(self, request: Request, question: Question, pool: Pool, waiter: Waiter) -> None:
        """Send the client's query as it is, and call the waiter with the reply."""
        # Queries that differ only in their ID share one exchange, which also ends a forwarding loop.
        key = (request.packet[2:], request.over_tcp)
        new_exchange = partial(Forward, pool, question, request.packet, wants_whole=request.over_tcp)
        new_job = partial(_RelayJob, self._pending, key, question, pool, new_exchange)
        self._pending.submit(key, request.client, waiter, new_job)

    def look_up(self, question: Question, pool: Pool, client: Client, waiter: Waiter) -> None:
        """Send a query of our own, with CD set so that the upstream does not withhold bogus data."""
        key = (question, *pool.paths)
        new_exchange = partial(Lookup, pool, question, self._style, is_urgent=True)
        new_job = partial(_RelayJob, self._pending, key, question, pool, new_exchange)
        self._pending.submit(key, client, waiter, new_job)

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
        future: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self.look_up(
            question, pool, None, lambda result: None if future.done() else future.set_result(result)
        )
        return (await future).packet


class _RelayJob(Job):
    """Gives the upstream's reply to the clients as it came."""

    def __init__(
        self, pending: PendingJobs, key: Hashable, question: Question, pool: Pool, new_exchange: _NewExchange
    ) -> None:
        super().__init__(pending, key, question, pool)
        self._new_exchange = new_exchange

    def start(self) -> None:
        self.exchange = self._new_exchange(self, self.pending.stats)
        self.exchange.start(self.pending.timeout)

    def on_early_reply(self, reply: Reply) -> None:
        self.publish(_result_of(reply))

    def on_reply(self, reply: Reply) -> None:
        self.finish(_result_of(reply))

    def on_failure(self, reply: Reply | None) -> None:
        self.close()
        self.fail(_result_of(reply) if reply else self.no_reply_result())


def _result_of(reply: Reply) -> Result:
    return Result(reply.packet, reply.message, is_datagram=reply.is_datagram)
