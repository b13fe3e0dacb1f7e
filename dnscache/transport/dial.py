"""Reach a server, directly or through a proxy, and never ask the system's resolver, which may be us."""

import asyncio
import encodings.idna  # noqa: F401  Sockets load it on first use, when the daemon may not be able to.
import os
import socket
import ssl
from collections.abc import Awaitable, Callable
from typing import TypeVar

from dnscache.errors import UserError, needs_extra, printable
from dnscache.transport.endpoint import Address, Endpoint, as_ip
from dnscache.transport.proxy import Proxy

Resolve = Callable[[str], Awaitable[list[str]]]
_T = TypeVar("_T")

_MAX_ADDRESSES = 8


class Dialer:
    """The first hop is the proxy if there is one, and otherwise the server."""

    def __init__(
        self, server: Endpoint, proxy: Proxy | None, circuit: int, resolve: Resolve | None, timeout: float
    ) -> None:
        self._server = server
        self._resolve = resolve
        self._timeout = timeout
        self._host, self._port = (proxy.host, proxy.port) if proxy else (server.host, server.port)
        self._ips = [self._host] if as_ip(self._host) else []
        if not self._ips and resolve is None:
            raise UserError(
                f"{proxy or server} has a host name, and the system's resolver is never asked: "
                "give its IP address instead, or add --bootstrap IP"
            )
        self._tunnel = None
        if proxy:
            with needs_extra("socks", "--proxy"):
                from dnscache.transport.socks import Tunnel
            self._tunnel = Tunnel(proxy, circuit, timeout)

    async def dial(self, attempt: Callable[[Address], Awaitable[_T]]) -> _T:
        """Make the attempt on each address of the first hop, until one works."""
        await self._look_up()
        failure = ""
        for ip in list(self._ips):
            try:
                async with asyncio.timeout(self._timeout):
                    return await attempt((ip, self._port))
            except TimeoutError:
                failure = f"no connection within {self._timeout:g} s"
            except OSError as error:
                failure = describe(error)
            self._ips.remove(ip)
            self._ips.append(ip)
        raise ConnectionError(failure)

    async def open_stream(self, first_hop: Address) -> tuple[socket.socket, Address | None]:
        """A TCP socket that leads to the server, and the server's address unless only the proxy knows it."""
        if self._tunnel is None:
            return await connect_socket(first_hop, socket.SOCK_STREAM), first_hop
        target = self._server.host, self._server.port
        return await self._tunnel.open(first_hop, target), target if self._server.ip else None

    async def _look_up(self) -> None:
        if self._resolve is None or as_ip(self._host):
            return
        found, failure = [], "it has no address"
        try:
            async with asyncio.timeout(self._timeout):
                found = [str(ip) for ip in map(as_ip, await self._resolve(self._host)) if ip]
        except OSError as error:
            failure = describe(error)
        if found:
            # Keep the order that experience has taught: addresses that failed come last.
            known = [ip for ip in self._ips if ip in found]
            self._ips = list(dict.fromkeys(known + found))[:_MAX_ADDRESSES]
        elif not self._ips:
            raise ConnectionError(f"cannot resolve {self._host}: {failure}")


async def connect_socket(address: Address, kind: socket.SocketKind) -> socket.socket:
    sock = socket.socket(socket.AF_INET6 if ":" in address[0] else socket.AF_INET, kind)
    try:
        sock.setblocking(False)
        await asyncio.get_running_loop().sock_connect(sock, address)
    except BaseException:
        sock.close()
        raise
    return sock


def describe(error: BaseException) -> str:
    """The cause in a few words that are safe to log."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"the certificate was rejected: {printable(error.verify_message)}"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {(error.reason or str(error)).lower().replace('_', ' ')}"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower()
    return printable(str(error)) or ("timed out" if isinstance(error, TimeoutError) else "connection closed")
