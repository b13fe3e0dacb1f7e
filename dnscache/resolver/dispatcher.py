"""Decide who answers each query: local data, the cache, or the upstream."""

import logging
import struct
from collections.abc import Callable, Container
from dataclasses import dataclass

from dnscache.cache.cache import Cache
from dnscache.cache.policy import can_cache
from dnscache.local.answers import LocalAnswers
from dnscache.local.data import LocalAnswer, LocalData
from dnscache.resolver import compound
from dnscache.resolver.backoff import BackOff
from dnscache.resolver.fetcher import Fetcher
from dnscache.resolver.from_cache import CachedAnswers
from dnscache.resolver.pending import Client, PendingJobs
from dnscache.resolver.prefetch import Prefetcher
from dnscache.resolver.relay import Relay
from dnscache.resolver.replies import Replies
from dnscache.resolver.request import Answer, Request, Respond, format_error
from dnscache.resolver.validating import ReplyChecker
from dnscache.resolver.waits import FALLBACK_WAIT, FallbackWait, PatientWait
from dnscache.stats import Stats
from dnscache.upstream.lookup import Lookup
from dnscache.upstream.pool import Pool
from dnscache.upstream.router import Router
from dnscache.wire import codes, names
from dnscache.wire.codes import (
    AA,
    ANY,
    ANY_CLASS,
    BADVERS,
    CD,
    FORMERR,
    HEADER_SIZE,
    IN,
    NOERROR,
    NOTIMP,
    NXDOMAIN,
    OPCODE,
    QR,
    REFUSED,
)
from dnscache.wire.message import Message, Question, Record
from dnscache.wire.scan import WireError, parse
from dnscache.wire.special_names import LOCALHOST

log = logging.getLogger("dnscache")

_MAX_QUESTIONS = 16
_LONGEST_DENIAL = 10_800
# All but the last field of the SOA that RFC 6303 suggests for a zone that is served locally.
_SOA = LOCALHOST + names.from_text("nobody.invalid") + struct.pack("!4I", 1, 3600, 1200, 604_800)
_NO_QUESTION = Question(names.ROOT, 0, IN)


