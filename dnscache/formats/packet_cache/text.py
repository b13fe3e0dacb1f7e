"""The text of an export's entries, in two layouts: compact for the checksum, and indented for the file.

Python's JSON encoder is slow once it indents. So an entry is first written in a *marked* form: without its
braces, with a line end after each comma and a tab after each colon. Inside a string JSON escapes both, so
either layout is then a matter of replacing the marks.
"""

import json
import re
import struct
from binascii import b2a_base64
from collections.abc import Iterator

from dnscache.cache.policy import Policy
from dnscache.formats import listing
from dnscache.formats.packet_cache.layout import Fields, as_go_would, compact, fields_of
from dnscache.store import record
from dnscache.wire import names
from dnscache.wire.build import pack
from dnscache.wire.codes import AAAA, AD, IN, NXDOMAIN, QR, RA, RD, A
from dnscache.wire.message import Message, Question
from dnscache.wire.scan import FIRST_NAME

_encode_marked = json.JSONEncoder(ensure_ascii=False, check_circular=False, separators=(",\n", ":\t")).encode
_encode_indented = json.JSONEncoder(ensure_ascii=False, indent=2).encode
_MARKED = b'"kind":\t"recursor",\n"name":\t"%b",\n"qtype":\t"%b",\n"qclass":\t"IN",\n"message":\t"%b"'
_TYPE_NAMES = {A: b"A", AAAA: b"AAAA"}
_PLAIN_KEY = re.compile(rb"[a-z0-9_.-]+")  # An address record's key that needs no escape in JSON.
_HEADER = struct.Struct("!2xHHH4x").pack
_TYPE_AND_CLASS = struct.Struct("!HH").pack
_RECORD = struct.Struct("!2sHHIH").pack


def of_answers(source: listing.Readable, policy: Policy) -> Iterator[bytes]:
    """Each answer that the daemon would serve, in the marked form."""
    for key, value in listing.answer_records(source):
        if (plain := _of_plain_record(policy, key, value)) is not None:
            yield from plain
        else:
            for question, entry in listing.answers_in(source, policy, key, value):
                yield as_go_would(_encode_marked(fields_of(question, entry)))[1:-1].encode()


def join(marked: list[bytes]) -> tuple[bytes, bytes]:
    """Entries in the marked form as compact text, and as indented text."""
    text = b"\0".join(marked)
    hashed = text.translate(None, b"\n\t").replace(b"\0", b"},{")
    indented = (
        text.replace(b"\t", b" ").replace(b"\n", b"\n      ").replace(b"\0", b"\n    },\n    {\n      ")
    )
    return b"{%b}" % hashed, b"{\n      %b\n    }" % indented


def join_any(entries: list[Fields]) -> tuple[bytes, bytes]:
    """As `join`, for entries of any kind. Those that hold arrays have no marked form."""
    if not any(isinstance(value, list) for fields in entries for value in fields.values()):
        return join([as_go_would(_encode_marked(fields))[1:-1].encode() for fields in entries])
    indented = as_go_would(_encode_indented(entries)).removeprefix("[\n  ").removesuffix("\n]")
    return compact(entries)[1:-1].encode(), indented.replace("\n", "\n  ").encode()


def _of_plain_record(policy: Policy, key: bytes, value: bytes) -> list[bytes] | None:
    """The answers of an address record with an ordinary name, if no rule touches it. Most are like that."""
    if not _PLAIN_KEY.fullmatch(key):
        return None
    try:
        name = names.from_labels(key.split(b"."))
    except ValueError:
        return None
    marked, ips = [], []
    for kind, addresses, soa, is_nxdomain, has_ad in record.outline_addresses(name, value):
        flags = QR | RD | RA | AD * has_ad | NXDOMAIN * is_nxdomain
        if soa is None:  # With no name to compress, the message is only these parts in a row.
            message = _HEADER(flags, 1, len(addresses)) + name + _TYPE_AND_CLASS(kind, IN)
            for ttl, ip in addresses:
                message += _RECORD(FIRST_NAME, kind, IN, ttl, len(ip)) + ip
                ips.append(ip)
        elif addresses:
            return None
        else:
            message = pack(Message(0, flags, [Question(name, kind, IN)], (), [soa]))
        marked.append(_MARKED % (key, _TYPE_NAMES[kind], b2a_base64(message, newline=False)))
    return marked if policy.leaves_alone(name, value, ips) else None
