import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dnscache.formats.records import data_from_text, data_to_text, record_to_text
from dnscache.wire import scan
from dnscache.wire.codes import OPT, TXT, TYPES
from dnscache.wire.message import Record
from tests.formats.samples import SAMPLES, WIRE_DATA, captured_responses


def assert_reads_back(kind, data):
    text = data_to_text(kind, data)
    assert text.isascii() and text.isprintable() and not text.startswith("\\#")
    assert data_from_text(kind, text) == data


@pytest.mark.parametrize("sample", SAMPLES)
def test_text_survives_the_wire(sample):
    name, text = sample.split(" ", 1)
    kind = TYPES[name]
    data = data_from_text(kind, text)
    assert data_to_text(kind, data) == text


@pytest.mark.parametrize("name", WIRE_DATA)
@settings(max_examples=15)
@given(st.data())
def test_odd_bytes_print_in_the_form_of_their_type(name, drawn):
    assert_reads_back(TYPES[name], drawn.draw(WIRE_DATA[name]))


def test_real_responses_print_in_the_form_of_their_type():
    checked = 0
    for packet in captured_responses():
        message = scan.parse(packet)
        for record in (*message.answers, *message.authority, *message.additional):
            if record.type in TYPES.values():
                assert_reads_back(record.type, record.data)
                checked += 1
    assert checked > 100


@pytest.mark.parametrize(
    ("name", "text", "printed"),
    [
        ("TXT", r'bare "a;(b)""c" \065\ b "ü"', r'"bare" "a;(b)" "c" "A b" "\195\188"'),
        ("CAA", r'0 issue "\255ü"', r'0 issue "\255\195\188"'),
        ("AAAA", "2001:0DB8:0:0::192.0.2.1", "2001:db8::c000:201"),
        ("DNSKEY", "257 3 ED25519 AAEC AwQ=", "257 3 15 AAECAwQ="),
        ("CERT", "pgp 7 rsasha256 AAEC", "PGP 7 RSASHA256 AAEC"),
        ("NSEC", "next. NID mx A", "next. A MX TYPE104"),
        ("LOC", "52 n 4 53 w 0.29M", "52 0 0.000 N 4 53 0.000 W 0.29m 1.00m 10000.00m 10.00m"),
        ("HTTPS", '1 Svc. PORT=1 Mandatory=Port ALPN="H X"', '1 Svc. mandatory="port" alpn="H X" port="1"'),
        ("DNSKEY", "257 3 RSASHA1-NSEC3-SHA1 AAEC", "257 3 7 AAEC"),
        ("CERT", "1 7 4 AAEC", "PKIX 7 4 AAEC"),
        ("DS", "1 8 2 ab cd", "1 8 2 ABCD"),
        ("TLSA", "3 1 1 abcd", "3 1 1 ABCD"),
        ("SSHFP", r"\# 4 0101abcd", "1 1 ABCD"),
        ("URI", r"\# 4 00010001", r"\# 4 00010001"),
        ("HTTPS", r"\# 9 0000 00 0003 0002 0035", r"\# 9 000000000300020035"),
        ("WKS", "192.0.2.1 TCP 1", r"\# 6 C00002010640"),
        ("A", r"\# 4 c000 0201", "192.0.2.1"),
    ],
)
def test_other_spellings(name, text, printed):
    assert data_to_text(TYPES[name], data_from_text(TYPES[name], text)) == printed


@pytest.mark.parametrize(
    ("kind", "data"),
    [
        (65280, b"\xab\xcd"),
        (OPT, b"\0\3\0\0"),
        (TYPES["A"], b"\1\2\3"),
        (TYPES["A"], b"\1\2\3\4\5"),
        (TYPES["MX"], b"\0\1\xc0\x0c"),
        (TXT, b"\5abc"),
        (TYPES["DS"], b"\0\1\2\3"),
        (TYPES["NSEC"], b"\0\0\2\x40\0"),
        (TYPES["CAA"], b"\0\1\xffx"),
        (TYPES["HTTPS"], b"\0\1\0" + b"\0\x09\0\0" + b"\0\x08\0\0"),
    ],
)
def test_unknown_and_malformed_data_prints_in_generic_form(kind, data):
    assert data_to_text(kind, data) == f"\\# {len(data)} {data.hex().upper()}"


def test_damaged_data_prints_as_exactly_its_bytes():
    for sample in SAMPLES:
        name, text = sample.split(" ", 1)
        kind = TYPES[name]
        data = data_from_text(kind, text)
        for place in range(len(data)):
            for damaged in data[:place], data[:place] + b"\xff" + data[place + 1 :]:
                text = data_to_text(kind, damaged)
                assert text.isascii() and text.isprintable()
                is_hex = text == f"\\# {len(damaged)} {damaged.hex().upper()}".rstrip()
                assert is_hex or data_from_text(kind, text) == damaged


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("A", "192.0.2", "bad A data '192.0.2': it is not an IPv4 address"),
        ("A", r"\# 4 0102", "wrong length"),
        ("MX", "65536 a.", "16-bit"),
        ("MX", '1 "a."', "in quotes"),
        ("MX", "1 a. b.", "bad MX data"),
        ("MX", "1_0 a.", "bad MX data"),
        ("SRV", "1 2 a.", "bad SRV data"),
        ("DS", "1 8 2 abc", "bad DS data"),
        ("DNSKEY", "257 3 NONSENSE AAEC", "unknown keyword"),
        ("MX", "1 a..b", "a label is empty"),
        pytest.param("TXT", "x" * 256, "split a string", id="long string"),
        pytest.param("TXT", ("x" * 255 + " ") * 256, "longer than 65535", id="long data"),
        ("DNSKEY", "1 3 8 A!==", "base64"),
        ("LOC", "1 N 0 E 1e30", "bad LOC data"),
        ("HTTPS", "1 . port=1 port=2", "duplicate"),
    ],
)
def test_bad_text_names_its_cause(name, text, cause):
    with pytest.raises(ValueError, match=cause):
        data_from_text(TYPES[name], text)


def test_a_record_is_a_zone_file_line():
    line = record_to_text(Record(b"\3a.b\4Test\0", TXT, 3, 30, b"\2\x1b["))
    assert line.split() == ["a\\.b.Test.", "30", "CH", "TXT", '"\\027["']
