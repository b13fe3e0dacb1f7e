"""Get an answer that the cache lacks, and let the cache learn it.

`Miss._steps` tells the whole story from top to bottom. It is a generator, which stops at each `yield` until
the upstream, or some slow work, has news for it. An asyncio task would read the same, but costs up to half
as much again as all the rest of a miss.
"""

import asyncio
from collections.abc import Callable, Coroutine, Generator, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from dnscache.background import report_fault
from dnscache.cache.cache import Cache
from dnscache.cache.extract import extract, unfinished_alias
from dnscache.errors import WarnOnce
from dnscache.local.answers import LocalAnswers
from dnscache.resolver.aliases import Chain
from dnscache.resolver.learner import Learner
from dnscache.resolver.outcomes import Answered, Bogus, Dropped, ErrorReply, NoReply, Outcome, Uncached
from dnscache.resolver.pending import Job, PendingJobs, Waiter
from dnscache.resolver.sharing import SharedCache
from dnscache.resolver.validating import ReplyChecker, blames_the_data, is_bogus
from dnscache.store.entry import Entry
from dnscache.tor.rules import AUTOMAP_HINT
from dnscache.upstream.exchange import Reply
from dnscache.upstream.health import Path
from dnscache.upstream.lookup import Lookup, LookupStyle
from dnscache.upstream.pool import Pool
from dnscache.upstream.router import Router
from dnscache.wire.codes import EDE_NO_REACHABLE_AUTHORITY, NOERROR, NXDOMAIN, RELAYED_RCODES, SERVFAIL
from dnscache.wire.message import Message, Question
from dnscache.wire.names import ONION, is_under

if TYPE_CHECKING:
    from dnscache.dnssec.validation.verdict import Verdict

_REFRESHES_WHILE_DOWN = 16
_PAUSE_FOR_DISK = 0.25
# In a flood, thousands of pauses end together. Hits are answered only between the event loop's rounds.
_RESUMED_PER_ROUND = 16
_SLOW_DISK = "the disk is not keeping up; whenever that happens, new names are looked up a little later"

_T = TypeVar("_T")
# The upstream's reply, or None if the lookup has ended without one; and whether that is its last word.
_News = tuple[Reply | None, bool]


class Fetcher:
    """Starts the lookups whose answers are learned, and holds what they all need."""

    def __init__(
        self,
        cache: Cache,
        router: Router,
        pending: PendingJobs,
        local: LocalAnswers,
        learner: Learner,
        style: LookupStyle,
        clock: Callable[[], float],
        checker: ReplyChecker | None,
        sharing: SharedCache | None,
        is_disk_behind: Callable[[], bool],
    ) -> None:
        self.cache = cache
        self.router = router
        self.pending = pending
        self.local = local
        self.learner = learner
        self.style = style
        self.clock = clock
        self.checker = checker
        self.sharing = sharing
        self.is_disk_behind = is_disk_behind
        self.warn_once = WarnOnce()
        self._resuming = asyncio.Semaphore(_RESUMED_PER_ROUND)

    def fetch(self, question: Question, pool: Pool, waiter: Waiter, known: Entry | None) -> None:
        """Look the question up for a client that waits. `known` is the fallback, if there is one."""
        if not self.pending.join(question, waiter):
            self.pending.start(Miss(self, question, pool, known, True), waiter)

    def refresh(self, question: Question, known: Entry) -> None:
        """Look a known entry up again in the background, if there is room.

        Half the room is kept for clients that wait, and almost all of it while the upstream is down.
        """
        if (pool := self.router.pool_for(question.name)) is not None:
            room = _REFRESHES_WHILE_DOWN if pool.is_down else self.pending.capacity // 2
            if self.pending.may_start_in_background(question, room):
                self.pending.start_in_background(Miss(self, question, pool, known, False))

    async def pause_for_disk(self) -> None:
        """Slow down a client that asks for new names in bulk, since a crash loses what waits for the disk."""
        self.warn_once(_SLOW_DISK)
        await asyncio.sleep(_PAUSE_FOR_DISK)
        async with self._resuming:
            await asyncio.sleep(0)  # Keep the place until the next round.


