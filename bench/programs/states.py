"""The servers, the days that each goes through, and what a program's run tells."""

from functools import partial
from typing import NamedTuple

from bench import servers

PATIENCE = 35  # Seconds from a program's first query. glibc gives up on a question after 30.
DEFAULT, EXAMPLE = "dnscache", "dnscache, example"
PEERS = {
    "Unbound": servers.unbound,
    "dnsmasq": servers.dnsmasq,
    "SmartDNS": servers.smartdns,
    "Knot Resolver": servers.knot,
}
SERVERS = {
    DEFAULT: servers.dnscache,
    EXAMPLE: servers.dnscache_example,
    **{version: partial(servers.release, version) for version in ("1.1.0", "1.0.0")},
    **PEERS,
}
SERVERS_BEHIND_TOR = (DEFAULT, EXAMPLE, "1.1.0", "1.0.0", "dnsmasq")


class Day(NamedTuple):
    """What goes wrong once the programs have resolved their names.

    The outage is one of these:
    - "hung": the upstream takes queries and says nothing.
    - "closed": its port is closed.
    - "restart": its port is closed for a moment, and then it needs a while to answer.
    - "offline": it runs but has no network, so queries wait in it until the network is back.
    """

    outage: str | None = None
    back_after: float | None = None  # Seconds from the programs' start until the outage ends, if it does.
    has_lookups_in_vain: bool = False  # Other lookups have timed out just before the programs start.
    stop: str | None = None  # "crash" or "reboot": how the server is stopped, and then started again.
    delay: float | None = None  # Of every reply from now on.
    is_signed: bool = False
    aaaa: str | None = None  # What happens to every AAAA query, from the start.
    uses_tor: bool = False
    has_only_new_names: bool = False

    @property
    def can_resolve_new_names(self):
        return self.outage is None or self.back_after is not None


ORDINARY, HUNG, CRASH = "An ordinary day", "Upstream silent", "Silent, after `kill -9`"
RESTART, BOOT, SLOW = "Tor restarts", "Boot before the network is up", "Slow link after dead names"
AAAA_LOST, AAAA_FAILS = "AAAA lost", "AAAA gets SERVFAIL"
RESUMES = {seconds: f"Resume, network back after {seconds} s" for seconds in (3, 8, 12)}
# A real Tor needs about 2 s after a restart, and 4 to 10 s after a cold start.
SIMULATED_DAYS = {
    ORDINARY: Day(),
    HUNG: Day("hung"),
    "Upstream's port closed": Day("closed"),
    "Signed, silent": Day("hung", is_signed=True),
    CRASH: Day("hung", stop="crash"),
    "Signed, silent, after `kill -9`": Day("hung", stop="crash", is_signed=True),
    AAAA_LOST: Day(aaaa="lost"),
    AAAA_FAILS: Day(aaaa="SERVFAIL"),
    RESTART: Day("restart", back_after=2),
    **{name: Day("offline", seconds, has_lookups_in_vain=True) for seconds, name in RESUMES.items()},
    BOOT: Day("offline", back_after=7, has_lookups_in_vain=True, stop="reboot"),
    SLOW: Day(has_lookups_in_vain=True, delay=3),
}
# The network returns as the programs start. How long Tor then needs is up to Tor.
TOR_DAYS = {
    "Real Tor: the network is gone": Day("offline", uses_tor=True),
    # Tor answers a known name's PTR query from its own cache, which would make it look alive too early.
    "Real Tor: the Wi-Fi returns": Day(
        "offline", 0, has_lookups_in_vain=True, uses_tor=True, has_only_new_names=True
    ),
    "Real Tor: boot": Day("offline", 0, has_lookups_in_vain=True, stop="reboot", uses_tor=True),
    "Real Tor: restart": Day("restart", back_after=0, uses_tor=True),
}
DAYS = SIMULATED_DAYS | TOR_DAYS


class Run(NamedTuple):
    """One run of one program."""

    outcome: str  # "works", "fails", or "hangs" if it had to be ended.
    waited: float
    log: list

    @property
    def has_worked(self):
        return self.outcome == "works"
