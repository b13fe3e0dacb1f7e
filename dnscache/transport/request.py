"""One query on its way over a connection."""

import asyncio
from collections.abc import Callable

from dnscache.transport.channel import Listener
from dnscache.transport.padding import Padded


class Request:
    """It waits in a queue, is written once at most, and then ends with a reply or an error.

    Its listener is told on the next turn of the loop, so that it cannot disturb a connection in mid-step.
    """

    def __init__(self, padded: Padded, listener: Listener, queue: dict["Request", None]) -> None:
        self.padded = padded
        self.query = padded.query  # Once it is written, this has the ID that it had on the wire.
        self.goes_alone = listener.goes_alone
        self.is_released = False
        self.sent_at = 0.0  # By the wall clock, for the observer.
        self.written_at = 0.0  # By the loop's clock.
        self.replies_before = 0  # How many replies its connection had brought by then.
        self.expiry: asyncio.TimerHandle | None = None
        self._id = padded.query[:2]
        self._listener = listener
        self._loop = asyncio.get_running_loop()
        self._on_release: Callable[[], None] | None = None
        self._queue = queue
        queue[self] = None

    def hold_back(self) -> bool:
        """Leave the queue. Says whether it was still there, and so will never be written."""
        is_queued = self in self._queue
        self._queue.pop(self, None)
        return is_queued

    def release(self) -> None:
        """Nobody waits for the reply any more."""
        self.hold_back()
        self.is_released = True
        on_release, self._on_release = self._on_release, None
        if on_release:
            on_release()

    def note_written(self, on_release: Callable[[], None]) -> None:
        """A connection has taken it, and wants to know when nobody waits for it any more."""
        self.hold_back()
        self.written_at, self._on_release = self._loop.time(), on_release

    def end(self, outcome: bytes | OSError) -> None:
        """Give the listener the reply, as its own query would have had it, or else the error."""
        self.hold_back()
        self._on_release = None
        if isinstance(outcome, bytes):
            self._loop.call_soon(self._listener.on_reply, self._id + self.padded.restore(outcome)[2:])
        elif not self.is_released:
            self._loop.call_soon(self._listener.on_error, outcome)

    def report_stall(self, is_oldest: bool) -> None:
        """Tell the listener that the connection has gone silent."""
        if not self.is_released:
            self._loop.call_soon(self._listener.on_stall, is_oldest)
