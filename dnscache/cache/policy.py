"""What may be kept, and for how long it is fresh."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import cbor2

from dnscache.net.networks import PRIVATE, VIRTUAL_RANGES, Networks
from dnscache.store import keys, record
from dnscache.store.entry import Entry
from dnscache.wire import codes, names, special_names
from dnscache.wire.message import Question, Record
from dnscache.wire.scan import names_in

MAX_TTL = 2**32 - 1
_LARGEST_SENT_TTL = 2**31 - 1  # Many clients read more as zero (RFC 2181 section 8).
# Programs ask these beside an address, and wait for them too: ping for PTR, apt for SRV, browsers for HTTPS.
FALLBACK_TYPES = (codes.PTR, codes.SRV, codes.SSHFP, codes.SVCB, codes.HTTPS)
# The key under which each field is stored. A field may be renamed, but its key may not.
_STORED_KEYS = {
    "min_ttl": "min_ttl",
    "max_ttl": "max_ttl",
    "neg_ttl": "neg_ttl",
    "stale_ttl": "stale_ttl",
    "max_stale": "max_stale",
    "cache_types": "cache_types",
    "no_cache_suffixes": "no_cache_suffixes",
    "no_cache_networks": "no_cache_networks",
    "deny_private": "deny_private",
    "routed_suffixes": "private_suffixes",
    "is_shared": "is_shared",
    "gone_after": "gone_after",
    "keep_aliases": "keep_aliases",
    "anchors": "anchors",
}
_MEMBER_TYPES: dict[str, type] = {
    "cache_types": int,
    "no_cache_suffixes": bytes,
    "no_cache_networks": str,
    "routed_suffixes": bytes,
}


@dataclass
class Policy:
    """The settings that decide what is kept and served. Its methods are told the time, and do no I/O.

    It is never changed: use `dataclasses.replace`.
    """

    min_ttl: int = 0
    max_ttl: int = MAX_TTL
    neg_ttl: int = 30
    stale_ttl: int = 0
    max_stale: float | int | None = None
    cache_types: tuple[int, ...] = ()  # ANY stands for all.
    no_cache_suffixes: tuple[bytes, ...] = ()
    no_cache_networks: tuple[str, ...] = ()
    deny_private: bool = False
    routed_suffixes: tuple[bytes, ...] = ()
    is_shared: bool = False
    gone_after: float = 86400
    keep_aliases: bool = False
    anchors: int = 0  # With --dnssec, the fingerprint of today's trust anchors.
    _uncached_suffixes: tuple[bytes, ...] = field(init=False, compare=False)
    _uncached_networks: Networks = field(init=False, compare=False)

    def __post_init__(self) -> None:
        self._uncached_suffixes = (names.ONION, *self.no_cache_suffixes)
        self._uncached_networks = Networks((*VIRTUAL_RANGES, *self.no_cache_networks))

    def encode(self) -> bytes:
        """The policy as CBOR. The daemon stores it, so that commands follow it when the daemon is stopped."""
        return cbor2.dumps({key: getattr(self, name) for name, key in _STORED_KEYS.items()})

    @classmethod
    def decode(cls, value: bytes | None) -> "Policy":
        """The reverse of `encode`. What is missing, or has the wrong type, has its default."""
        fields = record.decode_map(value)
        known: dict[str, Any] = {}
        for name, key in _STORED_KEYS.items():
            if _has_right_type(name, stored := fields.get(key)):  # CBOR has no tuples.
                known[name] = tuple(stored) if isinstance(stored, list) else stored
        return Policy(**known)

    def caches(self, question: Question) -> bool:
        """Whether answers of this type and class are kept at all."""
        if keys.is_address(question):
            return True
        return (question.type in self.cache_types or codes.ANY in self.cache_types) and can_cache(question)

    def keeps_fallback(self, question: Question) -> bool:
        """Whether the question is forwarded, and its last reply is kept for when the upstream is down."""
        return question.type in FALLBACK_TYPES and question.cls == codes.IN and not self.caches(question)

    def may_stand_in(self, question: Question, entry: Entry) -> bool:
        """With --dnssec, a reply that was merely forwarded never stands in for a checked one."""
        return self.caches(question) or entry.anchors == self.anchors_for(question)

    def may_store_name(self, name: bytes) -> bool:
        """Whether --no-cache and the rule for .onion allow this name to be kept."""
        suffixes = self._uncached_suffixes
        return not (name.endswith(suffixes) and names.longest_suffix(name, suffixes))

    def may_store(self, question: Question, entry: Entry) -> bool:
        """Whether every name and address in the answer may be kept."""
        if not self.may_store_name(question.name):
            return False
        if keys.is_address(question):
            for address in entry.answers:  # noqa: SIM110 (a generator would cost more than the test)
                if address.data in self._uncached_networks:
                    return False
            return True
        address_asked = _reversed_address(question.name) if question.type == codes.PTR else None
        if address_asked and address_asked in self._uncached_networks:
            return False
        return all(self.may_store_name(name) for name in names_in(entry.answers))

    def leaves_alone(self, name: bytes, stored: bytes, addresses: Iterable[bytes]) -> bool:
        """A quick test that no rule touches an address record. If it fails, ask about each entry."""
        searched = name + stored.lower()
        for suffix in self._uncached_suffixes:
            if suffix in searched:
                return False
        for address in addresses:
            if address in self._uncached_networks or (self.deny_private and address in PRIVATE):
                return False
        return True

    def for_storage(self, entry: Entry) -> Entry:
        """An address entry as it may be stored or shared, without aliases or SOA that --no-cache covers."""
        if entry.whole is None and not entry.authority:
            return entry
        whole = entry.whole or entry
        if all(map(self.may_store_name, names_in((*entry.authority, *whole.answers, *whole.authority)))):
            return entry
        return replace(entry, whole=None, authority=())

    def is_routed(self, name: bytes) -> bool:
        """Whether a --route covers the name."""
        return bool(self.routed_suffixes) and names.longest_suffix(name, self.routed_suffixes) is not None

    def is_public(self, name: bytes) -> bool:
        """Whether the name has no route and is not private by standard. No other is validated or shared."""
        return not self.is_routed(name) and not special_names.is_private(name)

    def have_one_route(self, name: bytes, other: bytes) -> bool:
        """Whether both names go to the same servers. If not, the server of one has no say about the other."""
        routed = self.routed_suffixes
        if names.longest_suffix(name, routed) != names.longest_suffix(other, routed):
            return False
        return self.is_public(name) == self.is_public(other)

    def needs_validation(self, question: Question) -> bool:
        """Whether --dnssec is on and applies to this question."""
        return bool(self.anchors) and question.cls == codes.IN and self.is_public(question.name)

    def validates_for(self, name: bytes, query_flags: int) -> bool:
        """Whether a client that sends these flags may be given only validated records for this name."""
        return bool(self.anchors) and not query_flags & codes.CD and self.is_public(name)

    def anchors_for(self, question: Question) -> int:
        """The fingerprint that an entry must carry to count as fresh. It is 0 where nothing is validated."""
        return self.anchors if self.needs_validation(question) else 0

    def denies(self, question: Question, answer: Record) -> bool:
        """Whether this is a private address under a public name, and --deny-private is on."""
        if not self.deny_private or len(answer.data) != codes.ADDRESS_SIZES.get(answer.type):
            return False
        if answer.data not in PRIVATE or answer.data in self._uncached_networks:
            return False
        return self.is_public(question.name) and not names.is_under(question.name, special_names.LOCALHOST)

    def without_private(self, question: Question, entry: Entry) -> Entry:
        """The entry itself, unless --deny-private has addresses to drop from it."""
        if not self.deny_private or not keys.is_address(question):
            return entry
        kept = [address for address in entry.answers if not self.denies(question, address)]
        if len(kept) == len(entry.answers):
            return entry
        return Entry(
            entry.learned_at, entry.ttl, kept, negative=not kept, expired=entry.expired, anchors=entry.anchors
        )

    def admit(self, question: Question, entry: Entry | None) -> Entry | None:
        """What may be served of an entry that was made under other settings, or by another program."""
        if entry is None or not self.may_store(question, entry):
            return None
        allowed = self.without_private(question, entry)
        return allowed if allowed.negative == entry.negative else None

    def lifetime(self, question: Question, entry: Entry) -> int:
        """For how many seconds the entry is fresh, under the TTL options."""
        if not entry.negative:
            ttl = entry.ttl if entry.ttl > self.min_ttl else self.min_ttl
            ttl = ttl if ttl < self.max_ttl else self.max_ttl
        elif entry.is_bare_denial:
            ttl = self.neg_ttl
        elif not keys.is_address(question):
            ttl = min(entry.ttl, self.max_ttl)
        else:  # A host may join the local network at any moment, and its server knows how soon to look.
            ttl = min(entry.ttl, self.neg_ttl) if self.is_routed(question.name) else self.neg_ttl
        return ttl if ttl < _LARGEST_SENT_TTL else _LARGEST_SENT_TTL

    def expiry(self, question: Question, entry: Entry, now: float) -> float:
        """The entry is fresh before this time."""
        if entry.learned_at > now:  # The clock went back, so its age is unknown.
            return min(entry.seen_early_at or now, now)
        if entry.is_unanswered:
            return now
        if (
            entry.expired
            or entry.is_fallback
            or (self.anchors and entry.anchors != self.anchors_for(question))
        ):
            return min(entry.learned_at + entry.ttl, now)
        expiry = entry.learned_at + self.lifetime(question, entry)
        return min(expiry, entry.secure_until) if entry.secure_until else expiry

    def served_until(self, expiry: float) -> float:
        """Until when an entry with this expiry may be served stale."""
        return math.inf if self.max_stale is None else expiry + self.max_stale

    def may_serve(self, question: Question, entry: Entry, now: float) -> bool:
        """Whether the entry is fresh, or stale within --max-stale."""
        return now < self.served_until(self.expiry(question, entry, now))


DEFAULTS = Policy()


def can_cache(question: Question) -> bool:
    """Whether the answer could be cached. That for RRSIG cannot: signatures are kept with what they sign."""
    is_data = codes.is_data_type(question.type) and question.type != codes.RRSIG
    return is_data and question.cls not in codes.QUERY_ONLY_CLASSES


def _has_right_type(name: str, stored: object) -> bool:
    """Whether a stored value fits the policy's field of this name."""
    if name in _MEMBER_TYPES:
        return isinstance(stored, list) and all(type(member) is _MEMBER_TYPES[name] for member in stored)
    if name in ("max_stale", "gone_after"):
        return isinstance(stored, int | float)
    return type(stored) is type(getattr(DEFAULTS, name))


def _reversed_address(name: bytes) -> bytes | None:
    """The packed address that a name under in-addr.arpa or ip6.arpa stands for, if it is a whole one."""
    digits = names.labels(name)[-3::-1]
    try:
        if name.endswith(b"\x07in-addr\x04arpa\0") and len(digits) == 4:
            return bytes(map(int, digits))
        if name.endswith(b"\x03ip6\x04arpa\0") and len(digits) == 32:
            return bytes.fromhex(b"".join(digits).decode())[:16].rjust(16, b"\0")
    except ValueError:
        pass
    return None
