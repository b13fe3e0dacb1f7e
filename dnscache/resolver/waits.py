"""How long a client waits. It is cut short only if there is something true to give it.

The one exception is an AAAA lookup, which must not hold up a program that has the name's IPv4 addresses.
"""

from asyncio import get_running_loop

from dnscache.background import report_fault
from dnscache.cache.policy import Policy
from dnscache.resolver.outcomes import (
    Answered,
    Bogus,
    Dropped,
    ErrorReply,
    NoReply,
    Outcome,
    Relayed,
)
from dnscache.resolver.pending import CallbackWaiter, Job, PendingJobs, Waiter
from dnscache.resolver.replies import Replies
from dnscache.resolver.request import Request
from dnscache.store import keys
from dnscache.store.record import other_family
from dnscache.upstream.pool import Pool
from dnscache.wire.codes import CD, NOERROR, NOTIMP, NXDOMAIN
from dnscache.wire.message import Question

FALLBACK_WAIT = 1.8  # The client response timer of RFC 8767.
QUICK_ROUTE_WAIT = 0.1
_REFUSED_TYPE_WAIT = 0.02  # Just enough for a server nearby to answer after all.


def has_quick_route(policy: Policy, name: bytes, pool: Pool) -> bool:
    """Whether the name has a route whose server usually replies within QUICK_ROUTE_WAIT."""
    return policy.is_routed(name) and pool.usually_replies_within(QUICK_ROUTE_WAIT)


class PatientWait(Waiter):
    """A client for whom the cache has nothing, and who so waits for the reply or the whole timeout."""

    def __init__(self, replies: Replies, request: Request, question: Question) -> None:
        Waiter.__init__(self, request.client)
        self.replies = replies
        self.request = request
        self.question = question

    def on_outcome(self, outcome: Outcome) -> None:
        try:
            self.replies.deliver(self.request, self.question, outcome)
        except Exception:
            self.request.fail()
            raise


class FallbackWait(PatientWait):
    """A client who gets the fallback, if there is one, once the upstream has owed a reply for `wait`."""

    def __init__(self, replies: Replies, request: Request, question: Question, wait: float) -> None:
        super().__init__(replies, request, question)
        self._wait = wait
        self._is_refused = False

    def on_joined(self, job: Job) -> None:
        self._is_refused = not keys.is_address(self.question) and job.pool.refuses(self.question.type)
        wait = _REFUSED_TYPE_WAIT if self._is_refused else self._wait
        # The count is from the upstream's oldest unanswered query, so that a long outage costs no wait.
        due = min(job.started_at, job.pool.owed_since(self.question.type)) + wait
        if job.is_unreachable or due <= self.since:
            self._cut_short()
        else:
            self.call_at(due, self._on_due)

    def on_unreachable(self) -> None:
        self._cut_short()

    def on_outcome(self, outcome: Outcome) -> None:
        if keys.is_address(self.question) or self.replies.cache.policy.caches(self.question):
            has_failed = not isinstance(outcome, Answered)
        else:  # The question is not cached, so the client is told whatever the upstream has said.
            has_failed = isinstance(outcome, NoReply | Dropped)
        super().on_outcome((self._fallback() if has_failed else None) or outcome)

    def _on_due(self) -> None:
        """If the upstream has answered something else meanwhile, this query gets its own full wait."""
        job = self.job
        assert job is not None
        due = min(job.started_at, job.pool.owed_since(self.question.type)) + self._wait
        if self._is_refused or due <= get_running_loop().time() + 0.001:
            self._cut_short()
        else:
            self.call_at(due, self._on_due)

    def _cut_short(self) -> None:
        if fallback := ErrorReply(NOTIMP) if self._is_refused else self._fallback():
            self.give(fallback)

    def _fallback(self) -> Answered | None:
        """It is read only now, since a flush or a new identity may have removed it during the wait."""
        cache, question = self.replies.cache, self.question
        try:
            entry = cache.servable(question, self.replies.clock())
        except Exception as error:
            report_fault(error)
            return None
        if entry is None or not cache.policy.may_stand_in(question, entry):
            return None
        cache.ready.note_use(question)
        return Answered(entry)


class AaaaWait(PatientWait):
    """A client who gets an empty answer if the AAAA lookup fails or is slow, and the A answer is known.

    Programs ask for A and AAAA together, so the A lookup may still be under way at that moment. The client
    then waits for whichever of the two ends first.
    """

    def __init__(self, replies: Replies, request: Request, question: Question, pending: PendingJobs) -> None:
        super().__init__(replies, request, question)
        self._pending = pending
        self._failure: Outcome | None = None
        self._is_watching_a = False

    def on_joined(self, job: Job) -> None:
        if job.is_unreachable:
            self._stop_waiting()
        else:
            job.pool.call_on_shared_timer(self.since, self._set_timer)

    def on_unreachable(self) -> None:
        self._stop_waiting()

    def on_outcome(self, outcome: Outcome) -> None:
        # A forgery must not pass for a missing address.
        if isinstance(outcome, Answered | Bogus) or _is_relayed_answer(outcome):
            super().on_outcome(outcome)
        else:
            self._failure = outcome
            self._stop_waiting()

    def _set_timer(self) -> None:
        """Only a lookup that is still under way after a moment gets a timer of its own."""
        if self.job is not None:
            self.call_at(self.since + max(self.job.pool.slow_reply_time(), FALLBACK_WAIT), self._stop_waiting)

    def _stop_waiting(self) -> None:
        """Answer as empty if A is known. If it is not, wait for A, or else tell of the failure."""
        if self.request.is_answered:
            return
        if (empty := self._empty_answer()) is not None:
            super().on_outcome(empty)
            self.give(empty)
        elif self._is_watching_a:
            return
        elif (a_lookup := self._pending.by_key.get(other_family(self.question))) and not a_lookup.outcome:
            self._is_watching_a = True
            a_lookup.add(
                CallbackWaiter(self.client, self._on_a_outcome), self.since or get_running_loop().time()
            )
        elif self._failure is not None:
            super().on_outcome(self._failure)

    def _on_a_outcome(self, _: Outcome) -> None:
        if not self.request.is_answered and (outcome := self._empty_answer() or self._failure):
            super().on_outcome(outcome)
            self.give(outcome)
        self._is_watching_a = False

    def _empty_answer(self) -> Answered | None:
        cache, question = self.replies.cache, self.question
        # Only an ordinary lookup that the upstream has let down says anything about the next one.
        is_for_everyone = not self.request.query.flags & CD and not isinstance(self._failure, Dropped)
        try:
            a_entry = cache.get(other_family(question))
            if a_entry is not None and a_entry.is_bare_denial and self._failure is None:
                return None  # Older Tor denies the whole name when it has only an AAAA record.
            entry = cache.note_unanswered(question, self.replies.clock(), is_for_everyone)
        except Exception as error:
            report_fault(error)
            return None
        return None if entry is None else Answered(entry)


def _is_relayed_answer(outcome: Outcome) -> bool:
    message = outcome.message if isinstance(outcome, Relayed) else None
    return message is not None and message.rcode in (NOERROR, NXDOMAIN)
