"""Answer a question that the cache is responsible for: at once if anything is known, or else when it is."""

import math
import random

from dnscache.cache.policy import FALLBACK_TYPES
from dnscache.cache.serving import is_fallback
from dnscache.resolver.backoff import MAX_PAUSE, BackOff
from dnscache.resolver.fetcher import Fetcher
from dnscache.resolver.pending import CallbackWaiter
from dnscache.resolver.prefetch import Prefetcher
from dnscache.resolver.relay import Relay
from dnscache.resolver.replies import Replies
from dnscache.resolver.request import Request
from dnscache.resolver.waits import (
    FALLBACK_WAIT,
    QUICK_ROUTE_WAIT,
    AaaaWait,
    FallbackWait,
    PatientWait,
    has_quick_route,
)
from dnscache.store.entry import Entry
from dnscache.upstream.pool import Pool
from dnscache.wire.codes import AAAA, CD, IN
from dnscache.wire.message import Question
from dnscache.wire.scan import is_truncated

_RECHECK_STALE_AFTER = 5.0


class CachedAnswers:
    """Serves entries, and starts the lookups for those that are missing or stale."""

    def __init__(
        self,
        fetcher: Fetcher,
        relay: Relay,
        replies: Replies,
        back_off: BackOff,
        prefetcher: Prefetcher | None,
        keeps_ready: bool,
    ) -> None:
        self._fetcher = fetcher
        self._relay = relay
        self._replies = replies
        self._back_off = back_off
        self._cache = fetcher.cache
        self._clock = fetcher.clock
        self._prefetcher = prefetcher
        self._keeps_ready = keeps_ready

    def answer(self, request: Request, question: Question, pool: Pool) -> str:
        """Reply now or later. Returns the outcome to count: fresh, stale or miss."""
        cache, now = self._cache, self._clock()
        entry = cache.servable(question, now)
        waiter: PatientWait
        if entry is not None:
            expiry = cache.policy.expiry(question, entry, now)
            if now < expiry:
                return self._answer_hit(request, question, pool, entry, expiry, now)
            is_quick = has_quick_route(cache.policy, question.name, pool)
            if not is_fallback(cache, question, entry, now, is_quick):
                return self._answer_hit(request, question, pool, entry, expiry, now)
            wait = QUICK_ROUTE_WAIT if is_quick else FALLBACK_WAIT
            waiter = FallbackWait(self._replies, request, question, wait)
        elif question.type == AAAA and question.cls == IN:
            waiter = AaaaWait(self._replies, request, question, self._fetcher.pending)
        elif question.type in FALLBACK_TYPES:  # There is no fallback yet, but the type may be a refused one.
            waiter = FallbackWait(self._replies, request, question, FALLBACK_WAIT)
        else:
            waiter = PatientWait(self._replies, request, question)

        if request.query.flags & CD and entry is None:
            # The client wants even bogus data, so its reply is for it alone. An ordinary lookup fills the
            # cache, which would otherwise stay empty behind a forwarder that always sets CD.
            self._relay.look_up(question, pool, waiter)
            if cache.policy.may_store_name(question.name):
                self._fetcher.fetch(question, pool, CallbackWaiter(request.client, lambda _: None), None)
        else:
            self._fetcher.fetch(question, pool, waiter, entry)
        return "stale" if entry is not None and waiter.is_done else "miss"

    def _answer_hit(
        self, request: Request, question: Question, pool: Pool, entry: Entry, expiry: float, now: float
    ) -> str:
        """Reply from the entry, leave a ready reply for the hit loop, and refresh the entry if stale."""
        ready = self._cache.ready
        ready.note_use(question)
        if entry.lacks_signatures and request.query.wants_signatures:
            expiry = min(expiry, now)  # The addresses will do until a refresh brings the signatures.
        is_fresh = now < expiry
        pause = 0.0 if is_fresh else self._back_off.time_left(question)
        ttl = math.ceil(expiry - now) if is_fresh else None
        ttl_offsets: list[int] = []
        answer = self._replies.compose(request, question, entry, ttl, now)
        reply = request.render(answer, ttl_offsets if is_fresh else None)
        # The hit loop would mark the wrong question for class ANY, and never send addresses that were cut.
        is_plain = request.query.questions[0].cls == question.cls and not (entry.turn and is_truncated(reply))
        if self._keeps_ready and is_plain and not request.over_tcp:
            until = expiry if is_fresh else self._stale_until(pool, entry, expiry, pause, now)
            has_edns = request.query.edns is not None
            ready.add(request.packet, has_edns, reply, ttl_offsets, question, now, until, expiry)
        request.respond(reply)
        if is_fresh:
            if self._prefetcher is not None:
                self._prefetcher.note_hit(question, entry, expiry, now)
            return "fresh"
        if not pause:
            self._fetcher.refresh(question, entry)
        return "stale"

    def _stale_until(self, pool: Pool, entry: Entry, expiry: float, pause: float, now: float) -> float:
        """Until when the hit loop may send a stale reply. The next query then tries a refresh again."""
        # Only a few refreshes may run while the upstream is down, so the tries are spread out.
        recheck = random.uniform(1, MAX_PAUSE) if pool.is_down else _RECHECK_STALE_AFTER
        limits = (now + recheck, self._cache.policy.served_until(expiry), now + pause, entry.secure_until)
        return min([limit for limit in limits if limit > now])
