"""The simulated upstream. Behind the private Tor network, it is the resolver that the exits ask."""

import time

import dns.dnssec
import dns.flags
import dns.name
import dns.reversename
import dns.rrset
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from bench.programs.clients import PROGRAMS
from tests.support.upstream import response

DELAY, TTL = 0.3, 5
SOA = f". {TTL} IN SOA ns.example. admin.example. 1 7200 3600 86400 {TTL}"
TYPES_OF_TOR = ("A", "AAAA", "PTR")


def _records():
    records = {}
    for program in PROGRAMS:
        records[dns.name.from_text(program.name)] = dict(zip(("A", "AAAA"), program.addresses, strict=True))
        for address in program.addresses if program.has_reverse_name else ():
            records[dns.reversename.from_address(address)] = {"PTR": f"{program.name}."}
    return records


class Internet:
    """A behaviour for `FakeUpstream`.

    Like Tor's DNSPort, it refuses most types at once, and its denials have no SOA. With `is_full`, it is a
    full resolver instead: it answers every type, with an SOA where one belongs, and with signatures.
    `aaaa` may be "lost" or "SERVFAIL". A name that begins with "dead." never gets a reply.
    """

    def __init__(self, is_full=False, aaaa=None):
        self.is_silent = False
        self.delay = DELAY
        self.back_at = 0  # Tor keeps the queries that come while it has no network, and answers them later.
        self._is_full, self._aaaa = is_full, aaaa
        self._records = _records()
        self._key = Ed25519PrivateKey.generate()

    def __call__(self, asked):
        query = asked.message
        name, kind = query.question[0].name, query.question[0].rdtype.name
        if self.is_silent or (kind == "AAAA" and self._aaaa == "lost"):
            return []
        if not self._is_full and kind not in TYPES_OF_TOR:
            return [(0, response(query, rcode="NOTIMP"))]
        if asked.name.lower().startswith("dead."):
            return []
        if kind == "AAAA" and self._aaaa:
            reply = response(query, rcode=self._aaaa)
        elif data := self._records.get(name, {}).get(kind):
            reply = response(query, f"@ {TTL} IN {kind} {data}")
        else:
            rcode = "NOERROR" if name in self._records else "NXDOMAIN"
            reply = response(query, rcode=rcode, authority=[SOA] if self._is_full else [])
        if self._is_full and query.ednsflags & dns.flags.DO:
            self._sign(reply)
        return [(max(self.delay, self.back_at - time.monotonic()), reply)]

    def _sign(self, reply):
        reply.want_dnssec()
        key = dns.dnssec.make_dnskey(self._key.public_key(), "ED25519")
        for section in (reply.answer, reply.authority):
            for rrset in list(section):
                signature = dns.dnssec.sign(
                    rrset, self._key, dns.name.root, key, inception=time.time() - 3600, lifetime=86400
                )
                section.append(dns.rrset.from_rdata(rrset.name, TTL, signature))
