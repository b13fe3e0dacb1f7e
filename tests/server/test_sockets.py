import socket
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from dnscache.errors import UserError
from dnscache.net.endpoint import parse_endpoint
from dnscache.server.sockets import bind_both, enlarge_buffers, refuse_loop
from tests.support.tools import need_tool


def test_only_our_own_addresses_are_a_loop_even_if_any_can_be_bound(namespace):
    for family in ("ipv4", "ipv6"):
        Path(f"/proc/sys/net/{family}/ip_nonlocal_bind").write_text("1")
    for address in ("192.0.2.1/32", "192.0.2.2/32", "2001:db8::1/64"):
        subprocess.run([need_tool("ip"), "address", "add", address, "dev", "lo"], check=True)
    everywhere = [("0.0.0.0", 53), ("::", 53)]
    refuse_loop(everywhere, map(parse_endpoint, ("192.0.2.3", "2001:db8::2", "2001:db8:1::1")))
    for own in ("127.0.0.9", "192.0.2.1", "192.0.2.2", "::1", "2001:db8::1"):
        with pytest.raises(UserError, match="itself listens"):
            refuse_loop(everywhere, [parse_endpoint(own)])


def test_port_zero_finds_one_that_is_free_for_tcp_too(namespace):
    Path("/proc/sys/net/ipv4/ip_local_port_range").write_text("40000 40001")
    with ExitStack() as held:
        held.enter_context(socket.create_server(("127.0.0.1", 40000)))
        for _ in range(20):
            udp, tcp = bind_both(("127.0.0.1", 0), with_tcp=True)
            with udp, tcp:
                assert udp.getsockname() == tcp.getsockname() == ("127.0.0.1", 40001)
        with pytest.raises(UserError, match=r"40000 \(TCP\): the port is in use"):
            bind_both(("127.0.0.1", 40000), with_tcp=True)


def test_a_buffer_size_that_systemd_has_set_is_kept():
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 50_000)
        before = udp.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        enlarge_buffers(udp)
        assert udp.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF) == 100_000
        assert udp.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) > before
