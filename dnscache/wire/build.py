"""Write DNS messages."""

import struct

from dnscache.wire.codes import CNAME, HEADER_SIZE, MX, NS, OPT, PTR, SOA
from dnscache.wire.message import Edns, Message, Record
from dnscache.wire.scan import FIRST_NAME, NAME, NAME_LAYOUTS, split_data

_HEADER = struct.Struct("!6H").pack
_PAIR = struct.Struct("!HH").pack
_RECORD = struct.Struct("!HHIH").pack
_OPT = struct.Struct("!xHHBBHH").pack
_MAX_POINTER = 0x3FFF
# Only the types of RFC 1035 may be compressed: a receiver need not know the others (RFC 3597).
_COMPRESSIBLE = frozenset((NS, CNAME, SOA, PTR, MX))


def pack(message: Message, ttl: int | None = None, ttl_offsets: list[int] | None = None) -> bytes:
    """The message's bytes, with `ttl` in every record if given.

    `ttl_offsets` is filled with the places of the TTLs.
    A record named as the first question, in lower case, takes on the question's spelling.
    """
    questions, edns = message.questions, message.edns
    answers, authority, additional = message.answers, message.authority, message.additional
    extra = len(additional) + (edns is not None)
    out = bytearray(_HEADER(message.id, message.flags, len(questions), len(answers), len(authority), extra))
    for name, kind, cls in questions:
        out += name + _PAIR(kind, cls)
    asked = questions[0].name.lower() if questions else b""
    places: dict[bytes, int] = {}
    for record in (*answers, *authority, *additional):
        name, kind, cls, own_ttl, data = record
        if name == asked != b"\0" and kind not in _COMPRESSIBLE:
            out += FIRST_NAME
        else:
            if not places:
                _compress(asked, HEADER_SIZE, places)
            out += _compress(name, len(out), places)
            data = _compress_data(record, len(out) + 10, places)
        if ttl_offsets is not None:
            ttl_offsets.append(len(out) + 4)
        out += _RECORD(kind, cls, own_ttl if ttl is None else ttl, len(data)) + data
    if edns:
        out += pack_edns(edns)
    return bytes(out)


def pack_edns(edns: Edns) -> bytes:
    """The bytes of an OPT record."""
    options = b""
    for code, value in edns.options:
        options += _PAIR(code, len(value)) + value
    return _OPT(OPT, edns.size, edns.upper_rcode, edns.version, edns.flags, len(options)) + options


def _compress(name: bytes, offset: int, places: dict[bytes, int]) -> bytes:
    """The name as written at `offset`. The places of its suffixes are added to `places`."""
    start = 0
    while start < len(name) - 1:
        suffix = name[start:]
        if suffix in places:
            return name[:start] + (0xC000 | places[suffix]).to_bytes(2)
        if offset + start <= _MAX_POINTER:
            places[suffix] = offset + start
        start += name[start] + 1
    return name


def _compress_data(record: Record, offset: int, places: dict[bytes, int]) -> bytes:
    if record.type not in _COMPRESSIBLE or not record.data:
        return record.data
    layout = NAME_LAYOUTS[record.type]
    *pieces, rest = split_data(record.data, 0, len(record.data), layout)
    data = b""
    for item, piece in zip(layout, pieces, strict=True):
        data += _compress(piece, offset + len(data), places) if item == NAME else piece
    return data + rest
