import pytest

from dnscache.formats.records import data_from_text, record_to_text
from dnscache.local.data import LocalDataBuilder
from dnscache.wire.codes import parse_class, parse_type, rcode_name
from dnscache.wire.message import Question
from dnscache.wire.names import from_text, to_text


def build(*lines):
    builder = LocalDataBuilder()
    for line in lines:
        name, ttl, cls, kind, text = line.split(maxsplit=4)
        kind = parse_type(kind)
        builder.add(from_text(name), kind, parse_class(cls), int(ttl), data_from_text(kind, text))
    return builder.build()


def question(text):
    name, kind, cls = [*text.split(), "IN"][:3]
    return Question(from_text(name), parse_type(kind), parse_class(cls))


def lines(records):
    return [" ".join(record_to_text(record).split()) for record in records]


LOCAL = build(
    "home. 900 IN SOA ns.home. me.home. 1 2 3 4 30",
    "NAS.home. 60 IN A 192.0.2.1",
    'nas.home. 60 IN TXT "disk"',
    "a.b.c.home. 60 IN A 192.0.2.2",
    "www.home. 60 IN CNAME Nas.home.",
    "out.home. 60 IN CNAME away.home.",
    "away.home. 60 IN CNAME Far.example.",
    "broken.home. 60 IN CNAME gone.home.",
    "ping.home. 60 IN CNAME pong.home.",
    "pong.home. 60 IN CNAME ping.home.",
    "*.dev.home. 60 IN A 192.0.2.3",
    'x.y.dev.home. 60 IN TXT "own"',
    "a.*.odd.home. 60 IN A 192.0.2.4",
    "*.alias.home. 60 IN CNAME nas.home.",
    "old.home. 60 IN DNAME dev.home.",
    "sub.dev.home. 5 IN SOA ns.home. me.home. 1 2 3 4 30",
    "printer.office.example. 60 IN A 192.0.2.5",
    "*.ads.example. 60 IN A 0.0.0.0",
    "a.b.ads.example. 60 IN A 192.0.2.6",
    'version.bind. 0 CH TXT "none"',
)
SOA = ["home. 30 IN SOA ns.home. me.home. 1 2 3 4 30"]
NAS, WWW = "nas.home. 60 IN A 192.0.2.1", "www.home. 60 IN CNAME Nas.home."
OLD = ["old.home. 60 IN DNAME dev.home.", "q.old.home. 60 IN CNAME q.dev.home."]


@pytest.mark.parametrize(
    ("asked", "rcode", "answers", "authority"),
    [
        ("nas.home A", "NOERROR", [NAS], []),
        ("nas.home A ANY", "NOERROR", [NAS], []),
        ("nas.home ANY", "NOERROR", [NAS, 'nas.home. 60 IN TXT "disk"'], []),
        ("nas.home MX", "NOERROR", [], SOA),
        ("nas.home A CH", "NOERROR", [], []),
        ("home SOA", "NOERROR", ["home. 900 IN SOA ns.home. me.home. 1 2 3 4 30"], []),
        ("gone.home A", "NXDOMAIN", [], SOA),
        ("below.nas.home A", "NXDOMAIN", [], SOA),
        ("b.c.home A", "NOERROR", [], SOA),
        ("c.home ANY", "NOERROR", [], SOA),
        ("printer.office.example AAAA", "NOERROR", [], []),
        ("version.bind TXT CH", "NOERROR", ['version.bind. 0 CH TXT "none"'], []),
        # Aliases.
        ("www.home A", "NOERROR", [WWW, NAS], []),
        ("www.home CNAME", "NOERROR", [WWW], []),
        ("www.home ANY", "NOERROR", [WWW], []),
        ("www.home MX", "NOERROR", [WWW], SOA),
        ("broken.home A", "NXDOMAIN", ["broken.home. 60 IN CNAME gone.home."], SOA),
        ("ping.home A", "SERVFAIL", [], []),
        ("q.old.home A", "NOERROR", [*OLD, "q.dev.home. 60 IN A 192.0.2.3"], []),
        ("q.old.home CNAME", "NOERROR", OLD, []),
        ("old.home A", "NOERROR", [], SOA),
        # Wildcards in a zone: any name that exists, even with no records, hides them.
        ("p.q.dev.home A", "NOERROR", ["p.q.dev.home. 60 IN A 192.0.2.3"], []),
        ("q.dev.home MX", "NOERROR", [], SOA),
        ("dev.home A", "NOERROR", [], SOA),
        ("x.y.dev.home A", "NOERROR", [], SOA),
        ("y.dev.home A", "NOERROR", [], SOA),
        ("z.y.dev.home A", "NXDOMAIN", [], SOA),
        ("z.*.dev.home A", "NXDOMAIN", [], SOA),
        ("q.odd.home A", "NOERROR", [], SOA),
        ("q.alias.home A", "NOERROR", ["q.alias.home. 60 IN CNAME nas.home.", NAS], []),
        ("q.sub.dev.home A", "NXDOMAIN", [], ["sub.dev.home. 5 IN SOA ns.home. me.home. 1 2 3 4 30"]),
        # Wildcards outside a zone cover every name that has no records of its own.
        ("q.ads.example A", "NOERROR", ["q.ads.example. 60 IN A 0.0.0.0"], []),
        ("q.ads.example MX", "NOERROR", [], []),
        ("b.ads.example A", "NOERROR", ["b.ads.example. 60 IN A 0.0.0.0"], []),
        ("a.b.ads.example A", "NOERROR", ["a.b.ads.example. 60 IN A 192.0.2.6"], []),
    ],
)
def test_answers(asked, rcode, answers, authority):
    answer = LOCAL.answer(question(asked))
    assert (rcode_name(answer.rcode), lines(answer.answers)) == (rcode, answers)
    assert (lines(answer.authority), answer.follow) == (authority, None)


