"""How answers other than addresses are stored.

Each RRset is stored once. The answer to a question, called a message, lists the RRsets that it is made of,
so two names that are aliases of one target share the target's records. A message with aliases also keeps
a copy of all its records, since a later answer may point one of the shared aliases elsewhere.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from dnscache.cache.extract import RRsets, follow, group
from dnscache.cache.policy import Policy
from dnscache.store import keys, record
from dnscache.store.entry import Entry, Trust
from dnscache.store.protocol import Store
from dnscache.wire.codes import CNAME
from dnscache.wire.message import Question, Record

Read = Callable[[bytes], bytes | None]
SecureRRsets = Mapping[tuple[bytes, int], float]  # Until when each name and type is secure.


def load(read: Read, policy: Policy, question: Question) -> Entry | None:
    """The message with its RRsets filled in. It expires with the first of them."""
    message = record.decode_entry(question, read(keys.key_of(question)))
    if message is None:
        return None
    shared = {rrset: part for rrset in message.rrsets if (part := load_rrset(read, rrset))}
    parts = list(shared.values())
    answers = [answer for part in parts for answer in part.answers]
    if (message.answers and not parts) or _chain(question, answers, message.negative) != list(message.rrsets):
        return _own_copy(question, message, shared)
    if message.authority or message.negative:  # The denial is the message's own, and has its own TTL.
        parts.append(message)
    if not parts:
        return None
    first = min(parts, key=lambda part: policy.expiry(question, part, float("inf")))
    return replace(
        message,
        learned_at=first.learned_at,
        ttl=first.ttl,
        answers=answers,
        expired=any(part.expired for part in parts),
        upstream_ad=all(part.upstream_ad for part in (message, *parts)),
        anchors=message.anchors if all(part.anchors == message.anchors for part in parts) else 0,
        secure_until=min(part.secure_until for part in (message, *parts)),
    )


def _chain(question: Question, answers: Sequence[Record], negative: bool) -> list[Question] | None:
    """The RRsets that lead from the question to its answer, or to where that is missing."""
    followed = follow(question, rrsets := group(answers))
    return followed[0] if followed and negative != (followed[1] in rrsets) else None


def _own_copy(question: Question, message: Entry, shared: dict[Question, Entry]) -> Entry | None:
    """The message from its own copy of the records. It is stale if a shared RRset has changed since."""
    if not _chain(question, message.answers, message.negative):
        return None
    own = group(message.answers)
    is_outdated = any(
        part.learned_at >= message.learned_at and _data(part.answers) != _data(own.get(rrset, ()))
        for rrset, part in shared.items()
    )
    ttl = min(message.ttl, *(answer.ttl for answer in message.answers))
    return replace(message, ttl=ttl, expired=message.expired or is_outdated)


def _data(records: Sequence[Record]) -> set[bytes]:
    return {member.data for member in records}


def load_rrset(read: Read, rrset: Question) -> Entry | None:
    """One of the RRsets that messages share."""
    return record.decode_entry(rrset, read(keys.rrset_key(rrset)))


def save(store: Store, question: Question, entry: Entry, rrsets: RRsets) -> None:
    """Write the message, which names its RRsets. The RRsets themselves are written by `offer`."""
    own_ttl = min((proof.ttl for proof in entry.authority), default=entry.ttl)
    has_aliases = any(answer.type == CNAME != question.type for answer in entry.answers)
    message = replace(entry, ttl=own_ttl, answers=entry.answers if has_aliases else (), rrsets=list(rrsets))
    store.put(keys.key_of(question), record.encode_entry(message))


def offer(store: Store, policy: Policy, rrset: Question, new: Entry, now: float) -> bool:
    """Keep the RRset unless a better one is there (RFC 2181 section 5.4.1). Says whether it was kept."""
    old = load_rrset(store.get, rrset)
    # Stale RRsets are served too, and the lowest rank must never become an answer.
    is_lowest = new.trust == Trust.AUTHORITY
    if old is not None and old.trust > new.trust and (is_lowest or now < policy.expiry(rrset, old, now)):
        return False
    if old is not None and old.upstream_ad and _data(old.answers) == _data(new.answers):
        # A reply loses AD as a whole to one unsigned alias, which says nothing against the RRset it leads to.
        new.upstream_ad |= now < policy.expiry(rrset, old, now)
    store.put(keys.rrset_key(rrset), record.encode_entry(new))
    return True


def split(question: Question, entry: Entry, rrsets: RRsets, secure: SecureRRsets) -> dict[Question, Entry]:
    """An entry for each RRset of an answer. An RRset can be secure although the whole answer is not."""
    parts = {}
    for rrset, records in rrsets.items():
        # AA vouches for the asked name alone, not for where its aliases lead.
        trust = entry.trust if rrset.name == question.name else Trust.ANSWER
        secure_until = int(secure.get((rrset.name, rrset.type), entry.secure_until))
        parts[rrset] = replace(
            entry,
            ttl=min(member.ttl for member in records),
            answers=records,
            authority=(),
            negative=False,
            nxdomain=False,
            rrsets=(),
            secure_until=secure_until,
            trust=Trust.VALIDATED if secure_until else trust,
        )
    return parts
