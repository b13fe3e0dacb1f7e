"""What validation finds."""

from dataclasses import dataclass
from enum import Enum

from dnscache.wire.message import Message

# Extended errors (RFC 8914, RFC 9276).
UNSUPPORTED_ALGORITHM, UNSUPPORTED_DIGEST = 1, 2
DNSSEC_BOGUS, SIGNATURE_EXPIRED, SIGNATURE_NOT_YET_VALID = 6, 7, 8
DNSKEY_MISSING, RRSIGS_MISSING, NSEC_MISSING = 9, 10, 12
NO_REACHABLE_AUTHORITY, UNSUPPORTED_ITERATIONS = 22, 27


class Status(Enum):
    SECURE = "secure"
    INSECURE = "insecure"
    BOGUS = "bogus"


@dataclass(frozen=True)
class Verdict:
    status: Status
    message: Message  # Only what the status covers. When bogus, a SERVFAIL with no records.
    secure_until: float = 0.0
    extended_error: int | None = None
    reason: str = ""  # Never holds a domain name, so it may be logged.
    upstream_lacks_dnssec: bool = False


@dataclass(frozen=True)
class Insecure:
    """A proof that there is nothing to check against."""

    reason: str
    extended_error: int | None = None


class BogusError(Exception):
    def __init__(self, extended_error: int, reason: str, upstream_lacks_dnssec: bool = False):
        super().__init__(extended_error, reason, upstream_lacks_dnssec)
        self.extended_error = extended_error
        self.reason = reason
        self.upstream_lacks_dnssec = upstream_lacks_dnssec
