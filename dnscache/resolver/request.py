"""One client's query, and the forms that its reply can take."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import NamedTuple

from dnscache.wire.build import pack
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
from dnscache.wire.message import Edns, Message, Record
from dnscache.wire.scan import rcode_of

# Called exactly once for each packet, with None for silence.
Respond = Callable[[bytes | None], None]

# The way into the resolver. It takes a query, the way back, whether that is TCP, and the client's address.
Handle = Callable[[bytes, Respond, bool, str | None], None]

_ECHOED_FLAGS = OPCODE | RD | CD
_DNSSEC_TYPES = (RRSIG, NSEC, NSEC3)


class Answer(NamedTuple):
    """What a reply says, apart from the parts that it echoes from the query."""

    rcode: int = NOERROR
    answers: Sequence[Record] = ()
    authority: Sequence[Record] = ()
    ttl: int | None = None  # For every record, in place of its own.
    flags: int = 0
    extended_error: int | None = None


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
        self.respond(self.render(answer))

    def fail(self, rcode: int = SERVFAIL, extended_error: int | None = None) -> None:
        """Send a reply with no records."""
        self.answer(Answer(rcode, extended_error=extended_error))

    def pass_on(self, reply: bytes, is_datagram: bool) -> None:
        """Send the upstream's own bytes, unless they came over a connection and do not fit a datagram."""
        if not is_datagram and len(reply) > self._limit(MAX_MESSAGE_SIZE):
            self.answer(Answer(rcode_of(reply), flags=TC))
        else:
            self.respond(self.packet[:2] + reply[2:])

    def render(self, answer: Answer, ttl_offsets: list[int] | None = None) -> bytes:
        """The reply's bytes, truncated if they do not fit. `ttl_offsets` is filled with the TTLs' places."""
        rcode, answers, authority, ttl, flags, extended_error = answer
        query = self.query
        signatures = query.wants_signatures
        if not signatures:
            if not query.flags & AD:  # RFC 6840 section 5.8
                flags &= ~AD
            asked = [question.type for question in query.questions]
            answers = [r for r in answers if r.type not in _DNSSEC_TYPES or r.type in asked]
            authority = authority and [r for r in authority if r.type not in _DNSSEC_TYPES]
        edns = None
        if query.edns:
            options = () if extended_error is None else ((OPTION_EXTENDED_ERROR, extended_error.to_bytes(2)),)
            edns = Edns(EDNS_UDP_SIZE, DO if signatures else 0, options, 0, rcode >> 4)
        flags |= QR | RA | query.flags & _ECHOED_FLAGS | rcode & RCODE
        reply = pack(
            Message(query.id, flags, query.questions, answers, authority, (), edns), ttl, ttl_offsets
        )
        if len(reply) <= PLAIN_UDP_SIZE or len(reply) <= self._limit(EDNS_UDP_SIZE):
            return reply
        # Compressed questions can be too long once they are written out.
        questions = query.questions if len(query.questions) == 1 else ()
        # Older musl and BusyBox never ask again over TCP, so they get the addresses that fit.
        is_address = bool(questions) and questions[0].type in ADDRESS_SIZES
        limit = self._limit(EDNS_UDP_SIZE)

        def truncated(count: int, offsets: list[int] | None = None) -> bytes:
            return pack(Message(query.id, flags | TC, questions, answers[:count], edns=edns), ttl, offsets)

        counts = range(1, len(answers) + 1 if is_address else 0)
        if ttl_offsets:
            ttl_offsets.clear()
        return truncated(bisect_right(counts, limit, key=lambda count: len(truncated(count))), ttl_offsets)

    def _limit(self, most_over_udp: int) -> int:
        if self.over_tcp:
            return MAX_MESSAGE_SIZE
        return max(min(self.query.edns.size if self.query.edns else 0, most_over_udp), PLAIN_UDP_SIZE)


def format_error(packet: bytes) -> bytes:
    """The FORMERR reply to a query of which only the header can be read."""
    flags = QR | RA | int.from_bytes(packet[2:4]) & _ECHOED_FLAGS | FORMERR
    return (packet[:2] + flags.to_bytes(2)).ljust(HEADER_SIZE, b"\0")
