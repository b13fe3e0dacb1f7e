"""Serve one UDP socket: ready replies first, then the upstream's replies, and then the other queries.

Reading a query costs far less than resolving it. So each round reads many packets and resolves only a
few, and under overload it is the backlog that chooses what to drop, not the kernel.
"""

import asyncio
import socket
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from dnscache.background import report_fault
from dnscache.hits.loop import HitLoop, Received
from dnscache.hits.ready import ReadyReplies
from dnscache.net.datagrams import IP_PKTINFO
from dnscache.net.outbox import Outbox, holding
from dnscache.resolver.request import Handle
from dnscache.server.access import Access
from dnscache.server.backlog import Backlog
from dnscache.stats import Stats
from dnscache.transport.udp import SharedSocketChannel, read_errors
from dnscache.wire.scan import is_response

_QUERIES_PER_ROUND = 16
# So many packets for the resolver in one round mean that reading is falling behind, as on a slow machine.
_FLOOD = 128


class UdpServer:
    """Answers the clients of one socket, and passes on what it receives for the upstreams that share it."""

    def __init__(
        self,
        listening: socket.socket,
        handle: Handle,
        access: Access,
        hit_loop: HitLoop,
        upstreams: Sequence[SharedSocketChannel],
        ready: ReadyReplies,
        stats: Stats,
        clock: Callable[[], float],
    ) -> None:
        self._socket = listening
        self._handle = handle
        self._ready = ready
        self._stats = stats
        self._clock = clock
        self._access = access
        self._hit_loop = hit_loop.serve
        self._upstreams = upstreams
        self._outbox = Outbox(listening)
        self._outboxes = [self._outbox, *(upstream.outbox for upstream in upstreams)]
        self._backlog = Backlog(stats)
        self._is_flooded = False
        self._next_round: asyncio.Handle | None = None
        self._is_wildcard = listening.getsockname()[0] in ("0.0.0.0", "::")
        if self._is_wildcard and listening.family == socket.AF_INET:
            listening.setsockopt(socket.IPPROTO_IP, IP_PKTINFO, 1)
        elif self._is_wildcard:
            listening.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        listening.setblocking(False)
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(listening, self._on_readable)

    def drop_waiting(self) -> None:
        """Drop the queries that wait their turn."""
        self._backlog = Backlog(self._stats)

    def close(self) -> None:
        """Stop serving. The socket stays open, since it belongs to the caller."""
        self._loop.remove_reader(self._socket)
        if self._next_round:
            self._next_round.cancel()

    def _on_readable(self) -> None:
        """Run the hit loop, and then see to the packets that it could not answer."""
        ready, stats = self._ready, self._stats
        fresh, stale, others = self._hit_loop(
            self._socket, self._is_wildcard, ready.table, self._access.known, self._clock()
        )
        stats.activity.set()
        if fresh or stale:
            stats.queries["fresh"] += fresh
            stats.queries["stale"] += stale
            ready.note_hits()
        self._is_flooded = len(others) >= _FLOOD
        if others:
            with holding(self._outboxes):
                self._sort(others)
        # Most errors are about clients that have left. Unread, they would fill the socket and keep waking us.
        for packet, receiver, number in read_errors(self._socket):
            for upstream in self._upstreams:
                upstream.deliver_error(packet, receiver, number)
        if self._backlog and self._next_round is None:
            self._resolve_some()

    def _sort(self, packets: list[Received]) -> None:
        """Deliver the upstreams' replies at once, and put the clients' queries in the backlog."""
        for received in packets:
            packet, sender, _ = received
            if is_response(packet):
                self._deliver(packet, sender)
            elif self._access.admits(sender[0]):
                self._backlog.add(sender[0], received)

    def _deliver(self, reply: bytes, sender: Any) -> None:
        try:
            for upstream in self._upstreams:
                upstream.deliver(reply, sender)
        except Exception as error:
            report_fault(error, "a packet was dropped")

    def _resolve_some(self) -> None:
        """Give the dispatcher a few queries from the backlog, and come back in the next round."""
        self._next_round = None
        count = 1 if self._is_flooded else _QUERIES_PER_ROUND
        self._is_flooded = False
        with holding(self._outboxes):
            for _ in range(count):
                if not self._backlog:
                    return
                packet, sender, info = self._backlog.take()
                try:
                    self._handle(packet, partial(self._respond, sender, info), False, sender[0])
                except Exception as error:
                    report_fault(error, "a packet was dropped")
        self._next_round = self._loop.call_soon(self._resolve_some)

    def _respond(self, receiver: Any, info: bytes | None, reply: bytes | None) -> None:
        if reply:
            self._outbox.send(reply, receiver, info)  # If that fails, the client asks again.
