"""What `explain` says is compared with what a client then really gets."""

import json

import pytest

from dnscache.formats.records import data_to_text
from dnscache.wire import codes, names
from dnscache.wire.message import Question
from tests.support.daemon import Daemon, failure, run
from tests.support.upstream import SOA, FakeUpstream, address, in_thread, says, silence
from tests.support.world import World

ZONE = "$ORIGIN home.test.\n@ 60 SOA ns admin 1 1 1 1 1\nnas 60 A 192.0.2.9\nwww 60 CNAME known.test.\n"


def the_internet(asked):
    kind = asked.message.question[0].rdtype.name
    if asked.name.startswith("gone"):
        return says(rcode="NXDOMAIN", authority=[SOA])(asked)
    data = {"A": "198.51.100.1", "PTR": "host.test.", "MX": "1 mail.test."}
    return (says(f"@ 60 IN {kind} {data[kind]}") if kind in data else says(rcode="NOTIMP"))(asked)


@pytest.fixture
def options(tmp_path):
    (tmp_path / "hosts").write_text("192.0.2.7 printer\n0.0.0.0 ads.test\n")
    (tmp_path / "zone").write_text(ZONE)
    rules = (
        "--deny-names corp,ads.test --deny-types TXT --deny-unqualified --no-cache secret.test --max-stale 1d"
    )
    return ["--hosts", str(tmp_path / "hosts"), "--zone", str(tmp_path / "zone"), *rules.split()]


@pytest.mark.parametrize(
    ("asked", "age", "source", "state", "wait"),
    [
        ("printer A", 0, "file", None, 0),
        ("ads.test A", 0, "blocked", None, 0),
        ("more.ads.test A", 0, "deny-names", None, 0),
        ("nothing.home.test A", 0, "file", None, 0),
        ("www.home.test A", 0, "cache", "fresh", 0),
        ("scanner A", 0, "deny-unqualified", None, 0),
        ("known.test TXT", 0, "deny-types", None, 0),
        ("localhost A", 0, "reserved", None, 0),
        ("known.test A", 59, "cache", "fresh", 0),
        ("known.test A", 61, "cache", "stale", 0),
        ("known.test A", 90_000, "upstream", "unusable", 10),
        ("gone.test A", 5, "cache", "fresh", 0),
        ("gone.test A", 100, "cache", "fallback", 1.8),
        ("gone.test AAAA", 100, "cache", "fallback", 1.8),
        ("host.lan A", 100, "cache", "fallback", 0.1),
        ("1.0.0.11.in-addr.arpa PTR", 5, "cache", "fallback", 1.8),
        ("known.test HTTPS", 5, "upstream", None, 0),
        ("known.test MX", 5, "upstream", None, 10),
        ("secret.test A", 5, "upstream", None, 10),
    ],
)
def test_it_foretells_the_reply_and_changes_nothing(asked, age, source, state, wait, options):
    name, kind = asked.split()
    world = World(the_internet, *options, "--route", "lan={1}", others=[the_internet])
    try:
        world.ask(name, kind)
        world.clock_offset += age
        for upstream in world.upstreams:
            upstream.behaviour = silence
        world.cache.ready.take_used(None)

        def everything():
            sent = [len(upstream.asked) for upstream in world.upstreams]
            return sent, dict(world.store), list(world.cache._memory), dict(world.stats.queries)

        before = everything()
        question = Question(names.from_text(name), codes.parse_type(kind), codes.IN)
        steps = world.wiring.make_explainer(world.cache).explain(question, world.now())
        world.wait(0.1)
        assert everything() == before and not list(world.cache.ready.take_used(None))
        reply, last = world.ask(name, kind), steps[-1]
    finally:
        world.close()
    assert (last["source"], last["entry"] and last["entry"]["state"]) == (source, state)
    assert reply.waited == pytest.approx(wait, abs=0.05)
    assert (state == "fallback") == (f"in {wait} s" in last["reason"])
    assert reply.rcode == {None: "SERVFAIL", "NODATA": "NOERROR"}.get(last["result"], last["result"])
    assert reply.data == [data_to_text(record[1], record[4]) for step in steps for record in step["records"]]
    assert last["route"] == ("lan" if name == "host.lan" else None)


@pytest.mark.once
def test_the_command_with_the_daemon_running_and_stopped(options, tmp_path):
    db, config = tmp_path / "db", tmp_path / "dnscache.toml"
    with in_thread(FakeUpstream(address("198.51.100.1", ttl=9000))) as upstream:
        config.write_text(f'upstream="{upstream}"\ndb="db"\nzone=["zone"]\nhosts=["hosts"]\n')
        assert f"because  {tmp_path}/hosts blocks it" in run("explain", "--config", config, "ADS.test").stdout
        assert not db.exists()
        with Daemon(upstream, db, *options) as daemon:
            daemon.ask("known.test")
            assert "--deny-names lists corp" in run("explain", db, "wiki.corp", "mx").stdout
        alias, target = json.loads(run("explain", "--config", config, "www.home.test", "--json").stdout)
        assert (alias["file"], target["entry"]["state"]) == (f"{tmp_path}/zone", "fresh")
        assert (target["records"][0]["data"], target["servers"]) == ("198.51.100.1", [str(upstream)])
        blind = run("explain", db, "known.test").stdout
        assert "answer   198.51.100.1" in blind and "give --config" in blind
        assert len(upstream.asked) == 1
    assert "hunter2" not in failure("explain", db, "https://me:hunter2@example.com/")
