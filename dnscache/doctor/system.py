"""The checks of the way from a program to the daemon. They need the daemon to be running."""

import os
import re
import socket
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dnscache.doctor import machine
from dnscache.doctor.configured import Plan
from dnscache.doctor.findings import NOTE, PROBLEM, Checks, Finding, Findings, listed, note, ok, problem
from dnscache.doctor.machine import RESOLV_CONF, RESOLVED_STUBS, ResolvConf, Resolved
from dnscache.doctor.rewriters import find_rewriters
from dnscache.net.endpoint import Address, format_address, reachable_host
from dnscache.wire import codes, names

_PATIENCE = 3.0
_TIMEOUT_FOR_TOR = 10  # Tor tries another circuit after this many seconds.
_RESOLVED_CONF = "/etc/systemd/resolved.conf.d/dnscache.conf"
# Settings for each link would cure it too, but only until the next new link.
_STOP_RESOLVED = (
    f"run 'systemctl mask --now systemd-resolved', and replace {RESOLV_CONF} with a file that names dnscache"
)

AskDaemon = Callable[..., Any]  # Takes the name and the arguments of a method of the daemon's `Checkup`.


@dataclass(frozen=True)
class System:
    """How the machine resolves names, and a way to ask the daemon."""

    ask: AskDaemon
    listening: list[Address]
    plan: Plan
    resolv_conf: ResolvConf
    name_services: list[str]
    uses_resolved: bool
    resolved: Resolved | None
    has_arrived: bool

    def is_daemon(self, server: Address) -> bool:
        """Whether what is sent to this address reaches the daemon."""
        return bool(self.ask("listens_on", *server))

    def where_to(self, name: str) -> list[str]:
        """The servers that the daemon would ask for this name's address."""
        try:
            servers: list[str] = self.ask("explain", names.from_text(name), codes.A)[0]["servers"]
        except ValueError:  # No program can ask for what is no name.
            return []
        return servers

    @property
    def direct_servers(self) -> list[Address]:
        """The servers of resolv.conf, other than systemd-resolved."""
        stubs = RESOLVED_STUBS if self.uses_resolved else ()
        return [server for server in self.resolv_conf.servers if server not in stubs]

    @property
    def address(self) -> str:
        """Where the daemon can be reached, for use in a cure."""
        host, port = next((each for each in self.listening if each[1] == 53), self.listening[0])
        host = reachable_host(host)
        return host if port == 53 else format_address((host, port))


def look_at_system(ask: AskDaemon, listening: list[Address], plan: Plan) -> System:
    """Read the machine's configuration, and make one lookup."""
    resolv_conf, services = machine.read_resolv_conf(), machine.read_name_services()
    stubs = [server for server in resolv_conf.servers if server in RESOLVED_STUBS]
    if machine.is_resolved_running():
        uses_resolved = bool(stubs) or "resolve" in services
    else:  # dnscache may have taken over its address.
        uses_resolved = not all(ask("listens_on", *stub) for stub in stubs)
    resolved = machine.ask_resolved() if uses_resolved else None
    return System(ask, listening, plan, resolv_conf, services, uses_resolved, resolved, _arrives(ask))


def _arrives(ask: AskDaemon) -> bool:
    """Look up a name that the daemon has been told to expect, and ask the daemon whether it came.

    The name is random, so no cache on the way has it, and whoever else gets it learns nothing. It is
    under .example, which can never exist but which stubs pass on: they keep .invalid, .localhost and
    .test to themselves. The final dot keeps the user's search suffixes off it.
    """
    text = f"{os.urandom(10).hex()}.example."
    ask("expect", names.from_text(text))

    def look_up() -> None:
        try:
            socket.getaddrinfo(text, None, socket.AF_INET)
        except OSError:
            return  # Only its arrival counts. A stub that validates will refuse the answer.

    thread = threading.Thread(target=look_up, daemon=True)  # The C library cannot be interrupted.
    thread.start()
    thread.join(_PATIENCE)
    return bool(ask("has_arrived", names.from_text(text)))


CHECKS: Checks[System] = Checks()


