"""The records of a zone file as dnspython's objects, for the DNSSEC operations."""

from collections.abc import Iterable
from typing import NamedTuple

import dns.exception
import dns.name
import dns.rdata
import dns.rdatatype
import dns.rrset

from dnscache.dnssec.keys import DEFAULT_TTL, DnssecError
from dnscache.errors import UserError
from dnscache.formats.records import LOOKALIKES, to_name, to_rdata
from dnscache.formats.zone import read_zone
from dnscache.wire.codes import IN, class_name, type_name


class FileRecord(NamedTuple):
    """One record, and where it stands."""

    place: str  # FILE:LINE
    name: dns.name.Name
    ttl: int
    data: dns.rdata.Rdata


def read_records(path: str, origin: dns.name.Name | None = None) -> list[FileRecord]:
    """Read a file whose records are all in class IN. Raises DnssecError."""
    entries = []
    try:
        found = read_zone(path, origin.to_wire() if origin else None, ttl=DEFAULT_TTL, needs_origin=True)
        for place, (name, kind, cls, ttl, data), _ in found:
            if cls != IN:
                raise UserError(f"{place}: the class is {class_name(cls)}, and only IN is supported")
            try:
                # A signature covers these types' names in lower case, which dnspython would not know to do.
                rdata = to_rdata(kind, data.lower() if kind in LOOKALIKES else data)
            except dns.exception.DNSException as error:
                raise UserError(f"{place}: bad {type_name(kind)} data: {error}") from None
            entries.append(FileRecord(place, to_name(name), ttl, rdata))
    except UserError as error:
        raise DnssecError(str(error)) from error
    return entries


def group(entries: Iterable[FileRecord]) -> list[dns.rrset.RRset]:
    """Return RRsets in the order of the file. Each gets the lowest TTL of its records."""
    rrsets: dict[tuple[dns.name.Name, int, int], dns.rrset.RRset] = {}
    for place, name, ttl, data in entries:
        empty = dns.rrset.RRset(name, data.rdclass, data.rdtype, data.covers())
        rrset = rrsets.setdefault((name, data.rdtype, data.covers()), empty)
        if rrset and dns.rdatatype.is_singleton(data.rdtype) and data not in rrset:
            raise DnssecError(f"{place}: {name} can have only one {data.rdtype.name} record")
        rrset.add(data, ttl)
    return list(rrsets.values())
