"""For every case, the response code and AD equal those of a validating Unbound."""

import asyncio
import contextlib
import time

import dns.flags
import dns.message
import dns.name
import dns.rcode
import pytest

from dnscache.dnssec.anchors import load_anchors
from dnscache.dnssec.validation.validator import Status, Validator
from dnscache.wire import codes, names
from dnscache.wire.build import pack
from dnscache.wire.message import Question
from dnscache.wire.scan import parse
from tests.dnssec import servers
from tests.dnssec.cases import CASES
from tests.dnssec.forgeries import FALSE_ADDRESS
from tests.support.daemon import Daemon
from tests.support.upstream import says
from tests.support.world import World

every_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.question)


@pytest.fixture(scope="module")
def anchor(namespace, signed_zones):
    anchor = signed_zones / "anchor"
    with servers.lying_upstream(signed_zones, CASES), servers.validating_unbound(signed_zones, anchor):
        yield anchor


@pytest.fixture(scope="module")
def validator(anchor):
    return Validator(load_anchors(str(anchor)), fetch, time.time)


async def fetch(question, attempt=0):
    if attempt:
        raise OSError
    name = dns.name.from_wire(question.name, 0)[0]
    return servers.ask(servers.UPSTREAM_PORT, name, question.type, dns.flags.RD | dns.flags.CD).wire


def outcome(reply):
    return dns.rcode.to_text(reply.rcode()), bool(reply.flags & dns.flags.AD)


def answer_data(reply):
    return {(rrset.name, data) for rrset in reply.answer for data in rrset}


@every_case
def test_validator_agrees_with_unbound(validator, case):
    name, kind = case.question.split()
    question = Question(names.from_text(name), codes.parse_type(kind), codes.IN)
    verdict = asyncio.run(validator.validate(question, parse(asyncio.run(fetch(question)))))
    unbound = servers.ask(servers.UNBOUND_PORT, name, kind)

    ours = codes.rcode_name(verdict.message.rcode), verdict.status is Status.SECURE
    assert ours == outcome(unbound) == case.outcome, verdict.reason
    assert verdict.extended_error == case.extended_error, verdict.reason
    assert "tld" not in verdict.reason
    served = dns.message.from_wire(pack(verdict.message))
    assert answer_data(served) == answer_data(unbound)
    assert FALSE_ADDRESS not in served.to_text()


@pytest.fixture(scope="module", params=[(), ("--cache-types", "all")], ids=["default", "all types"])
def daemon(request, anchor, tmp_path_factory):
    options = ("--dnssec", "--trust-anchor", anchor, *request.param)
    with Daemon(f"127.0.0.1:{servers.UPSTREAM_PORT}", tmp_path_factory.mktemp("db"), *options) as running:
        yield running


@every_case
def test_the_daemon_agrees_with_unbound(daemon, case):
    unbound = servers.ask(servers.UNBOUND_PORT, *case.question.split())
    for _ in ("from the upstream", "from the cache"):
        reply = servers.ask(daemon.port, *case.question.split())
        assert (outcome(reply), answer_data(reply)) == (outcome(unbound), answer_data(unbound))
        if case.outcome[0] == "SERVFAIL":
            assert [error.code for error in reply.extended_errors()] == [case.extended_error]


def honest(asked):
    question = asked.message.question[0]
    reply = servers.ask(servers.UPSTREAM_PORT, question.name, question.rdtype)
    reply.id = asked.message.id
    return [(0, reply)]


NAME, ADDRESSES, WITH_AD = "www.nsec.tld", ["192.0.2.1", "192.0.2.2"], {"flags": "RD AD"}
LIE = says(f"@ 60 IN A {FALSE_ADDRESS}", flags="AD")


def lie_about_addresses(asked):
    return (LIE if asked.message.question[0].rdtype == codes.A else honest)(asked)


@pytest.fixture
def world(anchor):
    with contextlib.closing(World(honest)) as world:
        world.clock_offset = time.time()
        world.validate = lambda *more: world.restart("--dnssec", "--trust-anchor", str(anchor), *more)
        yield world


@pytest.mark.parametrize("kind", ["A", "MX"])
def test_the_status_holds_after_a_restart_but_not_past_the_signatures(world, kind):
    options = ("--min-ttl", "3650d", "--cache-types", "MX")
    world.validate(*options)
    first = world.ask(NAME, kind, **WITH_AD)
    world.upstream.behaviour = says(rcode="SERVFAIL")
    world.validate(*options)
    assert "AD" not in world.ask(NAME, kind).flags
    world.clock_offset += first.ttl - 2
    assert all("AD" in world.ask(NAME, kind, **WITH_AD).flags for _ in range(3))
    world.clock_offset += 2
    late = world.ask(NAME, kind, **WITH_AD)
    assert (first.ttl < 400 * 86400, late.data, "AD" in late.flags) == (True, first.data, False)


def test_a_bogus_answer_never_displaces_known_addresses(world):
    world.validate("--max-ttl", "10")
    world.ask(NAME)
    world.upstream.behaviour = lie_about_addresses
    for _ in range(3):
        world.wait(100)
        assert sorted(world.ask(NAME).data) == ADDRESSES
    assert world.stats.bogus_answers >= 2


def test_a_cd_client_gets_the_data_unchecked_and_it_is_not_learned(world):
    world.upstream.behaviour = lie_about_addresses
    world.validate()
    unchecked = world.ask(NAME, flags="RD CD AD")
    assert (unchecked.data, "AD" in unchecked.flags, world.store) == ([FALSE_ADDRESS], False, {})
    assert world.ask(NAME).rcode == "SERVFAIL"


@pytest.mark.parametrize("kind", ["A", "MX", "ANY"])
def test_a_routed_name_is_exempt_and_never_gets_ad(world, kind):
    world.upstream.behaviour = says(f"@ 60 IN A {FALSE_ADDRESS}", "@ 60 IN MX 1 m.tld.", flags="AD")
    world.validate("--cache-types", "MX", "--route", "nsec.tld={0}")
    reply = world.ask(NAME, kind, want_dnssec=True)
    assert (bool(reply.data), "AD" in reply.flags) == (True, False)


def test_an_upstream_like_tor_gets_one_message_with_the_remedy(world, caplog):
    world.upstream.behaviour = lambda asked: (LIE if asked.name.startswith("www") else says(rcode="NOTIMP"))(
        asked
    )
    world.validate()
    assert [world.ask(name).rcode for name in (NAME, "www.nsec3.tld")] == ["SERVFAIL"] * 2
    assert [("--proxy" in line, "tld" in line) for line in caplog.messages] == [(True, False)]
