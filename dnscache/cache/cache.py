"""A bounded memory of entries in front of the store."""

from collections import OrderedDict
from collections.abc import Callable, Iterator

from dnscache.cache import messages
from dnscache.cache.extract import delegation, group
from dnscache.cache.messages import SecureRRsets
from dnscache.cache.policy import Policy
from dnscache.hits.ready import ReadyReplies
from dnscache.store import keys, record
from dnscache.store.entry import Entry, Trust
from dnscache.store.protocol import Store
from dnscache.wire.codes import AA
from dnscache.wire.message import Message, Question
from dnscache.wire.scan import names_in

# Decoded entries are the small tier of memory. The large one is the table of ready replies.
MEMORY_ENTRIES = 10_000
MEMORY_BYTES = 16 << 20  # Reached only when answers are far larger than usual.
_RECORD_OVERHEAD = 150
_DENIALS_TO_BELIEVE = 3


def memory_for(max_entries: int) -> int:
    """How many entries to keep in memory. An entry on disk can be two there, one for each family."""
    return min(MEMORY_ENTRIES, 2 * max_entries)


def _weight(entry: Entry) -> int:
    """Roughly the bytes that its records take."""
    weight = 0 if entry.whole is None else _weight(entry.whole)
    for member in (*entry.answers, *entry.authority) if entry.authority else entry.answers:
        weight += len(member.data) + _RECORD_OVERHEAD
    return weight


