"""A whole message as text, in the manner of dig, or as JSON with the same facts."""

from collections.abc import Callable, Sequence
from ipaddress import ip_address

from dnscache.formats.records import data_to_text, record_to_text, to_name
from dnscache.wire import codes
from dnscache.wire.codes import class_name, rcode_name, type_name
from dnscache.wire.message import Edns, Message, Question, Record

_OPCODES = {0: "QUERY", 1: "IQUERY", 2: "STATUS", 4: "NOTIFY", 5: "UPDATE", 6: "DSO"}
_HEADER_FLAGS = {
    codes.QR: "qr", codes.AA: "aa", codes.TC: "tc", codes.RD: "rd", codes.RA: "ra", 0x0040: "z",
    codes.AD: "ad", codes.CD: "cd",
}  # fmt: skip
_EDNS_FLAGS = {0x8000 >> bit: f"{0x8000 >> bit:#06x}" for bit in range(16)} | {codes.DO: "do", 0x4000: "co"}
_ADDRESS_SIZES = {1: 4, 2: 16}
_EXTENDED_ERRORS = (
    "Other Error", "Unsupported DNSKEY Algorithm", "Unsupported DS Digest Type", "Stale Answer",
    "Forged Answer", "DNSSEC Indeterminate", "DNSSEC Bogus", "Signature Expired", "Signature Not Yet Valid",
    "DNSKEY Missing", "RRSIGs Missing", "No Zone Key Bit Set", "NSEC Missing", "Cached Error", "Not Ready",
    "Blocked", "Censored", "Filtered", "Prohibited", "Stale NXDOMAIN Answer", "Not Authoritative",
    "Not Supported", "No Reachable Authority", "Network Error", "Invalid Data",
    "Signature Expired before Valid", "Too Early", "Unsupported NSEC3 Iterations Value",
    "Unable to conform to policy", "Synthesized", "Invalid Query Type",
)  # fmt: skip

# An EDNS option as text, and as the keys that it adds to the JSON.
_Reading = tuple[str, dict[str, object]]


def message_to_text(message: Message) -> str:
    """Return lines of printable ASCII, with no newline after the last."""
    flags = " ".join(["flags:", *_flag_names(message.flags, _HEADER_FLAGS)])
    additional = len(message.additional) + (message.edns is not None)
    lines = [
        f";; ->>HEADER<<- opcode: {_opcode(message)}, status: {rcode_name(message.rcode)}, id: {message.id}",
        f";; {flags}; QUERY: {len(message.questions)}, ANSWER: {len(message.answers)}, "
        f"AUTHORITY: {len(message.authority)}, ADDITIONAL: {additional}",
    ]
    if message.edns:
        lines += ["", ";; OPT PSEUDOSECTION:", *_edns_lines(message.edns)]
    if message.questions:
        lines += ["", ";; QUESTION SECTION:", *map(_question_line, message.questions)]
    for title, records in _sections(message).items():
        if records:
            lines += ["", f";; {title.upper()} SECTION:", *map(record_to_text, records)]
    return "\n".join(lines)


def message_to_json(message: Message) -> dict[str, object]:
    """Return the facts of the text form as plain values."""
    return {
        "id": message.id,
        "opcode": _opcode(message),
        "status": rcode_name(message.rcode),
        "flags": _flag_names(message.flags, _HEADER_FLAGS),
        "edns": _edns_json(message.edns) if message.edns else None,
        "question": list(map(_heading_json, message.questions)),
        **{title: list(map(_record_json, records)) for title, records in _sections(message).items()},
    }


def _sections(message: Message) -> dict[str, Sequence[Record]]:
    return {"answer": message.answers, "authority": message.authority, "additional": message.additional}


def _opcode(message: Message) -> str:
    opcode = (message.flags & codes.OPCODE) >> 11
    return _OPCODES.get(opcode) or f"OPCODE{opcode}"


def _flag_names(flags: int, known: dict[int, str]) -> list[str]:
    return [name for bit, name in known.items() if flags & bit]


def _question_line(question: Question) -> str:
    return f";{to_name(question.name)!s:30} {class_name(question.cls):3} {type_name(question.type)}"


