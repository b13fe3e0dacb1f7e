"""Walk the chain of trust down from an anchor, and remember its links."""

import asyncio
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Collection
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

from dnscache.dnssec.anchors import Anchors
from dnscache.dnssec.validation import links
from dnscache.dnssec.validation.checker import Budget, Checker, Zone
from dnscache.dnssec.validation.links import Link
from dnscache.dnssec.validation.verdict import BogusError, Insecure
from dnscache.wire.codes import DNSKEY, DS, EDE_NO_REACHABLE_AUTHORITY, IN, type_name
from dnscache.wire.message import Message, Question
from dnscache.wire.names import ROOT, longest_suffix, suffixes
from dnscache.wire.scan import WireError, parse

# Asks the upstream. Attempts 0, 1, 2... go to successive servers and circuits, until OSError ends them.
Fetch = Callable[[Question, int], Awaitable[bytes]]
_Found = TypeVar("_Found")

MAX_ATTEMPTS = 16
MAX_LINKS = 4096
FAILURE_SECONDS = 5  # A failed lookup is remembered briefly, so that a burst of queries repeats it once.
_MIN_SECONDS, _MAX_SECONDS = 5, 86400


class _Known(NamedTuple):
    """What was found out about one name, and the time during which that holds."""

    link: Link | BogusError
    since: float
    until: float


class KeyCache:
    """Knows for each name whether a zone starts there, and with which keys. Fetches what it lacks."""

    def __init__(
        self, anchors: Anchors, insecure: Collection[bytes], fetch: Fetch, clock: Callable[[], float]
    ):
        # An insecure suffix is an anchor with no digests. It overrides a real one of the same name.
        self._anchors: Anchors = {**anchors, **dict.fromkeys(insecure, ())}
        self._fetch = fetch
        self._clock = clock
        self._entries: OrderedDict[bytes, _Known] = OrderedDict()
        self._pending: dict[bytes, asyncio.Task[_Known]] = {}
        self._may_ask_again = True

    def retire(self) -> None:
        """Let the lookups under way try no further path, since their names may be meant to be forgotten."""
        self._may_ask_again = False

    def anchor_for(self, name: bytes) -> bytes | None:
        """The closest trust anchor or insecure suffix at or above the name (RFC 7646)."""
        return longest_suffix(name, self._anchors)

    async def zone_of(self, name: bytes, budget: Budget, is_signer: bool = False) -> Zone | Insecure:
        """The signed zone that holds the name, or the proof that none does. Raises BogusError."""
        anchor = self.anchor_for(name)
        if anchor is None or not self._anchors[anchor]:
            return Insecure("no trust anchor covers the name, or it is exempt", apex=anchor or ROOT)
        zone = None
        for step in reversed([suffix for suffix in suffixes(name) if len(suffix) >= len(anchor)]):
            link = await self._link(step, zone, budget, is_signer and step == name)
            if isinstance(link, Insecure):
                return replace(link, apex=step)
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
            raise replace(entry.link)
        return entry.link

    async def _learn(self, name: bytes, above: Zone | None, expect_keys: bool) -> _Known:
        try:
            link, checkers = await self._look_up(name, above, expect_keys)
            now = self._clock()
            until = min(min(now + max(each.ttl, _MIN_SECONDS), each.secure_until) for each in checkers)
            entry = _Known(link, now, min(until, now + _MAX_SECONDS))
        except BogusError as error:
            now = self._clock()
            # A copy, because the traceback holds on to the replies.
            entry = _Known(replace(error), now, now + FAILURE_SECONDS)
        finally:
            del self._pending[name]
        self._entries[name] = entry
        self._entries.move_to_end(name)
        if len(self._entries) > MAX_LINKS:
            self._entries.popitem(last=False)
        return entry

    async def _look_up(
        self, name: bytes, above: Zone | None, expect_keys: bool
    ) -> tuple[Link, list[Checker]]:
        """The link, and the checkers of the replies that it rests on."""
        for_keys, for_digests = Question(name, DNSKEY, IN), Question(name, DS, IN)
        if above is None:
            zone, checker = await self._ask(for_keys, partial(links.from_anchor, name, self._anchors[name]))
            return zone, [checker]
        # A name that has signed something has keys, and asking at once saves a slow round trip.
        early = asyncio.create_task(self._fetch_or_none(for_keys, 0)) if expect_keys else None
        try:
            digests, checker = await self._ask(for_digests, partial(links.delegation, name, above))
            if not isinstance(digests, list):
                return digests, [checker]
            zone, keys_checker = await self._ask(for_keys, partial(links.from_digests, name, digests), early)
            secure_until = min(zone.secure_until, checker.secure_until)
            return replace(zone, secure_until=secure_until), [checker, keys_checker]
        finally:
            if early:
                early.cancel()

    async def _ask(
        self,
        question: Question,
        check: Callable[[Message, Checker], Awaitable[_Found]],
        first_reply: Awaitable[bytes | None] | None = None,
    ) -> tuple[_Found, Checker]:
        """Ask one path after another until a reply passes the check, since a single path may lie."""
        errors = []
        for attempt in range(MAX_ATTEMPTS):
            packet = await (first_reply or self._fetch_or_none(question, attempt))
            if packet is None:
                break
            first_reply, checker = None, Checker(self._clock(), Budget.for_link())
            try:
                return await check(parse(packet), checker), checker
            except WireError:
                continue
            except BogusError as error:
                errors.append(replace(error))  # A copy, since its traceback would make a reference cycle.
        if errors:
            # A path with no signatures, or with false ones, must not hide what an honest path shows.
            errors.sort(key=lambda error: (not error.suggests_wrong_clock, error.upstream_lacks_dnssec))
            raise replace(errors[0])
        reason = f"the upstream gave no readable reply to a {type_name(question.type)} query"
        raise BogusError(EDE_NO_REACHABLE_AUTHORITY, reason)

    async def _fetch_or_none(self, question: Question, attempt: int) -> bytes | None:
        if attempt and not self._may_ask_again:
            return None
        try:
            return await self._fetch(question, attempt)
        except OSError:
            return None
