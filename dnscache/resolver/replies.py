"""What a client is told, given an entry or the outcome of a job."""

import math
from collections.abc import Callable, Sequence

from dnscache.cache.cache import Cache
from dnscache.cache.serving import may_exist
from dnscache.resolver.backoff import MAX_PAUSE
from dnscache.resolver.outcomes import (
    Answered,
    Bogus,
    Dropped,
    ErrorReply,
    NoReply,
    Outcome,
    Relayed,
    Uncached,
)
from dnscache.resolver.request import Answer, Request
from dnscache.store import keys
from dnscache.store.entry import Entry
from dnscache.wire.codes import (
    AAAA,
    AD,
    ANY,
    ANY_CLASS,
    EDE_NO_REACHABLE_AUTHORITY,
    EDE_STALE,
    IN,
    NOERROR,
    NXDOMAIN,
    RELAYED_RCODES,
    SERVFAIL,
    A,
)
from dnscache.wire.message import Message, Question, Record
from dnscache.wire.names import is_under
from dnscache.wire.scan import WireError, parse


class Replies:
    """Shapes each answer for its client, under the cache's policy."""

    def __init__(self, cache: Cache, clock: Callable[[], float]) -> None:
        self.cache = cache
        self.clock = clock

    def deliver(self, request: Request, question: Question, outcome: Outcome) -> None:
        """Reply with the outcome of a job."""
        match outcome:
            case Answered():
                request.answer(self._from_lookup(request, question, outcome))
            case Uncached():  # For an address, that means a referral or a contradiction.
                if keys.is_address(question):
                    request.fail()
                else:
                    request.answer(self._from_message(question, outcome.message, outcome.is_secure))
            case Relayed():
                if outcome.message is None:
                    self._pass_on(request, question, outcome)
                else:
                    request.answer(self._from_message(question, outcome.message, False))
            case ErrorReply():
                request.fail(SERVFAIL if keys.is_address(question) else outcome.rcode)
            case Bogus():
                request.fail(SERVFAIL, outcome.extended_error)
            case NoReply():
                request.fail(SERVFAIL, EDE_NO_REACHABLE_AUTHORITY)
            case Dropped():
                request.fail()

    def compose(
        self, request: Request, question: Question, entry: Entry, ttl: int | None, now: float
    ) -> Answer:
        """The entry as this client is to see it. With no `ttl` the answer is a stale one."""
        if entry.is_unanswered:
            return Answer(ttl=0, extended_error=EDE_NO_REACHABLE_AUTHORITY)
        policy = self.cache.policy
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
            if entry.nxdomain and not has_proof and may_exist(self.cache, question, entry, now):
                rcode, is_authentic = NOERROR, False
            if shown is entry and authority and not is_under(question.name, authority[0].name):
                authority = ()  # It came with an alias, and belongs to the zone that the alias led to.
        flags = AD if is_authentic else 0
        if ttl is not None:
            return Answer(rcode, answers, authority, ttl, flags)
        ttl = policy.stale_ttl
        if is_authentic:  # The hit loop may repeat this reply for the length of a back-off.
            ttl = min(ttl, max(int(entry.secure_until - now - MAX_PAUSE), 0))
        return Answer(rcode, answers, authority, ttl, flags, EDE_STALE)

    def _from_lookup(self, request: Request, question: Question, outcome: Answered) -> Answer:
        entry, now, policy = outcome.entry, self.clock(), self.cache.policy
        if outcome.is_volatile:
            return self.compose(
                request, question, entry, min(entry.ttl, policy.lifetime(question, entry)), now
            )
        if (left := policy.expiry(question, entry, now) - now) > 0:
            return self.compose(request, question, entry, math.ceil(left), now)
        is_just_learned = 0 <= now - entry.learned_at < 1 and not entry.is_fallback  # Its TTL may be 0.
        return self.compose(request, question, entry, 0 if is_just_learned else None, now)

    def _from_message(self, question: Question, message: Message, is_secure: bool) -> Answer:
        policy = self.cache.policy
        if message.rcode not in RELAYED_RCODES:
            return Answer(SERVFAIL)
        cls = IN if question.cls == ANY_CLASS else question.cls
        is_authentic = is_secure if policy.anchors else message.flags & AD
        answers = [r for r in message.answers if r.cls == cls and not policy.denies(question, r)]
        authority = [r for r in message.authority if r.cls == cls]
        return Answer(message.rcode, answers, authority, flags=AD if is_authentic else 0)

    def _pass_on(self, request: Request, question: Question, reply: Relayed) -> None:
        """Give the client a forwarded reply as it came, unless it would get around an option."""
        policy, packet = self.cache.policy, reply.packet
        is_unchecked = policy.validates_for(question.name, request.query.flags)
        may_rebind = policy.deny_private and question.type in (A, AAAA, ANY)
        if is_unchecked or may_rebind:
            try:
                message = parse(packet)
            except WireError:
                return request.fail()
            if not (request.query.is_transaction_signed and message.is_transaction_signed):
                records = (*message.answers, *message.authority, *message.additional)
                if is_unchecked and any(record.cls == IN for record in records):
                    return request.fail()  # Neither we nor the client can check these.
                if any(policy.denies(question, record) for record in message.answers):
                    return request.answer(self._from_message(question, message, False))
        # With --dnssec, AD must mean that we have validated the reply. But any change would break a TSIG.
        if policy.anchors and not request.query.is_transaction_signed:
            packet = packet[:3] + bytes([packet[3] & ~AD]) + packet[4:]
        return request.pass_on(packet, reply.is_datagram)


def _rotate(records: Sequence[Record], kind: int, turn: int) -> list[Record]:
    """The records, with those of this type rotated among themselves."""
    addresses = [record for record in records if record.type == kind]
    turn %= len(addresses)
    rotated = iter(addresses[turn:] + addresses[:turn])
    return [next(rotated) if record.type == kind else record for record in records]
