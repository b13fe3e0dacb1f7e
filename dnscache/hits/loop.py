"""The hit loop in Python: it reads queries, and answers those for which a reply is ready.

`_hits.c` is the same loop, compiled.
"""

import socket
from collections.abc import Callable
from math import ceil
from typing import Any, NamedTuple

from dnscache.errors import UserError
from dnscache.hits.ready import key_for
from dnscache.hits.table import Table
from dnscache.net.datagrams import send
from dnscache.wire.codes import HEADER_SIZE, MAX_MESSAGE_SIZE

_MAX_PACKETS = 256  # Then the event loop gets its turn, even under a flood.
_CONTROL_SIZE = 64

# A packet, its sender, and on a wildcard socket the packet info that says where it was sent to.
Received = tuple[bytes, Any, bytes | None]
Serve = Callable[[socket.socket, bool, Any, set[str | bytes], float], tuple[int, int, list[Received]]]


class HitLoop(NamedTuple):
    """One of the two loops, with the kind of table that it reads."""

    name: str
    serve: Serve
    new_table: Callable[[], Table]


def choose(kind: str) -> HitLoop:
    """The loop that `--hit-loop` asks for. `auto` is the compiled one, if it was built."""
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
    return HitLoop("python", serve, Table)


def serve(
    listening: socket.socket, is_wildcard: bool, table: Table, clients: set[str | bytes], now: float
) -> tuple[int, int, list[Received]]:
    """Answer the waiting queries that come from one of `clients` and have a ready reply.

    Returns the number of fresh hits, the number of stale hits, and all other packets.
    """
    fresh = stale = 0
    others: list[Received] = []
    receive, find, generations = listening.recvfrom, table.replies.get, table.generations
    info = None
    for _ in range(_MAX_PACKETS):
        try:
            if is_wildcard:
                packet, control, _, sender = listening.recvmsg(MAX_MESSAGE_SIZE, _CONTROL_SIZE)
                info = control[0][2] if control else None
            else:
                packet, sender = receive(MAX_MESSAGE_SIZE)
        except BlockingIOError:
            break
        except OSError:  # It concerns a datagram that was sent earlier; see `send`.
            continue
        end = 0
        held = find(packet[2:])
        if held is None and (found := key_for(packet)):
            key, end = found
            held = find(key)
        if (
            held is None
            or not held.since <= now < held.until
            or held.generation != generations[held.expiry <= held.since]
            or sender[0] not in clients
        ):
            others.append((packet, sender, info))
            continue
        if now < held.expiry:
            reply = packet[:2] + ceil(held.expiry - now).to_bytes(4).join(held.parts)
            fresh += 1
        else:
            reply = packet[:2] + bytes(4).join(held.parts)
            stale += 1
        if end:
            reply = reply[:HEADER_SIZE] + packet[HEADER_SIZE:end] + reply[end:]
        if held.run:
            reply = held.rotated(reply, held.run)
        if not held.is_marked:
            table.move(held, is_marked=True)
        send(listening, reply, sender, info)
    return fresh, stale, others
