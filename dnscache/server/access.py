"""Which clients are served."""

import logging
import socket

from dnscache.net.networks import Networks

log = logging.getLogger("dnscache")

_MAX_KNOWN = 8192


class Access:
    """Checks client addresses against `--allow`, and remembers those that passed."""

    def __init__(self, allowed: Networks) -> None:
        self._allowed = allowed
        # Clients that have passed the check, as text for the Python hit loop and packed for the compiled one.
        self.known: set[str | bytes] = set()
        self._has_hinted = False

    def admits(self, host: str) -> bool:
        """Whether this client is served. Only the first refusal is logged."""
        if host in self.known:
            return True
        packed = socket.inet_pton(socket.AF_INET6 if ":" in host else socket.AF_INET, host.partition("%")[0])
        if packed not in self._allowed:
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
