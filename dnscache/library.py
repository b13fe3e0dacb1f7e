"""The resolver for programs that bring their own store and upstream."""

import asyncio
import logging
import math
import os
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Protocol, overload

from dnscache.cache.cache import Cache
from dnscache.cache.extract import extract
from dnscache.cache.policy import DEFAULTS, MAX_TTL, Policy, can_cache
from dnscache.config import values
from dnscache.errors import UserError
from dnscache.formats import imported
from dnscache.local.answers import LocalAnswers
from dnscache.local.data import LocalData
from dnscache.resolver.build import build_dispatcher
from dnscache.stats import Stats
from dnscache.store.bounded import BoundedStore
from dnscache.store.entry import Entry
from dnscache.store.protocol import Store
from dnscache.transport.channel import TransportChannel
from dnscache.upstream.health import Server
from dnscache.upstream.pool import Pool
from dnscache.upstream.router import Router
from dnscache.wire import codes, names
from dnscache.wire.build import pack
from dnscache.wire.codes import AA, QR, RA, RD
from dnscache.wire.message import Message, Question
from dnscache.wire.scan import parse

if TYPE_CHECKING:
    from dnslib import DNSRecord

log = logging.getLogger("dnscache")

_Path = str | os.PathLike[str]
_BYTES = (bytes, bytearray, memoryview)


class Upstream(Protocol):
    """A way to ask one DNS server."""

    async def exchange(self, query: bytes, /) -> "bytes | DNSRecord":
        """Send a DNS message and return the reply, or raise OSError.

        Calls overlap, and one that is no use any more is cancelled.
        """


