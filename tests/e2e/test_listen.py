"""Several addresses in LISTEN. The namespace makes port 53 and the wildcards ours."""

import socket
from contextlib import ExitStack

import pytest

from tests.support.daemon import Daemon, failure
from tests.support.tools import DNSCACHE
from tests.support.upstream import FakeUpstream, address, in_thread

pytestmark = pytest.mark.usefixtures("namespace")

IP = "198.51.100.1"
HOSTS = ("127.0.0.1", "::1")


def check_both_hosts(daemon, upstream):
    """A miss on each address is a hit on the other, over UDP and TCP."""
    for number, hosts in enumerate((HOSTS, HOSTS[::-1])):
        for host in hosts * 2:
            for over_tcp in (False, True):
                assert daemon.ask(f"n{number}.test", host=host, over_tcp=over_tcp).data == [IP]
    assert {asked.name for asked in upstream.asked} == {"n0.test", "n1.test"}
    assert daemon.stats()["queries"]["miss"] == 2


@pytest.mark.parametrize(
    ("listen", "upstream_host"),
    [("127.0.0.1:53,[::1]:53", "::1"), ("::1, 127.0.0.1", "127.0.0.1"), ("0.0.0.0:53,[::]:53", "127.0.0.1")],
)
def test_each_address_is_served_and_the_upstream_is_asked_from_one_of_them(serve, listen, upstream_host):
    with in_thread(FakeUpstream(address(IP), upstream_host)) as upstream:
        check_both_hosts(serve("--upstream-socket", "shared", listen=listen, upstream=upstream), upstream)
    assert {asked.source[:2] for asked in upstream.asked} == {(upstream_host, 53)}


@pytest.mark.once
def test_sockets_of_both_families_from_systemd(upstream, db):
    with ExitStack() as cleanup:
        descriptors = []
        for family, host in ((socket.AF_INET6, "::1"), (socket.AF_INET, "127.0.0.1")):
            udp = cleanup.enter_context(socket.socket(family, socket.SOCK_DGRAM))
            udp.bind((host, 53))
            tcp = cleanup.enter_context(socket.create_server((host, 53), family=family))
            descriptors += [udp.fileno(), tcp.fileno()]
        # As systemd does, put them at 3 and up. They go by way of 200, so that none is overwritten.
        moves = [f"{200 + n}<&{fd}" for n, fd in enumerate(descriptors)]
        moves += [f"{3 + n}<&{200 + n}" for n in range(4)]
        script = f'exec {" ".join(moves)}; LISTEN_FDS=4 LISTEN_PID=$$ exec "$@"'
        command = ("bash", "-c", script, "bash", DNSCACHE)
        with Daemon(upstream, db, listen="127.0.0.1,::1", command=command, pass_fds=descriptors) as daemon:
            check_both_hosts(daemon, upstream)
    assert {asked.source[:2] for asked in upstream.asked} == {("127.0.0.1", 53)}


@pytest.mark.once
def test_an_error_names_the_address_at_fault(upstream, db):
    assert "cannot listen on 192.0.2.1:53" in failure("127.0.0.1,192.0.2.1", upstream, db)
    assert "'127.0.0' is not an IP address" in failure("::1,127.0.0", upstream, db)
    assert "where dnscache itself listens" in failure("127.0.0.1,::1", "[::1]:53", db)
