"""Which clients are served."""

import asyncio
import logging
import socket
from collections import deque

from dnscache.net.networks import Networks
from dnscache.server.sockets import is_own_address

log = logging.getLogger("dnscache")

_MAX_KNOWN = 8192
_RECHECK_AFTER = 1.0
_MAX_CHECKS = 256  # In that time. To ask the kernel costs ten times as much as to refuse a stranger.


class Access:
    """Checks client addresses against `--allow`, and remembers those that passed.

    A query that the firewall redirects to us keeps the source that it had, which may be the machine's
    public address. `with_own_addresses` serves those too.
    """

    def __init__(self, allowed: Networks, with_own_addresses: bool = False) -> None:
        self._allowed = allowed
        self._with_own_addresses = with_own_addresses
        # Clients that have passed the check, as text for the Python hit loop and packed for the compiled one.
        self.known: set[str | bytes] = set()
        self._is_own: dict[str, bool] = {}  # What the kernel said within the last second.
        self._was_own: deque[str] = deque(maxlen=16)  # These are checked even during a flood.
        self._has_hinted = False

    def admits(self, host: str) -> bool:
        """Whether this client is served. Only the first refusal is logged."""
        if host in self.known:
            return True
        packed = _packed(host)
        if packed not in self._allowed and not (self._with_own_addresses and self._check_own(host)):
            if not self._has_hinted:
                self._has_hinted = True
                log.warning(
                    "ignoring %s and any other client outside the allowed networks (see --allow)", host
                )
            return False
        if len(self.known) >= _MAX_KNOWN:
            self.known.clear()
        self.known.update((host, packed))
        return True

    def _check_own(self, host: str) -> bool:
        if host not in self._is_own and (len(self._is_own) < _MAX_CHECKS or host in self._was_own):
            if not self._is_own:
                asyncio.get_running_loop().call_later(_RECHECK_AFTER, self._forget_own)
            self._is_own[host] = is_own_address(host)
            if self._is_own[host] and host not in self._was_own:
                self._was_own.append(host)
        return self._is_own.get(host, False)

    def _forget_own(self) -> None:
        """Addresses come and go, and one that this machine gives up may be a stranger's next."""
        for host, is_own in self._is_own.items():
            if is_own:
                self.known.difference_update((host, _packed(host)))
        self._is_own.clear()


def _packed(host: str) -> bytes:
    return socket.inet_pton(socket.AF_INET6 if ":" in host else socket.AF_INET, host.partition("%")[0])
