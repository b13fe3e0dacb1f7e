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
_MIN_AGE = 1.0  # An answer is not asked for again sooner, even if its addresses do not work.
_MIN_TTL = 5.0


@dataclass
class _Family:
    """What is known about a host's IPv4 addresses, or about its IPv6 ones."""

    addresses: list[str] = field(default_factory=list)
    learned_at: float = 0
    ttl: float = 0
    lookup: asyncio.Task[None] | None = None


class Bootstrap:
    """Remembers addresses, and serves them stale. The bootstrap server may be down, or gone."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._hosts: dict[str, dict[int, _Family]] = {}

    def known(self, host: str, is_doubted: bool) -> list[str]:
        """The known addresses, IPv4 and IPv6 in turn.

        They are refreshed in the background if they have expired, or if the caller doubts them.
        """
        if host not in self._hosts:
            self._hosts[host] = {kind: _Family() for kind in ADDRESS_SIZES}
        addresses = _interleave(self._hosts[host])
        for kind, family in self._hosts[host].items():
            age = asyncio.get_running_loop().time() - family.learned_at
            if family.lookup is None and (not addresses or age >= (_MIN_AGE if is_doubted else family.ttl)):
                family.lookup = asyncio.create_task(self._look_up(host, kind, family))
        return addresses

    async def resolve(self, host: str, is_doubted: bool) -> list[str]:
        """The same as `known`, but while no address is known it waits for one."""
        self.known(host, is_doubted)
        families = self._hosts[host]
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
        family.ttl = max(min((record.ttl for record in records), default=60), _MIN_TTL)
        if records:
            family.addresses = [str(ip_address(record.data)) for record in records]


def _interleave(families: dict[int, _Family]) -> list[str]:
    rows = zip_longest(*(family.addresses for family in families.values()))
    return [address for row in rows for address in row if address]


def _lookups(families: dict[int, _Family]) -> list[asyncio.Task[None]]:
    return [family.lookup for family in families.values() if family.lookup]