class Miss(Job):
    """Takes a question to the shared cache, then to the upstream, the validator, and the cache.

    `known` is the stale entry that the answer is to replace, if there is one.
    """

    def __init__(
        self, fetcher: Fetcher, question: Question, pool: Pool, known: Entry | None, is_urgent: bool
    ) -> None:
        key = question  # All who ask the same question share this job.
        Job.__init__(self, fetcher.pending, key, question, pool)
        self._fetcher = fetcher
        self._known = known
        self._is_urgent = is_urgent
        self._chain = Chain(
            question, fetcher.checker is not None and fetcher.cache.policy.needs_validation(question)
        )
        self._distrusted: tuple[Path, ...] = ()  # The paths that have given a bogus reply.
        self._timed_out_at: float | None = None  # By the cache's clock.
        self._news: list[_News] = []
        self._task: asyncio.Task[Any] | None = None
        self._running: Generator[None, None, None] | None = None

    def _steps(self) -> Generator[None, None, None]:
        fetcher, question, chain = self._fetcher, self.question, self._chain
        if fetcher.is_disk_behind() and self._is_likely_to_be_stored():
            yield from self._run_task(fetcher.pause_for_disk())

        if fetcher.sharing is not None and fetcher.sharing.may_have(question):
            shared = self._take_shared((yield from self._run_task(fetcher.sharing.get(question))))
            if shared is not None and self._is_fresh(shared.entry):
                return self.finish(shared)
            if shared is not None:
                self._known = shared.entry
                self.publish(shared)

        self._ask(self.pool)
        rejection: Bogus | None = None  # It stands if no other path does better.
        forged: Message | None = None
        failure: Outcome
        while True:
            while not self._news:
                yield
            # A reply that is not the last word is only for those who wait, since a better one may follow.
            reply, is_last = self._news.pop(0)
            if self._timed_out_at is not None and self._is_overtaken(self._timed_out_at):
                return self.finish(NoReply())

            if reply is None or (message := reply.message) is None:
                failure = NoReply()
            elif (rcode := message.rcode) != NOERROR and rcode != NXDOMAIN:
                failure = self._error_reply(rcode)
            elif (target := unfinished_alias(chain.asked, message)) and (pool := self._pool_for(target)):
                if not is_last:
                    continue
                if chain.follow(message, reply.path, target, fetcher.cache.policy.needs_validation(target)):
                    self.pool = pool
                    if self._ask(pool.without(self._distrusted) or pool):
                        continue
                failure = ErrorReply(SERVFAIL) if self._has_time() else NoReply()
            else:
                message, verdict = chain.complete(message), None
                if fetcher.checker is not None and chain.validated_from is not None:
                    checking = fetcher.checker.check(chain.validated_from, message, self.pending.timeout)
                    verdict = yield from self._run_task(checking)
                if chain.validated_from is None or (verdict is not None and not is_bogus(verdict)):
                    self._accept(reply, message, verdict, is_last)
                    if is_last:
                        return None
                    continue
                if not is_last:
                    continue
                chain.suspect, failure = chain.suspect or reply.path, NoReply()
                if verdict is not None and verdict.extended_error != EDE_NO_REACHABLE_AUTHORITY:
                    rejection = Bogus(verdict.extended_error)
                    forged = message if blames_the_data(verdict) else None

            if self._ask_another_path():
                continue
            if self._known is not None and self._timed_out_at is None:
                fetcher.learner.back_off(self)
            if self._known is not None and forged is not None:
                fetcher.cache.remove_if_bogus(question, forged)
            failure = rejection or failure
            if self.is_past_hope():
                if not isinstance(failure, NoReply):
                    self.pending.remember_failure(question, failure)
                return self.finish(failure)
            self.time_out(failure)

    def start(self) -> None:
        self._running = self._steps()
        next(self._running)

    def on_early_reply(self, reply: Reply) -> None:
        self._tell((reply, False))

    def on_reply(self, reply: Reply) -> None:
        self._tell((reply, True))

    def on_failure(self, reply: Reply | None) -> None:
        self._tell((reply, True))  # The steps tell a failure by its reply: there is none, or it is an error.

    def names_asked(self) -> Iterable[bytes]:
        return self.question.name, self._chain.asked.name

    def time_out(self, outcome: Outcome) -> None:
        if self._timed_out_at is None:
            self._timed_out_at = self._fetcher.clock()
            super().time_out(outcome)

    def close(self) -> None:
        Job.close(self)
        self._running = None  # It points back here, and cycles would pile up until a full garbage collection.
        if self._task is not None:
            self._task.cancel()

    def _tell(self, news: _News) -> None:
        self._news.append(news)
        if self._task is None:
            self._resume()

    def _resume(self, _: object = None) -> None:
        """Run the steps up to their next `yield`."""
        self._task = None
        try:
            if (running := self._running) is not None:
                next(running, None)
        except Exception as error:
            report_fault(error)
            self.finish(Dropped())

    def _run_task(self, work: Coroutine[Any, Any, _T]) -> Generator[None, None, _T]:
        """Run slow work in a task. If it outlasts the deadline, the clients are told and the work goes on."""
        task = asyncio.create_task(work)
        self._task = task
        timer = task.get_loop().call_at(self.deadline, self.time_out, NoReply())
        task.add_done_callback(lambda _: timer.cancel())
        task.add_done_callback(self._resume)
        yield
        return task.result()

    def _has_time(self) -> bool:
        return self._timed_out_at is None and asyncio.get_running_loop().time() < self.deadline

    def _is_likely_to_be_stored(self) -> bool:
        """Whether the cache may keep the answer, and the upstream is expected to give one."""
        policy, question = self._fetcher.cache.policy, self.question
        return policy.caches(question) and policy.may_store_name(question.name) and not self.pool.is_down

    def _take_shared(self, shared: Entry | None) -> Answered | None:
        """Learn what another machine has found, if that is better than what is known here."""
        fetcher, known, now = self._fetcher, self._known, self._fetcher.clock()
        if shared is None or not fetcher.cache.policy.may_serve(self.question, shared, now):
            return None
        if known is not None and not known.is_unanswered and not shared.supersedes(known, now):
            return None
        if not fetcher.learner.learn(self, answer := Answered(shared), None):
            return None
        self.pending.stats.shared_hits += 1
        return answer

    def _is_fresh(self, entry: Entry) -> bool:
        if self._known is not None and entry.lacks_signatures:  # The refresh may be for just those.
            return False
        now = self._fetcher.clock()
        return now < self._fetcher.cache.policy.expiry(self.question, entry, now)

    def _ask(self, pool: Pool) -> bool:
        """Send what the chain has come to, unless the deadline has passed. Says whether it did."""
        if self._timed_out_at is not None or (self.exchange is not None and not self._has_time()):
            return False
        deadline = self.deadline
        if (suspect := self._chain.suspect) and pool.without((*self._distrusted, suspect)):
            # A forged alias may lead to a name that is never answered, so keep time for the other paths.
            deadline = (asyncio.get_running_loop().time() + deadline) / 2
        is_urgent = self._is_urgent or bool(self.waiters)
        lookup = Lookup(pool, self._chain.asked, self._fetcher.style, self, self.pending.stats, is_urgent)
        if self._known is not None and self._known.agreed and not is_urgent:
            lookup.ask_one_circuit()
        self._news.clear()
        self.send(lookup, deadline)
        return True

    def _ask_another_path(self) -> bool:
        """Distrust the path that a failed chain began on, and start again on the others, if there are any."""
        if self._chain.suspect is None or not self._has_time():
            return False
        self._distrusted += (self._chain.suspect,)
        others = self.pool.without(self._distrusted)
        if others is not None:
            self._chain.start_again()
        return others is not None and self._ask(others)

    def _pool_for(self, target: Question) -> Pool | None:
        """Whom to ask about an alias's target. A public name may not lead to a private or a local one."""
        fetcher, policy = self._fetcher, self._fetcher.cache.policy
        if policy.is_public(self._chain.asked.name) and not policy.is_public(target.name):
            return None
        return None if fetcher.local.answer(target) else fetcher.router.pool_for(target.name)

    def _is_overtaken(self, timed_out_at: float) -> bool:
        """Whether a later lookup has brought records since this one timed out."""
        known = self._fetcher.cache.get(self.question)
        if known is None or (known.negative and not known.ends_name):
            return False
        return known.learned_at >= int(timed_out_at)

    def _error_reply(self, rcode: int) -> ErrorReply:
        if self._fetcher.checker is not None:
            self._fetcher.checker.explain_error(rcode)
        if rcode == SERVFAIL and is_under(self.question.name, ONION):
            self._fetcher.warn_once(AUTOMAP_HINT)
        return ErrorReply(rcode if rcode in RELAYED_RCODES else SERVFAIL)

    def _accept(self, reply: Reply, message: Message, verdict: "Verdict | None", is_last: bool) -> None:
        """Make an entry of a reply that may be trusted, learn it if it is the last, and tell the clients."""
        fetcher, question, chain = self._fetcher, self.question, self._chain
        policy, secure_until, secure = fetcher.cache.policy, 0, None
        if verdict is not None and chain.validated_from == question:
            message, secure_until, secure = verdict.message, int(verdict.secure_until), verdict.secure_rrsets
        elif verdict is not None:  # A route led here, so the answer as a whole is not secure.
            message = replace(verdict.message, answers=[*chain.exempt_aliases, *verdict.message.answers])
        entry = extract(question, message, fetcher.clock()) if policy.caches(question) else None
        outcome: Outcome
        may_pass_on = not self.flushes
        if entry is None:
            outcome = Uncached(message, bool(secure_until))
            if is_last and self._known is not None:
                fetcher.learner.back_off(self)
            elif is_last:
                fetcher.learner.learn_fallback(self, message, secure_until)
        else:
            entry.agreed, entry.secure_until = reply.agreed, secure_until
            entry.anchors = policy.anchors if chain.validated_from == question else 0
            if entry.negative and policy.is_routed(chain.asked.name):
                # A router is believed at once. On loopback it may be Tor, which denies whatever has failed.
                entry.ends_name = not (entry.is_bare_denial and reply.path.server.is_loopback)
            if policy.deny_private:
                entry = policy.without_private(question, entry)
            outcome = Answered(entry, not policy.may_store(question, entry))
            may_pass_on = is_last and fetcher.learner.learn(self, outcome, message, secure)
        if not is_last:
            self.publish(outcome)
            return
        self.finish(outcome)
        # A newer job may be waiting for the same answer.
        if self._timed_out_at is not None and may_pass_on and (newer := self.pending.latest(question)):
            newer.publish(outcome)
