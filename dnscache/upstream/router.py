"""Which servers may see a name."""

import logging
from collections.abc import Mapping

from dnscache.upstream.pool import Pool, Server
from dnscache.wire import names, special_names

log = logging.getLogger("dnscache")

_ONION_HINT = (
    ".onion names get NXDOMAIN because no upstream is on a loopback or private address; "
    "to send them to Tor, add --route onion=127.0.0.1:9053"
)


class Router:
    """Sends a name to its longest route, or else to the default servers."""

    def __init__(self, default: Pool, routes: Mapping[bytes, Pool] | None = None) -> None:
        self.default = default
        self.routes = routes or {}
        self._for_private_names = default.local_only()
        self._has_hinted = False

    @property
    def servers(self) -> list[Server]:
        """Every server, once."""
        pools = (self.default, *self.routes.values())
        return list(dict.fromkeys(server for pool in pools for server in pool.servers))

    def pool_for(self, name: bytes) -> Pool | None:
        """None when nobody may be asked, because a private name must not reach a public server."""
        if self.routes and (suffix := names.longest_suffix(name, self.routes)):
            return self.routes[suffix]
        if not special_names.is_private(name):
            return self.default
        if self._for_private_names is None and not self._has_hinted and names.is_under(name, names.ONION):
            self._has_hinted = True
            log.warning(_ONION_HINT)
        return self._for_private_names
