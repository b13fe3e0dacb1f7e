import subprocess

import dns.zone
import pytest

from dnscache.errors import UserError
from dnscache.formats.records import record_to_text
from dnscache.formats.zone import read_zone
from dnscache.wire.codes import is_data_type, parse_type
from tests.formats.samples import SAMPLES
from tests.support.tools import need_tool


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "zone").write_bytes(content if isinstance(content, bytes) else content.encode())
        return [entry.record for entry in read_zone(str(tmp_path / "zone"))]

    return read


def lines(records):
    return [" ".join(record_to_text(record).split()) for record in records]


ZONE = r"""; A comment with a " and a (
$ORIGIN home.test.
$ttl 1h
@   IN SOA ns admin (
        1    ; serial
        2h 15m
        2w 5M )
    NS ns
ns  30 A 192.0.2.1
	in 1d aaaa 2001:db8::1
a   a 192.0.2.2
in  TXT "one; (two)" three;four
\$x\.y MX 10 @
$ORIGIN sub
*   CNAME far.example.
web HTTPS 1 . (alpn="h2,h3"
port=8443)
raw TYPE999 \# 2 abcd
raw CLASS1 TYPE1 \# 4 c0000203
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
def test_a_zone_means_what_it_means_to_dnspython(read, encoding):
    oracle = dns.zone.from_text(ZONE, relativize=False)
    assert set(read(f"; Büro\n{ZONE}".replace("\n", "\r\n").encode(encoding))) == {
        (name.to_wire(), data.rdtype, data.rdclass, ttl, data.to_wire())
        for name, ttl, data in oracle.iterate_rdatas()
    }


def test_every_type_reads_back_as_it_prints(read):
    expected = [f"a. 5 IN {sample}" for sample in SAMPLES if is_data_type(parse_type(sample.split()[0]))]
    assert lines(read("\n".join(expected))) == expected


GENERATED = r"""$ORIGIN home.test.
$TTL 1h
@ SOA ns admin 1 2h 15m 2w 5m
@ NS ns
ns A 192.0.2.1
$GENERATE 100-110/5 dhcp-$ A 192.0.2.$
  WKS 192.0.2.1 TCP ( 25 53 )
$GENERATE 9-11 a${-9,3}-${0,0,x}-${1,4,o} 5m IN PTR $.b${250,3,X}.test.
$GENERATE 254-257 ${0,7,n}.n${0,1,N} CNAME c\$$
$GENERATE 1-2 mail$ MX "$ relay$"
$GENERATE 1-2 text$ TXT "\"costs $$$\" more"
net APL 1:192.0.2.0/24 !2:2001:db8::/32
net NID 10 1014:4fff:ff20:ee64
"""


def test_a_zone_means_what_it_means_to_bind(read, tmp_path):
    ours = read(GENERATED)
    command = [need_tool("named-compilezone"), "-q", "-i", "none", "-o", "-", "home.test", tmp_path / "zone"]
    assert sorted(ours) == sorted(read(subprocess.check_output(command))) and len(ours) == 20


def test_the_habits_of_providers_and_of_pasting(read):
    text = "  $ORIGIN a.\n  top TXT x\n_s._tls.@ [AGE:3636888] 1h30m TXT y\n  b.a.\xa0TXT z"
    assert lines(read(text)) == ['top.a. 60 IN TXT "x"', '_s._tls.a. 5400 IN TXT "y"', 'b.a. 5400 IN TXT "z"']


def test_without_an_origin_names_are_complete(read):
    assert lines(read("Bücher.lan CNAME nas.lan")) == ["xn--bcher-kva.lan. 60 IN CNAME nas.lan."]


def test_without_an_origin_each_soa_gives_one(read):
    records = read("one. SOA ns me 1 1 1 1 7\nw TXT a\ntwo. SOA ns me 1 1 1 1 7\n@ MX 1 w")
    assert lines(records)[1::2] == ['w.one. 7 IN TXT "a"', "two. 7 IN MX 1 w.two."]


def test_ttl_and_class_carry_over(read):
    records = read("a 5 CH TXT x\nb TXT x\n$TTL 7\nc 9 IN TXT x\nd TXT x")
    assert [(record.ttl, record.cls) for record in records] == [(5, 3), (5, 3), (9, 1), (7, 1)]


def test_an_included_file_is_beside_its_parent_and_changes_nothing_there(read, tmp_path):
    (tmp_path / "my part").write_text("in TXT x\n$ORIGIN other.\n$TTL 1")
    records = read('$ORIGIN top.\n$TTL 9\n$INCLUDE "my part"\n$INCLUDE my\\ part sub\nafter TXT x')
    assert lines(records) == [f'{name}.top. 9 IN TXT "x"' for name in ("in", "in.sub", "after")]


def test_an_error_in_an_included_file_names_that_file(read, tmp_path):
    (tmp_path / "part").write_text("\n\n$INCLUDE zone")
    with pytest.raises(UserError, match=r"part:3: .*zone includes itself"):
        read("$INCLUDE part")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"@ SOA ns me 1 1 1 1 1", "there is no origin.*--zone ORIGIN=FILE"),
        (b"www CNAME @", "there is no origin.*--zone ORIGIN=FILE"),
        (b" A 192.0.2.1", "the first record has no name"),
        (b"a 60 IN", "has no type"),
        (b"a AA 192.0.2.1", "unknown record type 'AA'"),
        (b"a AXFR x", "cannot be the type"),
        (b"a NONE TXT x", "cannot be the class"),
        (b"a 2147483648 TXT x", "the most is 2147483647"),
        (b"a -1 TXT x", "not a duration"),
        (b"a MX (\n\nten b )", "bad MX data 'ten b'"),
        (b"a TXT ( x\nb TXT y", "never closed"),
        (b'a TXT "b\xfcro"', "not UTF-8"),
        (b"a MX \\# 1 00", "bad MX data"),
        (b"# note", "starts with ';'"),
        (b"$GENERATE 2-1 a$ A 192.0.2.$", "not a range"),
        (b"$GENERATE 1-2 a${1,2,q} TXT x", "write the counter as"),
        (b"$GENERATE 1-2 a${-5} TXT x", "0 or above"),
        (b'$GENERATE 1-2 a TXT "( ; )"', "parenthes|bad TXT"),
        (b"$DATE 1", "cannot use this '.DATE'"),
        (b'a TXT "open', "not closed"),
        (b"a TXT b )", "has no '.'"),
        (b"a TXT b \\", "ends in a backslash"),
        ("a TXT \u201cb c\u201d".encode(), "plain quotes"),
        (b"0.0.0.0 ads.example", "give it to --hosts"),
        (b'zone "example" {', "named.conf"),
        (b"$INCLUDE absent", "cannot read .*absent"),
        (b'a CNAME "\x1b"', r"\\x1b"),
    ],
)
def test_a_bad_line_is_named(read, text, cause):
    with pytest.raises(UserError, match=f"zone:2: .*{cause}"):
        read(b"; fine\n" + text)


def test_an_address_does_not_silently_inherit_another_class(read):
    with pytest.raises(UserError, match=r"zone:2: .*add IN"):
        read("version.bind CH TXT x\nnas A 192.0.2.1")
