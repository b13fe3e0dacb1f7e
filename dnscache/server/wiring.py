"""Load what the settings ask for. Nothing here binds a port or opens the database, so --check runs it too."""

import re
import socket
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from dnscache.cache.cache import Cache, memory_for
from dnscache.cache.policy import Policy
from dnscache.config.settings import Settings
from dnscache.errors import needs_extra
from dnscache.hits import loop as hits
from dnscache.hits.ready import ReadyReplies
from dnscache.local.answers import LocalAnswers
from dnscache.local.data import LocalData
from dnscache.net.endpoint import Endpoint
from dnscache.resolver.build import build_dispatcher
from dnscache.resolver.dispatcher import Dispatcher
from dnscache.resolver.sharing import SharedStore
from dnscache.server.sockets import refuse_loop
from dnscache.stats import Stats
from dnscache.store.protocol import Store
from dnscache.text.files import read_text
from dnscache.transport.channel import Observer
from dnscache.upstream.router import Router
from dnscache.upstream.servers import UpstreamOptions, Upstreams

if TYPE_CHECKING:
    from dnscache.doctor.explain import Explainer


class Wiring:
    """The daemon's parts. Files are read and extras imported on construction, before root is given up."""

    def __init__(
        self, settings: Settings, stats: Stats, listening: Sequence[socket.socket], observer: Observer | None
    ) -> None:
        self._settings = settings
        self._stats = stats
        self.hit_loop = hits.choose(settings.hit_loop)
        self._open_upstreams(listening, observer)
        self.local = LocalAnswers(
            self.load_local_data(),
            settings.deny_names,
            settings.deny_types,
            self.router.routes,
            settings.deny_unqualified,
        )
        self.new_tor_control = self.serve_metrics = self.new_shared_store = self._new_validator = None
        self._fingerprint = 0
        if settings.tor_control:
            from dnscache.tor.control import TorControl

            path = settings.tor_password_file
            password = re.sub(r"\n\s*\Z", "", read_text(path)) if path else None  # Spaces may be in it.
            self.new_tor_control = partial(TorControl, settings.tor_control, password)
        if settings.metrics:
            with needs_extra("metrics", "--metrics"):
                from dnscache.server.metrics import serve_metrics
            self.serve_metrics = serve_metrics
        if settings.dnssec:
            with needs_extra("dnssec", "--dnssec"):
                from dnscache.dnssec.anchors import fingerprint, load_anchors
                from dnscache.dnssec.validation.validator import Validator
            anchors = load_anchors(settings.trust_anchor)
            self._new_validator = partial(Validator, anchors, insecure=settings.insecure)
            self._fingerprint = fingerprint(anchors, settings.insecure)
        if settings.shared_cache:
            with needs_extra("redis", "--shared-cache"):
                from dnscache.store.redis import RedisStore
                from dnscache.store.redis_client import new_client
            self.new_shared_store = partial(
                RedisStore,
                new_client(settings.shared_cache),
                settings.shared_prefix,
                settings.shared_timeout,
                settings.dnssec,
            )

    def load_local_data(self) -> LocalData | None:
        """Read the hosts and zone files, if there are any. This may run in a thread."""
        if not (self._settings.hosts or self._settings.zone):
            return None
        from dnscache.local.files import load_local_data

        return load_local_data(self._settings.hosts, self._settings.zone)

    def make_cache(self, store: Store, on_use: Callable[[bytes], None]) -> Cache:
        """The cache over this store. `on_use` is told the key of each record that clients use."""
        settings = self._settings
        ready = ReadyReplies(self.hit_loop.new_table, settings.memory)
        policy = _policy_of(settings, self._fingerprint)
        return Cache(store, policy, memory_for(settings.max_entries), ready, on_use)

    def make_dispatcher(
        self,
        cache: Cache,
        is_disk_behind: Callable[[], bool],
        clock: Callable[[], float] = time.time,
        shared: SharedStore | None = None,
    ) -> Dispatcher:
        """The resolver over this cache."""
        settings = self._settings
        return build_dispatcher(
            cache,
            self.router,
            self.local,
            self._stats,
            clock,
            timeout=settings.timeout,
            wait_duplicates=settings.wait_duplicates,
            classes=settings.classes,
            prefetch=settings.prefetch,
            logs_names=settings.verbose,
            new_validator=self._new_validator,
            shared=shared,
            is_disk_behind=is_disk_behind,
        )

    def make_explainer(self, cache: Cache) -> "Explainer":
        """What tells how the resolver over this cache would answer."""
        from dnscache.doctor.explain import Explainer

        return Explainer(
            cache.store.get, cache.policy, self.local, self.router, self._settings.classes or None
        )

    def _open_upstreams(self, listening: Sequence[socket.socket], observer: Observer | None) -> None:
        settings = self._settings
        options = UpstreamOptions(
            settings.circuits, settings.proxy, settings.bootstrap, settings.ca_file, settings.upstream_socket
        )
        datagram_sockets = [own for own in listening if own.type == socket.SOCK_DGRAM]
        self.upstreams = Upstreams(options, self._stats, observer, datagram_sockets)
        routes = {suffix: self.upstreams.pool(endpoints) for suffix, endpoints in settings.route}
        self.router = Router(self.upstreams.pool(settings.upstream), routes)
        self.upstreams.check_circuits()
        own = [own.getsockname()[:2] for own in listening] or settings.listen
        direct = [server for server in self.upstreams.servers if server.scheme == "udp" or not settings.proxy]
        if settings.bootstrap:
            direct.append(Endpoint("udp", *settings.bootstrap))
        refuse_loop(list(own), [server for server in direct if server.scheme in ("udp", "tcp")])


def _policy_of(settings: Settings, anchors: int) -> Policy:
    return Policy(
        min_ttl=settings.min_ttl,
        max_ttl=settings.max_ttl,
        neg_ttl=settings.neg_ttl,
        stale_ttl=settings.stale_ttl,
        max_stale=settings.max_stale,
        gone_after=settings.gone_after,
        cache_types=settings.cache_types,
        keep_aliases=settings.keep_aliases,
        no_cache_suffixes=tuple(item for item in settings.no_cache if isinstance(item, bytes)),
        no_cache_networks=tuple(str(item) for item in settings.no_cache if not isinstance(item, bytes)),
        deny_private=settings.deny_private,
        routed_suffixes=tuple(suffix for suffix, _ in settings.route),
        is_shared=settings.shared_cache is not None,
        anchors=anchors,
    )
