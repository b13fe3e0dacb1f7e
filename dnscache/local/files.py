"""Load the files of --hosts and --zone, and refuse a zone that would not do what its author meant."""

import logging
from collections.abc import Sequence

from dnscache.errors import UserError, printable
from dnscache.local.data import LocalData, LocalDataBuilder
from dnscache.local.hosts import read_hosts
from dnscache.local.rpz_signs import PolicyZoneSigns
from dnscache.local.zone_file import ZoneFile, parse_zone_file
from dnscache.wire import names
from dnscache.wire.codes import NS, SOA, type_name
from dnscache.wire.message import Record
from dnscache.wire.names import WILDCARD

log = logging.getLogger("dnscache")

_EVERY_NAME = WILDCARD + names.ROOT
_GIVE_ORIGIN = "name the zone in a line such as '$ORIGIN example.org.', or with --zone ORIGIN=FILE"


def load_local_data(hosts: Sequence[str], zones: Sequence[ZoneFile | str]) -> LocalData:
    """Read all the files. A zone may still be text: ORIGIN=FILE. Raises UserError, as `FILE:LINE: cause`.

    It touches no shared state, so it can run in a thread.
    """
    builder = LocalDataBuilder()
    try:
        # Zones come first, so that a PTR record written there wins over one made from a hosts line.
        for zone in zones:
            _add_zone(*(_parsed(zone) if isinstance(zone, str) else zone), builder)
        for path in hosts:
            read_hosts(path, builder)
        return builder.build()
    except MemoryError:
        del builder
    raise UserError("there is not enough memory for the hosts and zone files")


def _parsed(text: str) -> ZoneFile:
    try:
        return parse_zone_file(text)
    except ValueError as error:
        raise UserError(f"cannot read {text}: {error}") from None


def _add_zone(path: str, origin: bytes | None, builder: LocalDataBuilder) -> None:
    from dnscache.formats.zone import read_zone  # Only zones are worth the import of dnspython.

    builder.path = path
    is_root_zone = origin == names.ROOT
    top_level: dict[bytes, str] = {}
    signs, is_empty = PolicyZoneSigns(path, origin), True
    for place, record, lacks_origin in read_zone(path, origin):
        is_empty = False
        signs.notice(record)
        try:
            if lacks_origin and not is_root_zone and record.name != origin:
                _refuse_root(record)
                if len(names.labels(record.name)) == 1:
                    top_level.setdefault(record.name, place)
            if record.type == SOA and origin and not is_root_zone and record.name == origin[:-1] + origin:
                raise ValueError("this name has the origin twice: end it with a dot, or leave out ORIGIN=")
            builder.add(*record)
        except ValueError as error:
            raise UserError(printable(f"{place}: {error}")) from None
        is_root_zone |= (record.name, record.type) == (names.ROOT, SOA)
    signs.judge()
    if is_empty:
        log.warning("warning: %s has no records in it", printable(path))
    if top_level:
        name, place = next(iter(top_level.items()))
        others = f" (and so do {len(top_level) - 1} more)" if len(top_level) > 1 else ""
        message = "warning: %s: %r becomes a top-level name%s: if that is not meant, %s"
        log.warning(message, place, names.to_text(name), others, _GIVE_ORIGIN)


def _refuse_root(record: Record) -> None:
    """Raise ValueError for a record that would answer for every name on the Internet."""
    if record.name == _EVERY_NAME:
        raise ValueError(
            f"this wildcard would answer for every name: {_GIVE_ORIGIN}; or write *. to mean that"
        )
    if record.name == names.ROOT and record.type != NS:  # Root hints are harmless.
        raise ValueError(
            f"this {type_name(record.type)} is at the root, because the origin is '.': "
            "replace the $ORIGIN line with one that names the zone, or write . to mean the root"
        )
