"""Turn the text of one setting into its value. Each function raises ValueError with the remedy."""

import math
import os
import re
from collections.abc import Callable
from ipaddress import ip_network

from dnscache.cache.patterns import Patterns
from dnscache.cache.policy import MAX_TTL, can_cache
from dnscache.networks import Network
from dnscache.transport.endpoint import Address, Endpoint, parse_address, parse_endpoints
from dnscache.wire import codes, names
from dnscache.wire.message import Question

_SECONDS = {"": 1, "ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400}
_BYTES = {"": 1, "k": 1 << 10, "m": 1 << 20, "g": 1 << 30}
_NUMBER = r"([0-9]{1,20}(?:\.[0-9]+)?|\.[0-9]+) ?"


def duration(text: str) -> float:
    match = re.fullmatch(_NUMBER + "(|ms|s|m|h|d)", text.strip().lower())
    if match is None:
        raise ValueError(f"{text!r} is not a duration: write seconds, or like 90s, 15m, 2h or 7d")
    seconds = float(match[1]) * _SECONDS[match[2]]
    if seconds > MAX_TTL:
        raise ValueError(f"{text!r} is too long: the most is {MAX_TTL} seconds")
    return seconds


def positive_duration(text: str) -> float:
    if (seconds := duration(text)) == 0:
        raise ValueError("it must be more than 0 seconds")
    return seconds


def duration_or_never(text: str) -> float:
    return math.inf if text.strip().lower() == "never" else duration(text)


def ttl(text: str) -> int:
    seconds = round(duration(text), 6)
    if not seconds.is_integer():
        raise ValueError(f"{text!r} is not a whole number of seconds")
    return int(seconds)


def size(text: str) -> int:
    match = re.fullmatch(_NUMBER + "([kmg]?)(?:i?b)?", text.strip().lower())
    if match is None:
        raise ValueError(f"{text!r} is not a size: write bytes, or like 500M or 2G")
    return int(float(match[1]) * _BYTES[match[2]])


def count(most: int = 2**40) -> Callable[[str], int]:
    def parse(text: str) -> int:
        digits = text.strip().replace("_", "")
        if not re.fullmatch("[0-9]{1,20}", digits) or not 1 <= int(digits) <= most:
            raise ValueError(f"{text!r} is not a whole number from 1 to {most}")
        return int(digits)

    return parse


def choice(*choices: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text.lower() not in choices:
            raise ValueError(f"{text!r} is not one of {', '.join(choices)}")
        return text.lower()

    return parse


def switch(text: str) -> bool:
    return choice("true", "false", "yes", "no", "on", "off", "1", "0")(text) in ("true", "yes", "on", "1")


def path(text: str) -> str:
    if not text or "\0" in text:
        raise ValueError(f"{text!r} is not a path")
    return os.path.expanduser(text)


def pattern(text: str) -> str:
    return Patterns([text]).texts[0]


def suffix(text: str) -> bytes:
    """`lan`, `.lan` and `*.lan` all mean that name and what is below it."""
    return names.from_text(text if text == "." else text.removeprefix("*").removeprefix(".")).lower()


def network(text: str) -> Network:
    try:
        return ip_network(text.strip(), strict=False)
    except ValueError:
        raise ValueError(f"{text!r} is not a network: write it like 192.168.0.0/16 or fd00::/8") from None


def suffix_or_network(text: str) -> bytes | Network:
    return network(text) if re.search(r"[/:]|^[0-9.]*[0-9]$", text) else suffix(text)


def route(text: str) -> tuple[bytes, tuple[Endpoint, ...]]:
    name, separator, upstream = text.partition("=")
    if not separator:
        raise ValueError(f"{text!r} is not a route: write it like lan=192.168.1.1")
    return suffix(name.strip()), parse_endpoints(upstream)


def cache_type(text: str) -> int:
    if text.strip().lower() == "all":
        return codes.ANY
    kind = codes.parse_type(text)
    if not can_cache(Question(names.ROOT, kind, codes.IN)):
        raise ValueError(f"answers for {codes.type_name(kind)} cannot be cached: name other types, or all")
    return kind


def addresses(text: str) -> tuple[Address, ...]:
    return tuple(dict.fromkeys(parse_address(part.strip()) for part in text.split(",")))


def address_with_port(text: str) -> Address:
    address = parse_address(text, default_port=0)
    if not address[1]:
        raise ValueError(f"{text!r} needs a port, like 127.0.0.1:9153")
    return address


def control_address(text: str) -> Address | str:
    if text.startswith("unix:") or "/" in text:
        return path(text.removeprefix("unix:"))
    return parse_address(text, default_port=9051)


def redis_url(text: str) -> str:
    if not text.startswith(("redis://", "rediss://", "unix://")):
        raise ValueError("it must start with redis://, rediss:// or unix://")  # The text may hold a password.
    return text
