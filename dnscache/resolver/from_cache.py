"""Answer a question that the cache is responsible for: now if anything is known, else when it is."""

import asyncio
import math
import random
from dataclasses import replace

from dnscache.hits.ready import Ready
from dnscache.resolver.fetcher import MAX_BACK_OFF, Fetcher
from dnscache.resolver.pending import Result
from dnscache.resolver.prefetch import Prefetcher
from dnscache.resolver.request import Answer, Request
from dnscache.store import keys
from dnscache.store.entry import Entry
from dnscache.store.record import other_family
from dnscache.upstream.pool import Pool
from dnscache.wire.codes import (
    AAAA,
    AD,
    CD,
    EDE_STALE,
    HEADER_SIZE,
    NOERROR,
    NOTIMP,
    NXDOMAIN,
    REFUSED,
    YXDOMAIN,
)
from dnscache.wire.message import Question
from dnscache.wire.names import is_under

_WAIT_FOR_SIGNATURES = 1.8  # The client response timer of RFC 8767.
_RECHECK_STALE = 5.0
# The other codes describe our query, not the client's.
_RELAYED_RCODES = (NOERROR, NXDOMAIN, NOTIMP, REFUSED, YXDOMAIN)


class CachedAnswers:
    def __init__(self, fetcher: Fetcher, prefetcher: Prefetcher | None, keeps_ready: bool) -> None:
        self._fetcher = fetcher
        self._cache = fetcher.cache
        self._clock = fetcher.clock
        self._prefetcher = prefetcher
        self._keeps_ready = keeps_ready

    def answer(self, request: Request, question: Question, pool: Pool) -> str:
        """Returns the outcome."""
        cache, fetcher, now = self._cache, self._fetcher, self._clock()
        entry = cache.get(question)
        if entry is not None:
            expiry = cache.policy.expiry(question, entry, now)
            if now < cache.policy.last_use(expiry):
                question = entry.question or question
                cache.used[question] = None
                if _lacks_signatures(request, entry):
                    return self._answer_with_signatures(request, question, pool, entry, expiry, now)
                return self._answer_hit(request, question, pool, entry, expiry, now)
        if fetcher.validator and request.query.flags & CD:
            fetcher.fetch_unchecked(
                question, pool, lambda result: self._relay_unchecked(request, question, result)
            )
        else:
            fetcher.fetch(question, pool, lambda result: self.deliver(request, question, result))
        return "miss"

    def deliver(self, request: Request, question: Question, result: Result) -> None:
        entry = result.entry
        if entry is None:
            if keys.is_address(question):
                request.fail(extended_error=result.extended_error)
            else:
                self._relay(request, result)
            return
        now, policy = self._clock(), self._cache.policy
        if result.is_volatile:
            ttl = min(entry.ttl, policy.lifetime(question, entry))
            request.answer(self._compose(request, question, entry, ttl, now))
        else:
            ttl = math.ceil(policy.expiry(question, entry, now) - now)
            is_just_learned = 0 <= now - entry.learned_at < 1  # With a TTL of 0 it is never fresh.
            is_stale = ttl <= 0 and not is_just_learned
            request.answer(self._compose(request, question, entry, None if is_stale else max(ttl, 0), now))

    def _answer_hit(
        self, request: Request, question: Question, pool: Pool, entry: Entry, expiry: float, now: float
    ) -> str:
        is_fresh = now < expiry
        answer = self._compose(request, question, entry, math.ceil(expiry - now) if is_fresh else None, now)
        ttl_offsets: list[int] = []
        reply = request.render(answer, ttl_offsets if is_fresh else None)
        if self._keeps_ready and not request.over_tcp and not _lacks_signatures(request, entry):
            self._cache.make_room_for_ready()
            until = expiry if is_fresh else self._stale_until(pool, entry, expiry, now)
            ready = Ready(_cut(reply, question.name, ttl_offsets), now, until, expiry, question)
            self._cache.ready.add(request.packet, request.query.edns is not None, ready)
        request.respond(reply)
        if is_fresh:
            if self._prefetcher:
                self._prefetcher.note_hit(question, entry, expiry, now)
            return "fresh"
        if _may_retry(entry, now):
            self._fetcher.refresh(question, entry)
        return "stale"

    def _stale_until(self, pool: Pool, entry: Entry, expiry: float, now: float) -> float:
        """When a stale reply needs another look, since its refresh may have found no room."""
        # While the upstream is down there is little room, and a steady trickle is enough to fill it.
        recheck = random.uniform(1, MAX_BACK_OFF) if pool.is_down else _RECHECK_STALE
        limits = (now + recheck, self._cache.policy.last_use(expiry), entry.retry_at, entry.secure_until)
        return min([limit for limit in limits if limit > now])

    def _answer_with_signatures(
        self, request: Request, question: Question, pool: Pool, entry: Entry, expiry: float, now: float
    ) -> str:
        """Signatures are not stored, so after a restart they are fetched; failing that, addresses will do."""
        if pool.is_down or not _may_retry(entry, now):
            return self._answer_hit(request, question, pool, entry, expiry, now)
        is_answered = False

        def answer(result: Result) -> None:
            nonlocal is_answered
            if not is_answered:
                is_answered = True
                timer.cancel()
                self.deliver(request, question, result if result.entry else Result(entry=entry))

        def stop_waiting() -> None:
            entry.retry_at = self._clock() + MAX_BACK_OFF  # Nobody else waits until this lookup has ended.
            answer(Result())

        timer = asyncio.get_running_loop().call_later(_WAIT_FOR_SIGNATURES, stop_waiting)
        self._fetcher.fetch(question, pool, answer, entry)
        return "miss"

    def _compose(
        self, request: Request, question: Question, entry: Entry, ttl: int | None, now: float
    ) -> Answer:
        """With no `ttl` the answer is a stale one."""
        shown = entry.whole if entry.whole and request.query.wants_signatures else entry
        is_authentic = (
            now < entry.secure_until if self._fetcher.validator else shown.upstream_ad and ttl is not None
        )
        rcode, authority = NXDOMAIN if entry.nxdomain else NOERROR, shown.authority
        if entry.negative and shown is entry and keys.is_address(question):
            if entry.nxdomain and self._may_exist(question, entry, now):
                rcode, is_authentic = NOERROR, False
            if authority and not is_under(question.name, authority[0].name):
                authority = ()  # It came with an alias, and belongs to the zone that the alias led to.
        flags = AD if is_authentic else 0
        if ttl is not None:
            return Answer(rcode, shown.answers, authority, ttl, flags)
        ttl = self._cache.policy.stale_ttl
        if is_authentic:
            ttl = min(ttl, max(int(entry.secure_until - now - MAX_BACK_OFF), 0))
        return Answer(rcode, shown.answers, authority, ttl, flags, EDE_STALE)

    def _may_exist(self, question: Question, denial: Entry, now: float) -> bool:
        """Older Tor says NXDOMAIN for a missing AAAA, and musl then throws the A answer away too."""
        other = self._cache.get(sibling := other_family(question))
        if other is not None and not other.negative and self._cache.policy.may_serve(sibling, other, now):
            return True
        return question.type == AAAA and not denial.authority and not (other and other.nxdomain)

    def _relay_unchecked(self, request: Request, question: Question, result: Result) -> None:
        if result.message is not None:
            policy = self._cache.policy
            allowed = [r for r in result.message.answers if not policy.denies(question, r)]
            result = result._replace(message=replace(result.message, answers=allowed))
        self._relay(request, result)

    def _relay(self, request: Request, result: Result) -> None:
        message = result.message
        if message is None or message.rcode not in _RELAYED_RCODES:
            request.fail(extended_error=result.extended_error)
            return
        is_authentic = result.is_secure if self._fetcher.validator else message.flags & AD
        request.answer(
            Answer(message.rcode, message.answers, message.authority, flags=AD if is_authentic else 0)
        )


def _lacks_signatures(request: Request, entry: Entry) -> bool:
    return entry.signed and entry.whole is None and request.query.wants_signatures


def _may_retry(entry: Entry, now: float) -> bool:
    return not now < entry.retry_at <= now + MAX_BACK_OFF  # Later than that, the clock has gone back.


def _cut(reply: bytes, name: bytes, ttl_offsets: list[int]) -> tuple[bytes, ...]:
    reply = reply[:HEADER_SIZE] + name + reply[HEADER_SIZE + len(name) :]
    starts = [2, *(offset + 4 for offset in ttl_offsets)]
    return tuple([reply[start:end] for start, end in zip(starts, [*ttl_offsets, None], strict=True)])
