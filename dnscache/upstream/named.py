"""A UDP server that is given by name, such as a container that gets a new address at each start."""

import asyncio
import math
from collections.abc import Callable
from ipaddress import ip_address

from dnscache.net.networks import PRIVATE
from dnscache.transport.channel import (
    Channel,
    Listener,
    QueryFailedError,
    QueryLostError,
    Sent,
    means_unreachable,
)
from dnscache.upstream.bootstrap import Bootstrap

_DOUBT_AFTER = 1.0  # Seconds of silence, after which the server may have moved.


class NamedChannel:
    """Sends to one of the addresses that the bootstrap server gives, and to the next if that one fails."""

    is_lossy = True
    pads = False

    def __init__(
        self,
        host: str,
        bootstrap: Bootstrap,
        open_channel: Callable[[str], Channel],
        note_locality: Callable[[bool], None],
    ) -> None:
        """`note_locality` is told whether the addresses are private, whenever they change."""
        self._host = host
        self._bootstrap = bootstrap
        self._open_channel = open_channel
        self._note_locality = note_locality
        self._loop = asyncio.get_running_loop()
        self._channels: dict[str, Channel] = {}  # By address.
        self._is_local = False
        self._address = ""
        self._refusing: set[str] = set()
        self._silent_since = math.inf
        self._resolving: asyncio.Task[None] | None = None
        self.held: dict[_Query, None] = {}  # These wait for the first address.

    def send(self, query: bytes, listener: Listener) -> Sent:
        """Send the query, as soon as an address is known."""
        sent = _Query(self, query, listener)
        if self._choose_address(is_doubted=self._loop.time() - self._silent_since >= _DOUBT_AFTER):
            self._write(sent)
        else:
            self.held[sent] = None
            self._resolving = self._resolving or asyncio.create_task(self._write_held())
        return sent

    def close(self) -> None:
        """Stop listening for every reply."""
        self.held.clear()
        if self._resolving:
            self._resolving.cancel()
        for channel in self._channels.values():
            channel.close()

    def note_reply(self, address: str) -> None:
        """Stay with an address that answers."""
        self._address, self._silent_since = address, math.inf
        self._refusing.clear()

    def note_refusal(self, address: str) -> bool:
        """Leave an address that cannot be reached. Says whether another is still worth a try."""
        self._refusing.add(address)
        self._choose_address(is_doubted=address == self._address)
        if self._address not in self._refusing:
            return True
        self._refusing.clear()
        return False

    def _choose_address(self, *, is_doubted: bool) -> bool:
        """Catch up with the bootstrap server. Says whether any address is known."""
        addresses = self._bootstrap.known(self._host, is_doubted)
        if not addresses:
            return False
        if addresses != list(self._channels):
            self._channels = {ip: self._channels.get(ip) or self._open_channel(ip) for ip in addresses}
            self._is_local = all(ip_address(ip).packed in PRIVATE for ip in addresses)
            self._note_locality(self._is_local)
        if self._address not in addresses:
            self._address, self._silent_since = addresses[0], math.inf
        elif is_doubted:
            following = (addresses.index(self._address) + 1) % len(addresses)
            self._address, self._silent_since = addresses[following], math.inf
        return True

    def _write(self, query: "_Query") -> None:
        if query.stays_local and not self._is_local:
            error = QueryFailedError(f"{self._host} has a public address", is_final=True)
            self._loop.call_soon(query.on_error, error)
        else:
            self._silent_since = min(self._silent_since, self._loop.time())
            query.write(self._address, self._channels[self._address])

    async def _write_held(self) -> None:
        addresses = await self._bootstrap.resolve(self._host, False)
        held, self.held, self._resolving = self.held, {}, None
        is_known = bool(addresses) and self._choose_address(is_doubted=False)
        for query in held:
            if is_known:
                self._write(query)
            else:
                reason = f"cannot resolve {self._host}: the bootstrap server gave no address"
                self._loop.call_soon(query.on_error, ConnectionError(reason))


class _Query:
    """Stands between one query's listener and the channel of its address, to see how that address does."""

    def __init__(self, owner: NamedChannel, packet: bytes, listener: Listener) -> None:
        self.goes_alone = listener.goes_alone
        self.lacks_edns = listener.lacks_edns
        self.stays_local = listener.stays_local
        self._owner = owner
        self._packet = packet
        self._listener = listener
        self._address = ""
        self._sent: Sent | None = None

    def write(self, address: str, channel: Channel) -> None:
        self._address, self._sent = address, channel.send(self._packet, self)

    def hold_back(self) -> bool:
        self._owner.held.pop(self, None)
        return self._sent is None

    def release(self) -> None:
        self.hold_back()
        if self._sent:
            self._sent.release()

    def on_reply(self, reply: bytes) -> None:
        self._owner.note_reply(self._address)
        self._listener.on_reply(reply)

    def on_error(self, error: OSError) -> None:
        if means_unreachable(error) and self._owner.note_refusal(self._address):
            error = QueryLostError("one of the server's addresses cannot be reached")
        self._listener.on_error(error)

    def on_stall(self, is_oldest: bool) -> None:
        """UDP has no connection that could stall."""
