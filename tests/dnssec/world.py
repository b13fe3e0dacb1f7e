"""A root and one signed child in memory, with a fake clock and an upstream that tests can edit."""

import asyncio

import dns.message
import dns.name
import dns.rcode
import dns.rrset

from dnscache.dnssec import generate_key, make_ds, sign
from dnscache.dnssec.anchors import fingerprint
from dnscache.dnssec.validation.validator import Validator
from dnscache.wire import codes, names
from dnscache.wire.message import Question
from dnscache.wire.scan import parse

START = 1_800_000_000
DAY = 86400
ROOT_KEY, KEY = generate_key(".", "ED25519"), generate_key("example.", "ED25519")


def rrset(name, kind, *data, ttl=3600):
    return dns.rrset.from_text(name, ttl, "IN", kind, *data)


def signed(records, key=KEY, seconds=10 * DAY):
    return [records, sign(records, key, inception=START - DAY, expiration=START + seconds)]


def reply(name, kind, answer=(), authority=(), rcode="NOERROR"):
    message = dns.message.make_response(dns.message.make_query(name, kind))
    message.answer, message.authority = list(answer), list(authority)
    message.set_rcode(dns.rcode.from_text(rcode))
    return message.to_wire(max_size=65535, want_shuffle=False)


ADDRESS = rrset("www.example.", "A", "192.0.2.1")


class World:
    def __init__(self, anchored=(ROOT_KEY,), insecure=()):
        self.now = START
        self.asked = []
        self.replies = {}
        self.paths = [{}]  # For each path, the replies that it gives in place of the true ones.
        self.upstream_open = asyncio.Event()
        self.upstream_open.set()
        self.publish(".", "DNSKEY", signed(ROOT_KEY.to_rrset(), ROOT_KEY))
        self.publish("example.", "DS", signed(make_ds(KEY.to_rrset()), ROOT_KEY))
        self.publish("example.", "DNSKEY", signed(KEY.to_rrset()))
        anchors = {key.zone.to_wire(): list(make_ds(key.to_rrset())) for key in anchored}
        self.fingerprint = fingerprint(anchors, map(names.from_text, insecure))
        self.validator = Validator(anchors, self._fetch, lambda: self.now, map(names.from_text, insecure))

    def publish(self, name, kind, *sections, **options):
        self.replies[f"{name} {kind}"] = reply(name, kind, *sections, **options)

    async def validate(self, *sections, name="www.example.", kind="A", **options):
        return await self.validate_bytes(reply(name, kind, *sections, **options), name, kind)

    async def validate_bytes(self, packet, name="www.example.", kind="A"):
        question = Question(names.from_text(name), codes.parse_type(kind), codes.IN)
        return await self.validator.validate(question, parse(packet))

    async def _fetch(self, question, attempt):
        if attempt >= len(self.paths):
            raise OSError
        asked = f"{dns.name.from_wire(question.name, 0)[0]} {codes.type_name(question.type)}"
        self.asked.append(asked)
        await self.upstream_open.wait()
        if asked not in self.replies:
            raise TimeoutError
        return self.paths[attempt].get(asked, self.replies[asked])
