"""Get an answer that the cache lacks, and let the cache learn it."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from dnscache.background import report_fault
from dnscache.cache.cache import Cache
from dnscache.cache.extract import MAX_ALIASES, extract, unfinished_alias
from dnscache.cache.messages import SecureRRsets
from dnscache.errors import WarnOnce
from dnscache.local.answers import LocalAnswers
from dnscache.resolver.pending import Client, Job, PendingJobs, Result, Waiter
from dnscache.resolver.sharing import SharedCache
from dnscache.resolver.validating import ReplyChecker, blames_the_data, is_bogus
from dnscache.store import keys
from dnscache.store.entry import Entry
from dnscache.tor.rules import AUTOMAP_HINT
from dnscache.upstream.exchange import Reply
from dnscache.upstream.health import Path
from dnscache.upstream.lookup import Lookup, LookupStyle
from dnscache.upstream.pool import Pool
from dnscache.upstream.router import Router
from dnscache.wire.codes import (
    AA,
    AD,
    EDE_NO_REACHABLE_AUTHORITY,
    NOERROR,
    NXDOMAIN,
    RELAYED_RCODES,
    SERVFAIL,
)
from dnscache.wire.message import Message, Question, Record
from dnscache.wire.names import ONION, is_under

if TYPE_CHECKING:
    from dnscache.dnssec.validation.verdict import Verdict


_FIRST_BACK_OFF, MAX_BACK_OFF = 2.0, 60.0
_REFRESHES_WHILE_DOWN = 16
_PAUSE_FOR_DISK = 0.25
# In a flood, thousands of pauses end together. Hits are answered only between the event loop's rounds.
_RESUMED_PER_ROUND = 16
_SLOW_DISK = "the disk is not keeping up; whenever that happens, new names are looked up a little later"


@dataclass
class Fetcher:
    """Starts the lookups whose answers are learned, and holds what they all need."""

    cache: Cache
    router: Router
    pending: PendingJobs
    local: LocalAnswers
    style: LookupStyle
    clock: Callable[[], float]
    checker: ReplyChecker | None
    sharing: SharedCache | None
    is_disk_behind: Callable[[], bool]
    resuming: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(_RESUMED_PER_ROUND))
    warn_once: WarnOnce = field(default_factory=WarnOnce)

    def fetch(self, question: Question, pool: Pool, client: Client, waiter: Waiter) -> None:
        """Look the question up for a client that waits."""
        self.pending.submit(question, client, waiter, lambda: _LearningJob(self, question, pool, None))

    def refresh(self, question: Question, known: Entry) -> None:
        """Look a known entry up again in the background, if there is room.

        Half the room is kept for clients that wait, and almost all of it while the upstream is down.
        """
        pool = self.router.pool_for(question.name)
        if pool is not None and question not in self.pending.by_key:
            room = _REFRESHES_WHILE_DOWN if pool.is_down else self.pending.capacity // 2
            self.pending.start_in_background(_LearningJob(self, question, pool, known), room)


class _LearningJob(Job):
    """Takes a question to the shared cache, then to the upstream, the validator, and the cache.

    A plain miss goes from `start` through `_ask` to `_ask_upstream`. The reply comes to `on_reply`, and goes
    through `_examine`, `_accept` and `_learn`. With --shared-cache, `_take_shared` comes first, and with
    --dnssec, `_validate` comes before `_accept`.

    `known` is the stale entry that a refresh is to replace. It is None if a client is waiting.
    """

    def __init__(self, fetcher: Fetcher, question: Question, pool: Pool, known: Entry | None) -> None:
        super().__init__(fetcher.pending, question, question, pool)
        self._fetcher = fetcher
        self._known = known
        self._is_urgent = known is None
        self._failed_at: float | None = None
        self._asked = question  # It becomes the alias's target when a reply holds only an alias.
        self._aliases: tuple[Record, ...] = ()  # The records that led from the question to `_asked`.
        self._distrusted: tuple[Path, ...] = ()  # The paths that have given a bogus reply.
        self._rejection: Result | None = None  # The result to give if no other path does better.
        self._first_path: Path | None = None  # Where the first alias that needs validating came from.
        # The validator checks the chain from this question on. The aliases before it came from a route.
        self._exempt_aliases: tuple[Record, ...] = ()
        self._to_validate = question if fetcher.cache.policy.needs_validation(question) else None

    def start(self) -> None:
        if self._fetcher.is_disk_behind() and self._is_likely_to_be_stored():
            self._fetcher.warn_once(_SLOW_DISK)
            self.task = asyncio.create_task(self._ask_after_pause())
        else:
            self._ask()

    def on_early_reply(self, reply: Reply) -> None:
        self._examine(reply, is_final=False)

    def on_reply(self, reply: Reply) -> None:
        self._examine(reply, is_final=True)

    def on_failure(self, reply: Reply | None) -> None:
        if self._ask_another_path(self._first_path):  # The alias that led here may have been forged.
            return
        self._failed_at = self._fetcher.clock()
        if self.exchange and not self.exchange.is_closed:
            self.pending.keep_listening(self)
        if reply and reply.message:
            self._on_error_reply(reply.message.rcode)
        else:
            self._fail_and_back_off(self._rejection or self.no_reply_result())

    def _is_likely_to_be_stored(self) -> bool:
        """Whether the cache may keep the answer, and the upstream is expected to give one."""
        policy, question = self._fetcher.cache.policy, self.question
        if not policy.caches(question) or not policy.may_store_name(question.name):
            return False
        now = asyncio.get_running_loop().time()
        return not self.pool.is_down and self.pool.patience(question, now) is None

    async def _ask_after_pause(self) -> None:
        """Slow down a client that asks for new names in bulk, since a crash loses what waits for the disk."""
        await asyncio.sleep(_PAUSE_FOR_DISK)
        async with self._fetcher.resuming:
            self._ask()
            await asyncio.sleep(0)  # Keep the place until the next round.

    def _ask(self) -> None:
        sharing = self._fetcher.sharing
        if sharing and sharing.may_have(self.question):
            self.task = asyncio.create_task(self._ask_shared(sharing))
        else:
            self._ask_upstream(self.pool)

    async def _ask_shared(self, sharing: SharedCache) -> None:
        try:
            if await self._take_shared(sharing):
                return
        except Exception as error:
            report_fault(error)
        self._ask_upstream(self.pool)

    async def _take_shared(self, sharing: SharedCache) -> bool:
        """Learn what another machine has found. Says whether that is fresh, and so ends the job."""
        cache, question = self._fetcher.cache, self.question
        shared = await sharing.get(question)
        now = self._fetcher.clock()
        if shared is None or self.is_forgotten or not cache.policy.may_serve(question, shared, now):
            return False
        known = self._known
        if known is not None and not known.is_unanswered and not shared.supersedes(known, now):
            return False
        known = cache.learn(question, shared, now)
        self.pending.stats.shared_hits += 1
        is_fresh = now < cache.policy.expiry(question, known, now) and not (
            self._known and known.lacks_signatures
        )
        self._known = known
        if is_fresh:
            self.finish(Result(entry=known))
        else:
            self.publish(Result(entry=known))
        return is_fresh

    def _ask_upstream(self, pool: Pool) -> None:
        lookup = Lookup(pool, self._asked, self._fetcher.style, self, self.pending.stats, self._is_urgent)
        if self._known and self._known.agreed:
            lookup.ask_one_circuit()
        self.exchange = lookup
        lookup.start(self.pending.timeout)

    def _examine(self, reply: Reply, is_final: bool) -> None:
        """Decide what the reply needs next: an alias followed, validation, or nothing more.

        A reply that is not final is only for the clients that wait, since a better one may follow.
        """
        try:
            message = reply.message
            assert message is not None
            if is_final and self._is_overtaken():
                return
            if message.rcode not in (NOERROR, NXDOMAIN):
                if not self._ask_another_path(self._first_path):
                    self._on_error_reply(message.rcode)
            elif (target := unfinished_alias(self._asked, message)) and (pool := self._pool_for(target)):
                if is_final and self._failed_at is None:  # Once the job has failed, it sends nothing more.
                    self._follow(reply.path, message, target, pool)
            elif self._to_validate:
                if self.task:
                    self.task.cancel()
                self.task = asyncio.create_task(self._validate(reply, self._with_aliases(message), is_final))
            else:
                self._accept(self._with_aliases(message), reply.agreed, is_final)
        except Exception as error:
            self._abort(error)

    def _on_error_reply(self, rcode: int) -> None:
        """Only the code of an error is passed on, since any records beside it are unchecked."""
        if self._fetcher.checker:
            self._fetcher.checker.explain_error(rcode)
        if rcode == SERVFAIL and is_under(self.question.name, ONION):
            self._fetcher.warn_once(AUTOMAP_HINT)
        is_relayed = rcode in RELAYED_RCODES and rcode not in (NOERROR, NXDOMAIN)
        self._fail_and_back_off(self._rejection or Result(rcode=rcode if is_relayed else SERVFAIL))

    def _is_overtaken(self) -> bool:
        """Whether the reply is late, and a later lookup has brought records meanwhile."""
        if self._failed_at is None:
            return False
        known = self._fetcher.cache.get(self.question)
        if known is None or (known.negative and not known.ends_name):
            return False
        return known.learned_at >= int(self._failed_at)

    def _pool_for(self, target: Question) -> Pool | None:
        """Whom to ask about an alias's target. A public name may not lead to a private or a local one."""
        fetcher, policy = self._fetcher, self._fetcher.cache.policy
        if policy.is_public(self._asked.name) and not policy.is_public(target.name):
            return None
        return None if fetcher.local.answer(target) else fetcher.router.pool_for(target.name)

    def _follow(self, path: Path, message: Message, target: Question, pool: Pool) -> None:
        """The reply held only aliases, so ask about the name that they lead to."""
        self._aliases = (*self._aliases, *message.answers)
        if len(self._aliases) > 2 * MAX_ALIASES:  # Each may come with a signature.
            if not self._ask_another_path(self._first_path):
                self._fail_and_back_off(Result())
            return
        if self._to_validate:
            self._first_path = self._first_path or path
        elif self._fetcher.cache.policy.needs_validation(target):
            self._to_validate, self._exempt_aliases = target, self._aliases
        self._asked, self.pool = target, pool
        self._ask_upstream(pool.without(self._distrusted) or pool)

    def _with_aliases(self, message: Message) -> Message:
        """The reply as it would be if the server had followed the aliases itself."""
        if not self._aliases:
            return message
        flags = message.flags & ~(AA | AD)  # They would speak for the last step alone.
        return replace(
            message, flags=flags, questions=[self.question], answers=[*self._aliases, *message.answers]
        )

    async def _validate(self, reply: Reply, message: Message, is_final: bool) -> None:
        checker, start = self._fetcher.checker, self._to_validate
        assert checker and start
        try:
            verdict = await checker.check(start, message, self.pending.timeout)
            if verdict is None or is_bogus(verdict):
                if is_final:
                    self._reject(reply.path, message, verdict)
            elif start == self.question:
                checked = verdict.message
                self._accept(
                    checked, reply.agreed, is_final, int(verdict.secure_until), verdict.secure_rrsets
                )
            else:  # A route led here, so the answer as a whole is not secure.
                checked = replace(verdict.message, answers=[*self._exempt_aliases, *verdict.message.answers])
                self._accept(checked, reply.agreed, is_final)
        except Exception as error:
            self._abort(error)

    def _reject(self, path: Path, message: Message, verdict: "Verdict | None") -> None:
        """The reply is bogus, or with no verdict could not be checked in time. Another path may do better."""
        if verdict is None:
            self._fail_and_back_off(self._rejection or Result(extended_error=EDE_NO_REACHABLE_AUTHORITY))
            return
        self._rejection = Result(
            is_bogus=verdict.extended_error != EDE_NO_REACHABLE_AUTHORITY,
            extended_error=verdict.extended_error,
        )
        if not self._ask_another_path(self._first_path or path):
            if blames_the_data(verdict) and self._known and not self.is_forgotten:
                self._fetcher.cache.remove_if_bogus(self.question, message)
            self._fail_and_back_off(self._rejection)

    def _ask_another_path(self, suspect: Path | None) -> bool:
        """Distrust a path, and start again on the others from the question that needs validating.

        Says whether the query was sent again, which it is not if no path is left.
        """
        if suspect is None or self._to_validate is None or self._failed_at is not None or self.is_forgotten:
            return False
        self._distrusted += (suspect,)
        if others := self.pool.without(self._distrusted):
            if self.exchange:
                self.exchange.close()
            self._asked, self._aliases, self._first_path = self._to_validate, self._exempt_aliases, None
            self._ask_upstream(others)
        return others is not None

    def _accept(
        self,
        message: Message,
        agreed: bool,
        is_final: bool,
        secure_until: int = 0,
        secure: SecureRRsets | None = None,
    ) -> None:
        """Make an entry of a reply that may be trusted, learn it if it is final, and answer the clients."""
        question, policy, now = self.question, self._fetcher.cache.policy, self._fetcher.clock()
        entry = extract(question, message, now) if policy.caches(question) else None
        is_volatile = False
        if entry is not None:
            entry.agreed, entry.secure_until = agreed, secure_until
            entry.anchors = policy.anchors if self._to_validate == question else 0
            entry = policy.without_private(question, entry)
            is_volatile = not policy.may_store(question, entry)
        if is_final and not self.is_forgotten:
            try:
                entry = self._learn(entry, message, is_volatile, now, secure)
            except Exception as error:  # A store that fails must not cost the clients their answer.
                report_fault(error)
        result = Result(None, message, entry, is_volatile, bool(secure_until))
        if not is_final:
            self.publish(result)
            return
        self.finish(result)
        # If this job had timed out, a newer one may be waiting for the same answer.
        if entry is not None and not self.is_forgotten and (successor := self.pending.by_key.get(question)):
            successor.publish(result)

    def _learn(
        self,
        entry: Entry | None,
        message: Message,
        is_volatile: bool,
        now: float,
        secure: SecureRRsets | None,
    ) -> Entry | None:
        """Store the entry, and return what is now known. That is the old entry if it may not be replaced."""
        cache, question = self._fetcher.cache, self.question
        if entry is None:
            self._back_off()
            return None
        if is_volatile:
            cache.remove(question)
            return entry
        known = cache.learn(question, entry, now, secure)
        if not keys.is_address(question):
            cache.learn_delegation(question, message, now)
        if known.negative != entry.negative:
            self._back_off()
        elif self._fetcher.sharing:
            self._fetcher.sharing.offer(question, known)
        return known

    def _fail_and_back_off(self, result: Result) -> None:
        self.fail(result)
        self._back_off()

    def _abort(self, error: Exception) -> None:
        report_fault(error)
        self.close()
        self.fail(Result())

    def _back_off(self) -> None:
        """Wait longer before each further refresh of an entry that could not be replaced."""
        if known := self._known:
            pause = min(_FIRST_BACK_OFF * 2 ** min(known.failures, 8), MAX_BACK_OFF)
            known.failures += 1
            known.retry_at = self._fetcher.clock() + pause
            self._fetcher.cache.ready.discard(self.question.name)