@pytest.mark.parametrize(
    "asked",
    ["office.example A", "x.printer.office.example A", "ads.example A", ". NS", "version.bind TXT", "x A CH"],
)
def test_other_names_are_not_local(asked):
    assert LOCAL.answer(question(asked)) is None


def test_a_chain_that_leaves_says_where():
    answer = LOCAL.answer(question("out.home A"))
    assert (answer.rcode, len(answer.answers), to_text(answer.follow)) == (0, 2, "far.example")


def test_a_dname_that_grows_a_name_too_long_is_refused():
    local = build(f"a. 60 IN DNAME {'x' * 60}.a.")
    assert rcode_name(local.answer(question("b.a A")).rcode) == "YXDOMAIN"


def test_rrset_matches_exactly():
    assert lines(LOCAL.rrset(question("nas.home A"))) == [NAS]
    for asked in "www.home A", "q.dev.home A", "c.home A", "nas.home A CH":
        assert not LOCAL.rrset(question(asked))


def test_length_counts_names_with_records():
    assert len(build("z. 1 IN SOA . . 1 1 1 1 1", "a.b.z. 1 IN TXT a", "A.b.z. 1 IN TXT b")) == 2
    assert len(build()) == 0 and build().answer(question("a A")) is None


def test_an_rrset_has_no_repeats_and_its_lowest_ttl():
    local = build("a. 9 IN A 192.0.2.1", "a. 7 IN A 192.0.2.1", "a. 5 IN A 192.0.2.2", "a. 8 IN A 192.0.2.3")
    assert lines(local.rrset(question("a A"))) == [f"a. 5 IN A 192.0.2.{host}" for host in (1, 2, 3)]


def test_a_cname_may_be_signed():
    local = build("a. 1 IN CNAME b.", "a. 1 IN NSEC b. CNAME", "a. 1 IN RRSIG CNAME 8 1 1 0 0 1 . AA==")
    assert len(local.answer(question("a ANY")).answers) == 3


@pytest.mark.parametrize(
    ("records", "cause"),
    [
        (["CNAME b.", "TXT x"], "a cannot have both a CNAME and other records"),
        (["TXT x", "CNAME b."], "a cannot have both"),
        (["CNAME b.", "CNAME c."], "a already has a different CNAME"),
        ([f"TXT {number}{'x' * 250}" for number in range(300)], "more records than a DNS message"),
    ],
)
def test_conflicts(records, cause):
    with pytest.raises(ValueError, match=cause):
        build(*(f"a. 1 IN {record}" for record in records))


def test_a_wildcard_at_the_root_does_not_answer_for_the_root():
    local = build("*. 60 IN A 192.0.2.1")
    assert local.answer(question("test A")).answers and local.answer(question(". A")) is None
