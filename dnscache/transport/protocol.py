"""What a transport offers, and what it reports."""

from typing import Protocol

from dnscache.transport.endpoint import Address, Endpoint


class Upstream(Protocol):
    """A way to ask one DNS server."""

    async def exchange(self, query: bytes) -> bytes:
        """Send a DNS message and return the reply, or raise OSError.

        Calls overlap, and one that is no use any more is cancelled.
        """
        ...


class Observer(Protocol):
    """Sees the exact bytes that cross the network, without any length prefix."""

    def sent(self, server: Endpoint, query: bytes, sent_at: float) -> None:
        """A query has gone to the server."""
        ...

    def received(
        self,
        server: Endpoint,
        query: bytes,
        response: bytes,
        sent_at: float,
        local: Address | None,
        remote: Address | None,
    ) -> None:
        """Called before the response is checked. If its query is unknown, that is empty, and sent now."""
        ...
