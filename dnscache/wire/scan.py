"""A bounds-checked reader of DNS messages. Whatever the bytes, it raises only WireError."""

import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import Final

from dnscache.wire.codes import HEADER_SIZE, OPCODE, OPT, RCODE, RRSIG, TC, TYPES
from dnscache.wire.message import Edns, Message, Question, Record, new_tuple
from dnscache.wire.names import MAX_NAME_SIZE, ROOT

_HEADER: Final = struct.Struct("!6H").unpack_from
_PAIR: Final = struct.Struct("!HH").unpack_from
_RECORD: Final = struct.Struct("!HHIH").unpack_from
_POINTER: Final = 0xC0
_SHORTEST_RECORD: Final = 11
FIRST_NAME: Final = b"\xc0\x0c"  # A pointer to the name in the first question.
_MAX_POINTERS: Final = 128  # A name has at most this many labels; more hops can only be meant to waste time.

# Where names sit in RDATA (RFC 3597 section 4): a number is that many bytes, NAME a name, STRING a
# counted string. What follows the last item is opaque.
NAME, STRING = -1, -2
NAME_LAYOUTS: Final[dict[int, tuple[int, ...]]] = {
    TYPES[kind]: layout
    for kinds, layout in {
        "NS MD MF CNAME MB MG MR PTR NXT DNAME NSEC": (NAME,),
        "SOA": (NAME, NAME, 20),
        "MINFO RP": (NAME, NAME),
        "MX AFSDB RT KX SVCB HTTPS": (2, NAME),
        "PX": (2, NAME, NAME),
        "SRV": (6, NAME),
        "SIG RRSIG": (18, NAME),
        "NAPTR": (4, STRING, STRING, STRING, NAME),
    }.items()
    for kind in kinds.split()
}


class WireError(ValueError):
    """The bytes are not a DNS message."""


class MissingRecordsError(WireError):
    """The message ends between two records, before the last one that its header counts."""


def parse(packet: bytes, expected: Question | None = None) -> Message:
    """Read a whole message. Bytes after the last record are ignored, as most servers ignore them.

    If the message repeats the `expected` question, as a reply does, that need not be read again.
    """
    try:
        message_id, flags, asked, answers, authority, additional = _HEADER(packet)
        questions, offset = _read_questions(packet, asked, expected)
        message = Message(message_id, flags, questions)
        if answers:
            message.answers, offset = _read_records(packet, offset, answers, questions)
        if authority:
            message.authority, offset = _read_records(packet, offset, authority, questions)
        if additional:
            _split_off_edns(message, _read_records(packet, offset, additional, [])[0])
    except (IndexError, struct.error):
        raise WireError("the message is cut short") from None
    return message


def parse_questions(packet: bytes) -> tuple[list[Question], int]:
    """The questions alone, and the offset where they end."""
    try:
        return _read_questions(packet, _HEADER(packet)[2], None)
    except (IndexError, struct.error):
        raise WireError("the message is cut short") from None


def is_response(packet: bytes) -> bool:
    """Whether the packet has a whole header with the QR bit set."""
    return len(packet) >= HEADER_SIZE and packet[2] >= 0x80


def is_truncated(packet: bytes) -> bool:
    """Whether the TC bit is set in the header."""
    return bool(packet[2] << 8 & TC)


def rcode_of(packet: bytes) -> int:
    """The response code in the header, without the upper bits that EDNS adds."""
    return packet[3] & RCODE


def is_standard_query(packet: bytes) -> bool:
    """Whether the opcode in the header is QUERY, and not UPDATE or NOTIFY, say."""
    return not packet[2] << 8 & OPCODE


def is_reply_to(reply: bytes, query: bytes) -> bool:
    """Whether ID, opcode and questions match. Only the header and the questions are read."""
    # The third byte of the header starts with QR, which a reply sets, and the opcode.
    if len(reply) < HEADER_SIZE or reply[:2] != query[:2] or reply[2] >> 3 != query[2] >> 3 | 0x10:
        return False
    # Bytes 4 to 11 count the entries of the four sections.
    count = reply[4:6]
    if count == b"\0\0":
        # Arti's errors echo no question, nor do some FORMERR replies, which may carry an OPT.
        return reply[6:10] == b"\0\0\0\0"
    # If the query ends in a record such as OPT, its questions are over at least that many bytes earlier.
    end = len(query) - _SHORTEST_RECORD if query[11] else len(query)
    if count == query[4:6] and end > HEADER_SIZE and reply[HEADER_SIZE:end] == query[HEADER_SIZE:end]:
        return True
    try:
        replied, asked = ([q.folded() for q in parse_questions(packet)[0]] for packet in (reply, query))
        return replied == asked
    except WireError:
        return False


