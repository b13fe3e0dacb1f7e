"""Send the datagrams of one round of serving together.

A datagram that goes out alone has to wake the program that receives it, which costs more than the send
itself. In a burst, only the first one does.
"""

import contextlib
import socket
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from dnscache.net.datagrams import send

_MAX_HELD = 32  # So that the first reply of a long round does not wait for the last.

OnError = Callable[[OSError], object]


class Outbox:
    """Sends from one socket: at once, or inside `holding` a little later."""

    def __init__(self, own: socket.socket) -> None:
        self.is_holding = False
        self._socket = own
        self._held: list[tuple[bytes, Any, bytes | None, OnError | None]] = []

    def send(
        self, packet: bytes, receiver: Any, info: bytes | None = None, on_error: OnError | None = None
    ) -> None:
        """Send a datagram as `datagrams.send` does. If that fails, `on_error` is called with the error."""
        self._held.append((packet, receiver, info, on_error))
        if not self.is_holding or len(self._held) >= _MAX_HELD:
            self.flush()

    def flush(self) -> None:
        """Send everything that is held, in order."""
        held, self._held = self._held, []
        for packet, receiver, info, on_error in held:
            if (error := send(self._socket, packet, receiver, info)) and on_error:
                on_error(error)


@contextlib.contextmanager
def holding(outboxes: Sequence[Outbox]) -> Iterator[None]:
    """Hold datagrams until the block ends. It must not await, so that nothing can be sent out of its time."""
    for outbox in outboxes:
        outbox.is_holding = True
    try:
        yield
    finally:
        for outbox in outboxes:
            outbox.is_holding = False
            outbox.flush()
