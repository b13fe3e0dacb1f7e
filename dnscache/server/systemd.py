"""Socket activation and sd_notify(3). Each is a few lines, so libsystemd is not worth a dependency."""

import asyncio
import contextlib
import os
import socket

from dnscache.errors import UserError
from dnscache.server.sockets import enlarge_buffers

_FIRST_DESCRIPTOR = 3


def inherited_sockets() -> list[socket.socket]:
    """The sockets that systemd has bound for this process, if any."""
    if os.environ.get("LISTEN_PID") != str(os.getpid()):
        return []
    count = int(os.environ.get("LISTEN_FDS", "0"))
    sockets = [socket.socket(fileno=_FIRST_DESCRIPTOR + n) for n in range(count)]
    if any(inherited.family not in (socket.AF_INET, socket.AF_INET6) for inherited in sockets):
        raise UserError(
            "systemd passed a socket that is not UDP or TCP: check the Listen lines of dnscache.socket"
        )
    for inherited in sockets:
        if inherited.type == socket.SOCK_DGRAM:
            enlarge_buffers(inherited)
    return sockets


def notify(state: str) -> None:
    """Tell systemd of a change such as READY=1, if it is listening."""
    if path := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            address = "\0" + path[1:] if path.startswith("@") else path
            sender.sendto(state.encode(), socket.MSG_DONTWAIT, address)


async def feed_watchdog() -> None:
    """Send signs of life from the event loop if the unit sets WatchdogSec. Otherwise return at once."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    is_ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    while is_ours and microseconds.isdigit() and int(microseconds):
        notify("WATCHDOG=1")
        await asyncio.sleep(int(microseconds) / 3e6)
