"""A real Tor network on loopback, for use inside the `namespace` fixture.

Three directory authorities, which are also the exits, and one client. The exits resolve names through
127.0.0.1:53, which the test must answer with public-looking addresses: Tor refuses private ones.
"""

import os
import re
import socket
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from tests.support.tools import need_tool

AUTHORITIES = range(3)
FIRST_ROUND = 10  # Seconds from one vote to the next until there is a consensus.
# Voting takes four seconds. If it starts before the authorities have met, it costs another round.
FIRST_CONSENSUS_AFTER = 7
STARTUP_LIMIT = 120

COMMON = f"""
TestingTorNetwork 1
AssumeReachable 1
PathsNeededToBuildCircuits 0.25
V3AuthVotingInterval 20
V3AuthVoteDelay 2
V3AuthDistDelay 2
TestingV3AuthInitialVotingInterval {FIRST_ROUND}
TestingV3AuthInitialVoteDelay 2
TestingV3AuthInitialDistDelay 2
TestingDirAuthVoteExit *
TestingDirAuthVoteGuard *
"""
AUTHORITY = """
Nickname a{n}
Address {host}
ORPort {host}:500{n}
DirPort {host}:700{n}
AuthoritativeDirectory 1
V3AuthoritativeDirectory 1
TestingV3AuthVotingStartOffset {offset}
ContactInfo none
SocksPort 0
ExitRelay 1
IPv6Exit 1
ExitPolicy accept *:*
ServerDNSResolvConfFile {root}/resolv.conf
ServerDNSDetectHijacking 0
ServerDNSTestAddresses
"""
CLIENT = """
SocksPort 127.0.0.1:9050
DNSPort 127.0.0.1:9053
ControlPort 127.0.0.1:9051
CookieAuthentication 1
AutomapHostsOnResolve 1
ClientDNSRejectInternalAddresses 1
"""


def start_tor(home, config):
    """One Tor process, with its data, torrc and log in `home`. It ends if this process does."""
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "Tor needs the namespace fixture"
    home.mkdir(mode=0o700, exist_ok=True)
    torrc = home / "torrc"
    torrc.write_text(
        f"{config}\nDataDirectory {home}\nLog notice file {home}/log\nShutdownWaitLength 0\n"
        f"GeoIPFile {os.devnull}\nGeoIPv6File {os.devnull}\n__OwningControllerProcess {os.getpid()}\n"
    )
    return subprocess.Popen([need_tool("tor"), "--quiet", "--defaults-torrc", os.devnull, "-f", torrc])


class PrivateTor:
    dns = ("127.0.0.1", 9053)
    socks = ("127.0.0.1", 9050)
    control = ("127.0.0.1", 9051)

    def __init__(self, root, link, host):
        """The relays listen on `host`. With a `SlowLink`, the client reaches them through it."""
        self.torrc = ""  # What any Tor needs in order to join this network.
        self._host = host
        self._proxy = f"Socks4Proxy 127.0.0.1:{link.port}\n" if link else ""
        self.cookie_file = root / "client" / "control_auth_cookie"
        self._root = root
        self._nodes = []

    @property
    def relays(self):
        return self._nodes[: len(AUTHORITIES)]

    @property
    def client(self):
        return self._nodes[-1]

    def start(self):
        root = self._root
        (root / "resolv.conf").write_text("nameserver 127.0.0.1\n")
        with ThreadPoolExecutor() as pool:
            shared = self.torrc = COMMON + "".join(pool.map(self._make_authority, AUTHORITIES))
        offset = (round(time.time()) + FIRST_CONSENSUS_AFTER) % FIRST_ROUND
        for n in AUTHORITIES:
            config = shared + AUTHORITY.format(n=n, host=self._host, root=root, offset=offset)
            self._nodes.append(start_tor(root / f"a{n}", config))
        # A client that asks before there is a full consensus backs off, and then takes much longer.
        self._wait_until(lambda: all(self._relays_known(n) == len(AUTHORITIES) for n in AUTHORITIES))
        self._client_config = shared + CLIENT + self._proxy
        self._nodes.append(start_tor(root / "client", self._client_config))
        self._wait_until(lambda: "Bootstrapped 100%" in self._read("client/log"))

    def restart_client(self):
        """Returns while the new client is still starting, and its ports are closed."""
        self.client.terminate()
        self.client.wait()
        self._nodes[-1] = start_tor(self._root / "client", self._client_config)

    def stop(self):
        while self._nodes:
            node = self._nodes.pop()
            node.kill()
            node.wait()

    def _make_authority(self, n):
        """Create its keys, and return its DirAuthority line."""
        home = self._root / f"a{n}"
        home.mkdir(mode=0o700)
        (home / "keys").mkdir(mode=0o700)
        address = f"{self._host}:700{n}"
        subprocess.run(
            [need_tool("tor-gencert"), "--create-identity-key", "--passphrase-fd", "0", "-a", address],
            cwd=home / "keys", input=b"\n", check=True, capture_output=True,
        )  # fmt: skip
        subprocess.run(
            [need_tool("tor"), "--defaults-torrc", os.devnull, "-f", "-", "--list-fingerprint"],
            input=f"DataDirectory {home}\nORPort 1\nDirAuthority x 127.0.0.1:1 {'f' * 40}\n",
            text=True, check=True, capture_output=True,
        )  # fmt: skip
        identity = re.search(r"fingerprint (\w+)", self._read(f"a{n}/keys/authority_certificate"))[1]
        fingerprint = "".join(self._read(f"a{n}/fingerprint").split()[1:])
        return f"DirAuthority a{n} orport=500{n} no-v2 v3ident={identity} {address} {fingerprint}\n"

    def _relays_known(self, n):
        return self._read(f"a{n}/cached-microdesc-consensus").count("\nr ")

    def _read(self, name):
        path = self._root / name
        return path.read_text() if path.exists() else ""

    def _wait_until(self, condition):
        deadline = time.monotonic() + STARTUP_LIMIT
        while not condition():
            if time.monotonic() > deadline or any(node.poll() is not None for node in self._nodes):
                logs = "\n".join(self._read(f"{name}/log")[-2000:] for name in ("a0", "client"))
                raise RuntimeError(f"the private Tor network did not come up:\n{logs}")
            time.sleep(0.05)


@contextmanager
def private_tor(link=None, host="127.0.0.1"):
    for tool in ("tor", "tor-gencert"):
        need_tool(tool)
    with tempfile.TemporaryDirectory() as folder:
        network = PrivateTor(Path(folder), link, host)
        try:
            network.start()
            yield network
        finally:
            network.stop()
