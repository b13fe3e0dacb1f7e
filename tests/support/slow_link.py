"""The network between a Tor client and its relays: a SOCKS 4 proxy that is slow, and can go away."""

import asyncio
import contextlib
import socket

GRANTED = b"\0\x5a" + bytes(6)


class SlowLink:
    """Run it with `in_thread`. `delay` is the seconds that data takes in each direction."""

    def __init__(self, delay):
        self.delay = delay
        self._is_up = True
        self._writers = set()

    async def start(self):
        self._loop = asyncio.get_running_loop()
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]

    def close(self):
        self._server.close()

    def go_down(self):
        """Break every connection, as a laptop that loses its address does, and let no new one through."""
        self._is_up = False
        self._loop.call_soon_threadsafe(lambda: [writer.close() for writer in self._writers])

    def come_up(self):
        self._is_up = True

    async def _serve(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(EOFError, OSError, asyncio.CancelledError):
            request = await reader.readexactly(8)
            await reader.readuntil(b"\0")
            await asyncio.sleep(2 * self.delay if self._is_up else 0)  # The handshake of TCP.
            if not self._is_up:
                return
            self._writers.add(writer)
            relay = socket.inet_ntoa(request[4:]), int.from_bytes(request[2:4])
            far_reader, far_writer = await asyncio.open_connection(*relay)
            writer.write(GRANTED)
            await asyncio.gather(self._carry(reader, far_writer), self._carry(far_reader, writer))

    async def _carry(self, reader, writer):
        with contextlib.suppress(OSError):
            while data := await reader.read(65536):
                self._loop.call_later(self.delay, _deliver, writer, data)
        self._loop.call_later(self.delay, writer.close)


def _deliver(writer, data):
    if not writer.is_closing():
        writer.write(data)
