"""Answer a question that the cache is responsible for: at once if anything is known, or else when it is."""

import math
import random
from collections.abc import Sequence
from functools import partial

from dnscache.resolver.aaaa import AaaaWait
from dnscache.resolver.fetcher import MAX_BACK_OFF, Fetcher
from dnscache.resolver.pending import Result, Waiter
from dnscache.resolver.prefetch import Prefetcher
from dnscache.resolver.relay import Relay
from dnscache.resolver.request import Answer, Request
from dnscache.store import keys
from dnscache.store.entry import Entry
from dnscache.store.record import other_family
from dnscache.upstream.pool import Pool
from dnscache.wire.codes import (
    AAAA,
    AD,
    CD,
    EDE_NO_REACHABLE_AUTHORITY,
    EDE_STALE,
    IN,
    NOERROR,
    NXDOMAIN,
    RELAYED_RCODES,
    SERVFAIL,
    A,
)
from dnscache.wire.message import Question, Record
from dnscache.wire.names import from_labels, is_under, labels

_RECHECK_STALE_AFTER = 5.0
_MAX_KNOWN_LABELS = 8  # Each one that is tried costs a read from the store.


class CachedAnswers:
    """Turns entries into replies, and starts the lookups for those that are missing or stale."""

    def __init__(
        self, fetcher: Fetcher, relay: Relay, prefetcher: Prefetcher | None, keeps_ready: bool
    ) -> None:
        self._fetcher = fetcher
        self._relay = relay
        self._cache = fetcher.cache
        self._clock = fetcher.clock
        self._prefetcher = prefetcher
        self._keeps_ready = keeps_ready

    def answer(self, request: Request, question: Question, pool: Pool) -> str:
        """Reply now or later. Returns the outcome to count: fresh, stale or miss."""
        now = self._clock()
        if (entry := self._cache.servable(question, now)) is not None:
            return self._answer_hit(request, question, pool, entry, now)
        waiter: Waiter = partial(self.deliver, request, question)
        if question.type == AAAA and question.cls == IN:
            waiter = AaaaWait(self._fetcher, question, pool, request.client, waiter).on_result
        if request.query.flags & CD:  # What comes back may be bogus, so it is for this client alone.
            self._relay.look_up(question, pool, request.client, waiter)
        else:
            self._fetcher.fetch(question, pool, request.client, waiter)
        return "miss"

    def deliver(self, request: Request, question: Question, result: Result) -> None:
        """Reply with the result of a lookup."""
        with request:
            entry = result.entry
            if entry is None:
                request.answer(self._without_entry(question, result))
                return
            now, policy = self._clock(), self._cache.policy
            ttl: int | None
            if result.is_volatile:
                ttl = min(entry.ttl, policy.lifetime(question, entry))
            else:
                ttl = max(math.ceil(policy.expiry(question, entry, now) - now), 0)
                is_just_learned = 0 <= now - entry.learned_at < 1  # With a TTL of 0 it is never fresh.
                ttl = ttl if ttl or is_just_learned else None
            request.answer(self._compose(request, question, entry, ttl, now))

    def _answer_hit(self, request: Request, question: Question, pool: Pool, entry: Entry, now: float) -> str:
        """Reply from the entry, leave a ready reply for the hit loop, and refresh the entry if stale."""
        self._cache.ready.note_use(question)
        expiry = self._cache.policy.expiry(question, entry, now)
        if entry.lacks_signatures and request.query.wants_signatures:
            expiry = min(expiry, now)  # The addresses will do until a refresh brings the signatures.
        is_fresh = now < expiry
        answer = self._compose(request, question, entry, math.ceil(expiry - now) if is_fresh else None, now)
        ttl_offsets: list[int] = []
        reply = request.render(answer, ttl_offsets if is_fresh else None)
        if self._keeps_ready and not request.over_tcp:
            until = expiry if is_fresh else self._stale_until(pool, entry, expiry, now)
            has_edns = request.query.edns is not None
            self._cache.ready.add(request.packet, has_edns, reply, ttl_offsets, question, now, until, expiry)
        request.respond(reply)
        if is_fresh:
            if self._prefetcher:
                self._prefetcher.note_hit(question, entry, expiry, now)
            return "fresh"
        # A pause that is longer than any back-off means that the clock has been set back.
        if not now < entry.retry_at <= now + MAX_BACK_OFF:
            self._fetcher.refresh(question, entry)
        return "stale"

    def _stale_until(self, pool: Pool, entry: Entry, expiry: float, now: float) -> float:
        """Until when the hit loop may send a stale reply. The next query then tries a refresh again."""
        # Only a few refreshes may run while the upstream is down, so the tries are spread out.
        recheck = random.uniform(1, MAX_BACK_OFF) if pool.is_down else _RECHECK_STALE_AFTER
        limits = (now + recheck, self._cache.policy.served_until(expiry), entry.retry_at, entry.secure_until)
        return min([limit for limit in limits if limit > now])

    def _compose(
        self, request: Request, question: Question, entry: Entry, ttl: int | None, now: float
    ) -> Answer:
        """The entry as this client is to see it. With no `ttl` the answer is a stale one."""
        if entry.is_unanswered:
            return Answer(ttl=0, extended_error=EDE_NO_REACHABLE_AUTHORITY)
        policy = self._cache.policy
        shown = entry  # `entry` holds only the addresses. `entry.whole` adds their aliases and signatures.
        if entry.whole and (policy.keep_aliases or (entry.signed and request.query.wants_signatures)):
            shown = entry.whole
        if policy.anchors:
            is_validated = entry.anchors != 0 and entry.anchors == policy.anchors_for(question)
            is_authentic = is_validated and now < entry.secure_until
        else:
            is_authentic = entry.upstream_ad and ttl is not None
        rcode, answers, authority = NXDOMAIN if entry.nxdomain else NOERROR, shown.answers, shown.authority
        if len(entry.answers) > 1 and keys.is_address(question):
            answers = _rotate(answers, question.type, entry.turn)
            entry.turn += 1
        elif entry.negative and keys.is_address(question):
            has_proof = entry.signed and shown is not entry and request.query.wants_signatures
            if entry.nxdomain and not has_proof and self._may_exist(question, entry, now):
                rcode, is_authentic = NOERROR, False
            if shown is entry and authority and not is_under(question.name, authority[0].name):
                authority = ()  # It came with an alias, and belongs to the zone that the alias led to.
        flags = AD if is_authentic else 0
        if ttl is not None:
            return Answer(rcode, answers, authority, ttl, flags)
        ttl = policy.stale_ttl
        if is_authentic:
            ttl = min(ttl, max(int(entry.secure_until - now - MAX_BACK_OFF), 0))
        return Answer(rcode, answers, authority, ttl, flags, EDE_STALE)

    def _may_exist(self, question: Question, denial: Entry, now: float) -> bool:
        """Whether an NXDOMAIN should be sent as an empty answer, since the other family may have addresses.

        Older Tor says NXDOMAIN for a missing AAAA, and musl then throws the A answer away too.
        """
        if self._cache.has_addresses(sibling := other_family(question), now):
            return True
        other = self._cache.get(sibling)
        return question.type == AAAA and not denial.authority and not (other and other.nxdomain)

    def _without_entry(self, question: Question, result: Result) -> Answer:
        """The answer when the lookup failed, or its reply is not one that the cache keeps."""
        policy, message = self._cache.policy, result.message
        # Without an entry an address lookup has failed, unless the client set CD and gets the reply itself.
        if keys.is_address(question) and not result.is_relayed:
            rcode = NXDOMAIN if result.is_silence and self._is_search_expansion(question.name) else SERVFAIL
            return Answer(rcode, extended_error=result.extended_error)
        if message is None or message.rcode not in RELAYED_RCODES:
            return Answer(result.rcode, extended_error=result.extended_error)
        is_authentic = result.is_secure if policy.anchors else message.flags & AD
        answers = [r for r in message.answers if r.cls == question.cls and not policy.denies(question, r)]
        authority = [r for r in message.authority if r.cls == question.cls]
        return Answer(message.rcode, answers, authority, flags=AD if is_authentic else 0)

    def _is_search_expansion(self, name: bytes) -> bool:
        """Whether this is a known name with more labels after it, as a `search` list makes them.

        After SERVFAIL musl tries no other expansion, and would never get to the name that is known.
        A country's code alone is no search suffix: example.com.au has nothing to do with example.com.
        """
        parts, now = labels(name), self._clock()
        ends_in_country_code = bool(parts) and len(parts[-1]) == 2 and parts[-1].isalpha()
        shortest_suffix = 2 if ends_in_country_code else 1
        longest_start = min(len(parts) - shortest_suffix, _MAX_KNOWN_LABELS)
        starts = (from_labels(parts[:count]) for count in range(2, longest_start + 1))
        return any(self._cache.has_addresses(Question(start, A, IN), now) for start in starts)


def _rotate(records: Sequence[Record], kind: int, turn: int) -> list[Record]:
    """The records, with those of this type rotated among themselves."""
    addresses = [record for record in records if record.type == kind]
    turn %= len(addresses)
    rotated = iter(addresses[turn:] + addresses[:turn])
    return [next(rotated) if record.type == kind else record for record in records]
