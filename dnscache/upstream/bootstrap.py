"""Find the addresses of an upstream that is given by name, by asking the --bootstrap server."""

import asyncio
from dataclasses import dataclass, field
from ipaddress import ip_address
from itertools import chain, zip_longest

from dnscache.upstream.lookup import LookupStyle, ask
from dnscache.upstream.pool import Pool
from dnscache.wire import names
from dnscache.wire.codes import ADDRESS_SIZES, IN
from dnscache.wire.message import Question

_TIMEOUT = 4.0
_MIN_AGE = 5.0  # An answer is not asked for again sooner, even if its addresses do not work.


@dataclass
class _Family:
    """What is known about a host's IPv4 addresses, or about its IPv6 ones."""

    addresses: list[str] = field(default_factory=list)
    learned_at: float = 0
    ttl: float = 0
    lookup: asyncio.Task[None] | None = None


class Bootstrap:
    """Remembers addresses, and serves them stale. The server's certificate is what vouches for them."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._hosts: dict[str, dict[int, _Family]] = {}

    async def resolve(self, host: str, is_doubted: bool) -> list[str]:
        """The known addresses, IPv4 and IPv6 in turn. It waits only while none is known.

        They are refreshed in the background if they have expired, or if the caller doubts them.
        """
        families = self._hosts.setdefault(host, {kind: _Family() for kind in ADDRESS_SIZES})
        is_unknown = not _interleave(families)
        for kind, family in families.items():
            age = asyncio.get_running_loop().time() - family.learned_at
            if family.lookup is None and (is_unknown or age >= (_MIN_AGE if is_doubted else family.ttl)):
                family.lookup = asyncio.create_task(self._look_up(host, kind, family))
        while not (addresses := _interleave(families)) and (lookups := _lookups(families)):
            done, _ = await asyncio.wait(lookups, return_when=asyncio.FIRST_COMPLETED)
            if any(lookup.cancelled() for lookup in done):
                break
        return addresses

    def forget(self) -> None:
        """Drop every address, and stop the lookups that are under way."""
        for lookup in chain.from_iterable(map(_lookups, self._hosts.values())):
            lookup.cancel()
        self._hosts = {}

    async def _look_up(self, host: str, kind: int, family: _Family) -> None:
        try:
            replies = await ask(
                self._pool, Question(names.from_text(host), kind, IN), LookupStyle(), _TIMEOUT
            )
        finally:
            family.lookup = None
        answers = replies[-1].message.answers if replies and replies[-1].message else []
        records = [r for r in answers if r.type == kind and len(r.data) == ADDRESS_SIZES[kind]]
        family.learned_at = asyncio.get_running_loop().time()
        family.ttl = max(min((record.ttl for record in records), default=60), _MIN_AGE)
        if records:
            family.addresses = [str(ip_address(record.data)) for record in records]


def _interleave(families: dict[int, _Family]) -> list[str]:
    rows = zip_longest(*(family.addresses for family in families.values()))
    return [address for row in rows for address in row if address]


def _lookups(families: dict[int, _Family]) -> list[asyncio.Task[None]]:
    return [family.lookup for family in families.values() if family.lookup]
