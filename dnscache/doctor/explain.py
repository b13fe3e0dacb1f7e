"""Say what a client would get for a question, and why.

Each decision is made by the part of the resolver that makes it for a real query. This file only puts
the questions to them in the dispatcher's order, and words their answers.
"""

import math
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass
from typing import Any

from dnscache.cache.cache import Cache
from dnscache.cache.policy import FALLBACK_TYPES, Policy
from dnscache.cache.serving import is_fallback
from dnscache.local.answers import LocalAnswers, LocalRule
from dnscache.local.data import LocalAnswer
from dnscache.resolver.replies import Replies
from dnscache.resolver.request import Answer, Request
from dnscache.resolver.waits import FALLBACK_WAIT, QUICK_ROUTE_WAIT, has_quick_route
from dnscache.store.entry import Entry
from dnscache.text.units import format_age
from dnscache.upstream.pool import Pool
from dnscache.upstream.router import Router
from dnscache.wire import codes, names
from dnscache.wire.message import Message, Question

Explanation = dict[str, Any]

_MAX_ALIASES = 8
_LOCAL_RULES = {
    LocalRule.EXPECTED: "it is a test name of dnscache doctor",
    LocalRule.DENIED_NAME: "--deny-names lists {suffix}",
    LocalRule.UNQUALIFIED: "it has only one label, and --deny-unqualified is on",
    LocalRule.RESERVED: "a standard reserves {suffix}, so it is answered here",
    LocalRule.DENIED_TYPE: "--deny-types lists {type}",
}


@dataclass(frozen=True)
class ReadOnlyStore:
    """A `Store` that drops every change."""

    read: Callable[[bytes], bytes | None]

    def get(self, key: bytes) -> bytes | None:
        return self.read(key)

    def put(self, key: bytes, value: bytes) -> None:
        return

    def delete(self, key: bytes) -> None:
        return

    def items(self) -> Iterable[tuple[bytes, bytes]]:
        return ()


class Explainer:
    """It has a cache of its own over the same records, so the daemon's memory and order stay as they are."""

    def __init__(
        self,
        read: Callable[[bytes], bytes | None],
        policy: Policy,
        local: LocalAnswers,
        router: Router | None,  # None if the settings are unknown.
        classes: Container[int] | None = None,
    ) -> None:
        self._cache = Cache(ReadOnlyStore(read), policy)
        self._local = local
        self._router = router
        self._classes = classes

    def explain(self, question: Question, now: float) -> list[Explanation]:
        """The account of the question, followed by that of each name to which a local alias leads."""
        steps = [self._explain_one(question, now)]
        while (target := steps[-1].pop("follow", None)) and len(steps) < _MAX_ALIASES:
            steps.append(self._explain_one(question._replace(name=target), now))
        return steps

    def _explain_one(self, question: Question, now: float) -> Explanation:
        step: Explanation = {"name": names.to_text(question.name), "type": codes.type_name(question.type)}
        step |= dict.fromkeys(("source", "reason", "result", "file", "route", "entry"))
        step |= {"records": [], "servers": []}
        if self._classes is not None and question.cls not in self._classes:
            return step | _told("classes", "--classes leaves out the class IN", Answer(codes.REFUSED))
        if local := self._local.answer(question):
            return step | self._explain_local(question, local)
        if self._router is None:
            return step | self._explain_cache(question, None, now)
        if (pool := self._router.pool_for(question.name)) is None:
            reason = "the name is a private one, and no upstream for it is on a loopback or private address"
            return step | _told("private", reason, Answer(codes.NXDOMAIN))
        route = names.longest_suffix(question.name, self._router.routes)
        step |= {"route": route and names.to_text(route), "servers": [server.name for server in pool.servers]}
        return step | self._explain_cache(question, pool, now)

    def _explain_local(self, question: Question, local: LocalAnswer) -> Explanation:
        answer = Answer(local.rcode, local.answers)
        if local.rule:
            suffix, kind = names.to_text(local.suffix or names.ROOT), codes.type_name(question.type)
            reason = _LOCAL_RULES[LocalRule(local.rule)].format(suffix=suffix, type=kind)
            return _told(local.rule, reason, answer)
        source = self._local.source_of(question)
        assert source
        kind, verb = ("blocked", "blocks") if source.is_block else ("file", "answers for")
        return _told(kind, f"{source.path} {verb} it", answer) | {"file": source.path, "follow": local.follow}

    def _explain_cache(self, question: Question, pool: Pool | None, now: float) -> Explanation:
        cache, policy = self._cache, self._cache.policy
        is_cached = policy.caches(question)
        known = cache.get(question) if is_cached or policy.keeps_fallback(question) else None
        entry = known and cache.servable(question, now)
        if entry and not policy.may_stand_in(question, entry):
            entry = None
        if (
            pool
            and question.type in FALLBACK_TYPES
            and pool.refuses(question.type)
            and not (is_cached and entry)
        ):
            reason = "the upstream has refused this type before, so it is asked but hardly waited for"
            return _told("upstream", reason, Answer(codes.NOTIMP))
        if entry is None:
            found = {"source": "upstream", "reason": self._why_asked(question, known)}
            return found | {"entry": known and _entry_facts(known, "unusable", now)}
        state, reason = self._state_of(question, entry, pool, now)
        request = Request(b"", Message(0, codes.RD, [question]), lambda _: None, False, None)
        answer = Replies(cache, lambda: now).compose(request, question, entry, None, now)
        return _told("cache", reason, answer) | {"entry": _entry_facts(entry, state, now)}

    def _state_of(self, question: Question, entry: Entry, pool: Pool | None, now: float) -> tuple[str, str]:
        """How an entry would be served, as a word and as a sentence."""
        policy = self._cache.policy
        fallback = "the upstream is asked first, and this is given if it has not replied in {} s".format
        if not policy.caches(question):
            return "fallback", fallback(FALLBACK_WAIT)
        if (left := policy.expiry(question, entry, now) - now) > 0:
            return "fresh", f"the cache has it, and it stays fresh for {format_age(math.ceil(left))}"
        is_quick = pool is not None and has_quick_route(policy, question.name, pool)
        if is_fallback(self._cache, question, entry, now, is_quick):
            return "fallback", fallback(QUICK_ROUTE_WAIT if is_quick else FALLBACK_WAIT)
        if entry.is_unanswered:
            return "failed", "the last lookup failed, and a program can go on with the name's A answer"
        return "stale", "the cache has a stale answer, which is given at once and then refreshed"

    def _why_asked(self, question: Question, known: Entry | None) -> str:
        policy = self._cache.policy
        if not policy.may_store_name(question.name):
            return "the name is never stored, by --no-cache or as an onion name"
        if not policy.caches(question):
            return f"--cache-types does not list {codes.type_name(question.type)}, so it is forwarded"
        if known and not known.is_unanswered:
            return "its entry expired longer ago than --max-stale allows"
        return "the cache has nothing for it" + ", so the shared cache is asked first" * policy.is_shared


def _told(source: str, reason: str, answer: Answer) -> Explanation:
    """The part for an answer that is known. The command turns its records into text."""
    records = [tuple(record) for record in answer.answers if record.type != codes.RRSIG]
    is_empty = answer.rcode == codes.NOERROR and not records
    result = "NODATA" if is_empty else codes.rcode_name(answer.rcode)
    return {"source": source, "reason": reason, "result": result, "records": records}


def _entry_facts(entry: Entry, state: str, now: float) -> Explanation:
    return {
        "state": state,
        "age": int(now - entry.learned_at),
        "ttl": entry.ttl,
        "secure": now < entry.secure_until,
    }
