"""The ways in which a job can end."""

from dataclasses import dataclass

from dnscache.store.entry import Entry
from dnscache.wire.message import Message


class Answered:
    """The upstream's reply has made an entry, or has left the known one in place."""

    __slots__ = ("entry", "is_volatile")

    def __init__(self, entry: Entry, is_volatile: bool = False) -> None:
        self.entry = entry
        self.is_volatile = is_volatile  # The entry may not be stored, so it is only for those who asked.


@dataclass(frozen=True)
class Uncached:
    """A reply that may be trusted, but that makes no entry: its type is not cached, or it is a referral."""

    message: Message
    is_secure: bool


@dataclass(frozen=True)
class Relayed:
    """The upstream's reply as it came, which was neither validated nor learned."""

    packet: bytes
    message: Message | None  # The reply to a forwarded query is not parsed.
    is_datagram: bool


@dataclass(frozen=True)
class ErrorReply:
    """The upstream replied with nothing but errors. Only the code is kept, as any records are unchecked."""

    rcode: int


@dataclass(frozen=True)
class Bogus:
    """Every reply failed validation."""

    extended_error: int | None


@dataclass(frozen=True)
class NoReply:
    """The upstream did not reply in time, or the keys to check its reply did not come."""


@dataclass(frozen=True)
class Dropped:
    """The upstream is not to blame: there was no room, dnscache is stopping, or Tor has a new identity."""


Failure = ErrorReply | Bogus | NoReply | Dropped
Outcome = Answered | Uncached | Relayed | Failure