class Cache:
    """Decides what replaces what, and keeps memory, ready replies and the store in step.

    Addresses are stored in one record for each name. Any other answer is a *message*, which refers to
    RRsets that are stored apart (see `messages.py`). Questions are in lower case throughout. `on_use` is
    told the key of each record that clients use.
    """

    def __init__(
        self,
        store: Store,
        policy: Policy,
        capacity: int = MEMORY_ENTRIES,
        ready: ReadyReplies | None = None,
        on_use: Callable[[bytes], None] = lambda key: None,
    ) -> None:
        self.store = store
        self.policy = policy
        self.capacity = capacity
        self.ready = ReadyReplies() if ready is None else ready
        self.on_use = on_use
        self._memory: OrderedDict[Question, Entry] = OrderedDict()
        self._bytes = 0
        # For each RRset, the questions in memory whose answers use it.
        self._messages_with: dict[Question, set[Question]] = {}

    def get(self, question: Question) -> Entry | None:
        """The entry, however old. This does not count as a use."""
        entry = self._memory.get(question)
        if entry is None:
            entry = self.read(question)
            if entry is not None:
                self._remember(question, entry)
        return entry

    def servable(self, question: Question, now: float) -> Entry | None:
        """The entry, if it is fresh or may be served stale."""
        entry = self.get(question)
        if entry is None:
            return None
        if entry.is_unanswered:
            return entry if self._a_is_enough(question, now) else None
        if self.policy.max_stale is None:
            return entry
        if entry.learned_at > now and not 0 < entry.seen_early_at <= now:
            self._note_future_stamp(question, entry, now)
        return entry if self.policy.may_serve(question, entry, now) else None

    def has_addresses(self, question: Question, now: float) -> bool:
        """Whether a client would get addresses for this question at once."""
        entry = self.get(question)
        return entry is not None and not entry.negative and self.servable(question, now) is not None

    def read(self, question: Question) -> Entry | None:
        """The entry from the store, leaving memory as it is."""
        if keys.is_address(question):
            if (value := self.store.get(keys.address_key(question.name))) is None:
                return None
            entry = record.decode_addresses(question, value)
        else:
            entry = messages.load(self.store.get, self.policy, question)
        return entry and self.policy.admit(question, entry)

    def learn(
        self, question: Question, entry: Entry, now: float, secure: SecureRRsets | None = None
    ) -> Entry:
        """Keep an entry that the policy allows. Returns what is now known, which may be the old entry."""
        old = self.servable(question, now) if entry.negative else None
        if not keys.is_address(question):
            is_doubtful = entry.is_bare_denial and not (entry.secure_until or entry.ends_name)
            if old and not old.negative and not old.is_fallback and is_doubtful:
                return old
            self.write(question, entry, now, secure)
            return self.get(question) or entry
        if entry.negative:
            entry.ends_name |= bool(entry.secure_until)
            if old and not old.negative and not self._accepts_denial(question, old, entry, now):
                old.agreed = entry.agreed
                return old
            # Many routers say NXDOMAIN for a missing AAAA, so on a route each family stands on its own.
            if entry.ends_name and entry.nxdomain and not self.policy.is_routed(question.name):
                gone_since = old.first_denied_at if old and old.first_denied_at else now
                self._remove_other_family(question, gone_since)
            entry.ends_name |= old is not None and old.ends_name and not entry.is_bare_denial
        if entry.whole and not (entry.signed or self.policy.keep_aliases):
            entry.whole = None
        self._write_addresses(question, entry)
        self._remember(question, entry)
        return entry

    def note_unanswered(self, question: Question, now: float, is_for_everyone: bool) -> Entry | None:
        """An AAAA lookup is slow or has failed. If A is known, return an empty answer to stand in for it.

        One that is for everyone is kept until more is learned.
        """
        if not self._a_is_enough(question, now):
            return None
        if (entry := self.servable(question, now)) is None:
            entry = Entry(now, 0, negative=True, is_unanswered=True)
            if is_for_everyone:
                self._write_addresses(question, entry)
                self._remember(question, entry)
        return entry

    def keep_fallback(self, question: Question, entry: Entry) -> None:
        """Keep the last reply to a forwarded question. It stands alone, and shares no RRset."""
        self.store.put(keys.key_of(question), record.encode_entry(entry))
        self._drop_entry(question)

    def remove_if_bogus(self, question: Question, bogus: Message) -> None:
        """Remove an entry that was never validated, if its records have now failed validation."""
        entry = self.get(question)
        if entry is not None and entry.anchors != self.policy.anchors:
            failed = {r.data for r in bogus.answers if r.type == question.type}
            if any(r.data in failed for r in entry.answers) or (entry.negative and not failed):
                self.remove(question)

    def write(self, question: Question, entry: Entry, now: float, secure: SecureRRsets | None = None) -> None:
        """Write to the store alone, so that a large import does not push the names in use out of memory."""
        if keys.is_address(question):
            self._write_addresses(question, entry)
        else:
            rrsets = group(entry.answers)
            if not all(self.policy.have_one_route(question.name, rrset.name) for rrset in rrsets):
                rrsets = {}  # The answer crosses routes, so its records are stored for it alone.
            messages.save(self.store, question, entry, rrsets)
            for rrset, part in messages.split(question, entry, rrsets, secure or {}).items():
                self._offer(rrset, part, now)
        self._drop(question)

    def learn_delegation(self, question: Question, reply: Message, now: float) -> None:
        """Keep the NS records of a reply's authority section, for the library's `closest`."""
        trust = Trust.AUTHORITATIVE_AUTHORITY if reply.flags & AA else Trust.AUTHORITY
        for rrset, records in delegation(question, reply).items():
            entry = Entry(now, min(member.ttl for member in records), records, trust=trust)
            if self.policy.may_store(rrset, entry) and self.policy.have_one_route(question.name, rrset.name):
                self._offer(rrset, entry, now)

    def remove(self, question: Question) -> None:
        """Forget the answer to one question."""
        self._drop(question)
        if self.store.get(key := keys.key_of(question)) is None:
            return
        if keys.is_address(question):
            self._write_addresses(question, None)
        else:
            self.store.delete(key)

    def fresh_rrset(self, rrset: Question, now: float) -> Entry | None:
        """The records of exactly this name and type, if they are fresh."""
        entry = self.get(rrset) if keys.is_address(rrset) else messages.load_rrset(self.store.get, rrset)
        return entry if entry and not entry.negative and now < self.policy.expiry(rrset, entry, now) else None

    def record_uses(self, limit: int | None = None) -> None:
        """Tell the store which entries have had hits since the last call, up to `limit` of them."""
        for question in self.ready.take_used(limit):
            self.record_use(question)

    def record_use(self, question: Question) -> None:
        """Make the entry the last to be dropped, from memory and from the store."""
        self.on_use(keys.key_of(question))
        if (entry := self._memory.get(question)) is not None:
            self._memory.move_to_end(question)
            for rrset in entry.rrsets:
                self.on_use(keys.rrset_key(rrset))
        elif not keys.is_address(question):  # The ready reply has outlived its entry, and so has no aliases.
            self.on_use(keys.rrset_key(question))

    def keys_in_memory(self) -> Iterator[bytes]:
        """The keys of the entries in memory, the longest unused first."""
        for question, entry in self._memory.items():
            yield keys.key_of(question)
            yield from map(keys.rrset_key, entry.rrsets)

    def claim_use(self, key: bytes) -> bool:
        """Whether the record has had a hit that the store has not been told of. If so, it is told now."""
        questions = keys.questions_at(key)
        users = (user for question in questions for user in self._messages_with.get(question, ()))
        marked = [question for question in (*questions, *users) if self.ready.claim_use(question)]
        for question in marked:
            self.record_use(question)
        return bool(marked)

    def drop_key(self, key: bytes) -> None:
        """The store has changed under this key, so memory must not answer for it."""
        if not self._memory and not self.ready:  # As for a command that runs without the daemon.
            return
        for question in keys.questions_at(key):
            self._drop(question)
            self._drop_messages_with(question)

    def drop_matching(self, matches: Callable[[bytes], bool]) -> None:
        """Drop from memory every entry that mentions a name that matches."""
        for question, entry in list(self._memory.items()):
            records = [r for part in (entry, entry.whole) if part for r in (*part.answers, *part.authority)]
            if matches(question.name) or any(map(matches, names_in(records))):
                self._drop(question)
        self.ready.clear()  # Ready replies outlive their entries, and are too many to search.

    def resize(self, max_entries: int) -> None:
        """Keep no more in memory than suits a store of this many entries."""
        self.capacity = memory_for(max_entries)

    def change_policy(self, policy: Policy) -> None:
        """Follow other rules from now on. Memory is emptied, since it was filled under the old ones."""
        self.policy = policy
        self.drop_all()

    def drop_all(self) -> None:
        """Empty memory. The store stays as it is."""
        self._memory.clear()
        self._messages_with.clear()
        self.ready.forget_all()
        self._bytes = 0

    def _a_is_enough(self, aaaa: Question, now: float) -> bool:
        """Whether the A answer is enough for a program: it has addresses, or is NXDOMAIN."""
        entry = self.servable(record.other_family(aaaa), now)
        return entry is not None and (not entry.negative or entry.nxdomain)

    def _accepts_denial(self, question: Question, addresses: Entry, denial: Entry, now: float) -> bool:
        """Count a denial of known addresses, and say whether it is now to replace them."""
        if denial.anchors and denial.anchors != addresses.anchors and not denial.is_bare_denial:
            denial.ends_name = True  # A validated denial replaces unvalidated addresses at once.
        if denial.ends_name or denial.is_bare_denial:
            return denial.ends_name
        # A first denial in the future, or before the addresses came, was stamped by a clock that was wrong.
        is_first = not addresses.denials or not int(addresses.learned_at) <= addresses.first_denied_at <= now
        if is_first:
            addresses.denials, addresses.first_denied_at = 0, int(now)
        is_worth_writing = addresses.denials < _DENIALS_TO_BELIEVE
        addresses.denials += is_worth_writing
        denial.ends_name = (
            addresses.denials >= _DENIALS_TO_BELIEVE
            and now - addresses.first_denied_at >= self.policy.gone_after
        )
        if is_worth_writing and not denial.ends_name:
            self._write_addresses(question, addresses)
        return denial.ends_name

    def _remove_other_family(self, question: Question, gone_since: float) -> None:
        """A name that does not exist has no addresses of the other family either."""
        other = self.get(sibling := record.other_family(question))
        if other is not None and not other.negative and other.learned_at <= gone_since:
            self.remove(sibling)

    def _note_future_stamp(self, question: Question, entry: Entry, now: float) -> None:
        """Store when an entry from the future was first seen, since --max-stale must count from some time."""
        entry.seen_early_at = int(now)
        if keys.is_address(question):
            self._write_addresses(question, entry)
        elif message := record.decode_entry(question, self.store.get(key := keys.key_of(question))):
            message.seen_early_at = entry.seen_early_at
            self.store.put(key, record.encode_entry(message))

    def _make_room(self, oldest: Question, entry: Entry) -> None:
        """Drop the longest unused entry, which shares RRsets with others, unless it has had a hit since."""
        if list(entry.rrsets) == [oldest]:
            self._drop_entry(oldest)
        elif self.ready.claim_use(oldest):
            self.record_use(oldest)
        else:  # It depends on other names, and with no entry nothing would end its ready replies with them.
            self._drop(oldest)

    def _write_addresses(self, question: Question, entry: Entry | None) -> None:
        key = keys.address_key(question.name)
        if entry is not None and (entry.authority or entry.whole):
            entry = self.policy.for_storage(entry)
        value = record.encode_addresses(question, entry, self.store.get(key))
        if value is None:
            self.store.delete(key)
        else:
            self.store.put(key, value)
        # All the name's replies go, since the code of a negative answer depends on the other family.
        self.ready.discard(question.name)

    def _offer(self, rrset: Question, entry: Entry, now: float) -> None:
        if messages.offer(self.store, self.policy, rrset, entry, now):
            self._drop_messages_with(rrset)

    def _remember(self, question: Question, entry: Entry) -> None:
        memory = self._memory
        if question in memory:
            self._drop_entry(question)
        entry.weight = _weight(entry)
        self._bytes += entry.weight
        memory[question] = entry
        for rrset in entry.rrsets:
            self._messages_with.setdefault(rrset, set()).add(question)
        while len(memory) > self.capacity or self._bytes > MEMORY_BYTES:
            oldest, entry = memory.popitem(False)
            if entry.rrsets:
                memory[oldest] = entry
                memory.move_to_end(oldest, False)
                self._make_room(oldest, entry)
            else:  # Its ready replies can stay until the name changes.
                self._bytes -= entry.weight

    def _drop_messages_with(self, rrset: Question) -> None:
        self.ready.discard(rrset.name)
        for question in list(self._messages_with.get(rrset, ())):
            self._drop(question)

    def _drop(self, question: Question) -> None:
        self.ready.discard(question.name)
        self._drop_entry(question)

    def _drop_entry(self, question: Question) -> None:
        if (entry := self._memory.pop(question, None)) is not None:
            self._bytes -= entry.weight
            for rrset in entry.rrsets:
                self._messages_with[rrset].discard(question)
                if not self._messages_with[rrset]:
                    del self._messages_with[rrset]
