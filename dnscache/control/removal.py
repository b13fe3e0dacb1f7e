"""Which records a flush removes, and which --no-cache does."""

from collections.abc import Callable, Collection

from dnscache.cache.imported import Kept
from dnscache.cache.policy import Policy
from dnscache.store import keys, record
from dnscache.store.leveldb.database import Changes


def without_names(matches: Callable[[bytes], bool], key: bytes, value: bytes) -> Changes:
    """Delete the record if it mentions a name that matches. A message takes its RRsets with it."""
    if not any(map(matches, _names(key, value))):
        return {}
    changes: Changes = {key: None}
    for question in keys.questions_at(key) if key.startswith(keys.MESSAGES) else ():
        if message := record.decode_entry(question, value):
            changes |= dict.fromkeys(map(keys.rrset_key, message.rrsets))
    return changes


def without_uncached(policy: Policy, key: bytes, value: bytes) -> Changes:
    """Remove what the policy would not store. An address record may lose only one of its families."""
    if not keys.is_address_key(key) and not all(map(policy.may_store_name, _names(key, value))):
        return {key: None}
    changes: Changes = {}
    for question in () if key.startswith(keys.KEPT) else keys.questions_at(key):
        entry = record.decode(question, value)
        if entry and not policy.may_store(question, entry):
            is_family = keys.is_address(question)
            changes[key] = (
                record.encode_addresses(question, None, changes.get(key, value)) if is_family else None
            )
    return changes


def _names(key: bytes, value: bytes) -> Collection[bytes]:
    if key.startswith(keys.KEPT):
        return kept.names if (kept := Kept.decode(value)) else ()
    if b"\0" not in value:  # Every name ends in a zero byte, so most records need no decoding.
        return [question.name for question in keys.questions_at(key)[:1]]
    return record.names_mentioned(key, value)
