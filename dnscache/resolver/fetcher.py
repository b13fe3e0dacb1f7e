"""Get an answer that the cache lacks, and let the cache learn it."""

import asyncio
import logging
from collections.abc import Callable
from typing import TYPE_CHECKING

from dnscache.cache.cache import Cache
from dnscache.cache.extract import extract
from dnscache.resolver.pending import Job, Pending, Result, Waiter
from dnscache.stats import Stats
from dnscache.store import keys
from dnscache.store.entry import Entry
from dnscache.upstream.exchange import Reply
from dnscache.upstream.lookup import Lookup, LookupStyle
from dnscache.upstream.pool import Pool
from dnscache.upstream.router import Router
from dnscache.wire.codes import EDE_NO_REACHABLE_AUTHORITY, IN, NOERROR, NXDOMAIN
from dnscache.wire.message import Message, Question

if TYPE_CHECKING:
    from dnscache.dnssec.validation.validator import Validator
    from dnscache.resolver.sharing import Sharing

log = logging.getLogger("dnscache")

_FIRST_BACK_OFF, MAX_BACK_OFF = 2.0, 60.0
_REFRESHES_WHILE_DOWN = 16


class Fetcher:
    def __init__(
        self,
        cache: Cache,
        router: Router,
        stats: Stats,
        clock: Callable[[], float],
        timeout: float,
        style: LookupStyle,
    ) -> None:
        self.cache = cache
        self.router = router
        self.stats = stats
        self.clock = clock
        self.timeout = timeout
        self.style = style
        self.pending = Pending()
        self.validator: Validator | None = None
        self.sharing: Sharing | None = None
        self.has_explained_no_dnssec = False
        for pool in (router.default, *router.routes.values()):
            for server in pool.servers:
                server.on_resume = cache.ready.clear  # So that each stale name's next hit starts a refresh.

    def fetch(self, question: Question, pool: Pool, waiter: Waiter, known: Entry | None = None) -> None:
        self._join(question, waiter, lambda: _Fetch(self, question, pool, known, is_urgent=True))

    def fetch_unchecked(self, question: Question, pool: Pool, waiter: Waiter) -> None:
        """Neither validated nor learned."""
        self._join((question,), waiter, lambda: _Unchecked(self, question, pool))

    def refresh(self, question: Question, known: Entry) -> None:
        """In the background, if there is room. Half the room is kept for clients that wait."""
        pool = self.router.pool_for(question.name)
        if pool is None or question in self.pending.by_key:
            return
        room = _REFRESHES_WHILE_DOWN if pool.is_down else self.pending.capacity // 2
        if len(self.pending.jobs) < room and self.pending.has_room(question):
            _Fetch(self, question, pool, known, is_urgent=False)

    async def fetch_for_validator(self, question: Question) -> bytes:
        future: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        pool = self.router.pool_for(question.name)
        if pool is None:
            raise OSError("no upstream may be asked")
        self.fetch_unchecked(
            question, pool, lambda result: None if future.done() else future.set_result(result)
        )
        packet = (await future).packet
        if packet is None:
            raise OSError("the upstream did not answer")
        return packet

    def forget(self, matches: Callable[[bytes], bool]) -> None:
        self.pending.forget(matches)
        if self.validator:
            self.validator.forget()

    def close(self) -> None:
        for job in list(self.pending.jobs):
            if isinstance(job.exchange, Lookup):
                job.exchange.settle()
        self.pending.close()

    def _join(self, key: object, waiter: Waiter, start: Callable[[], Job]) -> None:
        job = self.pending.by_key.get(key)
        if job is None and not self.pending.has_room(key):
            waiter(Result())
        else:
            self.pending.join(job or start(), waiter)


def _failure(reply: Reply | None) -> Result:
    return Result(reply.packet, reply.message) if reply else Result(extended_error=EDE_NO_REACHABLE_AUTHORITY)


class _Unchecked(Job):
    def __init__(self, fetcher: Fetcher, question: Question, pool: Pool) -> None:
        super().__init__(fetcher.pending, (question,), question.name)
        self.table.add(self)
        self.exchange = Lookup(pool, question, fetcher.style, self, fetcher.stats, is_urgent=True)
        self.exchange.start(fetcher.timeout)

    def on_early_reply(self, reply: Reply) -> None:
        self.tell(Result(reply.packet, reply.message))

    def on_reply(self, reply: Reply) -> None:
        self.finish(Result(reply.packet, reply.message))

    def on_failure(self, reply: Reply | None) -> None:
        self.close()
        self.fail(_failure(reply))


