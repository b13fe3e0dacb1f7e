"""Entries to and from the cache that several machines share."""

from dataclasses import replace
from typing import Protocol

from dnscache.background import report_fault
from dnscache.cache.cache import Cache
from dnscache.cache.extract import extract
from dnscache.store import keys, record
from dnscache.store.entry import Entry
from dnscache.wire.codes import RA
from dnscache.wire.message import Question


class SharedStore(Protocol):
    """Where the shared records are kept."""

    @property
    def is_available(self) -> bool:
        """Whether a read could succeed just now."""

    async def get(self, key: bytes) -> bytes | None:
        """The record, or None if there is none or it does not come within a few milliseconds."""

    def merge(self, key: bytes, value: bytes) -> None:
        """Merge the record into the shared one, later and only if the store can be reached."""


class SharedCache:
    """Decides which entries may cross between this machine and the others."""

    def __init__(self, shared: SharedStore, cache: Cache) -> None:
        self._shared = shared
        self._cache = cache

    def may_have(self, question: Question) -> bool:
        """Whether the shared cache is worth asking, and may be told the name."""
        policy = self._cache.policy
        is_shareable = policy.is_public(question.name) and policy.may_store_name(question.name)
        return self._shared.is_available and is_shareable and policy.caches(question)

    async def get(self, question: Question) -> Entry | None:
        """Another machine's entry, if it passes the rules for our own records and for any reply."""
        try:
            return self._checked(question, await self._shared.get(keys.key_of(question)))
        except Exception as error:  # The upstream can still answer.
            report_fault(error)
            return None

    def offer(self, question: Question, entry: Entry) -> None:
        """Publish an entry that was just learned from the upstream."""
        policy = self._cache.policy
        if not policy.is_public(question.name) or not self._may_cross(question, entry):
            return
        if keys.is_address(question):
            value = record.encode_addresses(question, policy.for_storage(entry), None)
        else:
            value = record.encode_entry(replace(entry, rrsets=()))
        if value is not None:
            self._shared.merge(keys.key_of(question), value)

    def _checked(self, question: Question, value: bytes | None) -> Entry | None:
        entry = record.decode(question, value)
        if entry is None or not self._may_cross(question, entry):
            return None
        if not keys.is_address(question):
            if (checked := extract(question, entry.to_message(question, RA), entry.learned_at)) is None:
                return None
            entry = replace(
                entry, answers=checked.answers, authority=checked.authority, negative=checked.negative
            )
        return self._cache.policy.admit(question, entry)

    def _may_cross(self, question: Question, entry: Entry) -> bool:
        policy = self._cache.policy
        is_unchecked = policy.needs_validation(question) and entry.anchors != policy.anchors
        return not (entry.is_unanswered or entry.is_fallback or is_unchecked)
