"""Serve one UDP socket: ready replies first, and then whatever needs a decision."""

import asyncio
import socket
from collections.abc import Sequence
from functools import partial
from typing import Any

from dnscache.hits.loop import IP_PKTINFO, HitLoop, send_from
from dnscache.resolver.dispatcher import Dispatcher
from dnscache.server.access import Access
from dnscache.transport.udp import SharedSocketChannel
from dnscache.wire.codes import HEADER_SIZE, QR


class UdpServer:
    def __init__(
        self,
        listening: socket.socket,
        dispatcher: Dispatcher,
        access: Access,
        hit_loop: HitLoop,
        upstreams: Sequence[SharedSocketChannel],
    ) -> None:
        self._socket = listening
        self._dispatcher = dispatcher
        self._access = access
        self._hit_loop = hit_loop.serve
        self._upstreams = upstreams
        self._is_wildcard = listening.getsockname()[0] in ("0.0.0.0", "::")
        if self._is_wildcard and listening.family == socket.AF_INET:
            listening.setsockopt(socket.IPPROTO_IP, IP_PKTINFO, 1)
        elif self._is_wildcard:
            listening.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        listening.setblocking(False)
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(listening, self._on_readable)

    def close(self) -> None:
        self._loop.remove_reader(self._socket)

    def _on_readable(self) -> None:
        dispatcher, cache = self._dispatcher, self._dispatcher.cache
        fresh, stale, others = self._hit_loop(
            self._socket,
            self._is_wildcard,
            cache.ready.table,
            self._access.known,
            cache.used,
            dispatcher.clock(),
        )
        dispatcher.stats.queries["fresh"] += fresh
        dispatcher.stats.queries["stale"] += stale
        for packet, sender, info in others:
            try:
                if len(packet) >= HEADER_SIZE and packet[2] << 8 & QR:
                    for upstream in self._upstreams:
                        upstream.deliver(packet, sender)
                elif self._access.admits(sender[0]):
                    dispatcher.handle(packet, partial(self._send, sender, info))
            except Exception as error:  # One packet must not cost the rest of the batch their replies.
                self._loop.call_exception_handler({"message": "a packet was dropped", "exception": error})

    def _send(self, receiver: Any, info: bytes | None, reply: bytes | None) -> None:
        try:
            if reply and info:
                send_from(self._socket, reply, receiver, info)
            elif reply:
                self._socket.sendto(reply, receiver)
        except OSError:  # UDP may drop, and the client asks again.
            pass