@CHECKS.add("arrives")
def _a_lookup_arrives(system: System) -> Findings:
    first, address = system.resolv_conf.servers[0], system.address
    cause = "a lookup through the system's resolver did not reach dnscache"
    if system.has_arrived:
        yield ok("a lookup through the system's resolver arrives at dnscache")
    elif not {"dns", "resolve"} & set(system.name_services):
        yield problem(
            f"{cause}: the C library asks no DNS", "add dns to the hosts line of /etc/nsswitch.conf"
        )
    elif system.resolv_conf.misread:
        yield problem(cause, f"first mend the lines of {RESOLV_CONF} that the C library misreads")
    elif system.uses_resolved:
        cure = _STOP_RESOLVED
        if system.resolved and any(map(system.is_daemon, system.resolved.main.servers)):
            cure = f"it asks nobody while no network link is up, so {cure}"
        yield problem(f"{cause}: systemd-resolved did not pass it on", cure)
    elif system.is_daemon(first):
        cure = "check the firewall's rules for port 53, and that the setting 'allow' admits this machine"
        yield problem(f"{cause}, though {RESOLV_CONF} names it", cure)
    else:
        cure = f"make 'nameserver {address}' the only nameserver line of {RESOLV_CONF}"
        if all(port != 53 for _, port in system.listening):
            cure = f"make dnscache listen on 127.0.0.1:53, not {address}, and name that in {RESOLV_CONF}"
        if rivals := listed(machine.programs_on_port_53()):
            cure = f"stop {rivals}, which has port 53; then {cure}"
        yield problem(f"{cause}: it went to {format_address(first)}", cure)


@CHECKS.add("resolv.conf")
def _resolv_conf_is_read_as_it_looks(system: System) -> Findings:
    for line in system.resolv_conf.misread:
        plain = " ".join(re.split("[#;]", line)[0].lower().split())
        yield _leak(
            system,
            f"the C library ignores or misreads the line '{line}'",
            f"write just '{plain}', with no indent or comment, and save {RESOLV_CONF} as ASCII with Unix "
            "line ends",
        )


@CHECKS.add("nameservers", "no other nameserver is asked")
def _no_other_nameserver(system: System) -> Findings:
    others = [server for server in dict.fromkeys(system.direct_servers) if not system.is_daemon(server)]
    # If dnscache is listed too, the lookup may have come straight to it after the other server failed.
    if system.has_arrived and not system.uses_resolved and set(others) == set(system.resolv_conf.servers):
        yield _leak(
            system,
            f"lookups pass through another program at {format_address(others.pop(0))}, which may ask others",
            f"let dnscache listen on port 53, and make it the only nameserver of {RESOLV_CONF}",
        )
    is_listed = any(map(system.is_daemon, system.direct_servers))
    for host, _ in others:
        yield problem(
            f"{RESOLV_CONF} lists {host}, which is not dnscache and is asked too",
            f"delete the line 'nameserver {host}'" + ("" if is_listed else ", and list dnscache's address"),
        )
    for module in sorted({"wins", "nis", "nisplus", "ldap"} & set(system.name_services)):
        yield problem(
            f"the C library also sends host names to the module {module}",
            f"take {module} out of the hosts line of /etc/nsswitch.conf",
        )


@CHECKS.add("resolved")
def _resolved_asks_nobody_else(system: System) -> Findings:
    if not system.uses_resolved:
        return
    if (resolved := system.resolved) is None:
        yield problem(
            "programs use systemd-resolved, but it did not say which servers it asks",
            f"{_STOP_RESOLVED}; or start it and D-Bus, so that 'resolvectl status' works",
        )
        return
    found = [*_judge_main_servers(system, resolved), *_judge_links(system, resolved)]
    yield from found or [ok("systemd-resolved asks only dnscache")]


def _judge_main_servers(system: System, resolved: Resolved) -> Findings:
    if others := [format_address(each) for each in resolved.main.servers if not system.is_daemon(each)]:
        yield problem(
            f"systemd-resolved asks {listed(others)}",
            f"{_STOP_RESOLVED}; or put only {system.address} in its DNS= lines",
        )
    fallbacks = [format_address(each) for each in resolved.fallbacks if not system.is_daemon(each)]
    if fallbacks and not resolved.main.servers:  # With a server of its own, it never falls back.
        yield problem(
            f"systemd-resolved falls back on {listed(fallbacks)}",
            f"{_STOP_RESOLVED}; or set DNS={system.address} in {_RESOLVED_CONF}",
        )


