"""A SOCKS5 proxy that notes what it is asked, and takes every request to that port of 127.0.0.1."""

import asyncio
from contextlib import suppress
from ipaddress import ip_address


class SocksServer:
    def __init__(self, login=None, refusal=0):
        """With a `login` of (user, password) it accepts no other. Without, it accepts any, as Tor does."""
        self.requests = []  # (host, port, login)
        self.refused_logins = []
        self._login = login
        self._refusal = refusal
        self._writers = []

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_):
        self.stop()

    def stop(self):
        self._server.close()
        for writer in self._writers:
            writer.transport.abort()

    async def _serve(self, reader, writer):
        self._writers.append(writer)
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            await self._negotiate(reader, writer)
        writer.close()

    async def _negotiate(self, reader, writer):
        async def counted():
            return await reader.readexactly((await reader.readexactly(1))[0])

        assert await reader.readexactly(1) == b"\5"
        login = None
        if 2 in await counted():
            writer.write(b"\5\2")
            assert await reader.readexactly(1) == b"\1"
            login = (await counted()).decode(), (await counted()).decode()
            if self._login not in (None, login):
                self.refused_logins.append(login)
                return writer.write(b"\1\1")
            writer.write(b"\1\0")
        elif self._login:
            return writer.write(b"\5\xff")
        else:
            writer.write(b"\5\0")
        assert await reader.readexactly(3) == b"\5\1\0"
        size = {1: 4, 3: None, 4: 16}[(await reader.readexactly(1))[0]]
        host = str(ip_address(await reader.readexactly(size))) if size else (await counted()).decode()
        port = int.from_bytes(await reader.readexactly(2))
        self.requests.append((host, port, login))
        if self._refusal:
            return writer.write(bytes([5, self._refusal, 0, 1]) + bytes(6))
        try:
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        except ConnectionRefusedError:
            return writer.write(b"\5\5\0\1" + bytes(6))
        self._writers.append(far_writer)
        writer.write(b"\5\0\0\1" + bytes(6))
        await asyncio.gather(relay(reader, far_writer), relay(far_reader, writer))


async def relay(reader, writer):
    with suppress(OSError):
        while data := await reader.read(65536):
            writer.write(data)
            await writer.drain()
    writer.close()
