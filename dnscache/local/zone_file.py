"""How a zone file is named: FILE or ORIGIN=FILE."""

import os
from collections.abc import Callable
from typing import NamedTuple

from dnscache.wire import names


class ZoneFile(NamedTuple):
    """The path of a zone file, and the name of its zone if that was given."""

    path: str
    origin: bytes | None = None


def parse_zone_file(text: str, to_path: Callable[[str], str] = str) -> ZoneFile:
    """Read FILE or ORIGIN=FILE. An existing file with = in its name is taken as FILE. Raises ValueError."""
    origin, separator, file = text.partition("=")
    if not separator or os.path.exists(to_path(text)):
        return ZoneFile(to_path(text))
    try:
        name = names.from_typed(origin)
    except ValueError as error:
        raise ValueError(f"there is no such file, and as ORIGIN=FILE, {error}") from None
    return ZoneFile(to_path(file), name)
