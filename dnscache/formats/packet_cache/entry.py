"""Check one entry of a packet cache, and say what it adds to the cache."""

import binascii
import contextlib
import re
from collections.abc import Callable
from hashlib import sha256
from ipaddress import ip_address, ip_interface
from typing import Any

from dnscache.cache.extract import extract
from dnscache.cache.policy import can_cache
from dnscache.formats.imported import ImportedEntry, OriginalEntry
from dnscache.formats.packet_cache.layout import ANSWER_FIELDS, FIELDS, Fields, compact, fields_of
from dnscache.store import keys
from dnscache.store.entry import Entry
from dnscache.wire import codes, names
from dnscache.wire.codes import IN
from dnscache.wire.message import Message, Question
from dnscache.wire.scan import MissingRecordsError, WireError, names_in, parse, parse_questions

Warn = Callable[[str], None]

_ASN_CODES = ("AS_FOUND", "EMPTY_ASN_SET", "ERROR_ASN_DATABASE")
_TYPE_NAMES = {str: "a string", list: "an array", bool: "true or false"}
_ELEMENTS = {"nameservers": (dict, "objects"), "asns": (int, "whole numbers"), "rrs": (str, "strings")}
_NAME_IN_KEY = re.compile(r"(?:^|\|)NAME=([^|]+)|^([^/|]+)/")


class EntryError(Exception):
    """One entry is malformed, in this field if one is named."""

    def __init__(self, field: str, problem: str) -> None:
        super().__init__(f"field {field!r}: {problem}" if field else problem)


def normalize(raw: object, warn: Warn) -> Fields:
    """Return the known, non-empty fields in lower case and in Go's order. Raises EntryError."""
    if isinstance(raw, dict) and tuple(raw) == ANSWER_FIELDS:
        for value in raw.values():
            if type(value) is not str or not value:
                break
        else:
            return raw  # An export has its entries in this form already.
    if not isinstance(raw, dict | None):
        raise EntryError("", "it must be an object")
    given = {}
    for name, value in (raw or {}).items():
        field = name.lower()
        if field not in FIELDS:
            warn(f"unknown field {name[:40]!r}")
        elif value is not None and type(value) is not FIELDS[field]:
            raise EntryError(field, f"it must be {_TYPE_NAMES[FIELDS[field]]}")
        elif value:
            given[field] = _elements(field, value) if field in _ELEMENTS else value
    return {"kind": ""} | {field: given[field] for field in FIELDS if field in given}


def to_imported(fields: Fields, warn: Warn, now: float, is_fresh: bool) -> ImportedEntry:
    """Return the entry's answer, and the entry itself if an export could not rebuild it from that."""
    kind = fields["kind"]
    check = _CHECKS.get(kind)
    if check is None:
        warn(f"unknown kind {kind[:40]!r}" if kind else "no kind")
        return ImportedEntry()
    if fields.get("protocol", "udp") not in ("udp", "tcp"):
        warn(f"unknown protocol {fields['protocol'][:40]!r}")
        fields = {field: value for field, value in fields.items() if field != "protocol"}
    messages = check(fields)
    question, entry = _answer_in(fields, messages[0], now) if messages and kind != "axfr" else (None, None)
    if question is None or entry is None:
        return ImportedEntry(original=_original(fields, messages))
    item = ImportedEntry(question, entry, None, False, not is_fresh)
    if kind == "recursor" and (keys.is_address(question) or fields == fields_of(question, entry)):
        return item
    return item._replace(original=_original(fields, messages), keeps_text_unless_cached=kind == "recursor")


def _elements(field: str, values: Any) -> list[object]:
    kind, plural = _ELEMENTS[field]
    if any(type(value) is not kind for value in values):
        raise EntryError(field, f"it must hold {plural}")
    return [_nameserver(value) if isinstance(value, dict) else value for value in values]


def _nameserver(raw: dict[str, object]) -> Fields:
    given = {name.lower(): value for name, value in raw.items() if value is not None}
    server = {part: given.get(part, "") for part in ("name", "address")}
    if not all(isinstance(value, str) for value in server.values()):
        raise EntryError("nameservers", "name and address must be strings")
    return server


def _check_nameserver(fields: Fields) -> list[Message]:
    _address(fields, "address")
    _required(fields, "key")
    return [] if fields.get("no_message") else [_unpack("message", _required(fields, "message"))]


