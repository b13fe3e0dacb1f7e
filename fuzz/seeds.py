"""Valid inputs for each target to start from."""

from pathlib import Path

import cbor2
import dns.edns

from tests.formats.samples import SAMPLES
from tests.support.upstream import SOA, response
from tests.support.world import query

_QUERIES = [
    query("a.test", id=1),
    query("A.tEst", id=1, options=[dns.edns.GenericOption(10, b"12345678")]),
    query("a.test", "MX", id=1, want_dnssec=True),
]
_RECORDS = [
    "@ 60 IN CNAME b.test.",
    "b.test. 60 IN A 192.0.2.1",
    "b.test. 60 IN MX 1 m.test.",
    "b.test. 60 IN RRSIG A 13 2 60 20300101000000 20200101000000 1 test. AAAA",
    'b.test. 60 IN NAPTR 1 2 "u" "sip" "" a.test.',
    "b.test. 60 IN HTTPS 1 . alpn=h2 port=1 ipv4hint=192.0.2.1",
    "b.test. 60 IN NSEC c.test. A MX",
]
_REPLIES = [response(asked, *lines, authority=[SOA]) for asked in _QUERIES for lines in (_RECORDS, ())]
_ZONE = "\n".join(["$ORIGIN test.", "$TTL 1h", SOA, *_RECORDS[1:], '*.w TXT ( "a b" ; c', "d )"]).encode()
_FAMILY = {"t": 1, "a": [{"ttl": 1, "ip": b"1234"}], "signed": True}
_ENTRY = {
    "t": 1,
    "ttl": 1,
    "trust": 2,
    "answers": [[b"\1a\0", 15, 1, b"\0\1\1m\0"]],
    "rrsets": [[b"\1a\0", 15]],
}

SEEDS = {
    "message": [message.to_wire() for message in (*_QUERIES, *_REPLIES)],
    "hit_loop": [message.to_wire() for message in _QUERIES],
    "record": [cbor2.dumps({"a4": _FAMILY, "a6": None}), cbor2.dumps(_ENTRY)],
    "imported": [path.read_bytes() for path in sorted(Path("tests/data").glob("[pe]*/*"))],
    "hosts": [
        b"# c\n127.0.0.1 localhost a.test\r\nfe80::1%lo0\tb\xc3\xbc.test # d\n",
        b"! c\n||test^\n@@|a.test^$important\n*.w.test\nb.test",
    ],
    "zone": [_ZONE, b"$GENERATE 1-3/2 a${1,3,n} PTR b$.", *(f"a. {sample}".encode() for sample in SAMPLES)],
    "anchors": [b". 60 IN DS 20326 8 2 " + b"ab" * 32 + b"\ntest. IN DNSKEY 257 3 15 " + b"A" * 43 + b"=\n"],
    "config": [
        Path("dnscache.example.toml").read_bytes().replace(b"\n#", b"\n"),
        b'min-ttl = "1m"\nroute = ["lan,10.0.0.0/9=tls://a:1#b"]\nproxy = "socks5://a:b@[::1]:1"',
    ],
}
