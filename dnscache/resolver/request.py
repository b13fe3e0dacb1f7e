"""One client's query, and the forms that its reply can take."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Final

from dnscache.wire.build import pack_edns, pack_parts
from dnscache.wire.codes import (
    AD,
    ADDRESS_SIZES,
    CD,
    DO,
    EDNS_UDP_SIZE,
    FORMERR,
    HEADER_SIZE,
    MAX_MESSAGE_SIZE,
    NOERROR,
    NSEC,
    NSEC3,
    OPCODE,
    OPTION_EXTENDED_ERROR,
    PLAIN_UDP_SIZE,
    QR,
    RA,
    RCODE,
    RD,
    RRSIG,
    SERVFAIL,
    TC,
)
from dnscache.wire.message import Edns, Message, Question, Record
from dnscache.wire.scan import rcode_of

# Called exactly once for each packet, with None for silence.
Respond = Callable[[bytes | None], None]

# The way into the resolver. It takes a query, the way back, whether that is TCP, and the client's address.
Handle = Callable[[bytes, Respond, bool, str | None], None]

_MOST_IN_DATAGRAM: Final = EDNS_UDP_SIZE // 16  # No record is shorter than one with an IPv4 address.
_REPLY_FLAGS: Final = QR | RA
_ECHOED_FLAGS: Final = OPCODE | RD | CD
_DNSSEC_TYPES: Final = frozenset((RRSIG, NSEC, NSEC3))


class Answer:
    """What a reply says, apart from the parts that it echoes from the query."""

    __slots__ = ("answers", "authority", "extended_error", "flags", "rcode", "ttl")

    def __init__(
        self,
        rcode: int = NOERROR,
        answers: Sequence[Record] = (),
        authority: Sequence[Record] = (),
        ttl: int | None = None,
        flags: int = 0,
        extended_error: int | None = None,
    ) -> None:
        self.rcode = rcode
        self.answers = answers
        self.authority = authority
        self.ttl = ttl  # For every record, in place of its own.
        self.flags = flags
        self.extended_error = extended_error


class Request:
    """A query and the way back to its client, who gets only the first reply."""

    __slots__ = ("_respond", "client", "over_tcp", "packet", "query")

    def __init__(
        self, packet: bytes, query: Message, respond: Respond, over_tcp: bool, client: str | None
    ) -> None:
        self.packet = packet
        self.query = query
        self.over_tcp = over_tcp
        self.client = client
        self._respond: Respond | None = respond

    @property
    def is_answered(self) -> bool:
        """Whether a reply has gone out."""
        return self._respond is None

    def respond(self, reply: bytes) -> None:
        """Send these bytes."""
        if respond := self._respond:
            self._respond = None
            respond(reply)

    def answer(self, answer: Answer) -> None:
        """Send this answer, in the form that the query asks for."""
        self.respond(self.render(answer, None))

    def fail(self, rcode: int = SERVFAIL, extended_error: int | None = None) -> None:
        """Send a reply with no records."""
        self.answer(Answer(rcode, extended_error=extended_error))

    def pass_on(self, reply: bytes, is_datagram: bool) -> None:
        """Send the upstream's own bytes, unless they came over a connection and do not fit a datagram."""
        if not is_datagram and len(reply) > self._limit(MAX_MESSAGE_SIZE):
            self.answer(Answer(rcode_of(reply), flags=TC))
        else:
            self.respond(self.packet[:2] + reply[2:])

    def render(self, answer: Answer, ttl_offsets: list[int] | None) -> bytes:
        """The reply's bytes, truncated if they do not fit. `ttl_offsets` is filled with the TTLs' places."""
        query, answers, authority, rcode = self.query, answer.answers, answer.authority, answer.rcode
        flags = answer.flags | _REPLY_FLAGS | query.flags & _ECHOED_FLAGS | rcode & RCODE
        opt, do = b"", 0
        if query.edns is not None:
            do = query.edns.flags & DO
            opt = _opt(do, rcode >> 4, answer.extended_error)
        if not do:
            if not query.flags & AD:  # RFC 6840 section 5.8
                flags &= ~AD
            for record in answers:
                if record.type in _DNSSEC_TYPES:
                    answers = _without_dnssec(answers, query.questions)
                    break
            if authority:
                authority = _without_dnssec(authority, ())
        reply = pack_parts(
            query.id, flags, query.questions, answers, authority, (), opt, answer.ttl, ttl_offsets
        )
        if len(reply) <= PLAIN_UDP_SIZE or len(reply) <= self._limit(EDNS_UDP_SIZE):
            return reply
        return self._truncated(flags | TC, answers, opt, answer.ttl, ttl_offsets)

    def _truncated(
        self,
        flags: int,
        answers: Sequence[Record],
        opt: bytes,
        ttl: int | None,
        ttl_offsets: list[int] | None,
    ) -> bytes:
        """Older musl and BusyBox never ask again over TCP, so they get the addresses that fit."""
        # Compressed questions can be too long once they are written out.
        questions = self.query.questions if len(self.query.questions) == 1 else ()

        def with_first(count: int, offsets: list[int] | None) -> bytes:
            return pack_parts(self.query.id, flags, questions, answers[:count], (), (), opt, ttl, offsets)

        is_address = bool(questions) and questions[0].type in ADDRESS_SIZES
        counts = range(1, min(len(answers), _MOST_IN_DATAGRAM) + 1 if is_address else 0)
        fitting = bisect_right(counts, self._limit(EDNS_UDP_SIZE), key=lambda n: len(with_first(n, None)))
        if ttl_offsets:
            ttl_offsets.clear()
        return with_first(fitting, ttl_offsets)

    def _limit(self, most_over_udp: int) -> int:
        if self.over_tcp:
            return MAX_MESSAGE_SIZE
        return max(min(self.query.edns.size if self.query.edns else 0, most_over_udp), PLAIN_UDP_SIZE)


@lru_cache(maxsize=128)
def _opt(flags: int, upper_rcode: int, extended_error: int | None) -> bytes:
    options = () if extended_error is None else ((OPTION_EXTENDED_ERROR, extended_error.to_bytes(2)),)
    return pack_edns(Edns(EDNS_UDP_SIZE, flags, options, 0, upper_rcode))


def _without_dnssec(records: Sequence[Record], questions: Sequence[Question]) -> list[Record]:
    """A client that has not set DO gets signatures and proofs only if it asks for their type."""
    asked = [question.type for question in questions]
    return [record for record in records if record.type not in _DNSSEC_TYPES or record.type in asked]


def format_error(packet: bytes) -> bytes:
    """The FORMERR reply to a query of which only the header can be read."""
    flags = QR | RA | int.from_bytes(packet[2:4]) & _ECHOED_FLAGS | FORMERR
    return (packet[:2] + flags.to_bytes(2)).ljust(HEADER_SIZE, b"\0")
