"""The resolver for programs that bring their own store and upstream."""

import asyncio
import logging
import math
import os
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from dnscache.cache import imported
from dnscache.cache.cache import Cache, memory_for
from dnscache.cache.extract import extract
from dnscache.cache.policy import MAX_TTL, Policy, can_cache
from dnscache.config import values
from dnscache.errors import UserError
from dnscache.resolver.dispatcher import Dispatcher
from dnscache.resolver.fetcher import Fetcher
from dnscache.stats import Stats
from dnscache.store.bounded import BoundedStore
from dnscache.store.entry import Entry
from dnscache.store.protocol import Store
from dnscache.transport.channel import UpstreamChannel
from dnscache.transport.protocol import Upstream
from dnscache.upstream.lookup import LookupStyle
from dnscache.upstream.pool import Pool, Server
from dnscache.upstream.router import Router
from dnscache.wire import codes, names
from dnscache.wire.build import pack
from dnscache.wire.codes import AA, NXDOMAIN, OPCODE, QR, RA, RD
from dnscache.wire.message import Message, Question
from dnscache.wire.scan import parse

log = logging.getLogger("dnscache")

_Path = str | os.PathLike[str]


class Resolver:
    """The daemon's cache and rules, with DNS messages as bytes. Use it from one event loop.

    The keywords are the options of the same names. Bad arguments and bad files raise ValueError.
    """

    def __init__(
        self,
        store: Store,
        upstream: Upstream,
        *,
        min_ttl: int = Policy.min_ttl,
        max_ttl: int = Policy.max_ttl,
        neg_ttl: int = Policy.neg_ttl,
        stale_ttl: int = Policy.stale_ttl,
        max_stale: float | None = None,
        cache_types: Iterable[str] = (),
        hosts: Iterable[_Path] = (),
        zones: Iterable[_Path] = (),
        timeout: float = 10.0,
        clock: Callable[[], float] = time.time,
    ) -> None:
        if any(
            type(ttl) is not int or not 0 <= ttl <= MAX_TTL for ttl in (min_ttl, max_ttl, neg_ttl, stale_ttl)
        ):
            raise ValueError(f"a TTL must be a whole number from 0 to {MAX_TTL}")
        if min_ttl > max_ttl or timeout <= 0 or (max_stale or 0) < 0:
            raise ValueError("min_ttl must not exceed max_ttl, and timeout and max_stale must be positive")
        kinds = cache_types.split(",") if isinstance(cache_types, str) else cache_types
        policy = Policy(min_ttl, max_ttl, neg_ttl, stale_ttl, max_stale, tuple(map(values.cache_type, kinds)))
        self._clock = clock
        self._store = BoundedStore(store)
        self._cache = Cache(self._store, policy)
        self._store.on_evict, self._cache.on_use = self._cache.drop_key, self._store.touch
        self._channel = UpstreamChannel(upstream, is_lossy=True)
        router = Router(Pool([Server(type(upstream).__name__, [self._channel])]))
        self._dispatcher = Dispatcher(Fetcher(self._cache, router, Stats(), clock, timeout, LookupStyle()))
        if hosts or zones:
            from dnscache.formats.local_files import load_local_data

            with _as_value_error():
                self._dispatcher.local = load_local_data(
                    [os.fspath(p) for p in hosts], [os.fspath(p) for p in zones]
                )

    async def resolve(self, query: bytes) -> bytes | None:
        """The reply, of any size; None for a packet that must get none."""
        reply: asyncio.Future[bytes | None] = asyncio.get_running_loop().create_future()
        self._dispatcher.handle(
            bytes(query), lambda packet: None if reply.done() else reply.set_result(packet), True
        )
        self._cache.record_uses(len(self._cache.used))
        return await reply

    def lookup(self, name: str, type: str = "A", cls: str = "IN") -> bytes | None:
        """A response from local data or from a fresh entry, or None. The upstream is never asked."""
        question, now = _question(name, type, cls), self._clock()
        if self._dispatcher.local and (local := self._dispatcher.local.answer(question)):
            return pack(
                Message(0, QR | AA | RD | RA | local.rcode, [question], local.answers, local.authority)
            )
        entry = self._cache.get(question)
        if entry is None or now >= self._cache.policy.expiry(question, entry, now):
            return None
        self._cache.record_use(question)
        return self._response(question, entry, now)

    def closest(self, name: str, type: str = "NS", cls: str = "IN") -> bytes | None:
        """A response with the local or fresh RRset of this type at the name or its nearest ancestor."""
        question, now = _question(name, type, cls), self._clock()
        for suffix in names.suffixes(question.name):
            rrset = question._replace(name=suffix)
            if self._dispatcher.local and (records := self._dispatcher.local.rrset(rrset)):
                return pack(Message(0, QR | AA | RD | RA, [rrset], records))
            if entry := self._cache.fresh_rrset(rrset, now):
                return self._response(rrset, entry, now)
        return None

    def update(self, response: bytes) -> bool:
        """Learn from a response as if the upstream had sent it. Says whether it had an answer to keep."""
        message, now = parse(bytes(response)), self._clock()
        if message.flags & (QR | OPCODE) != QR or len(message.questions) != 1:
            raise ValueError("this is not a response to one question")
        question = message.questions[0].folded()
        if not can_cache(question) or message.is_transaction_signed:
            return False
        self._cache.learn_delegation(question, message, now)
        entry = self._cache.policy.admit(question, extract(question, message, now))
        return entry is not None and self._cache.learn(question, entry, now).negative == entry.negative

    def resize(self, max_entries: int) -> None:
        """From now on keep at most this many entries in the store, dropping the least recently used."""
        if max_entries < 1:
            raise ValueError("max_entries must be at least 1")
        self._store.resize(max_entries, self._cache.keys_in_memory())
        self._cache.capacity = memory_for(max_entries)

    def dump(self, path: _Path) -> int:
        """Write a packet cache, as `dnscache export` does. Returns the number of entries."""
        from dnscache.formats.packet_cache.writer import Export

        export = Export(self._store, self._cache.policy)
        export.save(os.fspath(path))
        return len(export)

    def load(self, path: _Path, *, fresh: bool = False, overwrite: bool = False) -> int:
        """Read a file, as `dnscache import` does. Returns the number of answers learned."""
        from dnscache.formats.importing import read_entries

        now = self._clock()
        with open(path, "rb") as file, _as_value_error():
            spool = read_entries(
                file, os.fspath(path), lambda text: log.warning("%s", text), now, is_fresh=fresh
            )
        outcomes: Counter[str] = Counter()
        for batch in spool.batches():
            outcomes += imported.apply_all(self._cache, batch, overwrite, now)
        return outcomes[imported.LEARNED]

    def close(self) -> None:
        """Stop the lookups under way; those who wait get SERVFAIL. The store and upstream stay open."""
        self._dispatcher.close()
        self._channel.close()

    def _response(self, question: Question, entry: Entry, now: float) -> bytes:
        ttl = math.ceil(self._cache.policy.expiry(question, entry, now) - now)
        flags = QR | RD | RA | NXDOMAIN * entry.nxdomain
        return pack(Message(0, flags, [question], entry.answers, entry.authority), ttl)


def _question(name: str, kind: str, cls: str) -> Question:
    return Question(names.from_text(name).lower(), codes.parse_type(kind), codes.parse_class(cls))


@contextmanager
def _as_value_error() -> Iterator[None]:
    try:
        yield
    except UserError as error:
        raise ValueError(str(error)) from None