class _Fetch(Job):
    """The shared cache, then the upstream, then the validator, then the cache."""

    def __init__(
        self, fetcher: Fetcher, question: Question, pool: Pool, known: Entry | None, is_urgent: bool
    ) -> None:
        super().__init__(fetcher.pending, question, question.name)
        self._fetcher = fetcher
        self._question = question
        self._pool = pool
        self._known = known
        self._is_urgent = is_urgent
        self._failed_at: float | None = None
        self.table.add(self)
        sharing = fetcher.sharing
        # A client waits despite a known entry only for signatures, which are not shared.
        is_worth_asking = sharing and sharing.is_available and not (known and is_urgent)
        if sharing and is_worth_asking and self._is_public() and fetcher.cache.policy.caches(question):
            self.task = asyncio.create_task(self._ask_shared(sharing))
        else:
            self._ask_upstream()

    def on_early_reply(self, reply: Reply) -> None:
        self._check(reply, is_final=False)

    def on_reply(self, reply: Reply) -> None:
        if not self._is_overtaken():
            self._check(reply, is_final=True)

    def on_failure(self, reply: Reply | None) -> None:
        self._failed_at = self._fetcher.clock()
        self.table.linger(self)
        self._back_off()
        self.fail(_failure(reply))

    def _is_overtaken(self) -> bool:
        """Whether the reply is late, and a later lookup has brought records meanwhile."""
        if self._failed_at is None:
            return False
        known = self._fetcher.cache.get(self._question)
        return known is not None and not known.negative and known.learned_at >= int(self._failed_at)

    def _is_public(self) -> bool:
        return not self._fetcher.router.is_routed(self.name)

    async def _ask_shared(self, sharing: "Sharing") -> None:
        fetcher, question = self._fetcher, self._question
        shared = await sharing.get(question)
        now = fetcher.clock()
        if shared and not self.is_forgotten and (self._known is None or shared.supersedes(self._known, now)):
            policy = fetcher.cache.policy
            if policy.may_serve(question, shared, now):
                self._known = known = fetcher.cache.learn(question, shared, now)
                fetcher.stats.shared_hits += 1
                if now < policy.expiry(question, known, now):
                    self.finish(Result(entry=known))
                    return
                self.tell(Result(entry=known))
        self._ask_upstream()

    def _ask_upstream(self) -> None:
        fetcher = self._fetcher
        self.exchange = lookup = Lookup(
            self._pool, self._question, fetcher.style, self, fetcher.stats, self._is_urgent
        )
        if self._known and self._known.agreed:
            lookup.ask_one_circuit()
        lookup.start(fetcher.timeout)

    def _check(self, reply: Reply, is_final: bool) -> None:
        validator, message = self._fetcher.validator, reply.message
        assert message is not None
        if (
            validator
            and message.rcode in (NOERROR, NXDOMAIN)
            and self._question.cls == IN
            and self._is_public()
        ):
            if self.task:
                self.task.cancel()
            self.task = asyncio.create_task(self._validate(validator, reply, is_final))
        else:
            self._accept(reply, message, 0, is_final)

    async def _validate(self, validator: "Validator", reply: Reply, is_final: bool) -> None:
        from dnscache.dnssec.validation.validator import Status

        fetcher = self._fetcher
        try:
            async with asyncio.timeout(fetcher.timeout):
                verdict = await validator.validate(self._question, reply.packet)
        except TimeoutError:
            failure = _failure(None)
        else:
            if verdict.status is not Status.BOGUS:
                secure_until = int(verdict.secure_until) if verdict.status is Status.SECURE else 0
                self._accept(reply, verdict.message, secure_until, is_final)
                return
            fetcher.stats.bogus_answers += 1
            failure = Result(extended_error=verdict.extended_error)
            if verdict.upstream_lacks_dnssec and not fetcher.has_explained_no_dnssec:
                fetcher.has_explained_no_dnssec = True
                log.warning(
                    "--dnssec needs signatures, and the upstream carries none (Tor's DNSPort never does): "
                    "use a tls:// or tcp:// resolver, with --proxy for Tor, or leave out --dnssec"
                )
        if is_final:
            self._back_off()
            self.fail(failure)

    def _accept(self, reply: Reply, message: Message, secure_until: int, is_final: bool) -> None:
        fetcher, question = self._fetcher, self._question
        policy, now = fetcher.cache.policy, fetcher.clock()
        entry = extract(question, message, now) if policy.caches(question) else None
        is_volatile = False
        if entry is not None:
            entry.agreed, entry.secure_until = reply.agreed, secure_until
            entry = policy.without_private(question, entry)
            is_volatile = not policy.may_store(question, entry)
        if is_final and not self.is_forgotten:
            entry = self._learn(entry, message, is_volatile, now)
        result = Result(reply.packet, message, entry, is_volatile, bool(secure_until))
        if not is_final:
            self.tell(result)
            return
        self.finish(result)
        # A reply that came late serves those who have asked again since.
        if entry is not None and not self.is_forgotten and (successor := self.table.by_key.get(question)):
            successor.tell(result)

    def _learn(self, entry: Entry | None, message: Message, is_volatile: bool, now: float) -> Entry | None:
        fetcher, question = self._fetcher, self._question
        if entry is None:
            self._back_off()
            return None
        if is_volatile:
            fetcher.cache.remove(question)
            return entry
        known = fetcher.cache.learn(question, entry, now)
        if not keys.is_address(question):
            fetcher.cache.learn_delegation(question, message, now)
        elif known is not entry:
            self._back_off()
        if fetcher.sharing and self._is_public():
            fetcher.sharing.offer(question, known)
        return known

    def _back_off(self) -> None:
        if known := self._known:
            pause = min(_FIRST_BACK_OFF * 2 ** min(known.failures, 8), MAX_BACK_OFF)
            known.failures += 1
            known.retry_at = self._fetcher.clock() + pause
            self._fetcher.cache.ready.discard(self.name)
