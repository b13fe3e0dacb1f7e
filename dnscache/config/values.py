"""Turn the text of one setting into its value. Each function raises ValueError with the remedy."""

import math
import os
import re
from collections.abc import Callable
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network

from dnscache.cache.policy import MAX_TTL, can_cache
from dnscache.errors import quoted
from dnscache.local.zone_file import ZoneFile, parse_zone_file
from dnscache.net.endpoint import Address, Endpoint, parse_address, parse_endpoints
from dnscache.net.networks import Network, as_ip
from dnscache.text import units
from dnscache.wire import codes, names
from dnscache.wire.message import Question

size = units.parse_size

_WEB_ADDRESS = re.compile(r"(?i)https?://([^/:?#@\s]+)(?::[0-9]{1,5})?(?:[/?#](?!.*://)\S*)?")
# No domain name ends in a number, so such text is an address, a network or a slip.
_NUMERIC = re.compile(r"(?i)[0-9./-]*[0-9]|[0-9a-f]*:[0-9a-f]*:.*")


def split_list(text: str) -> list[str]:
    """Split at commas and white space."""
    return text.replace(",", " ").split()


def duration(text: str) -> float:
    """Read seconds, or a sum of units such as 1h30m."""
    return units.parse_duration(text, MAX_TTL)


def positive_duration(text: str) -> float:
    """Read a duration other than zero."""
    if (seconds := duration(text)) == 0:
        raise ValueError("it must be more than 0 seconds")
    return seconds


def duration_or_never(text: str) -> float:
    """Read a duration, or `never` as an infinite one."""
    return math.inf if text.lower() == "never" else duration(text)


def positive_duration_or_none(text: str) -> float | None:
    """Read a duration other than zero, or `never` as None."""
    return None if text.lower() == "never" else positive_duration(text)


def ttl(text: str) -> int:
    """Read a duration of whole seconds."""
    return units.parse_ttl(text, MAX_TTL)


def count(most: int = 2**40) -> Callable[[str], int]:
    """Make a reader of whole numbers from 1 to `most`."""

    def parse(text: str) -> int:
        digits = text.strip().replace("_", "")
        if not re.fullmatch("[0-9]{1,20}", digits) or not 1 <= int(digits) <= most:
            raise ValueError(f"{quoted(text)} is not a whole number from 1 to {most}")
        return int(digits)

    return parse


def choice(text: str, choices: tuple[str, ...]) -> str:
    """Read one of a few words, in any letter case."""
    if text.lower() not in choices:
        raise ValueError(f"{quoted(text)} is not one of {', '.join(choices)}")
    return text.lower()


def switch(text: str) -> bool:
    """Read true or false, or another word for them."""
    return choice(text, ("true", "false", "yes", "no", "on", "off", "1", "0")) in ("true", "yes", "on", "1")


def path(text: str, folder: str = "") -> str:
    """Read a path that may be relative to `folder`. White space around it counts only if it exists so."""
    if os.path.lexists(as_typed := os.path.join(folder, os.path.expanduser(text))) and text.strip(" -"):
        return as_typed
    if not (text := text.strip()) or "\0" in text or "://" in text:
        raise ValueError(f"{quoted(text)} is not the path of a file or folder on this machine")
    return text if text == "-" else os.path.join(folder, os.path.expanduser(text))


def zone(text: str, folder: str = "") -> ZoneFile:
    """Read FILE or ORIGIN=FILE."""
    return parse_zone_file(text, lambda file: path(file, folder))


def patterns(text: str) -> list[str]:
    """Read a pattern. An IP address stands for its reverse name, and for itself, which programs also ask."""
    try:
        address = ip_address(host := _without_url(text.strip()))
    except ValueError:
        return [pattern(text)]
    address = ip_address(address.packed)  # Without any %interface.
    reverse = [ip.reverse_pointer for ip in (address, as_ip(str(address))) if ip]
    return list(dict.fromkeys([names.to_text(names.from_text(host).lower()), *reverse]))


def pattern(text: str) -> str:
    """Read a name in which * stands for any run of characters. A web address stands for its host."""
    text = _without_url(text.strip())
    if _NUMERIC.fullmatch(text):
        raise ValueError(f"{quoted(text)} is neither a name nor one address: add a final dot if it is a name")
    if len(split_list(text)) > 1 and "\\" not in text:
        raise ValueError(f"{quoted(text)} is a list: give each name as an argument of its own")
    if any("*" in label and not label.isascii() for label in text.split(".")):
        raise ValueError(f"{quoted(text)} cannot match: a label with * in it must be in its xn-- form")
    # A name with \DDD in it was copied from `show`, which leaves punctuation as it is.
    # A slip such as `ping me@host` can put a name with @ in the cache.
    name = names.from_text(text) if re.search(r"\\[0-9]{3}", text) else names.from_typed(text, allowed="*@")
    return names.to_text(name.lower())


