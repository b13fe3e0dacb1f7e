"""Several daemons and a real Redis."""

import signal
import socket
import time
from contextlib import ExitStack

import cbor2
import pytest

from tests.support.daemon import eventually, run
from tests.support.private_tor import start_tor
from tests.support.redis_server import PASSWORD, RedisServer
from tests.support.upstream import says

IP, OTHER_IP, IP6 = "198.51.100.1", "198.51.100.2", "2001:db8::1"
KEY = b"dnscache:plain:a.test"


@pytest.fixture
def server(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("redis")) as running:
        yield running


@pytest.fixture
def fleet(serve, server, tmp_path):
    started = []

    def start(count, *options, url=server.url):
        # The long wait is for a busy test machine.
        shared = ("--shared-cache", url, "--shared-timeout", "15", *options)
        started.extend([serve(*shared, db=tmp_path / f"db{len(started) + n}") for n in range(count)])
        eventually(lambda: server.client.pubsub_numsub("dnscache:flush")[0][1] == len(started))
        return started[-count:]

    yield start
    assert not [line for daemon in started for line in daemon.log if PASSWORD in line or ".test" in line]


def family(age, *ips):
    return {"t": int(time.time()) - age, "a": [{"ttl": 60, "ip": socket.inet_aton(ip)} for ip in ips]}


def test_three_daemons_pay_for_one_lookup_and_a_flush_reaches_them_all(fleet, server, upstream):
    upstream.behaviour = says(f"@ 60 IN A {IP}", "@ 60 IN MX 1 m.test.")
    first, *others = daemons = fleet(3, "--cache-types", "MX")
    for name, kind in (("a.test", "A"), ("a.test", "MX"), ("b.test", "A")):
        first.ask(name, kind)
    eventually(lambda: server.client.dbsize() == 3)
    assert cbor2.loads(server.client.get(KEY))["a4"]["a"] == family(0, IP)["a"]
    assert server.client.ttl(KEY) > 0
    for daemon in others * 3:
        assert (daemon.ask("a.test").data, daemon.ask("a.test", "MX").data) == ([IP], ["1 m.test."])
    assert len(upstream.asked) == 3
    assert run("flush", others[0].db, "a.test").stderr == ""
    assert server.client.keys() == [b"dnscache:plain:b.test"]
    eventually(lambda: [daemon.stats()["entries"] for daemon in daemons] == [1, 0, 0])
    upstream.behaviour = says(rcode="SERVFAIL")
    assert [daemon.ask("a.test").rcode for daemon in daemons] == ["SERVFAIL"] * 3


def test_writes_merge_by_family_and_an_empty_answer_erases_nothing(fleet, server, upstream):
    (daemon,) = fleet(1)
    server.client.set(KEY, cbor2.dumps({"a4": (old := family(1000, IP)), "a6": None}))
    upstream.behaviour = says(f"@ 60 IN AAAA {IP6}")
    stale = daemon.ask("a.test")
    assert (stale.data, stale.ttl, daemon.ask("a.test", "AAAA").data) == ([IP], 0, [IP6])
    eventually(lambda: cbor2.loads(server.client.get(KEY))["a6"])
    assert cbor2.loads(server.client.get(KEY))["a4"] == old
    server.client.set(KEY, cbor2.dumps({"a4": family(0, OTHER_IP), "a6": None}))
    eventually(lambda: daemon.ask("a.test").data == [OTHER_IP])


def test_what_is_not_stored_is_not_shared_and_what_is_read_is_checked(fleet, server, upstream):
    (daemon,) = fleet(1, "--deny-private", "--route", f"lan={upstream}", "--no-cache", "corp")
    planted = {
        "junk.test": b"\xff",
        "private.test": cbor2.dumps({"a4": family(0, "10.0.0.1")}),
        "mapped.test": cbor2.dumps({"a4": family(0, "127.192.0.1")}),
        "planted.onion": cbor2.dumps({"a4": family(0, OTHER_IP)}),
    }
    for name, value in planted.items():
        server.client.set(f"dnscache:plain:{name}", value)
    for name in (*planted, "x.onion", "x.corp", "x.lan", "a.test"):
        assert daemon.ask(name).data == [IP]
    eventually(lambda: server.client.exists(KEY))
    assert server.client.dbsize() == len(planted) + 1


def test_a_validating_daemon_does_not_learn_from_one_that_is_not(fleet, server):
    server.client.set(KEY, cbor2.dumps({"a4": family(0, IP)}))
    assert fleet(1, "--dnssec")[0].ask("a.test").rcode == "SERVFAIL"


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP])
def test_a_dead_or_frozen_redis_costs_only_the_sharing(fleet, server, how):
    (daemon,) = fleet(1, "--shared-timeout", "0.5")
    for number in range(300):
        if number == 100:
            server.process.send_signal(how)
        assert daemon.ask(f"n{number}.test").data == [IP]
    daemon.wait_for("the shared cache is unavailable")
    assert "was not reached" in run("flush", daemon.db, "n1.test").stderr
    if how == signal.SIGSTOP:
        server.process.send_signal(signal.SIGCONT)
    else:
        server.stop()
        server.start()
    # An idle daemon may wait a minute before it tries again. A lookup ends that pause.
    names = (f"later{number}.test" for number in range(10**6))
    eventually(lambda: daemon.ask(next(names)) and "the shared cache is available again" in daemon.log[-1])
    daemon.ask("a.test")
    eventually(lambda: server.client.exists(KEY))
    assert (server.client.exists("dnscache:plain:n1.test"), len(daemon.log)) == (0, 3)


