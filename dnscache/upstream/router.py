"""Which servers may see a name."""

from collections.abc import Mapping

from dnscache.errors import WarnOnce
from dnscache.upstream.health import Server
from dnscache.upstream.pool import Pool
from dnscache.wire import names, special_names

_NO_TOR_HINT = (
    ".onion names get NXDOMAIN because no upstream is on a loopback or private address; "
    "to send them to Tor, add --route onion=127.0.0.1:9053"
)


class Router:
    """Sends a name to its longest route, or else to the default servers."""

    def __init__(self, default: Pool, routes: Mapping[bytes, Pool] | None = None) -> None:
        self.default = default
        self.routes = routes or {}
        self._warn_once = WarnOnce()
        for server in self.servers:
            server.serves_only_routes = server not in self.routes.get(names.ROOT, default).servers

    @property
    def servers(self) -> list[Server]:
        """Every server, once."""
        pools = (self.default, *self.routes.values())
        return list(dict.fromkeys(server for pool in pools for server in pool.servers))

    def pool_for(self, name: bytes) -> Pool | None:
        """The servers for this name. None if it is a private name, and all of them are public ones."""
        suffix = names.longest_suffix(name, self.routes) if self.routes else None
        pool = self.routes[suffix] if suffix else self.default
        # A route for a wider suffix, such as `.` or `arpa`, was not made with private names in mind.
        if not special_names.is_private(name) or (suffix and special_names.is_private(suffix)):
            return pool
        is_onion = names.is_under(name, names.ONION)
        nearby = pool.for_onions() if is_onion else pool.local_only()
        if nearby is None and is_onion:
            self._warn_once(_NO_TOR_HINT)
        return nearby