def _judge_links(system: System, resolved: Resolved) -> Findings:
    for name, link in resolved.links.items():
        if not (
            others := listed(format_address(each) for each in link.servers if not system.is_daemon(each))
        ):
            continue
        if "." in link.routed or "." not in resolved.main.routed:
            yield problem(f"systemd-resolved sends names to {others} on {name}", _STOP_RESOLVED)
        elif link.search:
            yield problem(
                f"systemd-resolved sends every name that fails to {others} on {name}, "
                f"with the search suffix {listed(link.search)} after it",
                _STOP_RESOLVED,
            )
        elif link.routed:
            yield note(f"systemd-resolved sends names under {listed(link.routed)} to {others} on {name}")
        else:
            yield problem(
                f"systemd-resolved has {others} on {name}, and will ask it once DHCP supplies a domain",
                _STOP_RESOLVED,
            )


@CHECKS.add("rewriting", f"nothing is set to rewrite {RESOLV_CONF}")
def _nothing_rewrites_resolv_conf(_: System) -> Findings:
    for program, cure in find_rewriters(set(machine.running_programs().values())):
        yield problem(f"{program} is set to rewrite {RESOLV_CONF}", cure)


@CHECKS.add("search", "no search suffix leaves this machine")
def _no_search_suffix_leaves(system: System) -> Findings:
    sources = dict.fromkeys(system.resolv_conf.search, system.resolv_conf.search_source)
    if system.resolved:
        for scope in (system.resolved.main, *system.resolved.links.values()):
            sources |= dict.fromkeys(scope.search, "systemd-resolved")
    for suffix, source in sources.items():
        if servers := _link_servers(system, suffix) or system.where_to(f"a.example.{suffix}"):
            cure = f"make 'search .' the only search or domain line of {RESOLV_CONF}"
            if source == "systemd-resolved":
                cure = _STOP_RESOLVED
            elif source.endswith("LOCALDOMAIN"):
                cure = "unset the variable"
            text = f"a name that fails is sent to {listed(servers)} with the suffix {suffix}, from {source}"
            yield _leak(system, text, cure)


def _link_servers(system: System, suffix: str) -> list[str]:
    """The servers to which systemd-resolved itself sends the names with this suffix."""
    return [
        format_address(server)
        for link in (system.resolved.links.values() if system.resolved else ())
        if any(f".{suffix}".endswith(f".{domain}") for domain in (*link.search, *link.routed))
        for server in link.servers
        if not system.is_daemon(server)
    ]


@CHECKS.add("bare-names", "no bare host name goes to a Tor exit")
def _no_bare_name_leaves(system: System) -> Findings:
    if system.resolved and system.resolved.has_llmnr:
        text = "systemd-resolved announces lookups of bare host names to the local network"
        yield _leak(system, text, f"put LLMNR=no in {_RESOLVED_CONF}, and restart it")
    # systemd-resolved keeps a name with one label away from DNS servers.
    if system.direct_servers and system.plan.uses_tor and system.where_to(f"host-{os.urandom(4).hex()}"):
        text = "a bare host name, such as 'printer', would go to a Tor exit"
        cure = "set deny-unqualified = true, and restart dnscache"
        if system.resolv_conf.holds_back_bare_names:
            yield note(f"{text} from a program that does not use glibc", cure)
        else:
            yield problem(text, cure)


def _leak(system: System, text: str, cure: str) -> Finding:
    """Without Tor, it is ordinary for names to reach the network."""
    return Finding(PROBLEM if system.plan.uses_tor else NOTE, text, cure)


@CHECKS.add("timeout")
def _programs_wait_for_tor(system: System) -> Findings:
    if system.plan.uses_tor and not system.uses_resolved and system.resolv_conf.timeout < _TIMEOUT_FOR_TOR:
        yield note(
            f"programs wait only {system.resolv_conf.timeout} s for a reply, and Tor can take longer",
            f"add 'options timeout:15' to {RESOLV_CONF}",
        )