class Resolver:
    """The daemon's cache and rules. Messages are bytes or `dnslib.DNSRecord`s. Use it from one event loop.

    The keywords are the options of the same names. Bad arguments and bad files raise ValueError.
    """

    def __init__(
        self,
        store: Store,
        upstream: Upstream,
        *,
        min_ttl: int = DEFAULTS.min_ttl,
        max_ttl: int = DEFAULTS.max_ttl,
        neg_ttl: int = DEFAULTS.neg_ttl,
        stale_ttl: int = DEFAULTS.stale_ttl,
        max_stale: float | None = None,
        gone_after: float | None = DEFAULTS.gone_after,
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
        if min_ttl > max_ttl:
            raise ValueError("min_ttl must not exceed max_ttl")
        if not (timeout := _seconds("timeout", timeout)):
            raise ValueError("timeout must be more than 0 seconds")
        if not (hasattr(store, "get") and hasattr(store, "put") and callable(clock)):
            raise ValueError("the store needs the methods of dnscache.Store, and clock must be a function")
        kinds = cache_types.split(",") if isinstance(cache_types, str) else _each("cache_types", cache_types)
        policy = Policy(
            min_ttl,
            max_ttl,
            neg_ttl,
            stale_ttl,
            max_stale=None if max_stale is None else _seconds("max_stale", max_stale),
            gone_after=math.inf if gone_after is None else _seconds("gone_after", gone_after),
            cache_types=tuple(values.cache_type(_text("a type", kind)) for kind in kinds),
        )
        self._clock: Callable[[], float] = lambda: float(clock())
        self._local = _load_local_data(hosts, zones)
        self._store = BoundedStore(store, on_evict=lambda key: self._cache.drop_key(key))
        self._cache: Cache = Cache(self._store, policy, on_use=self._store.touch)
        self._channel = TransportChannel(_BytesUpstream(upstream), is_lossy=True)
        router = Router(Pool([Server(type(upstream).__name__, [self._channel])]))
        local = LocalAnswers(self._local, (), (), ())
        self._dispatcher = build_dispatcher(self._cache, router, local, Stats(), self._clock, timeout=timeout)

    @overload
    async def resolve(self, query: bytes) -> bytes | None: ...

    @overload
    async def resolve(self, query: "DNSRecord") -> "DNSRecord | None": ...

    async def resolve(self, query: "bytes | DNSRecord") -> "bytes | DNSRecord | None":
        """The reply, of any size and of the same kind as the query. None for a packet that must get none."""
        future: asyncio.Future[bytes | None] = asyncio.get_running_loop().create_future()
        self._dispatcher.handle(
            _to_bytes(query), lambda packet: None if future.done() else future.set_result(packet), True
        )
        self._cache.record_uses()
        reply = await future
        return reply if reply is None or isinstance(query, _BYTES) else _to_record(reply)

    def lookup(self, name: str, type: str = "A", cls: str = "IN") -> bytes | None:
        """A response from local data or from a fresh entry, or None. The upstream is never asked."""
        question, now = _question(name, type, cls), self._clock()
        if self._local and (local := self._local.answer(question)):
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
            if self._local and (records := self._local.rrset(rrset)):
                return pack(Message(0, QR | AA | RD | RA, [rrset], records))
            if entry := self._cache.fresh_rrset(rrset, now):
                return self._response(rrset, entry, now)
        return None

    def update(self, response: "bytes | DNSRecord") -> bool:
        """Learn from a response as if the upstream had sent it. Says whether it had an answer to keep."""
        message, now = parse(_to_bytes(response)), self._clock()
        if not message.answers_one_question:
            raise ValueError("this is not a response to one question")
        question = message.questions[0].folded()
        if not can_cache(question) or message.is_transaction_signed:
            return False
        self._cache.learn_delegation(question, message, now)
        entry = self._cache.policy.admit(question, extract(question, message, now))
        return entry is not None and self._cache.learn(question, entry, now).negative == entry.negative

    def resize(self, max_entries: int) -> None:
        """From now on keep at most this many entries in the store, dropping the least recently used."""
        if not isinstance(max_entries, int | float) or not max_entries >= 1:
            raise ValueError("max_entries must be a number, and at least 1")
        limit = int(min(max_entries, sys.maxsize))  # It may be 1e6, or infinite.
        self._store.resize(limit, self._cache.keys_in_memory())
        self._cache.resize(limit)

    def dump(self, path: _Path) -> int:
        """Write a packet cache, as `dnscache export` does. Returns the number of entries."""
        from dnscache.formats.packet_cache.writer import Export

        export = Export(self._store, self._cache.policy)
        export.save(_path(path))
        return len(export)

    def load(self, path: _Path, *, fresh: bool = False, overwrite: bool = False) -> int:
        """Read a file, as `dnscache import` does. Returns the number of answers learned."""
        from dnscache.formats.importing import read_entries

        now = self._clock()
        with open(_path(path), "rb") as file, _as_value_error():
            spool = read_entries(file, _path(path), lambda text: log.warning("%s", text), now, is_fresh=fresh)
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
        return pack(entry.to_message(question, QR | RD | RA), ttl)


class _BytesUpstream:
    """The caller's upstream, made to return bytes and to raise nothing but OSError."""

    def __init__(self, upstream: Upstream) -> None:
        self._upstream = upstream

    async def exchange(self, query: bytes) -> bytes:
        try:
            return _to_bytes(await self._upstream.exchange(query))
        except OSError:
            raise
        except Exception as error:  # Its text is left out, since it could hold a name.
            raise OSError(f"its exchange method failed with {type(error).__name__}") from error


def _to_bytes(message: object) -> bytes:
    if isinstance(message, _BYTES):
        return bytes(message)
    from dnslib import DNSRecord

    if not isinstance(message, DNSRecord):
        raise ValueError(f"a message must be bytes or a dnslib.DNSRecord, not {type(message).__name__}")
    try:
        return bytes(message.pack())
    except Exception as error:  # dnslib raises whatever its fields happen to.
        raise ValueError(f"dnslib cannot write this message: {error}") from error


def _to_record(reply: bytes) -> "DNSRecord":
    from dnslib import DNSRecord

    try:
        return DNSRecord.parse(reply)
    except Exception as error:  # It is not always a DNSError.
        raise ValueError(f"dnslib cannot read the reply, so ask in bytes: {error}") from error


def _load_local_data(hosts: Iterable[_Path], zones: Iterable[_Path]) -> LocalData | None:
    paths = [[_path(path) for path in _each(*given)] for given in (("hosts", hosts), ("zones", zones))]
    if not any(paths):
        return None
    from dnscache.local.files import load_local_data

    with _as_value_error():
        return load_local_data(*paths)


def _question(name: str, kind: str, cls: str) -> Question:
    return Question(
        names.from_text(_text("a name", name)).lower(),
        codes.parse_type(_text("a type", kind)),
        codes.parse_class(_text("a class", cls)),
    )


def _text(what: str, value: object) -> str:
    if not isinstance(value, str):
        raise ValueError(f"{what} must be a string, not {value!r}")
    return value


def _path(value: object) -> str:
    if not isinstance(value, str | bytes | os.PathLike):
        raise ValueError(f"{value!r} is not a path")
    return os.fsdecode(value)


def _each(keyword: str, value: object) -> list[Any]:
    if isinstance(value, str | os.PathLike) and value:
        return [value]
    if value and not isinstance(value, Iterable):
        raise ValueError(f"{keyword} must be a list, not {value!r}")
    return list(value) if isinstance(value, Iterable) else []


def _seconds(keyword: str, value: object) -> float:
    if not isinstance(value, int | float) or not value >= 0:
        raise ValueError(f"{keyword} must be a number of seconds that is not negative")
    return math.inf if value > sys.float_info.max else float(value)


@contextmanager
def _as_value_error() -> Iterator[None]:
    try:
        yield
    except UserError as error:
        raise ValueError(str(error)) from None
