"""Find out how this machine resolves names. Nothing here judges, and nothing sends a query."""

import contextlib
import glob
import json
import os
import re
import socket
import subprocess
from dataclasses import dataclass, field
from ipaddress import ip_address
from pathlib import Path
from typing import Any

from dnscache.doctor.conffiles import read_lines
from dnscache.net.endpoint import Address
from dnscache.net.networks import as_ip

RESOLV_CONF = "/etc/resolv.conf"
RESOLVED_STUBS = (("127.0.0.53", 53), ("127.0.0.54", 53))
_RESOLVED_SOCKET = "/run/systemd/resolve/io.systemd.Resolve"
_BUS_PATIENCE = 3.0
_SETTING = re.compile(r"(?i)(nameserver|options|search|domain)\s")
# glibc wants a keyword in small letters at the very start, and takes a comment for more suffixes.
_PLAIN_SETTING = re.compile(rb"(nameserver|options)[ \t]+[^\s#;]+([ \t].*)?|(search|domain)[ \t][^#;\r]+")


@dataclass
class ResolvConf:
    """What the C library takes from resolv.conf."""

    servers: list[Address] = field(default_factory=list)
    search: list[str] = field(default_factory=list)
    search_source: str = RESOLV_CONF
    timeout: int = 5
    holds_back_bare_names: bool = False  # Only glibc knows the option for this.
    misread: list[str] = field(default_factory=list)  # The lines that glibc does not read as they look.


@dataclass
class Scope:
    """The servers and domains that systemd-resolved has for one link, or for the whole machine."""

    servers: list[Address] = field(default_factory=list)
    search: list[str] = field(default_factory=list)
    routed: list[str] = field(default_factory=list)  # The domains that are written with a ~.


@dataclass
class Resolved:
    """The state of systemd-resolved."""

    main: Scope
    links: dict[str, Scope]
    fallbacks: list[Address]
    has_llmnr: bool


def read_resolv_conf(path: str = RESOLV_CONF) -> ResolvConf:
    """Read the file as resolv.conf(5) describes it, with the defaults for what it leaves out."""
    lines = read_lines(path)
    found, search, options = ResolvConf(misread=_misread(path, lines)), None, []
    for line in lines:
        keyword, *words = line.lower().split()
        if keyword == "nameserver" and words and (host := _host_of(re.split("[#;]", words[0])[0])):
            found.servers.append((host, 53))
        elif keyword in ("search", "domain") and words:
            search = re.split("[#;]", " ".join(words))[0].split()[: 1 if keyword == "domain" else None]
        elif keyword == "options":
            options += words
    if "LOCALDOMAIN" in os.environ:
        search, found.search_source = os.environ["LOCALDOMAIN"].split(), "the variable LOCALDOMAIN"
    elif search is None:
        search, found.search_source = [socket.gethostname().partition(".")[2]], "this machine's host name"
    found.search = [suffix.strip(".") for suffix in search if suffix.strip(".")]
    for seconds in re.findall(r"\btimeout:([0-9]{1,9})", " ".join(options)):
        found.timeout = int(seconds)
    # The option has no effect without a suffix to try, or with the root among the suffixes.
    found.holds_back_bare_names = "no-tld-query" in options and bool(found.search) and "." not in search
    found.servers = found.servers or [("127.0.0.1", 53)]
    return found


def _host_of(word: str) -> str | None:
    """The address in its usual form. The C library also takes forms such as 127.1 and 192.168.001.001."""
    try:
        return str(as_ip(word) or socket.inet_ntoa(socket.inet_aton(word)))
    except (OSError, ValueError):
        return None


def _misread(path: str, lines: list[str]) -> list[str]:
    """The settings among these lines that the file does not hold in the one form that glibc knows."""
    settings = list(filter(_SETTING.match, lines))
    written = Path(path).read_bytes().split(b"\n") if settings else []
    plain = {line.decode("ascii", "ignore").strip() for line in filter(_PLAIN_SETTING.fullmatch, written)}
    return [line for line in settings if line.encode("ascii", "ignore").decode().strip() not in plain]


def read_name_services(path: str = "/etc/nsswitch.conf") -> list[str]:
    """The modules that the C library asks for a host's address."""
    lines = [line for line in read_lines(path) if re.match(r"(?i)hosts\s*:", line)]
    return re.sub(r"\[.*?\]|#.*", " ", lines[-1].partition(":")[2]).lower().split() if lines else ["dns"]


def is_resolved_running() -> bool:
    """Whether the module `resolve` would reach systemd-resolved. Its socket stays behind when it stops."""
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(_BUS_PATIENCE)
        return probe.connect_ex(_RESOLVED_SOCKET) == 0


def ask_resolved() -> Resolved | None:
    """What systemd-resolved says of itself over D-Bus, or None if it cannot be asked."""
    service = "org.freedesktop.resolve1"
    command = ["busctl", "--json=short", "--auto-start=no", "get-property", service]
    command += [
        "/org/freedesktop/resolve1",
        f"{service}.Manager",
        "DNSEx",
        "FallbackDNSEx",
        "Domains",
        "LLMNR",
    ]
    try:
        output = subprocess.run(command, capture_output=True, check=True, timeout=_BUS_PATIENCE).stdout
        servers, fallbacks, domains, llmnr = (json.loads(line)["data"] for line in output.splitlines())
    except (OSError, subprocess.SubprocessError, ValueError):
        return None
    scopes = {0: Scope()}
    for server in servers:
        # A global server on a loopback address is reported as belonging to the link `lo`.
        link = 0 if _link_name(server[0]) == "lo" else server[0]
        scopes.setdefault(link, Scope()).servers.append(_address_of(server))
    for link, domain, is_routed in domains:
        scope = scopes.setdefault(link, Scope())
        (scope.routed if is_routed else scope.search).append(domain)
    main = scopes.pop(0)
    links = {_link_name(link): scope for link, scope in scopes.items()}
    return Resolved(main, links, [_address_of(server) for server in fallbacks], llmnr != "no")


def _address_of(server: list[Any]) -> Address:
    _, _, packed, port, _ = server
    return str(ip_address(bytes(packed))), port or 53


def _link_name(index: int) -> str:
    try:
        return socket.if_indextoname(index)
    except OSError:
        return str(index)


def running_programs() -> dict[str, str]:
    """The name of each process by its folder in /proc. Those in containers are left out."""
    found = {}
    for folder in glob.glob("/proc/[0-9]*"):
        with contextlib.suppress(OSError):
            if not _is_in_another_network(folder):
                found[folder] = Path(folder, "comm").read_text(errors="replace").strip()
    return found


def _is_in_another_network(folder: str) -> bool:
    try:
        return os.readlink(f"{folder}/ns/net") != os.readlink("/proc/self/ns/net")
    except PermissionError:
        return False


def programs_on_port_53() -> list[str]:
    """The programs whose UDP sockets keep others off 127.0.0.1:53, as far as this user may see them."""
    rows = [line.split() for table in ("udp", "udp6") for line in read_lines(f"/proc/net/{table}")]
    # The kernel writes an address in hexadecimal, in the byte order of the machine.
    sockets = {f"socket:[{row[9]}]" for row in rows if re.fullmatch("(0+|0100007F|7F000001):0035", row[1])}
    found = []
    for folder, name in running_programs().items():
        for descriptor in glob.glob(f"{folder}/fd/*"):
            with contextlib.suppress(OSError):
                if os.readlink(descriptor) in sockets:
                    found.append(name)
    return [name for name in found if name not in ("systemd", "dnscache")]  # systemd holds it for us.
