"""Open TCP connections through a SOCKS5 proxy (RFC 1928), which also resolves the server's name."""

import errno
import logging
import socket

from python_socks import ProxyError, ProxyTimeoutError, ProxyType
from python_socks.async_.asyncio import Proxy as SocksClient

from dnscache.net.endpoint import Address
from dnscache.net.proxy import Proxy
from dnscache.transport.channel import describe

log = logging.getLogger("dnscache")

_TARGET_REFUSED = 5  # A reply code of RFC 1928.


class _LoginError(ConnectionError):
    """The proxy did not accept the credentials."""


class Tunnel:
    """Logs in with `login`, or, if the proxy refuses that, with the credentials that the user gave."""

    def __init__(self, proxy: Proxy, login: Proxy, timeout: float) -> None:
        self._as_given = proxy
        self._login = login
        self._timeout = timeout

    async def open(self, proxy_address: Address, target: Address) -> socket.socket:
        """A socket that leads through the proxy to the target."""
        try:
            return await self._open(self._login, proxy_address, target)
        except _LoginError:
            if self._login is self._as_given:
                raise
        # A proxy that checks credentials is not Tor, and has no circuits to keep apart.
        sock = await self._open(self._as_given, proxy_address, target)
        self._login = self._as_given
        log.warning("%s checks credentials, so it is not Tor and keeps no circuits apart", self._login)
        return sock

    async def _open(self, login: Proxy, proxy_address: Address, target: Address) -> socket.socket:
        client = SocksClient(ProxyType.SOCKS5, *proxy_address, login.username, login.password, rdns=True)
        try:
            return await client.connect(*target, timeout=self._timeout)
        except ProxyTimeoutError:
            raise TimeoutError from None
        except OSError as error:
            kind = ConnectionRefusedError if error.errno == errno.ECONNREFUSED else ConnectionError
            raise kind(f"cannot reach the proxy {login}: {describe(error)}") from None
        except (ProxyError, ValueError) as error:
            message = f"the proxy {login} failed: {describe(error).lower()}"
            if getattr(error, "error_code", None) == _TARGET_REFUSED:
                raise ConnectionRefusedError(message) from None
            # python-socks has no class of its own for a failed login.
            kind = _LoginError if "authentication" in str(error).lower() else ConnectionError
            raise kind(message) from None
