"""dnsdist, Unbound and nginx in front of a backend, for use in a network namespace.

Each has only the settings that it needs to listen, to find its backend and to run without privileges.
"""

import asyncio
import contextlib
import hashlib
import os
import signal
import socket
import subprocess
import time
from pathlib import Path

import dns.asyncquery
import dns.exception
import dns.message

from tests.support.certificates import Authority
from tests.support.tools import missing_package, need_tool
from tests.support.upstream import FakeUpstream, address, in_thread

SCHEMES = ("tcp", "tls", "https")
BACKEND_PORT = 5300
SLOW = 0.3  # Seconds that the backend takes for a name that starts with "slow".
PORTS = {
    "unbound": {"tcp": 5310, "tls": 5311, "https": 5312},
    "dnsdist": {"tcp": 5320, "tls": 5321, "https": 5322, "http": 5323},
    "nginx": {"tcp": 5330, "tls": 5331, "https": 5332, "short_lived": 5333, "http1": 5334},
}
NGINX_STREAM_MODULE = "/usr/lib/nginx/modules/ngx_stream_module.so"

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
    do-not-query-localhost: no
    # Or it would learn that the backend is instant, give up on the slow names, and say SERVFAIL.
    infra-cache-min-rtt: 1000
forward-zone:
    name: "."
    forward-addr: 127.0.0.1@{backend}
"""
DNSDIST = """
setSecurityPollSuffix("")
setLocal("127.0.0.1:{tcp}")
addTLSLocal("127.0.0.1:{tls}", "{certificate}", "{certificate}")
addDOHLocal("127.0.0.1:{https}", "{certificate}", "{certificate}")
addDOHLocal("127.0.0.1:{http}")
newServer("127.0.0.1:{backend}")
addAction("dropped.example", DropAction())
"""
# nginx knows no DNS. It passes streams to the backend, and HTTP to dnsdist.
NGINX = """
load_module {stream_module};
daemon off;
master_process off;
pid {folder}/nginx.pid;
events {{}}
stream {{
    ssl_certificate {certificate};
    ssl_certificate_key {certificate};
    server {{ listen 127.0.0.1:{tcp}; listen 127.0.0.1:{tls} ssl; proxy_pass 127.0.0.1:{backend}; }}
}}
http {{
    ssl_certificate {certificate};
    ssl_certificate_key {certificate};
    access_log {folder}/access.log;
    client_body_temp_path {folder};
    proxy_temp_path {folder};
    fastcgi_temp_path {folder};
    uwsgi_temp_path {folder};
    scgi_temp_path {folder};
    server {{
        listen 127.0.0.1:{https} ssl http2;
        location = /dns-query {{ proxy_pass http://127.0.0.1:{dnsdist_http}; }}
        location = /forbidden {{ return 403; }}
        location = /busy {{ add_header Retry-After 600 always; return 429; }}
    }}
    server {{ listen 127.0.0.1:{http1} ssl; }}
    server {{
        listen 127.0.0.1:{short_lived} ssl http2;
        keepalive_requests 100;
        location = /dns-query {{ proxy_pass http://127.0.0.1:{dnsdist_http}; }}
    }}
}}
"""
PROGRAMS = {
    "unbound": (UNBOUND, ["-d", "-c"]),
    "dnsdist": (DNSDIST, ["--supervised", "--disable-syslog", "-C"]),
    "nginx": (NGINX, ["-c"]),
}


def address_of(name):
    """Each name has its own, so that a reply for the wrong query shows."""
    return "198.51.{}.{}".format(*hashlib.sha256(name.lower().encode()).digest())


def backend_behaviour(asked):
    return address(address_of(asked.name), after=SLOW * asked.name.lower().startswith("slow"))(asked)


async def look_up(daemon, name, patience=20):
    """Ask once, with no retry. Returns "right", or else what went wrong."""
    query = dns.message.make_query(name, "A")
    try:
        # This socket may get the port of a killed server, and with it a late reply from the backend.
        reply = await dns.asyncquery.udp(query, daemon.host, patience, daemon.port, ignore_unexpected=True)
    except dns.exception.Timeout:
        return "no reply"
    if not reply.answer:
        return reply.rcode().name
    return "right" if reply.answer[0][0].address == address_of(name) else "wrong"


class RealServer:
    def __init__(self, program, folder, authority):
        template, flags = PROGRAMS[program]
        self.ports, self.ca_file, self.folder = PORTS[program], authority.ca_file, folder
        config = template.format(
            certificate=authority.issue(),
            backend=BACKEND_PORT,
            folder=folder,
            stream_module=NGINX_STREAM_MODULE,
            dnsdist_http=PORTS["dnsdist"]["http"],
            **self.ports,
        )
        (folder / f"{program}.conf").write_text(config)
        self._command = [need_tool(program), *flags, folder / f"{program}.conf"]
        self._log = folder / f"{program}.log"

    def url(self, scheme):
        return f"{scheme}://127.0.0.1:{self.ports[scheme]}"

    def start(self):
        with self._log.open("a") as log:
            self._process = subprocess.Popen(self._command, stdout=log, stderr=log)
        for port in self.ports.values():
            while not _listens(port):
                assert self._process.poll() is None, self._log.read_text()
                time.sleep(0.01)

    def freeze(self):
        self._process.send_signal(signal.SIGSTOP)
        os.waitpid(self._process.pid, os.WUNTRACED)

    def kill(self):
        self._process.kill()
        self._process.wait()

    async def restart(self):
        self.kill()
        await asyncio.to_thread(self.start)


def _listens(port):
    with socket.socket() as sock:
        return sock.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def real_servers(folder):
    """The three running servers by name, and the backend under "backend"."""
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "other resolvers need a namespace"
    authority = Authority(folder)
    servers = {program: RealServer(program, folder, authority) for program in PROGRAMS}
    if not Path(NGINX_STREAM_MODULE).exists():
        missing_package("libnginx-mod-stream")
    with contextlib.ExitStack() as running:
        backend = running.enter_context(in_thread(FakeUpstream(backend_behaviour, port=BACKEND_PORT)))
        for server in servers.values():
            running.callback(server.kill)
            server.start()
        yield servers | {"backend": backend}
