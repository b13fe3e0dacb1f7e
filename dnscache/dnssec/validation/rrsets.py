"""The records of a message, grouped with their signatures."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import dns.exception
import dns.rdata
import dns.rdataclass
import dns.rdataset
import dns.rdatatype
from dns.rdtypes.ANY.RRSIG import RRSIG

from dnscache.formats.records import to_rdata
from dnscache.wire import codes
from dnscache.wire.message import Record
from dnscache.wire.names import parent
from dnscache.wire.scan import NAME_LAYOUTS, read_name

MAX_SIGNATURES = 16  # Of one RRset. The rest are not read.
_SIGNER_OFFSET = 18

# Types whose canonical form has its names in lower case (RFC 4034 section 6.2, RFC 6840 section 5.1).
_FOLDED_TYPES = NAME_LAYOUTS.keys() - {codes.NSEC, codes.TYPES["SVCB"], codes.TYPES["HTTPS"]}

Data = TypeVar("Data", bound=dns.rdata.Rdata)


@dataclass
class RRset:
    """The records of one name and type, and the RRSIG records that cover them."""

    name: bytes  # In lower case.
    type: int
    records: list[Record] = field(default_factory=list)
    signature_records: list[Record] = field(default_factory=list)

    @cached_property
    def signatures(self) -> list[tuple[Record, RRSIG]]:
        """Each well-formed RRSIG record, with its decoded data."""
        records = self.signature_records[:MAX_SIGNATURES]
        return [(record, data) for record in records if (data := decode(record, RRSIG)) is not None]

    @cached_property
    def signed_data(self) -> dns.rdataset.Rdataset | None:
        """The records for dnspython to verify, or None if it would not see all of them."""
        kind = dns.rdatatype.RdataType.make(self.type)
        distinct = set()
        for record in self.records:
            # Data is left undecoded where possible, so that we verify the very bytes that we serve.
            opaque = dns.rdata.GenericRdata(dns.rdataclass.IN, kind, record.data)
            data = decode(record, dns.rdata.Rdata) if self.type in _FOLDED_TYPES else opaque
            if data is None:
                return None
            distinct.add(data)
        try:
            rdataset = dns.rdataset.from_rdata_list(0, list(distinct))
        except dns.exception.DNSException:
            return None
        # dnspython keeps only one CNAME or SOA of several, and the others would pass unchecked.
        return rdataset if len(rdataset) == len(distinct) else None

    def signers(self) -> list[bytes]:
        """The zones that claim to have signed. Cheaper than `signatures`."""
        records = self.signature_records[:MAX_SIGNATURES]
        return [read_name(record.data, _SIGNER_OFFSET)[0].lower() for record in records]

    def as_received(self) -> list[Record]:
        """The records and their signatures, unchecked."""
        return self.records + self.signature_records[:MAX_SIGNATURES]


Section = dict[tuple[bytes, int], RRset]


def group(records: Iterable[Record]) -> Section:
    """The RRsets of class IN, by lower-case name and type. Signatures with no records are dropped."""
    section: Section = {}
    for record in records:
        # The scanner lets records with no data through, even where the type calls for a name.
        if record.cls != codes.IN or (not record.data and record.type in NAME_LAYOUTS):
            continue
        is_signature = record.type == codes.RRSIG
        key = (record.name.lower(), int.from_bytes(record.data[:2]) if is_signature else record.type)
        rrset = section.get(key) or section.setdefault(key, RRset(*key))
        (rrset.signature_records if is_signature else rrset.records).append(record)
    return {key: rrset for key, rrset in section.items() if rrset.records}


def decode(record: Record, expected: type[Data]) -> Data | None:
    """The record's data as a dnspython object, or None if it is malformed."""
    try:
        data = to_rdata(record.type, record.data)
    except dns.exception.DNSException:
        return None
    return data if isinstance(data, expected) else None


def name_in_own_zone(name: bytes, kind: int) -> bytes:
    """The name whose zone holds such a record: a DS record lives above the zone cut."""
    return parent(name) if kind == codes.DS else name