def _check_recursor(fields: Fields) -> list[Message]:
    _required(fields, "name")
    _required(fields, "qtype")
    for server in fields.get("nameservers", ()):
        try:
            _required(server, "name")
            _address(server, "address")
        except EntryError as error:
            raise EntryError("nameservers", str(error)) from None
    return [_unpack("message", _required(fields, "message"))]


def _check_asn(fields: Fields) -> list[Message]:
    _address(fields, "ip")
    if any(number < 0 for number in fields.get("asns", ())):
        raise EntryError("asns", f"negative ASN {min(fields['asns'])}")
    if fields.get("code") not in _ASN_CODES:
        raise EntryError("code", f"unknown code {fields.get('code', '')[:40]!r}: use {', '.join(_ASN_CODES)}")
    if (prefix := fields.get("prefix")) is not None:
        try:
            if not prefix.partition("/")[2].isdigit():
                raise ValueError(prefix)
            ip_interface(prefix)
        except ValueError:
            raise EntryError(
                "prefix", f"invalid prefix {prefix[:60]!r}: write it like 192.0.2.0/24"
            ) from None
    return []


def _check_axfr(fields: Fields) -> list[Message]:
    _address(fields, "address")
    _required(fields, "name")
    if ("rrs" in fields) == ("no_transfer" in fields):
        raise EntryError("rrs", "exactly one of rrs and no_transfer is required")
    return [_unpack("rrs", text) for text in fields.get("rrs", ())]


_CHECKS = {
    "nameserver": _check_nameserver,
    "recursor": _check_recursor,
    "asn": _check_asn,
    "axfr": _check_axfr,
}


def _required(fields: Fields, field: str) -> str:
    value: str = fields.get(field, "")
    if not value.strip():
        raise EntryError(field, f"{field} is required")
    return value


def _address(fields: Fields, field: str) -> None:
    try:
        ip_address(fields.get(field, "").strip())
    except ValueError:
        raise EntryError(field, f"invalid address {fields.get(field, '')[:60]!r}") from None


def decode_base64(text: str) -> bytes:
    """Decode as strictly as Go does, which allows only line ends. Raises ValueError."""
    if "\n" in text or "\r" in text:
        text = text.replace("\n", "").replace("\r", "")
    return binascii.a2b_base64(text, strict_mode=True)


def _unpack(field: str, text: str) -> Message:
    try:
        packet = decode_base64(text)
    except ValueError as error:
        raise EntryError(field, f"invalid base64 ({error})") from None
    try:
        message = parse(packet)
    except MissingRecordsError:  # Go accepts such a message, so keep it, but take no answer from it.
        return Message(0, 0, parse_questions(packet)[0])
    except WireError as error:
        raise EntryError(field, f"cannot unpack the DNS message: {error}") from None
    for _, kind, cls, _, data in message.answers:
        if cls == IN and data and len(data) != codes.ADDRESS_SIZES.get(kind, len(data)):
            raise EntryError(field, "cannot unpack the DNS message: an address has the wrong size")
    return message


def _answer_in(fields: Fields, message: Message, now: float) -> tuple[Question | None, Entry | None]:
    if not message.answers_one_question:
        return None, None
    question = message.questions[0].folded()
    is_usable = keys.is_address(question)
    if fields["kind"] == "recursor":
        is_usable = (is_usable or can_cache(question)) and _is_stated(question, fields)
    return question, extract(question, message, now) if is_usable else None


def _is_stated(question: Question, fields: Fields) -> bool:
    """Whether the message is about what the entry says. The usual spellings need no parsing."""
    name, kind, cls = fields["name"], fields["qtype"], fields.get("qclass", "IN")
    try:
        return (
            (name == names.to_text(question.name) or names.from_text(name.strip()).lower() == question.name)
            and (codes.TYPES.get(kind) or codes.parse_type(kind)) == question.type
            and (codes.CLASSES.get(cls) or codes.parse_class(cls)) == question.cls
        )
    except ValueError:
        return False


def _original(fields: Fields, messages: list[Message]) -> OriginalEntry:
    """Keep an entry as it came, with the names by which `flush` finds it. A zone's own name is not one."""
    found: set[bytes] = set()
    for message in messages:
        found.update(question.name.lower() for question in message.questions)
        found.update(names_in((*message.answers, *message.additional)))
    in_key = _NAME_IN_KEY.search(fields.get("key", ""))
    for stated in filter(None, (fields.get("name"), *(in_key.groups() if in_key else ()))):
        with contextlib.suppress(ValueError):
            found.add(names.from_text(stated.strip()).lower())
    text = compact(fields)
    return OriginalEntry(text, sorted(found), sha256(text.encode()).digest()[:16])
