"""Record data for the tests: text as dnscache prints it, and strategies for wire forms."""

from hypothesis import strategies as st

from tests.support.tools import shared

_DIGEST = "0123456789ABCDEF" * 4
SAMPLES = [
    "A 192.0.2.1",
    "AAAA 2001:db8:0:1::1",
    *(f"{kind} Host.a\\.b.test." for kind in ("NS", "MD", "MF", "CNAME", "MB", "MG", "MR", "PTR", "DNAME")),
    "SOA ns.test. first\\.last.test. 4294967295 7200 900 1209600 60",
    'HINFO "RISC-V" ""',
    *(f"{kind} admin.test. ." for kind in ("MINFO", "RP")),
    *(f"{kind} 1 mail.test." for kind in ("MX", "AFSDB", "RT", "KX")),
    *(f'{kind} "say \\"hi\\"" "" "\\255\\\\"' for kind in ("TXT", "SPF")),
    'X25 "123456789"',
    "PX 1 a.test. b.test.",
    "LOC 48 8 13.500 S 11 34 31.001 W -3.25m 20.00m 10000.00m 0.00m",
    "SRV 0 5 5060 sip.test.",
    'NAPTR 10 20 "u" "E2U+sip" "!^(.*)$!sip:\\\\1@test!" .',
    "CERT PGP 7 RSASHA256 AAECAw==",
    "CERT 900 7 99 AAECAw==",
    *(f"{kind} 4711 13 2 {_DIGEST}" for kind in ("DS", "CDS")),
    f"SSHFP 4 2 {_DIGEST}",
    *(f"{kind} MX 13 2 300 21060207062815 19700101000000 4711 test. AAECAw==" for kind in ("RRSIG", "SIG")),
    "NSEC \\000.test. A RRSIG NSEC CAA TYPE65280",
    "NSEC test.",
    *(f"{kind} 257 3 15 AAECAw==" for kind in ("DNSKEY", "CDNSKEY", "KEY")),
    *(f"{kind} AAEBAwQF" for kind in ("DHCID", "OPENPGPKEY")),
    "NSEC3 1 1 0 - 0123456789ABCDEFGHIJKLMNOPQRSTUV NS DS",
    "NSEC3PARAM 1 0 5 C0FFEE",
    *(f"{kind} 3 1 1 {_DIGEST}" for kind in ("TLSA", "SMIMEA")),
    "CSYNC 7 3 A NS",
    f"ZONEMD 7 1 240 {_DIGEST}",
    "SVCB 0 pool.test.",
    'SVCB 1 dns.test. alpn="a\\\\,b,h2" dohpath="/q{?dns}" ohttp docpath="a,b" key700="\\000 x"',
    'HTTPS 1 . mandatory="alpn,port" alpn="h3" no-default-alpn port="443" ipv4hint="192.0.2.1,192.0.2.2"',
    'HTTPS 2 . ech="AAQBAgME" ipv6hint="2001:db8::1,::1"',
    "EUI48 00-00-5e-00-53-01",
    "EUI64 00-00-5e-ef-10-00-00-01",
    "TKEY gss-tsig. 1700000000 1700003600 3 0 AAEC AwQ=",
    'TKEY gss-tsig. 0 0 5 17 ""',
    "TSIG hmac-sha256. 1700000000 300 3 AAEC 4711 BADTIME 6 AAAAAAAB",
    'TSIG hmac-sha256. 1700000000 300 0 "" 4711 BADKEY 0',
    'URI 1 2 "https://www.test/a b"',
    'CAA 128 issue "ca.test; account=7"',
]


def _joined(*parts):
    return st.tuples(*parts).map(b"".join)


def _fixed(size):
    return st.binary(min_size=size, max_size=size)


def _counted(strategy, count_size=1):
    return strategy.map(lambda data: len(data).to_bytes(count_size) + data)


def _several(strategy, least=1):
    return st.lists(strategy, min_size=least, max_size=3).map(b"".join)


def _parameter(key, value):
    return st.just(b"") | _joined(st.just(key.to_bytes(2)), _counted(value, 2))


_AWKWARD = st.lists(st.sampled_from(b'\0\t\n "#$(),.09;=@\\aZ\x7f\xc3\xff'), min_size=1, max_size=8).map(
    bytes
)
_BYTES = _AWKWARD | st.binary(min_size=1, max_size=20)
_STRING = _counted(_BYTES | st.just(b""))
_NAME = _joined(_several(_counted(_BYTES), 0), st.just(b"\0"))
# Windows 0 and 1 hold named types (A to TXT, URI and CAA), window 254 has only numbers.
_BITMAP = _joined(
    st.just(b"") | _joined(st.just(b"\0\3\x62"), _fixed(1), st.just(b"\x80")),
    st.sampled_from([b"", b"\1\1\xc0"]),
    st.just(b"") | _joined(st.just(b"\xfe\2"), _fixed(1), st.just(b"\1")),
)

WIRE_DATA = {
    "A": _fixed(4),
    "AAAA": _joined(*[st.just(b"\0\0") | _fixed(2)] * 8),
    "CNAME": _NAME,
    "SOA": _joined(_NAME, _NAME, _fixed(20)),
    "HINFO": _joined(_STRING, _STRING),
    "MX": _joined(_fixed(2), _NAME),
    "TXT": _several(_STRING),
    "RP": _joined(_NAME, _NAME),
    "SRV": _joined(_fixed(6), _NAME),
    "NAPTR": _joined(_fixed(4), _STRING, _STRING, _STRING, _NAME),
    "CERT": _joined(_fixed(5), _BYTES),
    "DS": _joined(_fixed(3), st.just(b"\2"), _fixed(32)),
    "SSHFP": _joined(_fixed(1), st.just(b"\2"), _fixed(32)),
    "TLSA": _joined(_fixed(2), st.just(b"\0"), _BYTES),
    "DNSKEY": _joined(_fixed(4), _BYTES),
    "RRSIG": _joined(st.just(b"\0\1"), _fixed(16), _NAME, _BYTES),
    "NSEC": _joined(_NAME, _BITMAP),
    "NSEC3": _joined(st.just(b"\2"), _fixed(3), _STRING, _counted(_BYTES), _BITMAP),
    "NSEC3PARAM": _joined(_fixed(4), _STRING),
    "HTTPS": _joined(
        st.just(b"\0\1"),
        _NAME,
        _parameter(1, _several(_counted(_BYTES))),
        _parameter(3, _fixed(2)),
        _parameter(4, _several(_fixed(4))),
        _parameter(6, _several(_fixed(16))),
        _parameter(667, _BYTES),
    ),
    "TKEY": _joined(_NAME, _fixed(12), _counted(_BYTES, 2), _counted(_BYTES, 2)),
    "TSIG": _joined(
        _NAME, _fixed(8), _counted(_BYTES, 2), _fixed(2), st.just(b"\0"), _fixed(1), _counted(_BYTES, 2)
    ),
    "URI": _joined(_fixed(4), _BYTES),
    "CAA": _joined(_fixed(1), st.just(b"\5iodef"), _BYTES),
}


def captured_responses():
    rows = shared("data/captures/exchanges.tsv").read_text().splitlines()[1:]
    return [bytes.fromhex(row.split("\t")[2]) for row in rows]
