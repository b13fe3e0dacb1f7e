import json

import dns.edns
import dns.flags
import dns.message
import dns.rcode
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dnscache.formats.messages import message_to_json, message_to_text
from dnscache.wire import scan
from dnscache.wire.codes import DO, IN, QR, RA, RD, A
from dnscache.wire.message import Edns, Message, Question, Record
from tests.formats.samples import captured_responses

NAME = b"\1a\4test\0"
REPLY = Message(
    7,
    QR | RD | RA,
    [Question(NAME, A, IN)],
    [Record(NAME, A, IN, 300, b"\xc0\0\2\1")],
    additional=[Record(NAME, 999, 9, 0, b"")],
    edns=Edns(1232, DO | 1, [(3, b"ns")], upper_rcode=1),
)


def with_option(code, value):
    return Message(0, 0, [], edns=Edns(512, options=[(code, value)]))


def test_text():
    assert message_to_text(REPLY).splitlines() == [
        ";; ->>HEADER<<- opcode: QUERY, status: BADVERS, id: 7",
        ";; flags: qr rd ra; QUERY: 1, ANSWER: 1, AUTHORITY: 0, ADDITIONAL: 2",
        "",
        ";; OPT PSEUDOSECTION:",
        "; EDNS: version: 0, flags: do 0x0001; udp: 1232",
        '; NSID: 6e73 ("ns")',
        "",
        ";; QUESTION SECTION:",
        ";a.test.                        IN  A",
        "",
        ";; ANSWER SECTION:",
        "a.test.                 300     IN  A       192.0.2.1",
        "",
        ";; ADDITIONAL SECTION:",
        "a.test.                 0       CLASS9 TYPE999 \\# 0",
    ]


def test_json():
    assert message_to_json(REPLY) == {
        "id": 7,
        "opcode": "QUERY",
        "status": "BADVERS",
        "flags": ["qr", "rd", "ra"],
        "edns": {
            "version": 0,
            "size": 1232,
            "flags": ["do", "0x0001"],
            "options": [{"code": 3, "name": "NSID", "hex": "6e73", "text": "ns"}],
        },
        "question": [{"name": "a.test.", "type": "A", "class": "IN"}],
        "answer": [{"name": "a.test.", "type": "A", "class": "IN", "ttl": 300, "data": "192.0.2.1"}],
        "authority": [],
        "additional": [{"name": "a.test.", "type": "TYPE999", "class": "CLASS9", "ttl": 0, "data": "\\# 0"}],
    }


@pytest.mark.parametrize(
    ("code", "value", "line", "facts"),
    [
        (
            8,
            dns.edns.ECSOption("192.0.2.0", 23, 16).to_wire(),
            "CLIENT-SUBNET: 192.0.2.0/23/16",
            {"scope_prefix": 16},
        ),
        (
            8,
            dns.edns.ECSOption("2001:db8::", 56).to_wire(),
            "CLIENT-SUBNET: 2001:db8::/56/0",
            {"source_prefix": 56},
        ),
        (8, b"\0\1\x18\0\1", "CLIENT-SUBNET: 0001180001 (malformed)", {"malformed": True}),
        (10, b"\1" * 8, "COOKIE: " + "01" * 8, {"server": None}),
        (10, b"\1" * 8 + b"\2" * 8, f"COOKIE: {'01' * 8} {'02' * 8}", {"server": "02" * 8}),
        (10, b"\1" * 9, f"COOKIE: {'01' * 9} (malformed)", {"malformed": True}),
        (11, b"", "TCP-KEEPALIVE:", {"seconds": None}),
        (11, b"\0\x7d", "TCP-KEEPALIVE: 12.5 seconds", {"seconds": 12.5}),
        (11, b"\0\0\0", "TCP-KEEPALIVE: 000000 (malformed)", {"malformed": True}),
        (12, bytes(40), "PADDING: 40 bytes", {"size": 40}),
        (
            15,
            dns.edns.EDEOption(22, "a\nb").to_wire(),
            'EDE: 22 (No Reachable Authority): "a\\010b"',
            {"info_code": 22},
        ),
        (15, b"\xff\xff", "EDE: 65535", {"meaning": None}),
        (65001, b"\xab", "OPTION65001: ab", {"hex": "ab"}),
    ],
)
def test_options(code, value, line, facts):
    message = with_option(code, value)
    assert message_to_text(message).splitlines()[-1] == f"; {line}"
    assert message_to_json(message)["edns"]["options"][0].items() >= facts.items()


@settings(max_examples=60)
@given(st.sampled_from([3, 8, 10, 11, 12, 15]), st.binary(max_size=20))
def test_any_option_is_one_printable_line(code, value):
    message = with_option(code, value)
    lines = message_to_text(message).split("\n")
    assert len(lines) == 6 and lines[-1].isascii() and lines[-1].isprintable()
    assert json.loads(json.dumps(message_to_json(message)))["edns"]["options"][0]["hex"] == value.hex()


def test_real_responses_have_the_facts_that_dnspython_sees():
    for packet in captured_responses():
        ours, theirs = (
            message_to_json(scan.parse(packet)),
            dns.message.from_wire(packet, one_rr_per_rrset=True),
        )
        assert ours["status"] == dns.rcode.to_text(theirs.rcode())
        assert ours["flags"] == dns.flags.to_text(theirs.flags).lower().split()
        assert [(r["name"], r["ttl"]) for r in ours["answer"]] == [
            (str(r.name), r.ttl) for r in theirs.answer
        ]
