"""What the cache knows about one question."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum

from dnscache.wire.codes import NXDOMAIN, SOA
from dnscache.wire.message import Message, Question, Record


class Trust(IntEnum):
    """The ranking of RFC 2181 section 5.4.1. The numbers are stored."""

    AUTHORITY = 1
    ANSWER = 2
    AUTHORITATIVE_AUTHORITY = 3
    AUTHORITATIVE_ANSWER = 4
    VALIDATED = 5


@dataclass(slots=True)
class Entry:
    """What is known about one name and type. Owner names are in lower case, and no TTL is clamped."""

    learned_at: float
    ttl: int  # The shortest among the records.
    answers: Sequence[Record] = ()
    authority: Sequence[Record] = ()
    negative: bool = False  # `answers` may still hold the aliases that lead to the missing name.
    nxdomain: bool = False
    signed: bool = False  # Addresses only: the upstream has signatures for them.
    agreed: bool = False  # Every circuit gave a negative answer, so asking one is enough from now on.
    expired: bool = False  # It was imported with no time stamp, and is stale whatever the TTL options say.
    upstream_ad: bool = False  # The upstream said that it had validated the answer.
    secure_until: int = 0  # If it was validated as secure, when the first of its signatures expires.
    anchors: int = 0  # The fingerprint of the trust anchors under which it was validated here, if it was.
    trust: int = Trust.ANSWER
    rrsets: Sequence[Question] = ()  # Messages only: the shared RRsets that make up `answers`.
    whole: "Entry | None" = None  # Addresses only: the same answer with its aliases and signatures.
    ends_name: bool = False  # A denial that was proven, or repeated for long enough, to replace addresses.
    is_fallback: bool = False  # Messages only: the last reply, kept for when the upstream gives none.
    is_unanswered: bool = False  # An empty answer that stands in for an AAAA lookup that has only failed.
    denials: int = 0  # How often the zone has denied these addresses since they were learned.
    first_denied_at: int = 0
    seen_early_at: int = 0  # When the entry was first found with a time stamp in the future.
    # The rest is kept in memory alone.
    weight: int = field(default=0, compare=False)  # Roughly the bytes that it takes there.
    turn: int = 0  # Counts replies, so that the addresses take turns at being first.

    @property
    def is_bare_denial(self) -> bool:
        """Whether it is negative and has no SOA. Tor denies in this way, even when its exit merely failed."""
        return self.negative and all(record.type != SOA for record in self.authority)

    @property
    def lacks_signatures(self) -> bool:
        """Whether the upstream has signatures for these addresses that were not kept with them."""
        return self.signed and self.whole is None

    def to_message(self, question: Question, flags: int) -> Message:
        """The entry as a reply with these header flags, and with the code that it calls for."""
        return Message(0, flags | NXDOMAIN * self.nxdomain, [question], self.answers, self.authority)

    def supersedes(self, other: "Entry", now: float) -> bool:
        """Newer wins, and a time in the future is older than any."""
        return (self.learned_at <= now, self.learned_at) > (other.learned_at <= now, other.learned_at)
