"""Which records a flush removes, and which --no-cache does."""

from collections.abc import Collection

from dnscache.cache.policy import Policy
from dnscache.control.patterns import Patterns
from dnscache.formats.imported import OriginalEntry
from dnscache.store import keys, record
from dnscache.store.leveldb.database import Changes


def without_names(patterns: Patterns, key: bytes, value: bytes) -> Changes:
    """Delete the record if it mentions a name that matches. A message takes its RRsets with it."""
    if not patterns.may_be_in(key, value) or not any(map(patterns.matches, _names(key, value))):
        return {}
    changes: Changes = {key: None}
    for question in keys.questions_at(key) if key.startswith(keys.MESSAGES) else ():
        if message := record.decode_entry(question, value):
            changes |= dict.fromkeys(map(keys.rrset_key, message.rrsets))
    return changes


def without_uncached(policy: Policy, key: bytes, value: bytes) -> Changes:
    """Remove what the policy would not store. An address record may lose only a family, or its aliases."""
    if not keys.is_address_key(key) and not all(map(policy.may_store_name, _names(key, value))):
        return {key: None}
    rest: bytes | None = value
    for question in () if key.startswith(keys.KEPT) else keys.questions_at(key):
        if (entry := record.decode(question, rest)) is None:
            continue
        allowed = policy.for_storage(entry) if policy.may_store(question, entry) else None
        if allowed is not entry:
            rest = record.encode_addresses(question, allowed, rest) if keys.is_address(question) else None
    return {} if rest is value else {key: rest}


def _names(key: bytes, value: bytes) -> Collection[bytes]:
    if key.startswith(keys.KEPT):
        return kept.names if (kept := OriginalEntry.decode(value)) else ()
    return record.names_mentioned(key, value)
