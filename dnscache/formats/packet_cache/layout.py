"""What reading and writing gonemaster's packet cache have in common: the fields and the checksum."""

import hashlib
import json
import re
from binascii import b2a_base64
from collections.abc import Iterable
from typing import Any

from dnscache.store.entry import Entry
from dnscache.wire import codes, names
from dnscache.wire.build import pack
from dnscache.wire.codes import AD, QR, RA, RD
from dnscache.wire.message import Question

FORMAT = "gonemaster.packet-cache"
VERSIONS = (2, 3)

# In the order of the Go struct, which is the order that is hashed.
FIELDS: dict[str, type] = {
    "kind": str, "address": str, "key": str, "answer_from": str, "protocol": str, "name": str, "qtype": str,
    "qclass": str, "nameservers": list, "ip": str, "asns": list, "prefix": str, "raw": str, "code": str,
    "rrs": list, "no_transfer": bool, "message": str, "no_message": bool,
}  # fmt: skip

ANSWER_FIELDS = ("kind", "name", "qtype", "qclass", "message")  # Those that `fields_of` gives.

Fields = dict[str, Any]

_encode_compact = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), check_circular=False).encode
_GO_ESCAPES = re.compile("[<>&\u2028\u2029\ud800-\udfff]")


def as_go_would(text: str) -> str:
    """JSON text as Go would write it: with a few more escapes, and no lone surrogates."""
    if text.isascii() and "<" not in text and ">" not in text and "&" not in text:  # A far quicker search.
        return text
    return _GO_ESCAPES.sub(lambda m: "\ufffd" if m[0] >= "\ud800" else f"\\u{ord(m[0]):04x}", text)


def compact(entries: Fields | list[Fields]) -> str:
    """Return an entry, or an array of them, as the one-line JSON that the checksum covers."""
    return as_go_would(_encode_compact(entries))


def fields_of(question: Question, entry: Entry) -> Fields:
    """Return a cached answer as an entry of the kind `recursor`."""
    message = entry.to_message(question, QR | RD | RA | AD * entry.upstream_ad)
    return {
        "kind": "recursor",
        "name": names.to_text(question.name),
        "qtype": codes.type_name(question.type),
        "qclass": codes.class_name(question.cls),
        "message": b2a_base64(pack(message), newline=False).decode(),
    }


class Checksum:
    """The hash of a packet cache. Its version may come last, so it is computed for each that is possible."""

    def __init__(self, versions: Iterable[int] = VERSIONS, is_lenient: bool = True) -> None:
        self._hashes = {
            (version, blank): hashlib.sha256(
                f'{{"format":"{FORMAT}","version":{version},{blank}"entries":'.encode()
            )
            for version in versions
            for blank in (("", '"checksum":"",') if is_lenient else ("",))
        }
        self._separator = b"["

    def add(self, compact_entries: bytes) -> None:
        """Hash the next entries, with commas between them. Many at once are far quicker than each alone."""
        if not compact_entries:
            return
        data = self._separator + compact_entries
        self._separator = b","
        for digest in self._hashes.values():
            digest.update(data)

    def accepted(self, version: int, has_entries: bool = True) -> list[str]:
        """Return the valid checksums: first as gonemaster computes it, then as its document describes it."""
        ending = "null}" if not has_entries else "[]}" if self._separator == b"[" else "]}"
        digests = [digest.copy() for (own, _), digest in self._hashes.items() if own == version]
        for digest in digests:
            digest.update(ending.encode())
        return [digest.hexdigest() for digest in digests]
