"""Load what the settings ask for. Nothing here binds a port or opens the database, so --check runs it too."""

import socket
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from dnscache.cache.cache import Cache, memory_for
from dnscache.config.settings import Settings
from dnscache.errors import needs_extra
from dnscache.hits import loop as hits
from dnscache.resolver.dispatcher import Dispatcher
from dnscache.resolver.fetcher import Fetcher
from dnscache.resolver.sharing import Sharing
from dnscache.server.sockets import refuse_loop
from dnscache.stats import Stats
from dnscache.store.protocol import Store
from dnscache.textfile import read_text
from dnscache.transport.endpoint import Endpoint
from dnscache.transport.protocol import Observer
from dnscache.upstream.lookup import LookupStyle
from dnscache.upstream.router import Router
from dnscache.upstream.servers import UpstreamOptions, Upstreams

if TYPE_CHECKING:
    from dnscache.cache.local import LocalData


class Wiring:
    """Every optional import and every file read happens on construction, while the process may be root."""

    def __init__(
        self, settings: Settings, stats: Stats, listening: Sequence[socket.socket], observer: Observer | None
    ) -> None:
        self._settings = settings
        self._stats = stats
        self.hit_loop = hits.choose(settings.hit_loop)
        self._open_upstreams(listening, observer)
        self._local = self.load_local_data()
        self.new_tor_control = self.serve_metrics = self.shared = self._new_validator = None
        if settings.tor_control:
            from dnscache.tor.control import TorControl

            password = read_text(path).rstrip("\n") if (path := settings.tor_password_file) else None
            self.new_tor_control = partial(TorControl, settings.tor_control, password)
        if settings.metrics:
            with needs_extra("metrics", "--metrics"):
                from dnscache.server.metrics import serve_metrics
            self.serve_metrics = serve_metrics
        if settings.dnssec:
            with needs_extra("dnssec", "--dnssec"):
                from dnscache.dnssec.anchors import load_anchors
                from dnscache.dnssec.validation.validator import Validator
            self._new_validator = partial(Validator, load_anchors(settings.trust_anchor))
        if settings.shared_cache:
            with needs_extra("redis", "--shared-cache"):
                from dnscache.store.redis import RedisStore
            self.shared = RedisStore(
                settings.shared_cache, settings.shared_prefix, settings.shared_timeout, settings.dnssec
            )

    def load_local_data(self) -> "LocalData | None":
        if not (self._settings.hosts or self._settings.zone):
            return None
        from dnscache.formats.local_files import load_local_data

        return load_local_data(self._settings.hosts, self._settings.zone)

    def make_dispatcher(self, store: Store, clock: Callable[[], float] = time.time) -> Dispatcher:
        settings = self._settings
        cache = Cache(store, settings.policy(), memory_for(settings.max_entries))
        cache.ready.table = self.hit_loop.new_table()
        style = LookupStyle.of(validating=settings.dnssec, wait_duplicates=settings.wait_duplicates)
        fetcher = Fetcher(cache, self._router, self._stats, clock, settings.timeout, style)
        if self._new_validator:
            fetcher.validator = self._new_validator(fetcher.fetch_for_validator, clock)
        if self.shared:
            fetcher.sharing = Sharing(self.shared, cache)
        dispatcher = Dispatcher(
            fetcher, classes=settings.classes or None, prefetch=settings.prefetch, logs_names=settings.verbose
        )
        dispatcher.local, self._local = self._local, None
        return dispatcher

    def _open_upstreams(self, listening: Sequence[socket.socket], observer: Observer | None) -> None:
        settings = self._settings
        options = UpstreamOptions(
            settings.circuits, settings.proxy, settings.bootstrap, settings.ca_file, settings.upstream_socket
        )
        datagram_sockets = [own for own in listening if own.type == socket.SOCK_DGRAM]
        self.upstreams = Upstreams(options, self._stats, observer, datagram_sockets)
        routes = {suffix: self.upstreams.pool(endpoints) for suffix, endpoints in settings.route}
        self._router = Router(self.upstreams.pool(settings.upstream), routes)
        self.upstreams.check_circuits()
        own = [own.getsockname()[:2] for own in listening] or settings.listen
        direct = [server for server in self.upstreams.servers if server.scheme == "udp" or not settings.proxy]
        if settings.bootstrap:
            direct.append(Endpoint("udp", *settings.bootstrap))
        refuse_loop(list(own), [server for server in direct if server.scheme in ("udp", "tcp")])
