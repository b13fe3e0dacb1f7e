"""Unbound's validator scenarios: the status, the response code and the records must be those it expects."""

import hashlib

import dns.rcode
import pytest
from dns.rdatatype import RRSIG

from dnscache.dnssec import crypto
from dnscache.dnssec.anchors import load_anchors
from dnscache.dnssec.validation.validator import Status, Validator
from dnscache.wire.message import Question
from dnscache.wire.scan import parse
from tests.dnssec.rpl import Upstream, read_scenario
from tests.support.tools import shared

pytestmark = pytest.mark.once


@pytest.fixture
def dsa(monkeypatch):
    """Most scenarios are signed with DSA, which dnscache rightly takes for unsigned (RFC 8624).

    Here it is checked, and by hand, because the keys have only 512 bits and most signatures are in DER.
    """
    standard = dns.dnssec._validate_signature

    def verify(signature, data, key):
        if key.algorithm not in (3, 6):
            return standard(signature, data, key)
        if len(signature) < 41:
            raise dns.dnssec.ValidationFailure
        size = 64 + 8 * key.key[0]
        q = int.from_bytes(key.key[1:21])
        p, g, y = (int.from_bytes(key.key[21 + i * size :][:size]) for i in range(3))
        if len(signature) == 41:
            r, s = int.from_bytes(signature[1:21]), int.from_bytes(signature[21:])
        else:
            middle = 4 + signature[3]
            r, s = int.from_bytes(signature[4:middle]), int.from_bytes(signature[middle + 2 :])
        w = pow(s, -1, q)
        if pow(g, int.from_bytes(hashlib.sha1(data).digest()) * w % q, p) * pow(y, r * w % q, p) % p % q != r:
            raise dns.dnssec.ValidationFailure

    monkeypatch.setattr(crypto, "VERIFIED_ALGORITHMS", crypto.VERIFIED_ALGORITHMS | {3, 6})
    monkeypatch.setattr(dns.dnssec, "default_policy", dns.dnssec.allow_all_policy)
    monkeypatch.setattr(dns.dnssec, "_validate_signature", verify)


def without_signatures(records):
    return {(name.lower(), kind, data.lower()) for name, kind, data in records if kind != RRSIG}


def agrees(verdict, query, expected):
    if verdict.message.rcode != expected.rcode:
        return False
    if expected.rcode == dns.rcode.SERVFAIL:
        return True
    # Unbound shows AD only to a client that asks for it.
    if query.flags & {"DO", "AD"} and (verdict.status is Status.SECURE) != ("AD" in expected.flags):
        return False
    ours = without_signatures((each.name, each.type, each.data) for each in verdict.message.answers)
    theirs = without_signatures((each.name.to_wire(), each.type, each.data) for each in expected.answer)
    return ours == theirs or expected.rcode not in (dns.rcode.NOERROR, dns.rcode.NXDOMAIN)


async def replay(path, anchor_file):
    """Yields the number of each step that checks an answer, and whether the validator agrees."""
    anchors, now, entries, steps = read_scenario(path)
    anchor_file.write_text("\n".join(anchors) + "\n")
    upstream, queries = Upstream(entries), []
    validator = Validator(load_anchors(str(anchor_file)) if anchors else {}, upstream.fetch, lambda: now)
    for step, action, argument in steps:
        upstream.step = step
        if action == "TIME_PASSES":
            now += float(argument[-1])
        elif action == "QUERY":
            queries.append(argument)
        elif action == "CHECK_ANSWER":
            query, expected = queries.pop(), argument
            if "CD" in query.flags or "RD" not in query.flags or query.type == RRSIG:
                continue  # These never reach the validator, or they inspect Unbound's cache.
            cached = None if expected.rcode == dns.rcode.SERVFAIL else expected
            reply = upstream.resolve(query.name, query.type, cached)
            verdict = await validator.validate(Question(query.name.to_wire(), query.type, 1), parse(reply))
            yield step, agrees(verdict, query, expected)


async def test_every_scenario_agrees(dsa, tmp_path):
    results = {}
    for path in sorted(shared("data/unbound-scenarios").glob("*.rpl")):
        results |= {(path.stem, step): result async for step, result in replay(path, tmp_path / "anchors")}
    assert [place for place, result in results.items() if not result] == []
    assert len({scenario for scenario, _ in results}) == 133
