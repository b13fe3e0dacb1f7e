"""The installed daemon: starting, stopping, its sockets and its log."""

import os
import pwd
import random
import signal
import socket
import stat
import subprocess
import sys
import tempfile
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import dns.exception
import pytest
from prometheus_client.parser import text_string_to_metric_families

from dnscache import __version__
from tests.support.daemon import eventually, failure, run
from tests.support.mutate import mutated
from tests.support.tools import need_root, need_tool
from tests.support.upstream import FakeUpstream, address, bind_udp_and_tcp, in_thread, says, silence
from tests.support.world import query

IP = "198.51.100.1"


def free_port():
    udp, tcp = bind_udp_and_tcp()
    with udp, tcp:
        return udp.getsockname()[1]


def is_in_log_file(db, name):
    return any(name in file.read_bytes() for file in db.glob("*.log"))


def test_dig_gets_answers_after_the_upstream_is_gone_and_the_daemon_is_killed(serve, upstream, db):
    daemon = serve()
    assert daemon.dig("+short", "a.test") == daemon.dig("+short", "+tcp", "a.test") == f"{IP}\n"
    upstream.behaviour = silence
    eventually(lambda: is_in_log_file(db, b"a.test"))
    daemon.stop(signal.SIGKILL)
    output = serve("--max-ttl", "0").dig("a.test")
    assert f"a.test.\t\t\t0\tIN\tA\t{IP}" in output
    assert "EDE: 3 (Stale Answer)" in output
    assert stat.S_IMODE(db.stat().st_mode) == 0o700


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_ends_it_with_everything_saved(serve, upstream, db, how):
    daemon = serve()
    daemon.ask("a.test")
    upstream.behaviour = silence
    with socket.create_connection((daemon.host, daemon.port)) as waiting:
        waiting.sendall(query("slow.test").to_wire(prepend_length=True))
        eventually(lambda: len(upstream.asked) == 2)
        assert daemon.stop(how) == 0
    assert IP in run("show", db).stdout
    assert len(daemon.log) == 1


def test_the_other_ways_to_start_it(serve, upstream, db):
    module = (sys.executable, "-m", "dnscache")
    assert run("-V", command=module).stdout == f"dnscache {__version__}\n"
    for command in ((*module, "serve"), (*module, "--min-ttl=100", "serve")):
        with serve("--max-ttl", "200", command=command) as daemon:
            assert daemon.ask("a.test").data == [IP]
    assert serve(upstream=f"{upstream}", command=(*module, "--min-ttl", "500")).ask("a.test").ttl > 400


def test_delete_forgets_names_before_the_start(serve, upstream):
    with serve() as daemon:
        for name in ("a.test", "b.test", "c.test"):
            daemon.ask(name)
    upstream.behaviour = says(rcode="NXDOMAIN")
    daemon = serve("-D", "A.test.", "--delete", "b.test")
    assert [daemon.ask(name).data for name in ("a.test", "b.test", "c.test")] == [[], [], [IP]]


