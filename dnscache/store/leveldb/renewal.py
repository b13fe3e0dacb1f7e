"""Tell a record that says the same as before, only later, from one that brings news."""

from typing import Any

from dnscache.store import record
from dnscache.wire.codes import RRSIG, SOA

_TIMES = ("t", "ttl", "secure_until", "a6_unanswered")
_RECORD_LISTS = ("answers", "authority", "chain", "proof")


def is_renewal(old: bytes, new: bytes) -> bool:
    """Whether the records differ only in times, TTLs, order, signatures and the contents of an SOA."""
    try:
        return _meaning(record.decode_map(old)) == _meaning(record.decode_map(new))
    except (KeyError, TypeError, ValueError):
        return False


def _meaning(fields: dict[str, Any]) -> dict[str, Any]:
    """Take out of the fields what every refresh changes. A field that is not known here stays."""
    for name, value in fields.items():
        if name in _TIMES or name == "soa":
            fields[name] = True
        elif name == "a":
            fields[name] = {address["ip"] for address in value}
        elif name in _RECORD_LISTS:
            ignored = (RRSIG,) if name == "answers" else (RRSIG, SOA)
            fields[name] = {(owner, kind, kind in ignored or data) for owner, kind, _, data in value}
        elif isinstance(value, dict):
            _meaning(value)
    return fields
