"""Reach a server, directly or through a proxy, and never ask the system's resolver, which may be us."""

import asyncio
import encodings.idna  # noqa: F401  Sockets load it on first use, when the daemon may not be able to.
import socket
from collections.abc import Awaitable, Callable

from dnscache.errors import UserError, needs_extra
from dnscache.net.endpoint import Address, Endpoint
from dnscache.net.networks import as_ip
from dnscache.net.proxy import Proxy
from dnscache.transport.channel import RejectedError, describe, means_unreachable
from dnscache.transport.connection import Connection

# Gives a host's addresses. The flag says that those it gave last have not worked so far.
Resolve = Callable[[str, bool], Awaitable[list[str]]]

ATTEMPT_DELAY = 0.25  # How long one address has before the next is tried too (RFC 8305, section 5).
_MAX_ADDRESSES = 8


class Dialer:
    """Opens connections to the first hop, which is the proxy if there is one, and otherwise the server."""

    def __init__(
        self,
        server: Endpoint,
        proxy: Proxy | None,
        resolve: Resolve | None,
        timeout: float,
        login: Proxy | None = None,
    ) -> None:
        self._server = server
        self._resolve = resolve
        self._timeout = timeout
        self._host, self._port = (proxy.host, proxy.port) if proxy else (server.host, server.port)
        self._last_good_ip = ""
        if resolve is None and not as_ip(self._host):
            raise needs_bootstrap(proxy or server)
        self._tunnel = None
        if proxy:
            with needs_extra("socks", "--proxy"):
                from dnscache.transport.socks import Tunnel
            self._tunnel = Tunnel(proxy, login or proxy, timeout)

    async def dial(self, attempt: Callable[[Address], Awaitable[Connection]]) -> Connection:
        """Race the attempt on the addresses of the first hop, and keep the first connection that opens."""
        attempts: dict[str, asyncio.Future[Connection]] = {}
        winner = None
        try:
            async with asyncio.timeout(self._timeout):
                self._last_good_ip = winner = await self._race(attempt, attempts)
            return attempts[winner].result()
        except TimeoutError:
            raise ConnectionError(f"no connection within {self._timeout:g} s") from None
        finally:
            for ip, opening in attempts.items():
                if ip != winner and not opening.cancel() and opening.exception() is None:
                    opening.result().close("another connection opened first")

    async def open_stream(self, first_hop: Address) -> tuple[socket.socket, Address | None]:
        """A TCP socket that leads to the server, and the server's address unless only the proxy knows it."""
        if self._tunnel is None:
            return await connect_socket(first_hop, socket.SOCK_STREAM), first_hop
        target = self._server.host, self._server.port
        return await self._tunnel.open(first_hop, target), target if self._server.ip else None

    async def _race(
        self,
        attempt: Callable[[Address], Awaitable[Connection]],
        attempts: dict[str, asyncio.Future[Connection]],
    ) -> str:
        """Start one attempt after another, noting each in `attempts`. Returns the address that worked."""
        may_have_moved = not as_ip(self._host)
        while True:
            untried = [ip for ip in await self._addresses(bool(attempts)) if ip not in attempts]
            if untried and len(attempts) < _MAX_ADDRESSES:
                attempts[untried[0]] = asyncio.ensure_future(attempt((untried[0], self._port)))
            if running := [opening for opening in attempts.values() if not opening.done()]:
                await asyncio.wait(running, timeout=ATTEMPT_DELAY, return_when=asyncio.FIRST_COMPLETED)
            elif may_have_moved:
                may_have_moved = False
                await asyncio.sleep(ATTEMPT_DELAY)  # The bootstrap server may be about to give a new one.
            else:
                raise _summarize([opening.exception() for opening in attempts.values()])
            for ip, opening in attempts.items():
                if opening.done() and not isinstance(opening.exception(), OSError):
                    return ip

    async def _addresses(self, is_doubted: bool) -> list[str]:
        if self._resolve is None or as_ip(self._host):
            return [self._host]
        if found := await self._resolve(self._host, is_doubted):
            return sorted(found, key=lambda ip: ip != self._last_good_ip)
        raise ConnectionError(f"cannot resolve {self._host}: the bootstrap server gave no address")


def needs_bootstrap(server: Endpoint | Proxy) -> UserError:
    """The error for a host name that nothing can resolve."""
    return UserError(
        f"{server} has a host name, and the system's resolver is never asked: "
        "give its IP address instead, or add --bootstrap IP"
    )


def _summarize(errors: list[BaseException | None]) -> OSError:
    """One error for all addresses. It is a refusal only if each of them refused or has no route."""
    is_refused = all(map(means_unreachable, errors))
    causes = "; ".join(dict.fromkeys(describe(error) for error in errors if error))
    if is_refused and any(isinstance(error, RejectedError) for error in errors):
        return RejectedError(causes)
    return ConnectionRefusedError(causes) if is_refused else ConnectionError(causes)


async def connect_socket(address: Address, kind: socket.SocketKind) -> socket.socket:
    """A non-blocking socket that is connected to an IP address and port."""
    sock = socket.socket(socket.AF_INET6 if ":" in address[0] else socket.AF_INET, kind)
    try:
        sock.setblocking(False)
        await asyncio.get_running_loop().sock_connect(sock, address)
    except BaseException:
        sock.close()
        raise
    return sock