def network(text: str) -> Network:
    """Read a network, or a single address."""
    try:
        found = ip_network(text, strict=False)
    except ValueError:
        raise ValueError(
            f"{quoted(text)} is not a network: write it like 192.168.0.0/16 or fd00::/8"
        ) from None
    if isinstance(found, IPv6Network) and (mapped := found.network_address.ipv4_mapped):
        return IPv4Network((mapped, found.prefixlen - 96))  # Clients and records have the IPv4 form.
    return found


def suffix_or_network(text: str) -> bytes | Network:
    """Read whichever of the two the text looks like."""
    return network(text) if _NUMERIC.fullmatch(text := _without_url(text)) else _suffix(text)


def suffixes(text: str) -> list[bytes]:
    """Read a list of suffixes. A network in it stands for its reverse names."""
    found = map(suffix_or_network, split_list(text))
    return [name for item in found for name in ([item] if isinstance(item, bytes) else _reverse_zones(item))]


def routes(text: str) -> list[tuple[bytes, tuple[Endpoint, ...]]]:
    """Read SUFFIXES=UPSTREAM as one route for each suffix."""
    left, separator, right = text.partition("=")
    if not separator or not (routed := suffixes(left)):
        raise ValueError(f"{quoted(text)} is not a route: write it like lan=192.168.1.1")
    servers = endpoints(right)
    return [(name, servers) for name in routed]


def cache_type(text: str) -> int:
    """Read a record type whose answers can be cached, or `all`."""
    if text.strip().lower() == "all":
        return codes.ANY
    kind = codes.parse_type(text)
    if not can_cache(Question(names.ROOT, kind, codes.IN)):
        raise ValueError(f"answers for {codes.type_name(kind)} cannot be cached: name other types, or all")
    return kind


def endpoints(text: str) -> tuple[Endpoint, ...]:
    """Read a list of upstream servers."""
    return parse_endpoints(",".join(split_list(text)))


def addresses(text: str) -> tuple[Address, ...]:
    """Read a list of addresses to listen on."""
    return tuple(dict.fromkeys(map(parse_address, split_list(text) or [text])))


def address_with_port(text: str) -> Address:
    """Read an address that has no default port."""
    address = parse_address(text, default_port=0)
    if not address[1]:
        raise ValueError(f"{quoted(text)} needs a port, like 127.0.0.1:9153")
    return address


def control_address(text: str) -> Address | str:
    """Read the address of Tor's control port, or the path of its control socket."""
    if text.startswith("unix:") or "/" in text:
        return path(re.sub("^unix:(//(?=/))?", "", text))
    return parse_address(text, default_port=9051)


def redis_url(text: str) -> str:
    """Check the scheme of a Redis URL."""
    if not text.startswith(("redis://", "rediss://", "unix://")):
        raise ValueError("it must start with redis://, rediss:// or unix://")
    return text


def user_name(text: str) -> str:
    """Read the name or number of a user."""
    if ":" in text:
        raise ValueError("give a user name or number alone, without a colon")
    return text


def _suffix(text: str) -> bytes:
    """Read `lan`, `.lan`, `*.lan` or `+.lan`, which all mean that name and what is below it."""
    name = names.from_typed(re.sub(r"\A(\+\.|\*?\.?)", "", text) or text).lower()
    if names.to_text(name).rpartition(".")[2].isdigit():
        raise ValueError(f"{quoted(text)} is neither a domain name nor a network like 192.168.0.0/16")
    return name


def _without_url(text: str) -> str:
    return match[1] if (match := _WEB_ADDRESS.fullmatch(text)) else text


def _reverse_zones(whole: Network) -> list[bytes]:
    """A label of a reverse name stands for 8 or 4 bits, so a prefix in between needs several zones."""
    label_bits = 8 if whole.version == 4 else 4
    zones = []
    for part in whole.subnets(-whole.prefixlen % label_bits):
        address = type(part.network_address)(part.network_address.packed)  # Without any %interface.
        host_labels = (part.max_prefixlen - part.prefixlen) // label_bits
        zones.append(names.from_text(address.reverse_pointer.split(".", host_labels)[-1]))
    return zones
