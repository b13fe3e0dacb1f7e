"""Import and export take a short way with plain address records. It must lead where the long way does."""

import json
import random

import pytest

from dnscache.cache import extract
from dnscache.cache.policy import Policy
from dnscache.store import keys
from dnscache.wire import names
from tests.support.importing import Imported
from tests.support.packet_caches import recursor
from tests.support.upstream import SOA

NAMES = ["a.test", "B.test", "a.secret.test", "x.onion", "_s.test", 'q\\"<.test', "a\\032b.test", "."]
IPS = {
    "A": ["198.51.100.1", "198.51.100.2", "10.0.0.1", "127.192.0.1", "203.0.113.1"],
    "AAAA": ["2001:db8::1", "2001:db8::2", "fd00::1", "::ffff:10.0.0.1", "fe80::1"],
}
POLICIES = [
    {},
    {"deny_private": True},
    {"no_cache_suffixes": (names.from_text("secret.test"),), "no_cache_networks": ("203.0.113.0/24",)},
]


def random_entry(dice):
    kind = dice.choice(list(IPS))
    ips = dice.choices(IPS[kind], (6, 6, 1, 1, 1), k=dice.randint(0, 3))
    return recursor(
        dice.choice(NAMES),
        kind=kind,
        lines=[f"@ {dice.choice((0, 60, 86400))} IN {kind} {ip}" for ip in ips],
        rcode=dice.choice(("NOERROR", "NOERROR", "NXDOMAIN")),
        authority=dice.choice(([], [SOA], [SOA.replace("ns.", "ns.SECRET.")], ["test. 60 IN NS ns.test."])),
        flags=dice.choice(("", "AD")),
    )


@pytest.mark.parametrize("policy", POLICIES)
def test_the_short_way_stores_and_exports_what_the_long_way_does(policy, monkeypatch):
    dice = random.Random(1)
    entries = [random_entry(dice) for _ in range(150)]
    files = [sorted(dice.sample(entries, 12), key=lambda entry: entry["name"]) for _ in range(60)]

    def results(file):
        text = json.dumps({"format": "gonemaster.packet-cache", "version": 2, "entries": file})
        under_policy, before_policy = Imported(text, **policy), Imported(text)
        before_policy.cache.change_policy(Policy(**policy))
        stored = list(under_policy.store.scan((keys.ADDRESSES, None)))
        return under_policy.outcomes, stored, under_policy.export(), before_policy.export()

    short = list(map(results, files))
    monkeypatch.setattr(Policy, "leaves_alone", lambda *_: False)
    monkeypatch.setattr(extract, "_plain", lambda *_: None)
    assert short == list(map(results, files))
    assert sum(len(stored) for _, stored, *_ in short) > 100
