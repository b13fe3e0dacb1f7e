"""Tell a record that only renews an answer from one that brings news."""

from typing import Any

from dnscache.store import record
from dnscache.wire.codes import RRSIG, SOA

_TIMES = ("t", "ttl", "secure_until", "a6_unanswered")
_RECORD_LISTS = ("answers", "authority", "chain", "proof")


def is_renewal(old: bytes, new: bytes) -> bool:
    """Whether the records differ only in times, TTLs, order, signatures, an SOA, and which addresses."""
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
            # Tor gives one of a name's addresses, and often another each time. The older one serves as well.
            fields[name] = any(address["ip"] for address in value)
        elif name in _RECORD_LISTS:
            ignored = (RRSIG,) if name == "answers" else (RRSIG, SOA)
            fields[name] = {(owner, kind, kind in ignored or data) for owner, kind, _, data in value}
        elif isinstance(value, dict):
            _meaning(value)
    return fields
