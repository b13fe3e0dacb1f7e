"""No option keeps an answer fresh, or secure, beyond its signatures. Fallbacks are validated too."""

import contextlib
import time

import pytest

from tests.dnssec.truth import Truth
from tests.support.upstream import says, silence
from tests.support.world import World

pytestmark = pytest.mark.once

NAME = "www.nsec.tld"


@pytest.fixture
def world(signed_zones):
    truth = Truth(signed_zones)
    with contextlib.closing(World(truth, *truth.options, "--min-ttl", "999d")) as world:
        world.clock_offset = time.time()
        yield world


def test_an_answer_is_fresh_no_longer_than_its_signatures_hold(world):
    reply = world.ask(NAME, want_dnssec=True)
    (expiry,) = (rrset[0].expiration for rrset in reply.message.answer if rrset.rdtype.name == "RRSIG")
    assert 0 < reply.ttl <= expiry - world.now() + 1
    world.upstream.behaviour, world.clock_offset = silence, expiry + 1
    reply = world.ask(NAME, use_edns=0, flags="RD AD")
    assert (reply.errors, "AD" in reply.flags) == ([3], False)


def test_only_a_validated_reply_becomes_a_fallback(world):
    truth = world.upstream.behaviour
    genuine = world.ask(NAME, "HTTPS").data
    assert len(genuine) == 1
    for lie in (says(flags="AD"), says("@ 60 IN HTTPS 1 evil.tld.")):
        world.upstream.behaviour = truth.but("HTTPS", lie)
        assert world.ask(NAME, "HTTPS").rcode == "SERVFAIL"
        world.wait(1)
    world.upstream.behaviour = silence
    reply = world.ask(NAME, "HTTPS")
    assert (reply.rcode, reply.data, reply.waited) == ("NOERROR", genuine, 1.8)
