"""The programs that are timed, and the small servers that they visit."""

import shlex
import socket
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from bench.lab import ROOT, tool

PAGE = "the page has loaded"
# Only the repository and folders of this file count, not the machine's own.
APT_CONF = 'Dir "{home}"; Dir::Etc "{home}"; Dir::State::status "/dev/null"; APT::Sandbox::User "root";\n'
# Every run is a new browser with a new profile. These flags only make it cheaper to start.
CHROMIUM = (
    "chromium --headless --no-sandbox --no-zygote --no-first-run --disable-gpu --in-process-gpu"
    " --disable-software-rasterizer --disable-background-networking --disable-component-update"
    " --disable-extensions --disable-component-extensions-with-background-pages"
    " --disable-features=InitialWebUI,WebUIOmniboxPopup,WebUIOmniboxAimPopup,PreloadTopChromeWebUI"
)


class Program(NamedTuple):
    """Each has a name and addresses of its own, by which its packets are told from the others'."""

    label: str
    number: int
    command: str
    success: str  # What it prints once it has got where it wanted.
    has_reverse_name: bool = True
    gets_search_list: bool = False
    is_browser: bool = False
    has_new_name: bool = False

    @property
    def title(self):
        return f"{self.label}, new name" if self.has_new_name else self.label

    @property
    def name(self):
        return f"host{self.number}.example"

    @property
    def addresses(self):
        """From the ranges for benchmarks. Resolvers answer for the documentation ranges by themselves."""
        return f"198.18.0.{self.number}", f"2001:2::{self.number}"

    def has_worked(self, printed, is_signed):
        signature = "A 15 2" if is_signed else ""  # How dig begins an RRSIG.
        return self.success.format(ipv4=self.addresses[0], signature=signature) in printed

    def words(self, built, home):
        """Its command line. `built` is the folder that `build` has filled."""
        return shlex.split(self.command.format(name=self.name, built=built, home=home))

    def prepare(self, home):
        """Fill a new home folder, and return the environment to run in."""
        (home / "var/lib/apt/lists/partial").mkdir(parents=True)
        (home / "sources.list").write_text(f"deb [trusted=yes] http://{self.name}/ ./\n")
        (home / "apt.conf").write_text(APT_CONF.format(home=home))
        paths = {"HOME": home, "TMPDIR": home, "APT_CONFIG": home / "apt.conf"}
        return {"PATH": "/usr/bin:/bin", **{key: str(path) for key, path in paths.items()}}


# These have resolved their names before the trouble begins.
KNOWN = [
    Program("glibc", 1, "{built}/glibc {name}", "{ipv4}"),
    Program("musl", 2, "{built}/musl {name}", "{ipv4}"),
    Program("curl", 3, "curl --silent --show-error http://{name}/", PAGE),
    Program("apt", 4, "apt-get update", "Fetched"),
    Program(
        "ssh",
        5,
        "ssh -F none -o VerifyHostKeyDNS=yes -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null"
        " -o PreferredAuthentications=none {name}",
        "Permission denied",
    ),
    Program("ping -4", 6, "ping -4 -c 1 {name}", "1 received"),
    Program("ping, no reverse name", 7, "ping -c 1 {name}", "1 received", has_reverse_name=False),
    Program("Chromium", 8, CHROMIUM + " --dump-dom http://127.0.0.1/gate/{name}", PAGE, is_browser=True),
    Program("dig +dnssec", 10, "dig +dnssec +short +timeout=15 +tries=2 {name}", "{ipv4}\n{signature}"),
]
NEW = [program._replace(number=program.number + 100, has_new_name=True) for program in KNOWN]
# These know their names too, but first try them with a suffix that the server has never seen.
NEW_SUFFIX = [
    Program("glibc, new search list", 9, "{built}/glibc {name}", "{ipv4}", gets_search_list=True),
    Program("musl, new search list", 11, "{built}/musl {name}", "{ipv4}", gets_search_list=True),
]
PROGRAMS = KNOWN + NEW + NEW_SUFFIX


def build(folder):
    """Compile the lookup program with each C library, and make the SSH server's key."""
    for name in ("curl", "apt-get", "ssh", "ping", "chromium", "dig", "dropbear", "tor"):
        tool(name)
    for library, compiler in (("glibc", "cc"), ("musl", "musl-gcc")):
        subprocess.run([tool(compiler), "-o", folder / library, ROOT / "tests/support/lookup.c"], check=True)
    subprocess.run(
        [tool("dropbearkey"), "-t", "ed25519", "-f", folder / "ssh-key"], check=True, capture_output=True
    )


class _WebSite(BaseHTTPRequestHandler):
    """One page, a repository with one package, and the gate at which browsers wait."""

    def do_GET(self):
        if self.path.startswith("/gate/"):
            self.server.gate.hold_browser()
            self.send_response(302)
            self.send_header("Location", f"http://{self.path.removeprefix('/gate/')}/")
            self.end_headers()
            return
        files = {"": f"<p>{PAGE}", "Packages": "Package: example\nVersion: 1\nArchitecture: all\n"}
        body = files.get(self.path.rpartition("/")[2], "").encode()
        self.send_response(200 if body else 404)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class _WebServer(ThreadingHTTPServer):
    address_family = socket.AF_INET6
    request_queue_size = 64

    def server_bind(self):
        """The inherited method would look up the machine's own name."""
        self.socket.bind(self.server_address)

    def handle_error(self, *_):
        """Browsers hang up on connections that they turn out not to need."""


def serve_sites(lab, built, gate):
    """Serve HTTP and SSH on every program's addresses."""
    commands = [f"address add {address} dev lo" for program in PROGRAMS for address in program.addresses]
    # Chromium asks for AAAA only if there is a route to the IPv6 internet. This one ends on loopback.
    commands.append("route add ::/0 dev lo")
    subprocess.run([tool("ip"), "-batch", "-"], input="\n".join(commands), text=True, check=True)
    web = _WebServer(("::", 80), _WebSite)
    web.gate = gate
    threading.Thread(target=web.serve_forever, daemon=True).start()
    ssh = subprocess.Popen([tool("dropbear"), "-FEs", "-r", built / "ssh-key"], stderr=subprocess.DEVNULL)
    lab.callback(ssh.kill)
