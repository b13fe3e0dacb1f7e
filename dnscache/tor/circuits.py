"""Get circuits from Tor that no other program shares.

Tor never puts two streams on one circuit if they come from different source addresses, or log in to
the SOCKS port with different credentials. It accepts any credentials.
"""

import os
from dataclasses import replace
from random import SystemRandom

from dnscache.net.proxy import MAX_CREDENTIAL_SIZE, Proxy


class Circuits:
    """The source addresses and the SOCKS credentials of one daemon's circuits, numbered from 0."""

    def __init__(self, count: int) -> None:
        self.count = count
        # People listen on 127.0.x.x, and Tor makes up addresses in 127.192.0.0/10.
        self._network = f"127.{SystemRandom().randint(1, 191)}.{os.urandom(1)[0]}"
        self._token = os.urandom(8).hex()
        self._is_known_to_be_tor = count > 1

    def source_address(self, circuit: int) -> str:
        """The loopback address from which this circuit asks the DNSPort."""
        return f"{self._network}.{circuit + 1}"

    def login(self, proxy: Proxy, circuit: int) -> Proxy:
        """The proxy with this circuit's credentials. A user's own are altered only if it is surely Tor."""
        if proxy.password and not self._is_known_to_be_tor:
            return proxy
        suffix = f"{self._token}-{circuit}"
        password = (proxy.password or "")[: MAX_CREDENTIAL_SIZE - len(suffix)] + suffix
        return replace(proxy, username=proxy.username or "dnscache", password=password)

    def renew(self) -> None:
        """Take new credentials, because Tor has a new identity."""
        self._token = os.urandom(8).hex()
        self._is_known_to_be_tor = True
