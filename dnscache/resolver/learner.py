"""Every answer that a job brings goes into the cache through here."""

from collections.abc import Callable

from dnscache.background import report_fault
from dnscache.cache.cache import Cache
from dnscache.cache.extract import extract
from dnscache.cache.messages import SecureRRsets
from dnscache.resolver.backoff import BackOff
from dnscache.resolver.outcomes import Answered
from dnscache.resolver.pending import Job
from dnscache.resolver.sharing import SharedCache
from dnscache.store import keys
from dnscache.store.entry import Entry
from dnscache.tor.rules import mend_reverse_owner
from dnscache.wire.codes import PTR
from dnscache.wire.message import Message
from dnscache.wire.scan import WireError, names_and_signers, parse


class Learner:
    """Keeps answers, unless a flush has come between the question and the reply."""

    def __init__(
        self, cache: Cache, sharing: SharedCache | None, back_off: BackOff, clock: Callable[[], float]
    ) -> None:
        self._cache = cache
        self._sharing = sharing
        self._back_off = back_off
        self._clock = clock

    def learn(
        self, job: Job, answer: Answered, reply: Message | None, secure: SecureRRsets | None = None
    ) -> bool:
        """Hand the answer to the cache. Says no if a flush forbids that. With no `reply` it is a shared one.

        If the old entry may not be replaced, that becomes the answer.
        """
        question, entry, cache = job.question, answer.entry, self._cache
        if job.flushes and _mentions_flushed_name(job, entry, reply):
            return False
        try:
            if answer.is_volatile:  # The name has moved to an address that may not be kept.
                cache.remove(question)
            elif entry.is_fallback:
                cache.keep_fallback(question, entry)
            else:
                now = self._clock()
                answer.entry = known = cache.learn(question, entry, now, secure)
                if reply is not None and not keys.is_address(question):
                    cache.learn_delegation(question, reply, now)
                if known.negative != entry.negative:
                    self.back_off(job)
                elif reply is not None:
                    self._back_off.note_success(question)
                    if self._sharing is not None:
                        self._sharing.offer(question, known)
        except Exception as error:  # A store that fails must not cost the clients their answer.
            report_fault(error)
        return True

    def learn_fallback(self, job: Job, reply: Message, secure_until: int = 0) -> None:
        """Keep the reply to a question that is not cached, if its type is one that has a fallback."""
        question, policy = job.question, self._cache.policy
        if policy.keeps_fallback(question) and (entry := extract(question, reply, self._clock())):
            entry.is_fallback, entry.secure_until = True, secure_until
            entry.anchors = policy.anchors_for(question)
            self.learn(job, Answered(entry, not policy.may_store(question, entry)), reply)

    def learn_forwarded(self, job: Job, packet: bytes) -> None:
        """As `learn_fallback`, for a reply that was passed on without being read."""
        try:
            reply = parse(packet)
        except WireError:
            return
        if job.question.type == PTR:
            mend_reverse_owner(job.question, reply)
        self.learn_fallback(job, reply)

    def back_off(self, job: Job) -> None:
        """The job could not replace an entry, so wait longer before the next refresh."""
        self._back_off.note_failure(job.question)
        self._cache.ready.discard(job.question.name)  # Its stale reply is to last as long as the pause.


def _mentions_flushed_name(job: Job, entry: Entry, reply: Message | None) -> bool:
    """Whether learning this would bring back a name, be it only as an alias's target or as a zone."""
    records = [r for part in (entry, entry.whole, reply) if part for r in (*part.answers, *part.authority)]
    mentioned = {job.question.name, *names_and_signers(records)}
    return any(matches(name) for matches in job.flushes for name in mentioned)
