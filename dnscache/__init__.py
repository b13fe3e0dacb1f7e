"""A persistent, stale-serving DNS cache.

These names and those of `dnscache.dnssec` are the public API. Every other module is internal.
"""

from dnscache.library import Resolver, Upstream
from dnscache.store.protocol import Store

__version__ = "1.2.0"
__all__ = ["Resolver", "Store", "Upstream"]
