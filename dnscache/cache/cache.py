"""A bounded memory of entries in front of the store."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from itertools import islice

from dnscache.cache import messages
from dnscache.cache.extract import delegation, group
from dnscache.cache.policy import Policy
from dnscache.hits.ready import ReadyReplies
from dnscache.store import keys, record
from dnscache.store.entry import Entry, Trust
from dnscache.store.protocol import Store
from dnscache.wire.codes import AA
from dnscache.wire.message import Message, Question

MEMORY_ENTRIES = 30_000
MEMORY_BYTES = 32 << 20  # Reached only when answers are far larger than usual.
_RECORD_OVERHEAD = 150
_READY_PER_ENTRY = 2


def memory_for(max_entries: int) -> int:
    """An entry on disk can be two in memory, one for each family."""
    return min(MEMORY_ENTRIES, 2 * max_entries)


def _weight(entry: Entry | None) -> int:
    """Roughly the bytes that its records take."""
    if entry is None:
        return 0
    weight = _weight(entry.whole)
    for member in (*entry.answers, *entry.authority):
        weight += len(member.data) + _RECORD_OVERHEAD
    return weight


class Cache:
    """Questions are in lower case throughout."""

    def __init__(self, store: Store, policy: Policy, capacity: int = MEMORY_ENTRIES) -> None:
        self.store = store
        self.policy = policy
        self.capacity = capacity
        self.ready = ReadyReplies()
        # A hit only leaves a mark here. The order of memory and of the store follow later.
        self.used: dict[Question, None] = {}
        self.on_use: Callable[[bytes], None] = lambda key: None
        self._memory: OrderedDict[Question, Entry] = OrderedDict()
        self._bytes = 0
        self._users: dict[Question, set[Question]] = {}  # The messages in memory that hold an RRset.

    def get(self, question: Question) -> Entry | None:
        """Fresh or stale. This does not count as a use."""
        entry = self._memory.get(question)
        if entry is None:
            entry = self.read(question)
            if entry is not None:
                self._remember(question, entry)
        return entry

    def read(self, question: Question) -> Entry | None:
        """From the store, leaving memory as it is."""
        if keys.is_address(question):
            entry = record.decode_addresses(question, self.store.get(keys.key_of(question)))
        else:
            entry = messages.load(self.store.get, self.policy, question)
        return self.policy.admit(question, entry)

    def learn(self, question: Question, entry: Entry, now: float) -> Entry:
        """Keep an entry that the policy allows. Returns what is now known, which may be the old one."""
        if not keys.is_address(question):
            self.write(question, entry, now)
            return self.get(question) or entry
        old = self.get(question) if entry.negative else None
        if old and not old.negative and self.policy.may_serve(question, old, now):
            old.agreed = entry.agreed
            return old
        self._write_addresses(question, entry)
        self._remember(question, entry)
        return entry

    def write(self, question: Question, entry: Entry, now: float) -> None:
        """To the store alone, so that a large import does not push the names in use out of memory."""
        if keys.is_address(question):
            self._write_addresses(question, entry)
        else:
            rrsets = group(entry.answers)
            if not all(self.policy.have_one_route(question.name, rrset.name) for rrset in rrsets):
                rrsets = {}  # Nothing is shared, and the message makes do with its own copy.
            messages.save(self.store, question, entry, rrsets)
            for rrset, part in messages.split(question, entry, rrsets).items():
                self._offer(rrset, part, now)
        self._drop(question)

    def learn_delegation(self, question: Question, reply: Message, now: float) -> None:
        trust = Trust.AUTHORITATIVE_AUTHORITY if reply.flags & AA else Trust.AUTHORITY
        for rrset, records in delegation(question, reply).items():
            entry = Entry(now, min(member.ttl for member in records), records, trust=trust)
            if self.policy.may_store(rrset, entry) and self.policy.have_one_route(question.name, rrset.name):
                self._offer(rrset, entry, now)

    def remove(self, question: Question) -> None:
        self._drop(question)
        if self.store.get(key := keys.key_of(question)) is None:
            return
        if keys.is_address(question):
            self._write_addresses(question, None)
        else:
            self.store.delete(key)

    def fresh_rrset(self, rrset: Question, now: float) -> Entry | None:
        entry = self.get(rrset) if keys.is_address(rrset) else messages.load_rrset(self.store.get, rrset)
        return entry if entry and not entry.negative and now < self.policy.expiry(rrset, entry, now) else None

    def make_room_for_ready(self) -> None:
        if len(self.ready.table) >= self.capacity * _READY_PER_ENTRY:
            self.ready.clear()

    def record_uses(self, limit: int) -> None:
        for question in list(islice(self.used, limit)):
            self.record_use(question)

    def record_use(self, question: Question) -> None:
        self.used.pop(question, None)
        self.ready.unmark(question.name)
        self.on_use(keys.key_of(question))
        if (entry := self._memory.get(question)) is not None:
            self._memory.move_to_end(question)
            for rrset in entry.rrsets:
                self.on_use(keys.rrset_key(rrset))

    def keys_in_memory(self) -> Iterator[bytes]:
        """The longest unused first."""
        for question, entry in self._memory.items():
            yield keys.key_of(question)
            yield from map(keys.rrset_key, entry.rrsets)

    def claim_use(self, key: bytes) -> bool:
        """Whether a hit has left a mark. That saves the entry from eviction once."""
        if not self.used:
            return False
        marked = [question for question in keys.questions_at(key) if question in self.used]
        for question in marked:
            self.record_use(question)
        return bool(marked)

    def drop_key(self, key: bytes) -> None:
        """The store changed under this key, so memory must not answer for it."""
        for question in keys.questions_at(key):
            self._drop(question)
            self._drop_users(question)

    def drop_matching(self, matches: Callable[[bytes], bool]) -> None:
        for question in [question for question in (*self._memory, *self._users) if matches(question.name)]:
            self._drop(question)
            self._drop_users(question)

    def drop_all(self) -> None:
        for collection in (self._memory, self._users, self.used, self.ready):
            collection.clear()
        self._bytes = 0

    def _trim(self) -> None:
        while len(self._memory) > self.capacity or self._bytes > MEMORY_BYTES:
            oldest = next(iter(self._memory))
            if oldest in self.used:
                self.record_use(oldest)
            else:
                self._drop(oldest)

    def _write_addresses(self, question: Question, entry: Entry | None) -> None:
        key = keys.key_of(question)
        value = record.encode_addresses(question, entry, self.store.get(key))
        if value is None:
            self.store.delete(key)
        else:
            self.store.put(key, value)
        # By name, since the code of a negative answer depends on the other family.
        self.ready.discard(question.name)

    def _offer(self, rrset: Question, entry: Entry, now: float) -> None:
        if messages.offer(self.store, self.policy, rrset, entry, now):
            self._drop_users(rrset)

    def _remember(self, question: Question, entry: Entry) -> None:
        self._bytes += _weight(entry) - _weight(self._memory.get(question))
        self._memory[question] = entry
        entry.question = question
        self._memory.move_to_end(question)
        for rrset in entry.rrsets:
            self._users.setdefault(rrset, set()).add(question)
        self._trim()

    def _drop_users(self, rrset: Question) -> None:
        for question in list(self._users.get(rrset, ())):
            self._drop(question)

    def _drop(self, question: Question) -> None:
        self.ready.discard(question.name)
        self.used.pop(question, None)
        if (entry := self._memory.pop(question, None)) is not None:
            self._bytes -= _weight(entry)
            for rrset in entry.rrsets:
                self._users[rrset].discard(question)
                if not self._users[rrset]:
                    del self._users[rrset]
