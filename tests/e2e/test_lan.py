"""The daemon on a machine with several addresses, and a second machine on its network."""

import select
import socket
import subprocess
import sys
from pathlib import Path

import dns.exception
import dns.message
import pytest

from tests.support.daemon import Daemon, eventually
from tests.support.lan import Neighbour, add_address, ip, udp_socket
from tests.support.tools import DNSCACHE, need_tool
from tests.support.upstream import response
from tests.support.world import query

pytestmark = [pytest.mark.usefixtures("namespace"), pytest.mark.once]

IP = "198.51.100.1"
GATEWAY, LAPTOP = "192.168.1.1", "192.168.1.2"
PUBLIC, PUBLIC6, STRANGER, STRANGER6 = "203.0.113.1", "2001:db8::1", "203.0.113.2", "2001:db8::2"
# net.core.wmem_max cannot be set for one namespace. So the daemon asks for no more than older kernels grant.
WITH_OLD_LIMIT = (
    "import sys; from dnscache.server import sockets; from dnscache.cli.main import main; "
    "sockets._BUFFER_SIZE = 212992; sys.exit(main())"
)


@pytest.fixture
def lan():
    with Neighbour([f"{GATEWAY}/24"], [f"{LAPTOP}/24"]) as neighbour:
        yield neighbour


def activated(listening, upstream, db, *options):
    """The daemon with this socket, passed on as systemd does."""
    script = 'exec 3<&0 </dev/null; LISTEN_FDS=1 LISTEN_PID=$$ exec "$@"'
    return Daemon(upstream, db, *options, command=("sh", "-c", script, "sh", DNSCACHE), stdin=listening)


def without_privilege(*command):
    return (need_tool("setpriv"), "--bounding-set=-net_admin", "--inh-caps=-net_admin", *command)


def answer(server, packet, sender):
    server.sendto(response(dns.message.from_wire(packet), f"@ 600 IN A {IP}").to_wire(), sender)


@pytest.mark.parametrize("start", ["unprivileged", "with the old limit", "by systemd"])
def test_a_client_that_leaves_with_lookups_pending_silences_nobody(lan, db, start):
    Path("/proc/sys/net/ipv4/neigh/lan/retrans_time_ms").write_text("60000")  # ARP outlasts the test.
    server = lan.enter_context(udp_socket("127.0.0.1", 9053))
    if start == "by systemd":
        daemon = activated(lan.enter_context(udp_socket("0.0.0.0", 53)), "127.0.0.1:9053", db)
    else:
        command = [DNSCACHE] if start == "unprivileged" else [sys.executable, "-c", WITH_OLD_LIMIT]
        daemon = Daemon("127.0.0.1:9053", db, listen="0.0.0.0:53", command=without_privilege(*command))
    lan.enter_context(daemon)
    leaving, staying, pending = lan.udp_socket(LAPTOP), lan.enter_context(udp_socket("127.0.0.1")), {}
    for number in range(300):
        leaving.sendto(query(f"n{number}.test").to_wire(), (GATEWAY, 53))
        while len(pending) <= number:
            packet, sender = server.recvfrom(512)
            pending[packet[12:]] = packet, sender
    lan.run(ip, "address flush dev lan")
    ip("neighbour flush dev lan")
    for asked in pending.values():
        answer(server, *asked)

    assert [daemon.ask("n299.test").data for _ in range(3)] == [[IP]] * 3
    staying.sendto(query("new.test").to_wire(), ("127.0.0.1", 53))
    answer(server, *eventually(lambda: b"new" in (asked := server.recvfrom(512))[0] and asked))
    assert socket.inet_aton(IP) in staying.recv(512)