def _edns_lines(edns: Edns) -> list[str]:
    flags = " ".join(["flags:", *_flag_names(edns.flags, _EDNS_FLAGS)])
    options = (_describe_option(code, value) for code, value in edns.options)
    return [
        f"; EDNS: version: {edns.version}, {flags}; udp: {edns.size}",
        *(f"; {name}: {text}".rstrip() for name, (text, _) in options),
    ]


def _heading_json(item: Question | Record) -> dict[str, object]:
    return {"name": str(to_name(item.name)), "type": type_name(item.type), "class": class_name(item.cls)}


def _record_json(record: Record) -> dict[str, object]:
    return {**_heading_json(record), "ttl": record.ttl, "data": data_to_text(record.type, record.data)}


def _edns_json(edns: Edns) -> dict[str, object]:
    return {
        "version": edns.version,
        "size": edns.size,
        "flags": _flag_names(edns.flags, _EDNS_FLAGS),
        "options": [_option_json(code, value) for code, value in edns.options],
    }


def _option_json(code: int, value: bytes) -> dict[str, object]:
    name, (_, facts) = _describe_option(code, value)
    return {"code": code, "name": name, "hex": value.hex(), **facts}


def _describe_option(code: int, value: bytes) -> tuple[str, _Reading]:
    """Return the name of an option and what it says. An unknown or malformed one is given in hex."""
    if code not in _OPTIONS:
        return f"OPTION{code}", (value.hex(), {})
    name, read = _OPTIONS[code]
    try:
        return name, read(value)
    except ValueError:
        return name, (f"{value.hex()} (malformed)".lstrip(), {"malformed": True})


def _server_identifier(value: bytes) -> _Reading:
    return f'{value.hex()} ("{_escaped(value)}")' if value else "", {"text": _escaped(value)}


def _client_subnet(value: bytes) -> _Reading:
    size = _ADDRESS_SIZES.get(int.from_bytes(value[:2]))
    source, scope = value[2:4]
    if size is None or max(source, scope) > size * 8 or len(value[4:]) != (source + 7) // 8:
        raise ValueError("the family is unknown, or a prefix does not fit the address")
    address = str(ip_address(value[4:].ljust(size, b"\0")))
    return f"{address}/{source}/{scope}", {"address": address, "source_prefix": source, "scope_prefix": scope}


def _cookie(value: bytes) -> _Reading:
    if len(value) != 8 and not 16 <= len(value) <= 40:
        raise ValueError("a client cookie has 8 bytes, and a server cookie 8 to 32")
    client, server = value[:8].hex(), value[8:].hex()
    return f"{client} {server}".rstrip(), {"client": client, "server": server or None}


def _keepalive(value: bytes) -> _Reading:
    if len(value) not in (0, 2):
        raise ValueError("a timeout has two bytes")
    seconds = int.from_bytes(value) / 10
    return (f"{seconds} seconds", {"seconds": seconds}) if value else ("", {"seconds": None})


def _extended_error(value: bytes) -> _Reading:
    if len(value) < 2:
        raise ValueError("the code is missing")
    code = int.from_bytes(value[:2])
    meaning = _EXTENDED_ERRORS[code] if code < len(_EXTENDED_ERRORS) else None
    extra = _escaped(value[2:].removesuffix(b"\0"))  # RFC 8914 lets the text end in a zero byte.
    text = str(code) + (f" ({meaning})" if meaning else "") + (f': "{extra}"' if extra else "")
    return text, {"info_code": code, "meaning": meaning, "text": extra}


def _escaped(value: bytes) -> str:
    text = value.decode("latin-1").replace("\\", "\\\\").replace('"', '\\"')
    return "".join(char if " " <= char <= "~" else f"\\{ord(char):03}" for char in text)


_OPTIONS: dict[int, tuple[str, Callable[[bytes], _Reading]]] = {
    3: ("NSID", _server_identifier),
    8: ("CLIENT-SUBNET", _client_subnet),
    10: ("COOKIE", _cookie),
    codes.OPTION_KEEPALIVE: ("TCP-KEEPALIVE", _keepalive),
    codes.OPTION_PADDING: ("PADDING", lambda value: (f"{len(value)} bytes", {"size": len(value)})),
    codes.OPTION_EXTENDED_ERROR: ("EDE", _extended_error),
}
