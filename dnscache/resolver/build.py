"""Put the resolver together. The daemon and the library both come through here."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import TYPE_CHECKING

from dnscache.cache.cache import Cache
from dnscache.local.answers import LocalAnswers
from dnscache.resolver.backoff import BackOff
from dnscache.resolver.dispatcher import Dispatcher
from dnscache.resolver.fetcher import Fetcher
from dnscache.resolver.from_cache import CachedAnswers
from dnscache.resolver.learner import Learner
from dnscache.resolver.pending import PendingJobs
from dnscache.resolver.prefetch import Prefetcher
from dnscache.resolver.refusals import remember_refusals
from dnscache.resolver.relay import Relay
from dnscache.resolver.replies import Replies
from dnscache.resolver.sharing import SharedCache, SharedStore
from dnscache.resolver.validating import ReplyChecker
from dnscache.stats import Stats
from dnscache.upstream.lookup import LookupStyle
from dnscache.upstream.router import Router
from dnscache.wire.codes import AD, CD, RD

if TYPE_CHECKING:
    from dnscache.dnssec.validation.keycache import Fetch
    from dnscache.dnssec.validation.validator import Validator


def build_dispatcher(
    cache: Cache,
    router: Router,
    local: LocalAnswers,
    stats: Stats,
    clock: Callable[[], float],
    *,
    timeout: float,
    wait_duplicates: float = 0.0,
    classes: Collection[int] = (),
    prefetch: bool = False,
    logs_names: bool = False,
    new_validator: "Callable[[Fetch, Callable[[], float]], Validator] | None" = None,
    shared: SharedStore | None = None,
    is_disk_behind: Callable[[], bool] = lambda: False,
) -> Dispatcher:
    """A resolver over this cache and these servers. Nothing is sent until it is given a query.

    With `new_validator`, the cache's policy must hold the fingerprint of that validator's anchors.
    """
    assert bool(new_validator) == bool(cache.policy.anchors)
    style = LookupStyle(wait_duplicates=wait_duplicates)
    if new_validator:  # Set CD, so that the validator sees bogus data too (RFC 6840 section 5.9).
        style = replace(style, flags=RD | CD | AD, needs_edns=True)
    pending = PendingJobs(stats, timeout)
    sharing = SharedCache(shared, cache) if shared else None
    back_off = BackOff(clock)
    learner = Learner(cache, sharing, back_off, clock)
    relay = Relay(pending, router, learner, style)
    checker = ReplyChecker(new_validator(relay.fetch_for_validator, clock), stats) if new_validator else None
    remember_refusals(cache.store, router.servers)
    for server in router.servers:
        # When a server comes back, the next hit on each stale name must start a refresh.
        server.watch(lambda changed: None if changed.is_down else cache.ready.clear_stale())
    fetcher = Fetcher(cache, router, pending, local, learner, style, clock, checker, sharing, is_disk_behind)
    prefetcher = Prefetcher(fetcher, back_off) if prefetch else None
    replies = Replies(cache, clock)
    return Dispatcher(
        local=local,
        # The hit loop cannot log a query, so with --verbose it is given no ready replies.
        from_cache=CachedAnswers(fetcher, relay, replies, back_off, prefetcher, keeps_ready=not logs_names),
        fetcher=fetcher,
        relay=relay,
        replies=replies,
        back_off=back_off,
        prefetcher=prefetcher,
        checker=checker,
        cache=cache,
        router=router,
        pending=pending,
        stats=stats,
        classes=classes or None,
        logs_names=logs_names,
    )