def test_a_full_redis_is_still_read(fleet, server):
    (daemon,) = fleet(1)
    server.client.set(KEY, cbor2.dumps({"a4": family(0, OTHER_IP)}))
    server.client.config_set("maxmemory", 1)
    assert all(daemon.ask(f"n{number}.test").data == [IP] for number in range(50))
    daemon.wait_for("refuses writes")
    assert (daemon.ask("a.test").data, len(daemon.log)) == ([OTHER_IP], 2)


def test_a_wrong_password_is_one_line_that_does_not_show_it(serve, server):
    daemon = serve("--shared-cache", server.url.replace(PASSWORD, "swordfish"))
    assert daemon.ask("a.test").data == [IP]
    eventually(lambda: "shared cache is unavailable" in "".join(daemon.log))
    assert "swordfish" not in "".join(daemon.log)


def test_a_flush_stays_in_its_database(fleet, server):
    (one,), (peer,), (two,) = (fleet(1, url=f"{server.url}?db={number}") for number in (1, 1, 2))
    for daemon in (one, peer, two):
        daemon.ask("a.test")
        daemon.ask("b.test")
    run("flush", one.db, "--all")
    eventually(lambda: peer.stats()["entries"] == 0)
    # Messages come in order, so once this one from release 1.0.0 has worked, the first has been heard too.
    server.client.publish("dnscache:flush", cbor2.dumps({"flush": ["b.test"], "from": bytes(8)}))
    eventually(lambda: "b.test" not in run("show", two.db).stdout)
    assert "a.test" in run("show", two.db).stdout


def test_a_flush_of_a_target_is_not_undone_by_the_shared_alias(fleet, server, upstream):
    upstream.behaviour = says("@ 60 IN CNAME target.test.", "target.test. 60 IN MX 1 m.test.")
    (daemon,) = fleet(1, "--cache-types", "MX")
    daemon.ask("alias.test", "MX")
    eventually(lambda: server.client.dbsize())
    run("flush", daemon.db, "target.test")
    upstream.behaviour = says(rcode="SERVFAIL")
    assert (server.client.dbsize(), daemon.ask("alias.test", "MX").data) == (0, [])


@pytest.fixture(scope="module")
def cluster(namespace, tmp_path_factory):
    """Three nodes by their ports. The first holds the slot of `{dnscache}`, and those of the test's names."""
    with ExitStack() as running:
        nodes = {}
        for port in (7000, 7001, 7002):
            options = ("--bind", "127.0.0.1", "--port", port, "--cluster-enabled", "yes")
            nodes[port] = running.enter_context(RedisServer(tmp_path_factory.mktemp("node"), *options)).client
        for epoch, (node, slots) in enumerate(zip(nodes.values(), ((2, 16383), (0, 0), (1, 1)), strict=True)):
            node.execute_command("CLUSTER", "ADDSLOTSRANGE", *slots)
            node.execute_command("CLUSTER", "SET-CONFIG-EPOCH", epoch + 1)
        for node, port in ((7000, 7001), (7000, 7002), (7001, 7002)):
            nodes[node].execute_command("CLUSTER", "MEET", "127.0.0.1", port)
        for node in nodes.values():
            eventually(lambda node=node: "cluster_state:ok" in str(node.execute_command("cluster", "info")))
        yield nodes


@pytest.mark.once
@pytest.mark.parametrize(
    ("prefix", "port", "goes"),
    [("{dnscache}:", 7000, True), ("{dnscache}:", 7001, False), ("dnscache:", 7001, False)],
)
def test_a_flush_in_a_cluster_removes_the_name_or_says_that_it_may_remain(cluster, serve, prefix, port, goes):
    cluster[7000].set(key := f"{prefix}plain:a.test", cbor2.dumps({"a4": family(0, IP)}))
    daemon = serve("--shared-cache", f"redis://:{PASSWORD}@127.0.0.1:{port}", "--shared-prefix", prefix)
    eventually(lambda: cluster[port].pubsub_channels(f"{prefix}flush"))
    said = run("flush", daemon.db, "a.test").stderr
    assert (cluster[7000].exists(key), "may still hold" in said) == (not goes, not goes)
    assert goes or "the Cluster node that holds it" in daemon.wait_for("refuses deleting")


@pytest.mark.once
def test_an_old_identity_stays_forgotten_after_a_flush_and_a_crash(
    namespace, serve, server, upstream, tmp_path
):
    shared = ("--shared-cache", server.url, "--shared-timeout", "15")
    with start_tor(tmp_path / "tor", "DisableNetwork 1\nSocksPort auto\nControlPort 9051\n") as tor:
        try:
            daemon = serve(*shared, "--tor-control", "127.0.0.1:9051")
            eventually(lambda: "connected" in "".join(daemon.log))
            eventually(server.client.pubsub_channels)
            daemon.ask("a.test")
            eventually(lambda: server.client.exists(KEY))
            with socket.create_connection(("127.0.0.1", 9051)) as control:
                control.sendall(b"AUTHENTICATE\r\nSIGNAL NEWNYM\r\n")
                daemon.wait_for("new identity")
        finally:
            tor.kill()
    kept = server.client.get(KEY)
    run("flush", daemon.db, "--all")
    daemon.stop(signal.SIGKILL)
    server.client.set(KEY, kept)
    upstream.behaviour = says(rcode="SERVFAIL")
    restarted, neighbour = serve(*shared), serve(*shared, db=tmp_path / "neighbour")
    eventually(lambda: neighbour.ask("a.test").data == [IP])
    assert restarted.ask("a.test").rcode == "SERVFAIL"
