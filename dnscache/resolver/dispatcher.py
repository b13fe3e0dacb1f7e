"""Decide who answers each query: local data, the cache, or the upstream."""

import logging
from collections.abc import Container
from typing import TYPE_CHECKING

from dnscache.cache.policy import can_cache
from dnscache.resolver import compound
from dnscache.resolver.fetcher import Fetcher
from dnscache.resolver.forwarder import Forwarder
from dnscache.resolver.from_cache import CachedAnswers
from dnscache.resolver.prefetch import Prefetcher
from dnscache.resolver.request import Answer, Request, Respond, format_error
from dnscache.wire import codes, names
from dnscache.wire.codes import AA, BADVERS, CD, FORMERR, HEADER_SIZE, IN, NXDOMAIN, OPCODE, QR, REFUSED
from dnscache.wire.message import Question
from dnscache.wire.scan import WireError, parse

if TYPE_CHECKING:
    from dnscache.cache.local import LocalAnswer, LocalData

log = logging.getLogger("dnscache")

_MAX_QUESTIONS = 16


class Dispatcher:
    def __init__(
        self,
        fetcher: Fetcher,
        *,
        classes: Container[int] | None = None,
        prefetch: bool = False,
        logs_names: bool = False,
    ) -> None:
        self.fetcher = fetcher
        self.cache = fetcher.cache
        self.stats = fetcher.stats
        self.clock = fetcher.clock
        self.local: LocalData | None = None
        self._classes = classes
        self._logs_names = logs_names
        self._prefetcher = Prefetcher(fetcher) if prefetch else None
        # A ready reply never comes by here, so it could not be logged.
        self._cached = CachedAnswers(fetcher, self._prefetcher, keeps_ready=not logs_names)
        self._forwarder = Forwarder(
            fetcher.pending, self.stats, fetcher.timeout, fetcher.validator is not None
        )

    def handle(self, packet: bytes, respond: Respond, over_tcp: bool = False) -> None:
        if len(packet) < HEADER_SIZE or packet[2] << 8 & QR:
            respond(None)
            return
        try:
            if packet[4] << 8 | packet[5] > _MAX_QUESTIONS:  # Reading thousands would hold everyone up.
                raise WireError("too many questions")
            query = parse(packet)
        except WireError:
            self.stats.queries["rejected"] += 1
            respond(format_error(packet))
            return
        outcome = self._dispatch(Request(packet, query, respond, over_tcp))
        if outcome:
            self.stats.queries[outcome] += 1
            if self._logs_names:
                asked = (f"{names.to_text(q.name)} {codes.type_name(q.type)}" for q in query.questions[:1])
                log.info("%s: %s", next(asked, "no question"), outcome)

    def set_local(self, local: "LocalData") -> None:
        self.local = local
        self.cache.ready.clear()
        if self._prefetcher:
            self._prefetcher.cancel()  # A name may have become local. The others' next hit starts it again.

    def close(self) -> None:
        if self._prefetcher:
            self._prefetcher.cancel()
        self.fetcher.close()

    def _dispatch(self, request: Request) -> str | None:
        """The outcome, unless the query was split into others, which have their own."""
        query = request.query
        if query.flags & OPCODE:
            return self._forward_other_opcode(request)
        if not query.questions:
            return _reject(request, FORMERR)
        if len(query.questions) > 1:
            if query.edns and query.edns.version:
                return _reject(request, BADVERS)
            compound.answer_each(self.handle, request)
            return None
        question = query.questions[0].folded()
        if self._is_refused(question):
            return _reject(request, REFUSED)
        local = self.local.answer(question) if self.local else None
        is_cached = self.cache.policy.caches(question)
        if local is None and (
            query.is_transaction_signed or not (is_cached or self._validates(request, question))
        ):
            return self._forward(request, question.name)
        if query.edns and query.edns.version:
            return _reject(request, BADVERS)
        if local is not None:
            return self._answer_locally(request, question, local)
        pool = self.fetcher.router.pool_for(question.name)
        if pool is None:
            return _reject(request, NXDOMAIN)
        if is_cached:
            return self._cached.answer(request, question, pool)
        self.fetcher.fetch(question, pool, lambda result: self._cached.deliver(request, question, result))
        return "forwarded"

    def _is_refused(self, question: Question) -> bool:
        return self._classes is not None and question.cls not in self._classes

    def _forward_other_opcode(self, request: Request) -> str:
        questions = [question.folded() for question in request.query.questions]
        if any(self._is_refused(each) or (self.local and self.local.answer(each)) for each in questions):
            return _reject(request, REFUSED)
        return self._forward(request, questions[0].name if questions else names.ROOT)

    def _validates(self, request: Request, question: Question) -> bool:
        if self.fetcher.validator is None or request.query.flags & CD:
            return False
        return question.cls == IN and can_cache(question) and not self.fetcher.router.is_routed(question.name)

    def _forward(self, request: Request, name: bytes) -> str:
        pool = self.fetcher.router.pool_for(name)
        if pool is None:
            return _reject(request, NXDOMAIN)
        self._forwarder.forward(request, pool, name)
        return "forwarded"

    def _answer_locally(self, request: Request, question: Question, local: "LocalAnswer") -> str:
        answer = Answer(local.rcode, local.answers, local.authority, flags=AA)
        if local.follow is None:
            request.answer(answer)
        else:
            compound.continue_alias(self.handle, request, answer, question._replace(name=local.follow))
        return "local"


def _reject(request: Request, rcode: int) -> str:
    request.fail(rcode)
    return "rejected"