@pytest.mark.once
@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("localhost:53 127.0.0.1:9", "LISTEN: 'localhost:53' is not an IP address: write it like"),
        ("127.0.0.1:70000 127.0.0.1:9", "has a bad port"),
        ("127.0.0.1:0 ftp://127.0.0.1", "UPSTREAM: 'ftp://127.0.0.1' has an unknown scheme"),
        ("127.0.0.1:0 127.0.0.1:9 --min-ttl 9 --max-ttl 8", "--min-ttl (9) is above --max-ttl (8): lower"),
        ("127.0.0.1:{port} 127.0.0.1:{port}", "is where dnscache itself listens: name another"),
        ("0.0.0.0:{port} 127.0.0.9:{port}", "is where dnscache itself listens"),
        ("127.0.0.1:{port} 127.0.0.1:9 --route lan=127.0.0.1:{port}", "is where dnscache itself listens"),
        ("{taken} 127.0.0.1:9", "the port is in use; stop the program"),
        ("192.0.2.1:5053 127.0.0.1:9", "this machine has no such address"),
        ("127.0.0.1:0 192.0.2.1 --upstream-socket shared", "cannot reach 192.0.2.1:53"),
        ("127.0.0.1:0 192.0.2.1 --proxy socks5://127.0.0.1:9", "would bypass the proxy"),
        ("127.0.0.1:0 quic://192.0.2.1 --proxy socks5://127.0.0.1:9", "would bypass the proxy"),
        ("127.0.0.1:0 tls://dns.test", "--bootstrap"),
        ("127.0.0.1:0 192.0.2.1 --circuits 3", "--circuits needs Tor"),
        ("127.0.0.1:0 127.0.0.1:9 --user no-such-user", "there is no user"),
        ("127.0.0.1:0 127.0.0.1:9 --min-tll 5", "did you mean --min-ttl?"),
        ("127.0.0.1:0", "missing DB"),
        ("exprot", "neither a command nor an address"),
    ],
)
def test_a_mistake_gets_one_line_and_creates_nothing(upstream, tmp_path, arguments, expected):
    words = arguments.format(port=free_port(), taken=upstream).split()
    assert expected in failure(*words, "127.0.0.1:9" if len(words) == 1 else "db", cwd=tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_database_in_use_is_refused_and_unharmed(serve, upstream, db):
    daemon = serve()
    assert "is in use: stop the other dnscache" in failure("127.0.0.1:0", upstream, db)
    daemon.ask("a.test")
    assert daemon.stats()["entries"] == 1


def test_a_folder_with_other_files_is_left_alone(upstream, tmp_path):
    (tmp_path / "thesis.txt").touch()
    tmp_path.chmod(0o755)
    assert "holds other files" in failure("127.0.0.1:0", upstream, tmp_path)
    assert "is a file" in failure("127.0.0.1:0", upstream, tmp_path / "thesis.txt")
    assert (os.listdir(tmp_path), stat.S_IMODE(tmp_path.stat().st_mode)) == (["thesis.txt"], 0o755)


def test_a_privileged_port_names_the_remedy(db):
    need_root()
    # In a network of its own, where ports below 1024 are privileged whatever this machine has set.
    powerless = (need_tool("unshare"), "--net", need_tool("setpriv"), "--bounding-set=-net_bind_service")
    line = failure("-m", "dnscache", "0.0.0.0", "127.0.0.1:9", db, command=(*powerless, sys.executable))
    assert "0.0.0.0:53 (UDP): the port is privileged; choose" in line


def test_names_are_logged_only_when_asked_for_and_escaped(serve):
    with serve() as quiet:
        quiet.ask("secret.test")
    with serve("-v") as verbose:
        for name in ("secret.test", "secret.test", "secret.test", "\\027[2J\\010x.test"):
            verbose.ask(name)
    assert "secret" not in "".join(quiet.log)
    assert verbose.log[1:] == ["dnscache: secret.test A: fresh"] * 3 + [
        "dnscache: \\027[2J\\010x.test A: miss"
    ]


@pytest.mark.parametrize("listen", ["0.0.0.0:0", "[::]:0"])
def test_on_a_wildcard_the_reply_comes_from_the_address_that_was_asked(serve, listen):
    daemon = serve(listen=listen)
    for host in ("127.0.0.5", "127.0.0.6") * 2:  # dnspython refuses a reply from any other address.
        assert daemon.ask("a.test", host=host).data == [IP]
    assert daemon.ask("a.test").data == [IP]


def test_ipv6_on_both_sides_shares_the_socket(serve):
    with in_thread(FakeUpstream(address(IP), host="::1")) as upstream:
        daemon = serve(listen="[::1]:0", upstream=upstream)
        assert [daemon.ask("a.test").data for _ in range(3)] == [[IP]] * 3
    assert upstream.asked[0].source[1] == daemon.port


def test_only_allowed_clients_are_served_even_from_ready_replies(serve):
    daemon = serve("--allow", "127.0.0.2/32")
    for _ in range(3):
        assert daemon.ask("a.test", source="127.0.0.2").data == [IP]
    with pytest.raises(dns.exception.Timeout):
        daemon.ask("a.test", source="127.0.0.3", timeout=0.2)
    with pytest.raises((EOFError, ConnectionError)):
        daemon.ask("a.test", source="127.0.0.3", over_tcp=True)
    assert "--allow" in daemon.wait_for("ignoring 127.0.0.3")
    assert sum(daemon.stats()["queries"].values()) == 3


def test_no_tcp(serve):
    with pytest.raises(ConnectionRefusedError):
        serve("--no-tcp", listen=f"127.0.0.1:{free_port()}").ask("a.test", over_tcp=True)


def test_no_packet_from_either_side_stops_it(serve, upstream):
    dice = random.Random(1)
    good = says("@ 60 IN CNAME b.test.", f"b.test. 60 IN A {IP}", "b.test. 60 IN MX 1 m.test.")
    upstream.behaviour = lambda asked: [(0, mutated(dice, good(asked)[0][1].to_wire()))]
    daemon = serve("--cache-types", "MX", "-v", "--timeout", "0.2")
    with socket.socket(type=socket.SOCK_DGRAM) as client:
        for number in range(1500):
            packet = query(f"n{number}.test", dice.choice(["A", "MX", "TXT"]), use_edns=0).to_wire()
            client.sendto(mutated(dice, packet) if number % 2 else packet, (daemon.host, daemon.port))
            if number % 50 == 0:
                daemon.ask("onion", "A", use_edns=1)  # Waits until the others have been taken.
    upstream.behaviour = address(IP)
    eventually(lambda: daemon.ask("after.test").data == [IP])  # The upstream has a backlog.


def test_sighup_reloads_local_data_and_a_bad_file_leaves_the_old(serve, tmp_path):
    hosts = tmp_path / "hosts"
    hosts.write_text("10.0.0.1 nas.lan\n")
    daemon = serve("--hosts", hosts)
    hosts.write_text("<html>Not found</html>\n")
    daemon.process.send_signal(signal.SIGHUP)
    assert f"{hosts}" in daemon.wait_for("the old local data stays")
    assert daemon.ask("nas.lan").data == ["10.0.0.1"]
    hosts.write_text("10.0.0.2 nas.lan\n")
    daemon.process.send_signal(signal.SIGHUP)
    daemon.wait_for("reloaded")
    assert daemon.ask("nas.lan").data == ["10.0.0.2"]


def test_metrics(serve, upstream):
    url = f"http://127.0.0.1:{(port := free_port())}"
    daemon = serve("--metrics", f"127.0.0.1:{port}")
    for kind in ("A", "A", "A", "TXT"):
        daemon.ask("secret.test", kind)
    daemon.stats()  # Waits until the entry is written.
    fetch = build_opener(ProxyHandler({})).open
    text = fetch(f"{url}/metrics").read().decode()
    samples = {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }
    expected = {
        ("dnscache_queries_total", "fresh"): 2,
        ("dnscache_queries_total", "miss"): 1,
        ("dnscache_queries_total", "forwarded"): 1,
        ("dnscache_upstream_latency_seconds_bucket", "+Inf"): 2,
        ("dnscache_upstream_failures_total",): 0,
        ("dnscache_entries",): 1,
        ("dnscache_evictions_total",): 0,
        ("dnscache_dropped_answers_total",): 0,
        ("dnscache_pending_lookups",): 0,
    }
    assert {key: samples[key] for key in expected} == expected
    assert "secret" not in text
    with pytest.raises(HTTPError, match="404"):
        fetch(f"{url}/other")


@pytest.fixture
def open_folder():
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        yield Path(folder)


def test_it_drops_root_and_commands_run_as_root_leave_nothing_of_roots(serve, open_folder):
    need_root()
    nobody, db = pwd.getpwnam("nobody"), open_folder / "db"
    serve(db=db).stop()
    with serve("--user", "nobody", db=db) as daemon:
        status = Path(f"/proc/{daemon.process.pid}/status").read_text()
        assert "Uid:" + f"\t{nobody.pw_uid}" * 4 in status
        assert "CapEff:\t0000000000000000" in status
        assert daemon.ask("a.test").data == daemon.ask("b.test").data == [IP]
        assert run("flush", db, "b.test").stdout == "flushed 1 entry\n"
    open_folder.chmod(0o700)  # As systemd's folder for dynamic users is.
    exported = run("export", db).stdout
    run("flush", db, "a.test")
    assert run("import", db, "-", input=exported).stdout == "learned 1, kept 0, skipped 0\n"
    assert {file.stat().st_uid for file in [db, *db.iterdir()]} == {nobody.pw_uid}


def test_a_full_disk_leaves_it_serving_and_it_catches_up_later(serve, upstream, tmp_path):
    need_root()
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = 'mount -t tmpfs -o size=1m none "$0" && exec "$@"'
    daemon = serve(
        db=disk / "db",
        command=(need_tool("unshare"), "--mount", "sh", "-c", mount, disk, sys.executable, "-m", "dnscache"),
    )
    inside = Path(f"/proc/{daemon.process.pid}/root{disk}")
    subprocess.run(["dd", "if=/dev/zero", f"of={inside}/filler", "bs=4k"], capture_output=True)
    names = [f"{number}.{'x' * 60}.test" for number in range(50)]
    assert all(daemon.ask(name).data == [IP] for name in names)
    assert "No space left" in daemon.wait_for("kept in memory")
    upstream.behaviour = silence
    assert all(daemon.ask(name).data == [IP] for name in names)
    (inside / "filler").unlink()
    daemon.wait_for("being written again")
    assert run("show", inside / "db").stdout.count(IP) == len(names)


def test_only_new_names_wait_for_a_store_that_is_behind(serve):
    always_behind = (
        "from dnscache.store.leveldb import store; store.BEHIND_BYTES = -1;"
        "from dnscache.resolver import fetcher; fetcher._PAUSE_FOR_DISK = 3600;"
        "import dnscache.__main__"
    )
    daemon = serve(command=(sys.executable, "-c", always_behind))
    with pytest.raises(dns.exception.Timeout):
        daemon.ask("a.test", timeout=0.2)
    assert daemon.ask("localhost").data == ["127.0.0.1"]


def test_the_default_daemon_imports_nothing_that_it_does_not_use(serve):
    daemon = serve(env={"PYTHONPROFILEIMPORTTIME": "1"})
    daemon.ask("a.test")
    daemon.stop()
    imported = {line.split("|")[-1].strip() for line in daemon.log}
    assert {"plyvel", "plyvel_next"} & set(imported)
    optional = {
        "dnslib",
        "dns",
        "json",
        "gzip",
        "tempfile",
        "tomllib",
        "redis",
        "h2",
        "aioquic",
        "python_socks",
        "cryptography",
    }
    assert not imported & {*optional, "prometheus_client", "dnscache.control.client"}