@dataclass(kw_only=True, eq=False)
class Dispatcher:
    """The way into the resolver: `handle` takes a query's bytes, and the reply comes through a callback."""

    local: LocalAnswers
    from_cache: CachedAnswers
    fetcher: Fetcher
    relay: Relay
    replies: Replies
    back_off: BackOff
    prefetcher: Prefetcher | None
    checker: ReplyChecker | None
    cache: Cache
    router: Router
    pending: PendingJobs
    stats: Stats
    classes: Container[int] | None  # Any other class is refused. None admits them all.
    logs_names: bool

    def handle(self, packet: bytes, respond: Respond, over_tcp: bool = False, client: Client = None) -> None:
        """Call `respond` exactly once, now or later. Under overload, each `client` gets a fair share."""
        self.stats.activity.set()
        if len(packet) < HEADER_SIZE or packet[2] << 8 & QR:
            respond(None)
            return
        try:
            # The header counts the questions. Reading thousands of them would hold everyone up.
            if packet[4] << 8 | packet[5] > _MAX_QUESTIONS:
                raise WireError("too many questions")
            query = parse(packet)
        except WireError:
            self.stats.queries["rejected"] += 1
            respond(format_error(packet))
            return
        request = Request(packet, query, respond, over_tcp, client)
        try:
            outcome = self._dispatch(request)
        except Exception:
            request.fail()
            raise
        if outcome:
            self.stats.queries[outcome] += 1
            if self.logs_names:
                asked = (f"{names.to_text(q.name)} {codes.type_name(q.type)}" for q in query.questions[:1])
                log.info("%s: %s", next(asked, "no question"), outcome)

    def count_lookups(self) -> int:
        """How many lookups are under way."""
        return len(self.pending)

    def set_local(self, data: LocalData) -> None:
        """Answer from these hosts and zones from now on."""
        self.local.reload(data)
        self.cache.ready.clear()
        if self.prefetcher:
            # A name may have become local. For any other name, its next hit plans the refresh again.
            self.prefetcher.cancel()

    def forget(self, matches: Callable[[bytes], bool]) -> None:
        """Keep the lookups under way from bringing these names back after a flush."""
        self.pending.forget(matches)
        self.back_off.clear()
        if self.prefetcher:
            self.prefetcher.forget(matches)
        if self.checker:
            self.checker.validator.forget()

    def abandon_lookups(self) -> None:
        """Send nothing more that was asked for until now. The clients that still wait get SERVFAIL."""
        self.relay.stop_key_searches()
        self.pending.abandon()
        self.forget(lambda name: True)
        for server in self.router.servers:
            server.forget_habits()

    def close(self) -> None:
        """Learn the answers that were only waiting for a better one, and stop everything else."""
        for job in list(self.pending.jobs):
            if isinstance(job.exchange, Lookup):
                job.exchange.settle()
        self.abandon_lookups()

    def _dispatch(self, request: Request) -> str | None:
        """Hand the query to whoever answers it, and return the outcome to count.

        A query with several questions returns None, since each of them is counted on its own.
        """
        query = request.query
        if query.flags & OPCODE:
            return self._forward_other_opcode(request)
        if len(query.questions) != 1:
            return self._answer_each(request)
        question, policy = query.questions[0].folded(), self.cache.policy
        if self.classes is not None and self._is_refused(question):
            return _reject(request, REFUSED)
        if (local := self.local.answer(question)) is not None:
            return (
                _reject(request, BADVERS)
                if _is_later_edns(query)
                else self._answer_locally(request, question, local)
            )
        if (pool := self.router.pool_for(question.name)) is None:
            request.answer(self._denial(NXDOMAIN, question, 0))
            return "rejected"
        must_validate = (
            policy.anchors != 0
            and question.cls in (IN, ANY_CLASS)
            and policy.validates_for(question.name, query.flags)
        )
        # Class ANY means IN in practice. As such it could be neither cached nor validated.
        if question.cls == ANY_CLASS and (must_validate or policy.caches(question._replace(cls=IN))):
            question = question._replace(cls=IN)
        is_cached = policy.caches(question)
        if not (is_cached or must_validate) or (query.additional and query.is_transaction_signed):
            return self._forward(request, question, pool)
        if _is_later_edns(query):
            return _reject(request, BADVERS)
        if is_cached:
            return self.from_cache.answer(request, question, pool)
        if question.type != ANY and not can_cache(question):  # RRSIG alone cannot be validated.
            return _reject(request, NOTIMP, codes.EDE_NOT_SUPPORTED)
        self.fetcher.fetch(question, pool, self._wait_for_uncached(request, question), None)
        return "forwarded"

    def _answer_each(self, request: Request) -> str | None:
        if not request.query.questions:
            return _reject(request, FORMERR)
        if _is_later_edns(request.query):
            return _reject(request, BADVERS)
        compound.answer_each(self.handle, request)
        return None

    def _is_refused(self, question: Question) -> bool:
        return self.classes is not None and question.cls not in self.classes

    def _forward_other_opcode(self, request: Request) -> str:
        """Forward an UPDATE or a NOTIFY, say, unless one of its names must not go to that upstream."""
        questions = [question.folded() for question in request.query.questions] or [_NO_QUESTION]
        if request.query.questions and any(self._is_refused(q) or self.local.answer(q) for q in questions):
            return _reject(request, REFUSED)
        pool, *others = (self.router.pool_for(question.name) for question in questions)
        if any((other and other.paths) != (pool and pool.paths) for other in others):
            return _reject(request, REFUSED)
        return self._forward(request, questions[0], pool) if pool else _reject(request, NXDOMAIN)

    def _forward(self, request: Request, question: Question, pool: Pool) -> str:
        waiter = self._wait_for_uncached(request, question)
        # The reply to a query with CD may be bogus.
        keeps_fallback = isinstance(waiter, FallbackWait) and not request.query.flags & CD
        self.relay.forward(request, question, pool, waiter, keeps_fallback)
        return "forwarded"

    def _wait_for_uncached(self, request: Request, question: Question) -> PatientWait:
        is_plain = not request.query.flags & OPCODE and not request.query.is_transaction_signed
        if is_plain and self.cache.policy.keeps_fallback(question):
            return FallbackWait(self.replies, request, question, FALLBACK_WAIT)
        return PatientWait(self.replies, request, question)

    def _answer_locally(self, request: Request, question: Question, local: LocalAnswer) -> str:
        answer = Answer(local.rcode, local.answers, local.authority, flags=AA)
        if local.follow is not None:
            compound.continue_alias(self.handle, request, answer, question._replace(name=local.follow))
        elif local.rcode in (NOERROR, NXDOMAIN) and not local.answers and not local.authority:
            request.answer(self._denial(local.rcode, question, AA))
        else:
            request.answer(answer)
        return "local"

    def _denial(self, rcode: int, question: Question, flags: int) -> Answer:
        """A denial that is made here. It has an SOA, without which clients may not cache it (RFC 2308)."""
        ttl = min(self.cache.policy.neg_ttl, _LONGEST_DENIAL)
        cls = IN if question.cls in codes.QUERY_ONLY_CLASSES else question.cls
        # The name itself is the owner, so that the record speaks for no zone above it.
        soa = Record(question.name, codes.SOA, cls, ttl, _SOA + ttl.to_bytes(4))
        return Answer(rcode, authority=[soa], flags=flags)


def _is_later_edns(query: Message) -> bool:
    return query.edns is not None and query.edns.version > 0


def _reject(request: Request, rcode: int, extended_error: int | None = None) -> str:
    request.fail(rcode, extended_error)
    return "rejected"