def read_name(packet: bytes, offset: int) -> tuple[bytes, int]:
    """The name at the offset, and the offset after it."""
    name = b""
    start = offset
    after = pointers = 0
    try:
        while pointers < _MAX_POINTERS:
            while (size := packet[offset]) and size < 64:
                offset += size + 1
            if size == 0:
                name += packet[start : offset + 1]
                if len(name) > MAX_NAME_SIZE:
                    break
                return name, after or offset + 1
            if size < _POINTER:
                raise WireError("a name has a label of unknown type")
            name += packet[start:offset]
            after = after or offset + 2
            offset = (size - _POINTER) << 8 | packet[offset + 1]
            if not HEADER_SIZE <= offset < start:
                raise WireError("a compression pointer does not point at an earlier name")
            if len(name) > MAX_NAME_SIZE:
                break
            start = offset
            pointers += 1
    except IndexError:
        raise WireError("a name is cut short") from None
    raise WireError("a name is too long")


def split_data(packet: bytes, offset: int, end: int, layout: tuple[int, ...]) -> list[bytes]:
    """RDATA as one piece for each item of the layout, names uncompressed, and then the rest."""
    pieces = []
    for item in layout:
        if offset >= end:
            raise WireError("a record's data is cut short")
        if item == NAME:
            piece, offset = read_name(packet, offset)
        else:
            size = packet[offset] + 1 if item == STRING else item
            piece = packet[offset : offset + size]
            offset += size
        pieces.append(piece)
    if offset > end:
        raise WireError("a record's data is cut short")
    return [*pieces, packet[offset:end]]


def names_in(records: Iterable[Record]) -> Iterator[bytes]:
    """Each owner and each name in the data, in lower case, but not an RRSIG's signer, which is a zone."""
    for name, kind, _, _, data in records:
        yield name.lower()
        if data and kind in NAME_LAYOUTS and kind != RRSIG:
            pieces = zip(NAME_LAYOUTS[kind], split_data(data, 0, len(data), NAME_LAYOUTS[kind]), strict=False)
            yield from (piece.lower() for item, piece in pieces if item == NAME)


def names_and_signers(records: Sequence[Record]) -> set[bytes]:
    """Every name that the records give away, and so every name whose flush concerns them."""
    signers = [signer_of(record) for record in records if record.type == RRSIG and record.data]
    return {*names_in(records), *signers}


def signer_of(signature: Record) -> bytes:
    """The name of the zone that made an RRSIG record, in lower case."""
    return split_data(signature.data, 0, len(signature.data), NAME_LAYOUTS[RRSIG])[1].lower()


def _read_questions(packet: bytes, count: int, expected: Question | None) -> tuple[list[Question], int]:
    if expected is not None and count == 1:
        end = HEADER_SIZE + len(expected.name)
        if packet[HEADER_SIZE:end] == expected.name and _PAIR(packet, end) == expected[1:]:
            return [expected], end + 4
    questions = []
    offset = HEADER_SIZE
    while count:
        name, offset = read_name(packet, offset)
        kind, cls = _PAIR(packet, offset)
        questions.append(new_tuple(Question, (name, kind, cls)))
        offset += 4
        count -= 1
    return questions, offset


def _read_records(
    packet: bytes, offset: int, count: int, questions: list[Question]
) -> tuple[list[Record], int]:
    records = []
    packet_size = len(packet)
    while count:
        if offset == packet_size:
            raise MissingRecordsError("the message has fewer records than its header counts")
        if questions and packet[offset : offset + 2] == FIRST_NAME:
            name, offset = questions[0].name, offset + 2
        else:
            name, offset = read_name(packet, offset)
        kind, cls, ttl, size = _RECORD(packet, offset)
        start = offset + 10
        offset = start + size
        if offset > packet_size:
            raise WireError("a record is cut short")
        if size and kind in NAME_LAYOUTS:  # Updates send records with no data.
            data = b"".join(split_data(packet, start, offset, NAME_LAYOUTS[kind]))
            if len(data) > 0xFFFF:
                raise WireError("a record is too long once its names are written out")
        else:
            data = packet[start:offset]
        records.append(new_tuple(Record, (name, kind, cls, ttl, data)))
        count -= 1
    return records, offset


def _split_off_edns(message: Message, records: list[Record]) -> None:
    message.additional = others = []
    for record in records:
        name, kind, size, ttl, data = record
        if kind != OPT:
            others.append(record)
        elif message.edns or name != ROOT:
            raise WireError("an OPT record is repeated or has a name")
        else:
            message.edns = Edns(size, ttl & 0xFFFF, read_options(data), ttl >> 16 & 0xFF, ttl >> 24)


def read_options(data: bytes) -> list[tuple[int, bytes]]:
    """The EDNS options in the data of an OPT record."""
    options = []
    offset = 0
    while offset + 4 <= len(data):
        code, size = _PAIR(data, offset)
        offset += 4 + size
        options.append((code, data[offset - size : offset]))
    if offset != len(data):
        raise WireError("an EDNS option is cut short")
    return options
