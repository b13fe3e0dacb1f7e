"""Record data between its wire form and zone-file text. dnspython knows the types."""

import re
import struct
from collections.abc import Callable
from contextlib import suppress
from socket import AF_INET, AF_INET6, inet_ntop, inet_pton
from typing import Any

import dns.exception
import dns.name
import dns.rdata
import dns.rdataclass
import dns.rdatatype
import dns.tokenizer

from dnscache.errors import quoted
from dnscache.text.files import NOT_TEXT, UNDECODED
from dnscache.wire import codes, names
from dnscache.wire.codes import AAAA, TYPES, A, class_name, type_name
from dnscache.wire.message import Record

NameReader = Callable[[str], bytes]

# dnspython lacks these obsolete types. Each is laid out like one that it knows.
LOOKALIKES = {TYPES[name]: codes.NS for name in ("MD", "MF", "MB", "MG", "MR")} | {
    TYPES["MINFO"]: TYPES["RP"]
}
_FAMILIES = {A: (AF_INET, "IPv4"), AAAA: (AF_INET6, "IPv6")}
_UNASSIGNED_TYPE = 65280
_ZERO_ALTITUDE = 10_000_000
# The group matches what must stay as it is: the priority with the target, and each quoted value.
_SERVICE_KEY = re.compile(r"""(?i)(\A\S+ \S+|"(?:[^"\\]|\\.)*+")| mandatory=\S+| [\w-]+""")
_STYLE = dns.rdata.RdataStyle(base64_chunk_size=0, hex_chunk_size=0)
# Scripts read our output, so it must not change when dnspython learns a type. Other types print as hex.
_PRINTED_TYPES = {
    "NS", "CNAME", "PTR", "DNAME", "SOA", "HINFO", "RP", "MX", "AFSDB", "RT", "KX", "TXT", "SPF",
    "X25", "PX", "LOC", "SRV", "NAPTR", "CERT", "DS", "CDS", "SSHFP", "RRSIG", "SIG", "NSEC", "DNSKEY",
    "CDNSKEY", "KEY", "DHCID", "OPENPGPKEY", "NSEC3", "NSEC3PARAM", "TLSA", "SMIMEA", "CSYNC", "ZONEMD",
    "SVCB", "HTTPS", "EUI48", "EUI64", "TKEY", "TSIG", "URI", "CAA", "MD", "MF", "MB", "MG", "MR", "MINFO",
}  # fmt: skip
# The numbers that come before a digest or a name, as `struct` codes.
_BEFORE_DIGEST = {"DS": "HBB", "CDS": "HBB", "SSHFP": "BB", "TLSA": "BBB", "SMIMEA": "BBB", "ZONEMD": "IBB"}
_BEFORE_NAME = {"NS": "", "CNAME": "", "PTR": "", "MX": "H", "SRV": "HHH"}
# Hex is the way to write data that dnspython would refuse, so only these types are checked in that form.
_CHECKED_IN_HEX = (_PRINTED_TYPES | {"A", "AAAA"}) - {*_BEFORE_DIGEST, "SVCB", "HTTPS", "URI"}
_PLAIN_WORDS = re.compile(r"[\w.@ -]+")
_PLAIN_STRING = re.compile(r'"[ !#-\[\]-~]{0,255}"')
# dnspython knows these algorithms only without the hyphens that IANA's names have.
_HYPHENATED_ALGORITHM = re.compile(r"(?i)(?<= )((DSA|RSASHA1)-NSEC3-SHA1|ECC-GOST)(?= )")
# The words of a record's text that name other types.
_TYPE_WORDS = {
    "RRSIG": slice(1), "SIG": slice(1),
    "NSEC": slice(1, None), "CSYNC": slice(2, None), "NSEC3": slice(5, None),
}  # fmt: skip


def parse_type(word: str) -> int:
    """Read the name of a type that we or dnspython know. Raises ValueError."""
    try:
        return TYPES.get(word.upper()) or int(dns.rdatatype.from_text(word))
    except (dns.exception.DNSException, ValueError):
        raise ValueError(f"unknown record type {quoted(word)}") from None


def data_from_text(kind: int, text: str, read_name: NameReader = names.from_text) -> bytes:
    """Read one line of data, in the type's own form or in that of RFC 3597. Raises ValueError."""
    if not text.isascii() and (UNDECODED.search(text) or "\ufffd" in text):
        raise ValueError(NOT_TEXT)
    try:
        return _parse(kind, text, read_name)
    except (dns.exception.DNSException, ValueError) as error:
        cause = str(error).replace("string too long", 'split a string into "parts" "of at most 255 bytes"')
        raise ValueError(f"bad {type_name(kind)} data {quoted(text)}: {cause or 'unknown keyword'}") from None


def data_to_text(kind: int, data: bytes) -> str:
    """Return printable ASCII that stands for exactly these bytes, even if they are malformed."""
    try:
        if kind in _FAMILIES:
            return inet_ntop(_FAMILIES[kind][0], data)
        if type_name(kind) in _PRINTED_TYPES:
            text = _as_dig_prints(kind, data)
            if text.isascii() and text.isprintable() and data_from_text(kind, text) == data:
                return text
    except (dns.exception.DNSException, ValueError, struct.error):
        pass
    return f"\\# {len(data)} {data.hex().upper()}".rstrip()


