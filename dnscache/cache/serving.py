"""Whether an entry is given to a client at once, and whether a denial is given as NXDOMAIN."""

from dnscache.cache.cache import Cache
from dnscache.store import keys
from dnscache.store.entry import Entry
from dnscache.store.record import other_family
from dnscache.wire.codes import AAAA, IN, A
from dnscache.wire.message import Question
from dnscache.wire.names import from_labels, labels

_MAX_KNOWN_LABELS = 8  # Each one that is tried costs a read from the store.


def is_fallback(cache: Cache, question: Question, stale: Entry, now: float, has_quick_route: bool) -> bool:
    """Whether the upstream gets a moment to reply before this stale entry is served.

    An exit denies a name whenever its own lookup fails, and that must not fail a visit days later. And
    the hosts of a local network come and go, while their server is quick enough to be asked first.
    """
    if stale.nxdomain and keys.is_address(question) and not may_exist(cache, question, stale, now):
        return not _extends_known_name(cache, question.name, now)
    return has_quick_route and not stale.is_unanswered


def may_exist(cache: Cache, question: Question, denial: Entry, now: float) -> bool:
    """Whether an NXDOMAIN should be sent as an empty answer, since the other family may have addresses.

    Older Tor says NXDOMAIN for a missing AAAA, and musl then throws the A answer away too.
    """
    if cache.has_addresses(sibling := other_family(question), now):
        return True
    other = cache.get(sibling)
    return question.type == AAAA and not denial.authority and not (other and other.nxdomain)


def _extends_known_name(cache: Cache, name: bytes, now: float) -> bool:
    """Whether this is a known name with more labels after it, as a `search` list makes them.

    A program asks for it on the way to the known name, which must not wait. A country's code alone is no
    search suffix: example.com.au has nothing to do with example.com.
    """
    parts = labels(name)
    ends_in_country_code = bool(parts) and len(parts[-1]) == 2 and parts[-1].isalpha()
    shortest_suffix = 2 if ends_in_country_code else 1
    longest_start = min(len(parts) - shortest_suffix, _MAX_KNOWN_LABELS)
    starts = [from_labels(parts[:count]) for count in range(2, longest_start + 1)]
    return any(cache.has_addresses(Question(start, kind, IN), now) for start in starts for kind in (A, AAAA))
