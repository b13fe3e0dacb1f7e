"""The stored bytes. Existing databases hold these, so a change that fails here would lose their answers."""

import cbor2
import pytest

from dnscache.store import record
from dnscache.store.entry import Entry
from dnscache.wire.codes import AAAA, CNAME, IN, PTR, SOA, A
from dnscache.wire.message import Question, Record

NAME, TARGET = b"\x01n\0", b"\x01t\0"
FOR_A, FOR_AAAA, FOR_PTR = (Question(NAME, kind, IN) for kind in (A, AAAA, PTR))
ADDRESS = Record(*FOR_A, 9, b"IPv4")
POINTER = Record(*FOR_PTR, 9, TARGET)
ZONE = Record(b"\0", SOA, IN, 9, bytes(22))
ALIAS = Record(NAME, CNAME, IN, 9, TARGET)
FACTS = {
    "nxdomain": True, "signed": True, "agreed": True, "expired": True, "upstream_ad": True, "ends_name": True,
    "secure_until": 1, "anchors": 2, "denials": 3, "first_denied_at": 4, "seen_early_at": 5,
}  # fmt: skip
STORED_FACTS = (
    b"hnxdomain\xf5fsigned\xf5fagreed\xf5gexpired\xf5kupstream_ad\xf5his_final\xf5"
    b"lsecure_until\x01ganchors\x02gdenials\x03ofirst_denied_at\x04mseen_early_at\x05"
)
STORED_ZONE = b"\x84A\0\x06\x09V" + bytes(22)
STORED_ADDRESS = b"at\x07aa\x81\xa2cttl\x09bipDIPv4"

CASES = {
    "address": (FOR_A, Entry(7, 9, [ADDRESS]), b"\xa2ba4\xa2" + STORED_ADDRESS + b"ba6\xf6"),
    "denial": (
        FOR_AAAA,
        Entry(7, 9, [], [ZONE], negative=True, **FACTS),
        b"\xa2ba4\xf6ba6\xaeat\x07aa\x80csoa" + STORED_ZONE + STORED_FACTS,
    ),
    "alias": (
        FOR_A,
        Entry(7, 9, [ADDRESS], whole=Entry(7, 9, [ALIAS, ADDRESS._replace(name=TARGET)], [])),
        b"\xa2ba4\xa4" + STORED_ADDRESS + b"echain\x81\x84C\x01n\0\x05\x09C\x01t\0eproof\x80ba6\xf6",
    ),
    "unanswered": (
        FOR_AAAA,
        Entry(7, 0, negative=True, is_unanswered=True),
        b"\xa3ba4\xf6ba6\xf6ma6_unanswered\x07",
    ),
    "message": (
        FOR_PTR,
        Entry(7, 9, [], [ZONE], negative=True, trust=4, rrsets=[Question(NAME, CNAME, IN)], **FACTS),
        b"\xb1at\x07cttl\x09etrust\x04iauthority\x81"
        + STORED_ZONE
        + b"frrsets\x81\x82C\x01n\0\x05hnegative\xf5"
        + STORED_FACTS,
    ),
    "fallback": (
        FOR_PTR,
        Entry(7, 9, [POINTER], [], rrsets=[], is_fallback=True),
        b"\xa5at\x07cttl\x09etrust\x02ganswers\x81\x84C\x01n\0\x0c\x09C\x01t\0hfallback\xf5",
    ),
}


@pytest.mark.parametrize(("question", "entry", "stored"), CASES.values(), ids=CASES)
def test_the_stored_bytes_never_change(question, entry, stored):
    is_message = question is FOR_PTR
    assert (
        record.encode_entry(entry) if is_message else record.encode_addresses(question, entry, None)
    ) == stored
    assert record.decode(question, stored) == entry


@pytest.mark.parametrize(
    "family",
    [
        [7],
        [7, [[[1, 2, 3], 9]]],
        [7, [[[1, 2, 3, 256], 9]]],
        [7, [[4, 9]]],
        [7, [[[1, 2, 3, 4], -1]]],
        [-1, []],
        {"t": 7, "a": [{"ttl": True, "ip": b"IPv4"}]},
        {"t": 7, "a": [], "soa": [b"\0", CNAME, 9, TARGET]},
        {"t": 7, "a": [], "anchors": "1"},
        "text",
    ],
)
def test_a_damaged_family_is_a_miss_and_goes_with_the_next_write(family):
    stored = cbor2.dumps({"a4": family, "a6": None})
    assert record.decode(FOR_A, stored) is None
    assert record.outline_addresses(NAME, stored) == []
    assert record.encode_addresses(FOR_AAAA, CASES["denial"][1], stored) == CASES["denial"][2]
