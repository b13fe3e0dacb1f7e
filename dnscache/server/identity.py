"""What the daemon does when Tor takes a new identity (NEWNYM)."""

import logging
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from dnscache.server.live_admin import LiveAdmin
from dnscache.server.tcp import TcpServer
from dnscache.server.udp import UdpServer
from dnscache.upstream.servers import Upstreams

if TYPE_CHECKING:
    from dnscache.store.redis import RedisStore

log = logging.getLogger("dnscache")


def forget_identity(
    abandon_lookups: Callable[[], None],
    admin: LiveAdmin,
    shared: "RedisStore | None",
    upstreams: Upstreams,
    listeners: Sequence[TcpServer | UdpServer],
) -> None:
    """Make sure that nothing from before is served, sent or reused.

    It never awaits, so no query can be handled between two of its steps. The cache goes first, so that
    a client whose lookup is abandoned cannot be given an old answer in its place.
    """
    if shared:
        shared.forget_identity()
    admin.forget_everything()
    abandon_lookups()
    for listener in listeners:
        listener.drop_waiting()
    upstreams.forget_identity()
    log.info("Tor has a new identity, so the cache is emptied, and lookups and connections are dropped")
