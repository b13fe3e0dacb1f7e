"""Walk the chain of trust down from an anchor, and remember its links."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

from dnscache.dnssec.anchors import Anchors
from dnscache.dnssec.validation import links
from dnscache.dnssec.validation.budget import Budget
from dnscache.dnssec.validation.checker import Checker, Zone
from dnscache.dnssec.validation.links import Fetch, Link
from dnscache.dnssec.validation.verdict import BogusError, Insecure
from dnscache.wire.codes import DNSKEY, DS
from dnscache.wire.names import longest_suffix, suffixes

MAX_LINKS = 4096
FAILURE_SECONDS = 5  # Spares the upstream a burst, and lets the next exit do better.
_MIN_SECONDS, _MAX_SECONDS = 5, 86400


class _Entry(NamedTuple):
    link: Link | BogusError
    since: float
    until: float


class KeyCache:
    def __init__(self, anchors: Anchors, fetch: Fetch, clock: Callable[[], float]):
        self._anchors = anchors
        self._fetch = fetch
        self._clock = clock
        self._entries: OrderedDict[bytes, _Entry] = OrderedDict()
        self._pending: dict[bytes, asyncio.Task[_Entry]] = {}

    def anchor_for(self, name: bytes) -> bytes | None:
        return longest_suffix(name, self._anchors)

    async def zone_of(self, name: bytes, budget: Budget, is_signer: bool = False) -> Zone | Insecure:
        """The signed zone that holds the name, or the proof that none does. Raises BogusError."""
        anchor = self.anchor_for(name)
        if anchor is None:
            return Insecure("no trust anchor covers the name")
        zone = None
        for step in reversed([suffix for suffix in suffixes(name) if len(suffix) >= len(anchor)]):
            link = await self._link(step, zone, budget, is_signer and step == name)
            if isinstance(link, Insecure):
                return link
            zone = link or zone
        assert zone is not None  # The first step is the anchor's.
        return zone

    async def _link(self, name: bytes, above: Zone | None, budget: Budget, expect_keys: bool) -> Link:
        entry = self._entries.get(name)
        if entry and entry.since <= self._clock() < entry.until:
            self._entries.move_to_end(name)
        else:
            budget.lookups.spend()
            if name not in self._pending:
                self._pending[name] = asyncio.create_task(self._learn(name, above, expect_keys))
            # Others may be waiting for the same link when this caller gives up.
            entry = await asyncio.shield(self._pending[name])
        if isinstance(entry.link, BogusError):
            raise BogusError(*entry.link.args)
        return entry.link

    async def _learn(self, name: bytes, above: Zone | None, expect_keys: bool) -> _Entry:
        try:
            link, checker = await self._look_up(name, above, expect_keys)
            now = self._clock()
            seconds = min(max(checker.ttl, _MIN_SECONDS), _MAX_SECONDS)
            entry = _Entry(link, now, min(now + seconds, checker.secure_until))
        except BogusError as error:
            now = self._clock()
            # A copy, because the traceback holds on to the replies.
            entry = _Entry(BogusError(*error.args), now, now + FAILURE_SECONDS)
        finally:
            del self._pending[name]
        self._entries[name] = entry
        self._entries.move_to_end(name)
        if len(self._entries) > MAX_LINKS:
            self._entries.popitem(last=False)
        return entry

    async def _look_up(self, name: bytes, above: Zone | None, expect_keys: bool) -> tuple[Link, Checker]:
        if above is None:
            reply = await links.ask(self._fetch, name, DNSKEY)
            checker = Checker(self._clock(), Budget.for_link())
            return await links.from_anchor(name, self._anchors[name], reply, checker), checker
        # A name that has signed something has keys, and asking at once saves a slow round trip.
        keys = asyncio.create_task(links.ask(self._fetch, name, DNSKEY)) if expect_keys else None
        try:
            reply = await links.ask(self._fetch, name, DS)
            checker = Checker(self._clock(), Budget.for_link())
            digests = await links.delegation(name, above, reply, checker)
            if not isinstance(digests, list):
                return digests, checker
            reply = await (keys or links.ask(self._fetch, name, DNSKEY))
            return await links.from_digests(name, digests, reply, checker), checker
        finally:
            if keys:
                keys.cancel()
