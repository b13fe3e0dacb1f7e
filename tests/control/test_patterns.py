"""The byte search that spares `flush` and `show` their decoding never passes over a record that matches."""

import random

import cbor2

from dnscache.control.patterns import Patterns
from dnscache.store import keys, record
from dnscache.store.entry import Entry
from dnscache.wire import names
from dnscache.wire.codes import CNAME, IN, MX, NSEC, RRSIG, SOA, A
from dnscache.wire.message import Question, Record

# Long labels have length bytes that are a line end, a star, a dot and a digit.
LABELS = [
    b"www",
    b"Mixed",
    b"032",
    b"a b",
    b"a.b",
    b"a\\b",
    b"\xc4\xff",
    b"\0",
    b"\n",
    b"*",
    b"[x]",
    b"a+?|(",
]
LABELS += [b"x" * size for size in (10, 42, 46, 49)]


def random_name(dice):
    return names.from_labels(dice.choices(LABELS, k=dice.randint(0, 4)))


def random_pattern(dice, name):
    """The name as a person might type it, with stars in place of some of its characters."""
    text = names.to_text(name)
    for _ in range(dice.randint(0, 2)):
        start = dice.randint(0, len(text))
        text = text[:start] + "*" + text[dice.randint(start, len(text)) :]
    return dice.choice((text, text.upper()))


def records_that_mention(name):
    """The name in each place where a record can hold one."""
    own, folded = b"\x05owner\0", name.lower()
    for_a, for_mx = Question(own, A, IN), Question(own, MX, IN)
    address = Record(*for_a, 60, b"IPv4")
    plain = record.encode_addresses(for_a, Entry(1, 60, [address]), None)
    yield keys.key_of(Question(folded, A, IN)), plain
    yield b".".join(b"".join(b"\\%03d" % byte for byte in label) for label in names.labels(name)), plain
    if not any(b"." in label or b"\\" in label or b"\0" in label for label in names.labels(name)):
        yield b".".join(names.labels(name)), plain  # The original keeps the letter case, and escapes nothing.
    for soa in ((name, own + own), (own, name + own), (own, own + name)):
        denial = Entry(1, 60, (), [Record(soa[0], SOA, IN, 60, soa[1] + bytes(20))], negative=True)
        yield b"owner", record.encode_addresses(for_a, denial, None)
    for kind, data in ((CNAME, name), (RRSIG, bytes(18) + name + b"signature"), (NSEC, name + b"\0\1@")):
        whole = Entry(1, 60, [Record(own, kind, IN, 60, data), address])
        yield b"owner", record.encode_addresses(for_a, Entry(1, 60, [address], whole=whole), None)
    yield keys.key_of(Question(folded, MX, IN)), record.encode_entry(Entry(1, 60))
    yield keys.key_of(for_mx), record.encode_entry(Entry(1, 60, rrsets=[Question(folded, MX, IN)]))
    yield keys.rrset_key(for_mx), record.encode_entry(Entry(1, 60, [Record(*for_mx, 60, b"\0\1" + name)]))


def test_the_search_finds_every_record_that_decoding_finds():
    dice, matched = random.Random(1), 0
    for _ in range(1000):
        name = random_name(dice)
        try:
            patterns = Patterns([random_pattern(dice, name), *["other.test"] * dice.choice((0, 1, 40))])
        except ValueError:  # A star has broken an escape, or joined labels into one that is too long.
            continue
        kept = keys.KEPT + bytes(16), cbor2.dumps({"json": "{}", "names": [name.lower()]})
        if patterns.matches(name.lower()):
            matched += 1
            assert patterns.may_be_in(*kept)
            for key, value in records_that_mention(name):
                assert name.lower() in record.names_mentioned(key, value)
                assert patterns.may_be_in(key, value), (patterns.texts, key, value)
    assert matched > 700


def test_the_search_passes_over_other_names():
    for pattern in ("www.example.org", "*.example.org", "mail.*"):
        for key, value in records_that_mention(names.from_text("www.example.com")):
            assert b"\\" in key or not Patterns([pattern]).may_be_in(key, value)
