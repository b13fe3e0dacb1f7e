"""The settings that `dnscache doctor` needs from a running daemon, which may have had them from anywhere."""

from dataclasses import astuple
from os.path import abspath
from typing import Any

from dnscache.config.settings import Settings
from dnscache.net.endpoint import Endpoint
from dnscache.net.proxy import Proxy


def encode_settings(settings: Settings) -> dict[str, Any]:
    """Those that decide where names go, as plain values."""
    return {
        "upstream": [astuple(server) for server in settings.upstream],
        "route": [(suffix, [astuple(server) for server in servers]) for suffix, servers in settings.route],
        "proxy": settings.proxy and astuple(settings.proxy),
        "bootstrap": settings.bootstrap,
        "ca_file": settings.ca_file and abspath(settings.ca_file),
        "cache_types": settings.cache_types,
        "circuits": settings.circuits,
        "dnssec": settings.dnssec,
        "deny_names": settings.deny_names,
        "deny_unqualified": settings.deny_unqualified,
        "deny_private": settings.deny_private,
        # Of these two it matters only whether they are set.
        "tor_control": settings.tor_control and "set",
        "shared_cache": settings.shared_cache and "set",
    }


def decode_settings(values: dict[str, Any]) -> Settings:
    """The reverse of `encode_settings`. Every other setting has its default."""

    def servers(rows: list[list[Any]]) -> tuple[Endpoint, ...]:
        return tuple(Endpoint(*row) for row in rows)

    converted: dict[str, Any] = {
        "upstream": servers(values["upstream"]),
        "route": tuple((suffix, servers(rows)) for suffix, rows in values["route"]),
        "proxy": values["proxy"] and Proxy(*values["proxy"]),
        "bootstrap": values["bootstrap"] and tuple(values["bootstrap"]),
        "cache_types": tuple(values["cache_types"]),
        "deny_names": tuple(values["deny_names"]),
    }
    return Settings(**values | converted)
