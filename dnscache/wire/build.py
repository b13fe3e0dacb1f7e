"""Write DNS messages."""

import struct
from collections.abc import Sequence
from typing import Final

from dnscache.wire.codes import CNAME, HEADER_SIZE, MX, NS, OPT, PTR, SOA
from dnscache.wire.message import Edns, Message, Question, Record
from dnscache.wire.scan import FIRST_NAME, NAME, NAME_LAYOUTS, split_data

_HEADER: Final = struct.Struct("!6H").pack
_PAIR: Final = struct.Struct("!HH").pack
_RECORD: Final = struct.Struct("!HHIH").pack
_OPT = struct.Struct("!xHHBBHH").pack
_MAX_POINTER = 0x3FFF
# Only the types of RFC 1035 may be compressed: a receiver need not know the others (RFC 3597).
_COMPRESSIBLE: Final = frozenset((NS, CNAME, SOA, PTR, MX))


def pack(message: Message, ttl: int | None = None, ttl_offsets: list[int] | None = None) -> bytes:
    """The message's bytes, with `ttl` in every record if given.

    `ttl_offsets` is filled with the places of the TTLs.
    A record named as the first question, in lower case, takes on the question's spelling.
    """
    opt = pack_edns(message.edns) if message.edns else b""
    sections = message.answers, message.authority, message.additional
    return pack_parts(message.id, message.flags, message.questions, *sections, opt, ttl, ttl_offsets)


def pack_parts(
    message_id: int,
    flags: int,
    questions: Sequence[Question],
    answers: Sequence[Record],
    authority: Sequence[Record],
    additional: Sequence[Record],
    opt: bytes,
    ttl: int | None,
    ttl_offsets: list[int] | None,
) -> bytes:
    """As `pack`, for a caller that has no use for a message. `opt` is the OPT record, if there is one."""
    extra = len(additional) + 1 if opt else len(additional)
    out = _HEADER(message_id, flags, len(questions), len(answers), len(authority), extra)
    for name, kind, cls in questions:
        out += name + _PAIR(kind, cls)
    asked = questions[0].name.lower() if questions else b""
    places: dict[bytes, int] = {}
    parts, size = [out], len(out)
    for name, kind, cls, own_ttl, data in (*answers, *authority, *additional):
        if name == asked and kind not in _COMPRESSIBLE and name != b"\0":
            owner = FIRST_NAME
        else:
            if not places:
                _compress(asked, HEADER_SIZE, places)
            owner = _compress(name, size, places)
            data = _compress_data(kind, data, size + len(owner) + 10, places)
        if ttl_offsets is not None:
            ttl_offsets.append(size + len(owner) + 4)
        out = owner + _RECORD(kind, cls, own_ttl if ttl is None else ttl, len(data)) + data
        parts.append(out)
        size += len(out)
    return b"".join(parts) + opt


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


def _compress_data(kind: int, whole: bytes, offset: int, places: dict[bytes, int]) -> bytes:
    if kind not in _COMPRESSIBLE or not whole:
        return whole
    layout = NAME_LAYOUTS[kind]
    *pieces, rest = split_data(whole, 0, len(whole), layout)
    data = b""
    for item, piece in zip(layout, pieces, strict=True):
        data += _compress(piece, offset + len(data), places) if item == NAME else piece
    return data + rest