@pytest.mark.parametrize(
    ("listen", "source"),
    [(f"{GATEWAY}:53,127.0.0.2:53", "127.0.0.2"), (f"{GATEWAY}:53,[::1]:53", "127.")],
)
def test_tor_is_asked_from_loopback_so_the_lan_address_may_go(lan, serve, upstream, listen, source):
    daemon = serve(listen=listen)
    assert lan.run(daemon.ask, "a.test").data == [IP]
    ip("address flush dev lan")
    assert daemon.ask("b.test", host="::1" if "::1" in listen else source).data == [IP]
    (used,) = {asked.source[0] for asked in upstream.asked}
    assert used.startswith(source) and used != "127.0.0.1"  # There it would share other programs' circuits.


def test_a_daemon_with_one_address_asks_from_that(lan, serve, upstream):
    assert lan.run(serve(listen=f"{GATEWAY}:53").ask, "a.test").data == [IP]
    assert upstream.asked[0].source == (GATEWAY, 53)


@pytest.mark.parametrize("loop", ["python", "auto"])
@pytest.mark.parametrize("wildcard", ["0.0.0.0", "::"])
def test_queries_that_start_the_service_are_answered_from_the_address_asked(upstream, db, wildcard, loop):
    pairs = [(LAPTOP, GATEWAY), (LAPTOP, "192.168.1.53")]
    if wildcard == "::":
        pairs += [("fd00::2", "fd00::1"), ("fd00::2", "fd00::53")]
    ours = [f"{host}/24" for _, host in pairs]
    with Neighbour(ours, {f"{host}/24" for host, _ in pairs}) as lan:
        listening = lan.enter_context(udp_socket(wildcard, 53))
        clients = [(lan.udp_socket(source), host) for source, host in pairs]
        for client, host in clients:
            client.sendto(query("a.test").to_wire(), (host, 53))
        with activated(listening, upstream, db, "--hit-loop", loop):
            assert [client.recvfrom(512)[1][0] for client, _ in clients] == [host for _, host in clients]


@pytest.mark.parametrize(
    ("own", "stranger", "listen"),
    [(PUBLIC, STRANGER, "0.0.0.0:53"), (PUBLIC, STRANGER, "[::]:53"), (PUBLIC6, STRANGER6, "[::]:53")],
)
def test_a_public_address_is_served_if_it_is_our_own(lan, serve, own, stranger, listen):
    daemon = serve(listen=listen)
    add_address(f"{own}/24", "lan")
    lan.run(add_address, f"{stranger}/24", "lan")
    for over_tcp in (False, False, False, True):
        assert daemon.ask("a.test", host=own, source=own, over_tcp=over_tcp).data == [IP]
    (client := lan.udp_socket(stranger)).sendto(query("a.test").to_wire(), (own, 53))
    daemon.wait_for(f"{stranger} and any other client")
    with pytest.raises((EOFError, ConnectionError)):
        lan.run(daemon.ask, "a.test", host=own, over_tcp=True)
    assert select.select([client], [], [], 0)[0] == []


def test_allow_is_the_whole_list(lan, serve):
    add_address(f"{PUBLIC}/24", "lan")
    daemon = serve("--allow", "127.0.0.0/8")
    with pytest.raises(dns.exception.Timeout):
        daemon.ask("a.test", source=PUBLIC, timeout=0.1)
    daemon.wait_for(f"ignoring {PUBLIC}")


@pytest.mark.parametrize(
    ("tool", "own", "stranger"), [("iptables", PUBLIC, STRANGER), ("ip6tables", PUBLIC6, STRANGER6)]
)
def test_queries_that_the_firewall_redirects_are_answered(lan, serve, tool, own, stranger):
    add_address(f"{own}/24", "lan")
    for protocol in ("udp", "tcp"):
        rule = f"-t nat -A OUTPUT -o lan -p {protocol} --dport 5053 -j REDIRECT"
        if subprocess.run([need_tool(tool), *rule.split()]).returncode:
            pytest.skip(f"needs a kernel with {tool}'s REDIRECT")
    daemon = serve(listen="127.0.0.1:5053,[::1]:5053")
    for over_tcp in (False, False, False, True):
        assert daemon.ask("a.test", host=stranger, over_tcp=over_tcp).data == [IP]
