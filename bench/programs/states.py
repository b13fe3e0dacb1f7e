"""The servers, the states that each is put in, and what a program's run tells."""

from typing import NamedTuple

from bench import servers

PATIENCE = 35  # Seconds from a program's first query. glibc gives up on a question after 30.
DEFAULT, EXAMPLE = "dnscache", "dnscache, example settings"
SERVERS = {
    DEFAULT: servers.dnscache,
    EXAMPLE: servers.dnscache_example,
    "Unbound": servers.unbound,
    "dnsmasq": servers.dnsmasq,
    "SmartDNS": servers.smartdns,
    "Knot Resolver": servers.knot,
}


class State(NamedTuple):
    """What goes wrong once the programs have run for the first time."""

    outage: str | None = None  # "silent", "closed", or with Tor, "cut" off from its relays.
    is_killed: bool = False
    is_signed: bool = False
    aaaa: str | None = None  # What happens to every AAAA query, from the start.
    knows_only_a: bool = False  # The first lookups were for A alone, as those of `curl -4` are.
    uses_tor: bool = False


HEALTHY = "Healthy"
SIMULATED_STATES = {
    "Upstream silent": State("silent"),
    "Upstream's port closed": State("closed"),
    "Silent, after `kill -9`": State("silent", is_killed=True),
    "AAAA lost": State(aaaa="lost"),
    "AAAA gets SERVFAIL": State(aaaa="SERVFAIL"),
    "Signed, silent": State("silent", is_signed=True),
    "Signed, silent, after `kill -9`": State("silent", is_signed=True, is_killed=True),
}
TOR_STATES = {
    "Tor hung": State("silent", uses_tor=True),
    "Tor stopped": State("closed", uses_tor=True),
    "Hung, after `kill -9`": State("silent", is_killed=True, uses_tor=True),
    "Network cut": State("cut", uses_tor=True),
    "Cut, only A known": State("cut", knows_only_a=True, uses_tor=True),
    "AAAA lost at the exit": State(aaaa="lost", uses_tor=True),
    "AAAA fails at the exit": State(aaaa="SERVFAIL", uses_tor=True),
}
STATES = {HEALTHY: State(), **SIMULATED_STATES, **TOR_STATES}


class Run(NamedTuple):
    """One run of one program."""

    outcome: str  # "works", "fails", or "hangs" if it had to be ended.
    seconds: float
    waited: float
    log: list
