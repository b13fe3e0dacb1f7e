"""The hit loop in Python. `_hits.c` is the same loop, compiled; both only send what is ready."""

import socket
from collections.abc import Callable
from math import ceil
from typing import Any, NamedTuple

from dnscache.errors import UserError
from dnscache.hits.ready import DictTable, Table, key_for
from dnscache.wire.codes import HEADER_SIZE, MAX_MESSAGE_SIZE
from dnscache.wire.message import Question

IP_PKTINFO = 8  # Linux's number; Python names it only from 3.12 on.
_MAX_PACKETS = 256  # Then the event loop gets its turn, even under a flood.
_MAX_OTHERS = 64
_CONTROL_SIZE = 64

# A packet, its sender, and on a wildcard socket the packet info that says where it was sent to.
Datagram = tuple[bytes, Any, bytes | None]
Serve = Callable[
    [socket.socket, bool, Any, set[str | bytes], dict[Question, None], float], tuple[int, int, list[Datagram]]
]


class HitLoop(NamedTuple):
    name: str
    serve: Serve
    new_table: Callable[[], Table]


def choose(kind: str) -> HitLoop:
    if kind != "python":
        try:
            from dnscache.hits import _hits
        except ImportError:
            if kind == "compiled":
                raise UserError(
                    "the compiled hit loop was not built: install again with a C compiler"
                ) from None
        else:
            return HitLoop("compiled", _hits.serve, _hits.Table)
    return HitLoop("python", serve, DictTable)


def serve(
    listening: socket.socket,
    is_wildcard: bool,
    table: DictTable,
    clients: set[str | bytes],
    used: dict[Question, None],
    now: float,
) -> tuple[int, int, list[Datagram]]:
    """Answer the waiting queries that have a ready reply. Returns fresh hits, stale hits and the rest."""
    fresh = stale = 0
    others: list[Datagram] = []
    receive, send, find = listening.recvfrom, listening.sendto, table.get
    info = None
    for _ in range(_MAX_PACKETS):
        try:
            if is_wildcard:
                packet, control, _, sender = listening.recvmsg(MAX_MESSAGE_SIZE, _CONTROL_SIZE)
                info = control[0][2] if control else None
            else:
                packet, sender = receive(MAX_MESSAGE_SIZE)
        except OSError:
            break
        end = 0
        ready = find(packet[2:])
        if ready is None and (found := key_for(packet)):
            key, end = found
            ready = find(key)
        if ready is not None and sender[0] in clients:
            parts, since, until, expiry, question = ready
            if since <= now < until:
                if now < expiry:
                    reply = packet[:2] + ceil(expiry - now).to_bytes(4).join(parts)
                    fresh += 1
                else:
                    reply = packet[:2] + parts[0]
                    stale += 1
                if end:
                    reply = reply[:HEADER_SIZE] + packet[HEADER_SIZE:end] + reply[end:]
                used[question] = None
                try:
                    if info:
                        send_from(listening, reply, sender, info)
                    else:
                        send(reply, sender)
                except OSError:  # UDP may drop, and the client asks again.
                    pass
                continue
        others.append((packet, sender, info))
        if len(others) == _MAX_OTHERS:
            break
    return fresh, stale, others


def send_from(listening: socket.socket, reply: bytes, receiver: Any, info: bytes) -> None:
    """From the address that was asked. Routing picks the interface, unless that address is link-local."""
    if listening.family == socket.AF_INET:
        control = (socket.IPPROTO_IP, IP_PKTINFO, bytes(4) + info[4:])
    else:
        is_link_local = info[0] == 0xFE and info[1] & 0xC0 == 0x80
        control = (socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, info if is_link_local else info[:16] + bytes(4))
    listening.sendmsg([reply], [control], 0, receiver)
