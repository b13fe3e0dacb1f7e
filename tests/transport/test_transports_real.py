"""Against Unbound and dnsdist, which answer from their configuration alone."""

import asyncio
import os
import signal
import socket
import subprocess
import time
from contextlib import contextmanager

import pytest

from dnscache.transport.connect import open_transport
from dnscache.transport.endpoint import parse_endpoint
from tests.support.certificates import Authority
from tests.support.encrypted_servers import (
    ADDRESS,
    PATIENT,
    Recorder,
    answer_of,
    make_query,
    start_asking,
    until,
)
from tests.support.tools import need_tool

PORTS = {"tcp": 5300, "tls": 5853, "https": 5443}
UNBOUND = """
server:
    interface: 127.0.0.1@{tcp}
    interface: 127.0.0.1@{tls}
    interface: 127.0.0.1@{https}
    tls-port: {tls}
    https-port: {https}
    tls-service-key: {certificate}
    tls-service-pem: {certificate}
    username: ""
    chroot: ""
    pidfile: ""
    use-syslog: no
    module-config: iterator
    local-zone: example. redirect
    local-data: "example. A {address}"
"""
DNSDIST = """
setSecurityPollSuffix("")
setMaxTCPQueuedConnections(0) -- With a limit, 1.7 drops connections that arrive at the same moment.
setLocal("127.0.0.1:{tcp}")
addTLSLocal("127.0.0.1:{tls}", "{certificate}", "{certificate}")
addDOHLocal("127.0.0.1:{https}", "{certificate}", "{certificate}", "/dns-query")
addAction(AllRule(), SpoofAction("{address}"))
"""
PROGRAMS = {
    "unbound": (UNBOUND, ["-d", "-c"]),
    "dnsdist": (DNSDIST, ["--supervised", "--disable-syslog", "-C"]),
}


class RealServer:
    def __init__(self, program, folder):
        authority = Authority(folder)
        template, flags = PROGRAMS[program]
        (folder / "conf").write_text(template.format(certificate=authority.issue(), address=ADDRESS, **PORTS))
        self._command = [need_tool(program), *flags, folder / "conf"]
        self._ca_file = authority.ca_file

    def start(self):
        self.process = subprocess.Popen(self._command)
        for port in PORTS.values():
            while not _listens(port):
                assert self.process.poll() is None
                time.sleep(0.01)

    def stop(self):
        self.process.kill()
        self.process.wait()

    @contextmanager
    def transport(self, scheme, name="dns.test", observer=None):
        endpoint = parse_endpoint(f"{scheme}://127.0.0.1:{PORTS[scheme]}" + f"#{name}" * (scheme != "tcp"))
        transport = open_transport(endpoint, ca_file=self._ca_file, observer=observer, timeouts=PATIENT)
        try:
            yield transport
        finally:
            transport.close()


def _listens(port):
    with socket.socket() as sock:
        return sock.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture(scope="module", params=PROGRAMS)
def server(request, namespace, tmp_path_factory):
    server = RealServer(request.param, tmp_path_factory.mktemp(request.param))
    server.start()
    yield server
    server.stop()


@pytest.mark.parametrize("scheme", PORTS)
async def test_a_burst_is_answered_on_one_connection(server, scheme):
    names, seen = [f"n{n}.example." for n in range(150)], Recorder()
    with server.transport(scheme, observer=seen) as transport:
        replies = await asyncio.gather(*(start_asking(transport, name) for name in names))
    assert [answer_of(reply) for reply in replies] == [(name, ADDRESS) for name in names]
    assert max(map(len, replies)) < 50
    assert (len(seen.queries), len(set(seen.addresses))) == (150, 1)


async def test_a_kill_in_mid_query_loses_nothing(server):
    seen = Recorder()
    with (
        server.transport("tcp", observer=seen) as tcp,
        server.transport("tls", observer=seen) as tls,
        server.transport("https", observer=seen) as https,
    ):
        await asyncio.gather(*map(start_asking, (tcp, tls, https)))
        server.process.send_signal(signal.SIGSTOP)
        os.waitpid(server.process.pid, os.WUNTRACED)
        asking = asyncio.gather(*map(start_asking, (tcp, tls, https)))
        await until(lambda: len(seen.queries) == 6)
        server.stop()
        server.start()
        assert [answer_of(reply) for reply in await asking] == [("www.example.", ADDRESS)] * 3
    assert len(seen.queries) == 9


@pytest.mark.parametrize("scheme", ["tls", "https"])
async def test_a_certificate_for_another_name_is_refused(server, scheme):
    with server.transport(scheme, "other.test") as transport, pytest.raises(OSError, match="certificate"):
        await transport.exchange(make_query())