def record_to_text(record: Record) -> str:
    """Return a zone-file line. Spaces align the columns, because tabs are not printable."""
    name, kind, cls, ttl, data = record
    return f"{to_name(name)!s:23} {ttl:<7} {class_name(cls):3} {type_name(kind):7} {data_to_text(kind, data)}"


def to_name(name: bytes) -> dns.name.Name:
    """Return dnspython's object for a name."""
    return dns.name.Name([*names.labels(name), b""])


def to_rdata(kind: int, data: bytes) -> dns.rdata.Rdata:
    """Return dnspython's object for the data of a record."""
    return dns.rdata.from_wire(dns.rdataclass.IN, dns.rdatatype.RdataType.make(kind), data, 0, len(data))


class _Tokenizer(dns.tokenizer.Tokenizer):
    """Leaves names to the caller, so that they mean the same in a record's data as everywhere else."""

    def __init__(self, text: str, read_name: NameReader) -> None:
        super().__init__(text)
        self._read_name = read_name

    def as_name(self, token: dns.tokenizer.Token, *details: Any, **more: Any) -> dns.name.Name:
        if not token.is_identifier():
            raise ValueError("a name is missing, or is in quotes")
        return to_name(self._read_name(token.value))


def _parse(kind: int, text: str, read_name: NameReader) -> bytes:
    if kind in _FAMILIES and not text.startswith("\\#"):
        family, label = _FAMILIES[kind]
        try:
            return inet_pton(family, text)
        except OSError:
            raise ValueError(f"it is not an {label} address") from None
    if text.startswith("\\#") and type_name(kind) not in _CHECKED_IN_HEX:
        kind = _UNASSIGNED_TYPE
    data = _parse_plain(type_name(kind), text, read_name) or _parse_with_dnspython(kind, text, read_name)
    if len(data) > codes.MAX_MESSAGE_SIZE:
        raise ValueError(f"it is longer than {codes.MAX_MESSAGE_SIZE} bytes")
    return data


def _parse_plain(kind: str, text: str, read_name: NameReader) -> bytes | None:
    """Read the commonest forms several times faster than dnspython, and a digest of any length."""
    if kind == "TXT" and _PLAIN_STRING.fullmatch(text):
        return bytes([len(text) - 2]) + text[1:-1].encode()
    layout = _BEFORE_NAME.get(kind, _BEFORE_DIGEST.get(kind))
    if layout is None or not _PLAIN_WORDS.fullmatch(text):
        return None
    with suppress(ValueError, struct.error):  # dnspython then reads it, or says what is wrong.
        *numbers, rest = text.split(maxsplit=len(layout))
        if all(number.isascii() and number.isdigit() for number in numbers):
            start = struct.pack(f"!{layout}", *map(int, numbers))
            if kind in _BEFORE_DIGEST:
                return start + bytes.fromhex(rest.replace(" ", ""))
            return None if " " in rest else start + read_name(rest)
    return None


def _parse_with_dnspython(kind: int, text: str, read_name: NameReader) -> bytes:
    known = dns.rdatatype.RdataType.make(LOOKALIKES.get(kind, kind))
    tokens = _Tokenizer(_in_expected_spelling(type_name(kind), text), read_name)
    rdata: Any = dns.rdata.from_text(dns.rdataclass.IN, known, tokens, relativize=False)
    with dns.exception.ExceptionWrapper(dns.exception.SyntaxError):  # type: ignore[no-untyped-call]
        data: bytes = rdata.to_wire()
        if kind == TYPES["LOC"]:  # dnspython truncates a float, and so makes 28 cm of 0.29m.
            data = data[:-4] + (round(rdata.altitude) + _ZERO_ALTITUDE).to_bytes(4)
    return data


def _in_expected_spelling(kind: str, text: str) -> str:
    """dnspython wants some keywords in one spelling, where other readers take several."""
    if kind in ("DNSKEY", "CDNSKEY", "KEY", "DS", "CDS", "RRSIG", "SIG", "CERT"):
        text = _HYPHENATED_ALGORITHM.sub(lambda match: match[0].replace("-", ""), text)
    if kind == "LOC":
        return text.upper().replace("M", "m")
    if kind == "CERT":
        return re.sub(r"\A\w+", lambda match: match[0].upper(), text)
    if kind in ("SVCB", "HTTPS"):
        return _SERVICE_KEY.sub(lambda match: match[1] or match[0].lower(), text)
    return text.lower() if kind == "WKS" else text


def _as_dig_prints(code: int, data: bytes) -> str:
    kind = type_name(code)
    if layout := _BEFORE_DIGEST.get(kind):
        *numbers, digest = struct.unpack(f"!{layout}{len(data) - struct.calcsize(f'!{layout}')}s", data)
        return " ".join([*map(str, numbers), digest.hex().upper()])
    text = to_rdata(LOOKALIKES.get(code, code), data).to_styled_text(_STYLE).rstrip()
    if kind in ("NSEC3", "NSEC3PARAM"):
        text = text.upper()
    if kind == "CERT":
        text = text.replace(" ECC ", " 4 ", 1)  # IANA has no name for this algorithm.
    if kind == "LOC" and text.count("m") == 1:
        text += " 1.00m 10000.00m 10.00m"  # dnspython leaves out the default size and precisions.
    if place := _TYPE_WORDS.get(kind):
        words = text.split(" ")
        words[place] = [type_name(parse_type(word)) for word in words[place]]
        text = " ".join(words)
    return text
