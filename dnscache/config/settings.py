"""Every setting, declared once. Flags, variables, file keys and --help all come from here."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

from dnscache.cache.policy import DEFAULTS
from dnscache.config import values
from dnscache.hits.ready import DEFAULT_MEMORY
from dnscache.local.zone_file import ZoneFile
from dnscache.net.endpoint import Address, Endpoint, parse_address
from dnscache.net.networks import Network
from dnscache.net.proxy import Proxy, parse_proxy
from dnscache.wire.codes import parse_class, parse_type

ARGUMENTS, TTLS, CACHE, CLIENTS = "arguments", "TTLs", "cache", "clients"
UPSTREAM, TOR, LOCAL, DNSSEC = "upstream", "Tor", "local data", "DNSSEC"
SHARED, OBSERVING, RUNNING = "shared cache", "observing", "running"

DEFAULT_MAX_ENTRIES = 1_000_000
DEFAULT_TIMEOUT = 10


@dataclass(frozen=True)
class Option:
    """How one setting is written and read."""

    group: str
    metavar: str | None  # None for a switch.
    parse: Callable[..., Any]  # For an option that repeats, it may return a list of values.
    help: str
    short: str | None = None
    repeats: bool = False
    is_list: bool = False  # One value may hold several, separated by commas or spaces.
    choices: tuple[str, ...] = ()

    @property
    def is_path(self) -> bool:
        """Whether the value names a file or folder. Then `parse` also takes the folder to start from."""
        return self.parse in (values.path, values.zone)


def _option(default: Any, *details: Any, **more: Any) -> Any:
    return field(default=default, metadata={"option": Option(*details, **more)})


def _switch(group: str, text: str, short: str | None = None) -> Any:
    return _option(False, group, None, values.switch, text, short)


def _choice(group: str, metavar: str, choices: tuple[str, ...], text: str) -> Any:
    return _option(choices[0], group, metavar, partial(values.choice, choices=choices), text, choices=choices)


def _repeated(*details: Any, **more: Any) -> Any:
    return _option((), *details, repeats=True, **more)


# fmt: off
@dataclass(frozen=True, repr=False)  # A repr would show passwords.
class Settings:
    """The value of every setting."""

    listen: tuple[Address, ...] = _option(
        (), ARGUMENTS, "LISTEN", values.addresses,
        "where to serve, comma-separated: 127.0.0.1:53, [::1]:53 or a bare IP")
    upstream: tuple[Endpoint, ...] = _option(
        (), ARGUMENTS, "UPSTREAM", values.endpoints,
        "whom to ask, comma-separated: IP[:PORT], udp://, tcp://, tls://HOST[:PORT][#NAME], https:// or quic://")
    db: str = _option(
        "", ARGUMENTS, "DB", values.path,
        "the database folder, made if it is missing")

    min_ttl: int = _option(
        DEFAULTS.min_ttl, TTLS, "SECONDS", values.ttl,
        "answers stay fresh at least this long")
    max_ttl: int = _option(
        DEFAULTS.max_ttl, TTLS, "SECONDS", values.ttl,
        "answers stay fresh at most this long (default: no limit)")
    neg_ttl: int = _option(
        DEFAULTS.neg_ttl, TTLS, "SECONDS", values.ttl,
        "how long a missing address stays fresh")
    stale_ttl: int = _option(
        DEFAULTS.stale_ttl, TTLS, "SECONDS", values.ttl,
        "the TTL of stale answers")
    max_stale: float | None = _option(
        None, TTLS, "SECONDS", values.duration,
        "do not serve what expired longer ago than this (default: no limit)")
    gone_after: float = _option(
        DEFAULTS.gone_after, TTLS, "SECONDS", values.duration_or_never,
        "believe that a name is gone once its zone has denied it for this long; or never")

    delete: tuple[str, ...] = _repeated(
        CACHE, "NAME", values.patterns,
        "forget this name before starting", short="-D", is_list=True)
    max_entries: int = _option(
        DEFAULT_MAX_ENTRIES, CACHE, "N", values.count(),
        "keep at most this many entries on disk")
    memory: int = _option(
        DEFAULT_MEMORY, CACHE, "SIZE", values.size,
        "keep at most this much of ready replies in memory, like 256M")
    forget_after: float | None = _option(
        None, CACHE, "SECONDS", values.positive_duration_or_none,
        "delete a name, on disk too, when nobody has asked for it in this long (default: never)")
    no_cache: tuple[bytes | Network, ...] = _repeated(
        CACHE, "SUFFIX|CIDR", values.suffix_or_network,
        "never store these names, or answers with these addresses", is_list=True)
    cache_types: tuple[int, ...] = _repeated(
        CACHE, "TYPES", values.cache_type,
        "cache these types too: a list like MX,TXT,HTTPS, or all", is_list=True)
    keep_aliases: bool = _switch(
        CACHE,
        "give every client the CNAME chain that leads to the addresses")
    prefetch: bool = _switch(
        CACHE,
        "refresh names in repeated use just before they expire")

    allow: tuple[Network, ...] = _repeated(
        CLIENTS, "CIDR", values.network,
        "serve only these networks, in place of this machine and the private ranges", is_list=True)
    no_tcp: bool = _switch(
        CLIENTS,
        "serve UDP only")
    classes: tuple[int, ...] = _repeated(
        CLIENTS, "CLASSES", parse_class,
        "refuse queries outside these classes: a list like IN,CH", is_list=True)
    deny_private: bool = _switch(
        CLIENTS,
        "drop private and loopback addresses from answers for public names")
    deny_names: tuple[bytes, ...] = _repeated(
        CLIENTS, "SUFFIX", values.suffixes,
        "answer NXDOMAIN for these names and all below them, without asking anyone")
    deny_unqualified: bool = _switch(
        CLIENTS,
        "answer NXDOMAIN for the addresses of names with one label, like printer")
    deny_types: tuple[int, ...] = _repeated(
        CLIENTS, "TYPES", parse_type,
        "give an empty answer for these types, without asking anyone: a list like AAAA,HTTPS", is_list=True)

    timeout: float = _option(
        DEFAULT_TIMEOUT, UPSTREAM, "SECONDS", values.positive_duration,
        "give up on an unknown name after this long")
    route: tuple[tuple[bytes, tuple[Endpoint, ...]], ...] = _repeated(
        UPSTREAM, "SUFFIX=UPSTREAM", values.routes,
        "send these names, or the reverse names of these networks, to this upstream and no other")
    proxy: Proxy | None = _option(
        None, UPSTREAM, "URL", parse_proxy,
        "reach tcp, tls and https upstreams through socks5://[USER:PASS@]HOST:PORT")
    bootstrap: Address | None = _option(
        None, UPSTREAM, "IP", parse_address,
        "the DNS server that resolves the host names of upstreams")
    ca_file: str | None = _option(
        None, UPSTREAM, "FILE", values.path,
        "trust these certificate authorities in place of the system's")
    upstream_socket: str = _choice(
        UPSTREAM, "MODE", ("auto", "shared", "random"),
        "send UDP from the listening socket (shared) or from random ports (random); auto shares on loopback")
    wait_duplicates: float = _option(
        0, UPSTREAM, "SECONDS", values.duration,
        "answer with the first UDP reply, but keep the last one that comes within this time")

    circuits: int = _option(
        1, TOR, "N", values.count(16),
        "repeat slow, failed and empty lookups on up to this many circuits")
    tor_control: Address | str | None = _option(
        None, TOR, "ADDR", values.control_address,
        "Tor's control port or socket: forget everything on NEWNYM, and learn its virtual ranges")
    tor_password_file: str | None = _option(
        None, TOR, "FILE", values.path,
        "the control port's password, where it has no cookie")

    hosts: tuple[str, ...] = _repeated(
        LOCAL, "FILE", values.path,
        "answer from this hosts file or block list; SIGHUP reloads it")
    zone: tuple[ZoneFile, ...] = _repeated(
        LOCAL, "[ORIGIN=]FILE", values.zone,
        "answer from this zone file; SIGHUP reloads it")

    dnssec: bool = _switch(
        DNSSEC,
        "validate answers, and never learn a bogus one")
    trust_anchor: str | None = _option(
        None, DNSSEC, "FILE", values.path,
        "DS or DNSKEY records to trust in place of the root's")
    insecure: tuple[bytes, ...] = _repeated(
        DNSSEC, "SUFFIX", values.suffixes,
        "do not validate these names: a time server, or a zone that is broken")

    shared_cache: str | None = _option(
        None, SHARED, "URL", values.redis_url,
        "share answers through Redis or Valkey: redis://, rediss:// or unix://")
    shared_prefix: str = _option(
        "dnscache:", SHARED, "TEXT", str,
        "what the shared keys start with")
    shared_timeout: float = _option(
        0.005, SHARED, "SECONDS", values.positive_duration,
        "wait this long for the shared cache before asking the upstream")

    verbose: bool = _switch(
        OBSERVING,
        "log each query, with its name", short="-v")
    events: str | None = _option(
        None, OBSERVING, "FILE", values.path,
        "append every upstream query and response as JSON lines; - for standard output")
    metrics: Address | None = _option(
        None, OBSERVING, "ADDR", values.address_with_port,
        "serve a status page, and /metrics for Prometheus, here")

    user: str | None = _option(
        None, RUNNING, "NAME", values.user_name,
        "become this user once the ports are bound")
    hit_loop: str = _choice(
        RUNNING, "KIND", ("auto", "compiled", "python"),
        "which loop answers cache hits: compiled, python, or auto for the compiled one if it was built")
    # fmt: on


OPTIONS: dict[str, Option] = {setting.name: setting.metadata["option"] for setting in fields(Settings)}


def key_of(name: str) -> str:
    """Return a setting's name as it is written in a file, and after the two dashes of a flag."""
    return name.replace("_", "-")
