"""What validation finds."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum

from dnscache.wire.message import Message
from dnscache.wire.names import ROOT

# Extended errors (RFC 8914, RFC 9276). Those that the resolver uses too are in wire/codes.py.
UNSUPPORTED_ALGORITHM, UNSUPPORTED_DIGEST = 1, 2
DNSSEC_BOGUS, SIGNATURE_EXPIRED, SIGNATURE_NOT_YET_VALID = 6, 7, 8
DNSKEY_MISSING, RRSIGS_MISSING, NSEC_MISSING = 9, 10, 12
UNSUPPORTED_ITERATIONS = 27


class Status(Enum):
    """Proven true, proven to be unsigned, or neither (RFC 4035 section 4.3)."""

    SECURE = "secure"
    INSECURE = "insecure"
    BOGUS = "bogus"


@dataclass(frozen=True)
class Verdict:
    """The result of validating one reply."""

    status: Status
    message: Message  # Only what the status covers. When bogus, a SERVFAIL with no records.
    secure_until: float = 0.0  # When the first signature that a secure verdict rests on expires.
    extended_error: int | None = None
    reason: str = ""  # Never holds a domain name, so it may be logged.
    upstream_lacks_dnssec: bool = False
    suggests_wrong_clock: bool = False  # A genuine signature of an anchor's zone is outside its dates.
    suggests_wrong_anchor: bool = False  # An anchor's zone has keys, and none matches the anchor.
    # `secure_until` for each secure RRset of the answer section, by lower-case name and type.
    # An unsigned alias makes the verdict insecure, but its target may still be listed here.
    secure_rrsets: Mapping[tuple[bytes, int], float] = field(default_factory=dict)


@dataclass(frozen=True)
class Insecure:
    """A proof that there is nothing to check against."""

    reason: str
    extended_error: int | None = None
    apex: bytes = ROOT  # For a zone, the name at which the unsigned part of the tree starts.


@dataclass(eq=False)
class BogusError(Exception):
    """Ends a validation. The fields become those of the verdict."""

    extended_error: int
    reason: str
    upstream_lacks_dnssec: bool = False
    suggests_wrong_clock: bool = False
    suggests_wrong_anchor: bool = False
