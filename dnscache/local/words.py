"""The names and addresses in the lines of hosts files and block lists. Each function raises ValueError."""

import re
from functools import lru_cache
from socket import AF_INET, AF_INET6, inet_pton

from dnscache.errors import quoted
from dnscache.wire import names

_PLAIN_NAME = re.compile(r"(?:[0-9A-Za-z_-]{1,63}+\.)*+[0-9A-Za-z_-]{1,63}+")
_LONGEST_PLAIN_NAME = 253
_SIZES = [bytes([size]) for size in range(64)]


def host_name(text: str, allowed: str = "") -> bytes:
    """Do what `names.from_typed` does, but sooner for the plain names that lists have by the million."""
    if len(text) > _LONGEST_PLAIN_NAME or not _PLAIN_NAME.fullmatch(text):
        return names.from_typed(text, allowed)
    name = b""
    for label in text.encode().split(b"."):
        name += _SIZES[len(label)] + label
    return name + names.ROOT


def listed_name(text: str) -> bytes:
    """Read the name of a rule, in lower case."""
    if text.rpartition(".")[2].isdigit() or text.startswith("::"):
        raise ValueError(f"{quoted(text)} has no name after it, and an address cannot be blocked")
    if (name := host_name(text)) == names.ROOT:
        raise ValueError("a rule for '.' would cover every name")
    return name.lower()


@lru_cache(maxsize=4)  # A block list repeats one address throughout.
def address_or_none(text: str) -> bytes | None:
    """Read an IPv4 or IPv6 address. Return None if the text is something else."""
    try:
        if ":" in text:
            return inet_pton(AF_INET6, text.partition("%")[0])  # DNS cannot carry the interface.
        return inet_pton(AF_INET, text)
    except (OSError, ValueError):
        return None


def answer_address(text: str) -> bytes:
    """Read the address that a rule answers with."""
    if (address := address_or_none(text)) is None:
        raise ValueError(f"{quoted(text)} is not an IP address")
    return address
