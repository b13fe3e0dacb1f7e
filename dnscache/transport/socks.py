"""Open TCP connections through a SOCKS5 proxy (RFC 1928), which also resolves the server's name."""

import logging
import socket

from python_socks import ProxyError, ProxyTimeoutError, ProxyType
from python_socks.async_.asyncio import Proxy as SocksClient

from dnscache.transport.dial import describe
from dnscache.transport.endpoint import Address
from dnscache.transport.proxy import Proxy

log = logging.getLogger("dnscache")


class _LoginError(ConnectionError):
    pass


class Tunnel:
    def __init__(self, proxy: Proxy, circuit: int, timeout: float) -> None:
        self._as_given = proxy
        self._login = proxy.for_circuit(circuit)
        self._timeout = timeout

    async def open(self, proxy_address: Address, target: Address) -> socket.socket:
        try:
            return await self._open(self._login, proxy_address, target)
        except _LoginError:
            if self._login is self._as_given:
                raise
        # A proxy that checks credentials is not Tor, and has no circuits to keep apart.
        sock = await self._open(self._as_given, proxy_address, target)
        self._login = self._as_given
        log.warning("%s checks credentials, so --circuits gives more connections, not paths", self._login)
        return sock

    async def _open(self, login: Proxy, proxy_address: Address, target: Address) -> socket.socket:
        client = SocksClient(ProxyType.SOCKS5, *proxy_address, login.username, login.password, rdns=True)
        try:
            return await client.connect(*target, timeout=self._timeout)
        except ProxyTimeoutError:
            raise TimeoutError from None
        except OSError as error:
            raise ConnectionError(f"cannot reach the proxy {login}: {describe(error)}") from None
        except (ProxyError, ValueError) as error:
            # python-socks has one class for every refusal.
            kind = _LoginError if "authentication" in str(error).lower() else ConnectionError
            raise kind(f"the proxy {login} failed: {describe(error).lower()}") from None
