"""Bad weather: every server gets the same lookups at once, each from its own copy of a simulated upstream."""

import asyncio
import math
import random
import socket
import time
from functools import partial
from statistics import fmean, median
from typing import NamedTuple

from bench import servers
from bench.lab import Lab, make_names, make_query, ports, summary, table

SECONDS, VISITS_PER_SECOND, NAMES = 180, 20, make_names(300, seed=8)
MEDIAN_DELAY, DELAY_SIGMA, LOSS, SERVFAIL, TTL = 0.3, 0.8, 0.05, 0.03, 2
LACKING_AAAA, CIRCUIT_LIFE = 0.3, 10 * TTL  # Tor keeps a circuit for ten of its TTLs.
KILL_AT, SILENT_FROM, SILENT_UNTIL = SECONDS / 3, SECONDS * 4 / 6, SECONDS * 5 / 6
AT_ONCE, RESEND_EVERY, GIVE_UP = 0.05, 1, 5
LEAST_SHARE_OF_QUERIES = 0.25
A, AAAA = 1, 28
KILLED, LEFT_ALONE = "`kill -9`", "none"
TUNED = "dnscache `--circuits 3 --neg-ttl 1`"


def tuned_dnscache(lab, upstream, **details):
    return servers.dnscache(lab, upstream, "--circuits", 3, "--neg-ttl", 1, **details)


# Every variant runs undisturbed. The first, which has no label, also runs in a copy that is killed.
PEERS = {
    "Unbound": {
        "": servers.unbound,
        "`prefetch`": partial(servers.unbound, extra="server:\nprefetch: yes\n"),
    },
    "dnsmasq": {"": partial(servers.dnsmasq, neg_ttl=1), "no `neg-ttl`": partial(servers.dnsmasq, neg_ttl=0)},
    "SmartDNS": {
        "": servers.smartdns,
        "`prefetch-domain`": partial(servers.smartdns, extra="prefetch-domain yes\n"),
    },
    "Knot Resolver": {"": servers.knot, "`policy.FORWARD`": partial(servers.knot, policy="FORWARD")},
}


class Contender(NamedTuple):
    server: str
    restart: str
    variant: str = ""

    @property
    def label(self):
        return f"{self.server}, {self.variant}" if self.variant else self.server


class Score(NamedTuple):
    """Shares of failed lookups, and then the two costs."""

    asked_a: float
    asked_aaaa: float
    resolved_a: float
    resolved_aaaa: float
    mean_wait: float
    upstream_queries: int


class Lookup(NamedTuple):
    at: float
    question: tuple
    waited: float
    has_address: bool


class Upstream(asyncio.DatagramProtocol):
    """Slow and lossy. Like a Tor exit without IPv6, each circuit withholds some names' AAAA records."""

    def __init__(self, clock):
        self.queries = 0
        self._clock = clock
        self._dice = random.Random(9)

    def connection_made(self, transport):
        self._transport = transport

    def datagram_received(self, query, sender):
        now, dice = self._clock(), self._dice
        end = query.index(0, 12) + 5
        name, kind = query[12 : end - 4].lower(), query[end - 3]
        self.queries += now >= 0
        if SILENT_FROM <= now < SILENT_UNTIL or (now >= 0 and dice.random() < LOSS):
            return
        is_failure = dice.random() < SERVFAIL
        is_lacking = (
            kind == AAAA and random.Random(f"{sender[0]}{name}{now // CIRCUIT_LIFE}").random() < LACKING_AAAA
        )
        data = {A: b"\xc6\x33\x64\1", AAAA: b"\x20\x01\x0d\xb8".ljust(16, b"\1")}.get(kind)
        answer = b""
        if data and not is_failure and not is_lacking:
            answer = b"\xc0\x0c" + query[end - 4 : end] + TTL.to_bytes(4) + len(data).to_bytes(2) + data
        header = query[:2] + bytes([0x81, 0x82 if is_failure else 0x80, 0, 1, 0, bool(answer), 0, 0, 0, 0])
        delay = dice.lognormvariate(math.log(MEDIAN_DELAY), DELAY_SIGMA)
        asyncio.get_running_loop().call_later(
            delay, self._transport.sendto, header + query[12:end] + answer, sender
        )


async def look_up(port, question, clock):
    """As a stub resolver does: ask again each second, and take the first reply."""
    at, query = clock(), make_query(*question, query_id=random.randrange(65536))
    with socket.socket(type=socket.SOCK_DGRAM) as client:
        client.setblocking(False)
        for _ in range(GIVE_UP // RESEND_EVERY):
            client.sendto(query, ("127.0.0.1", port))
            try:
                async with asyncio.timeout(RESEND_EVERY):
                    reply = await asyncio.get_running_loop().sock_recv(client, 4096)
            except TimeoutError:
                continue
            return Lookup(at, question, clock() - at, reply[3] & 15 == 0 and reply[7] > 0)
    return Lookup(at, question, GIVE_UP, False)


def restart(server):
    server.kill()
    server.spawn()


async def storm(lab, contenders):
    """Returns each contender's lookups, and the number of queries that its upstream got."""
    loop, start = asyncio.get_running_loop(), math.inf
    upstreams, running = {}, {}

    def clock():
        return max(time.monotonic() - start, -1)

    for name, make in contenders.items():
        address = ("127.0.0.1", next(ports))
        _, upstreams[name] = await loop.create_datagram_endpoint(lambda: Upstream(clock), address)
        running[name] = await asyncio.to_thread(lab.run, make(lab, address[1], core=None))
    await asyncio.sleep(3)
    start, dice, at = time.monotonic(), random.Random(10), 0
    # A second apart, so that they do not slow each other's start.
    for turn, server in enumerate(server for name, server in running.items() if name.restart == KILLED):
        loop.call_later(KILL_AT + turn, loop.run_in_executor, None, restart, server)
    weights = [1 / rank for rank in range(1, len(NAMES) + 1)]
    lookups = {name: [] for name in running}
    while (at := at + dice.expovariate(VISITS_PER_SECOND)) < SECONDS:
        await asyncio.sleep(at - clock())
        visited = dice.choices(NAMES, weights)[0]
        for name, server in running.items():
            lookups[name] += [
                asyncio.create_task(look_up(server.port, (visited, kind), clock)) for kind in (A, AAAA)
            ]
    return {name: (await asyncio.gather(*tasks), upstreams[name].queries) for name, tasks in lookups.items()}


def failed_share(lookups, known_since):
    """Among the lookups that come after the time that `known_since` gives for an earlier one."""
    since = {}
    for lookup in lookups:
        since[lookup.question] = min(since.get(lookup.question, math.inf), known_since(lookup))
    repeated = [lookup for lookup in lookups if lookup.at > since[lookup.question]]
    return fmean(not lookup.has_address or lookup.waited > AT_ONCE for lookup in repeated)


def score(lookups, queries):
    def asked(earlier):
        return earlier.at + TTL

    def resolved(earlier):
        return earlier.at + earlier.waited if earlier.has_address else math.inf

    by_type = [[lookup for lookup in lookups if lookup.question[1] == kind] for kind in (A, AAAA)]
    shares = [failed_share(some, known_since) for known_since in (asked, resolved) for some in by_type]
    return Score(*shares, fmean(lookup.waited for lookup in lookups), queries)


def describe(result):
    shares = (f"{share:.1%}" for share in result[:4])
    return [*shares, f"{result.mean_wait * 1000:.0f} ms", f"{result.upstream_queries:,}"]


def best_of(scores, peer):
    """The peer's best figure in each column, from any run in which it really asked its upstream.

    A server that gives up on its upstream fails at once, which looks like a short wait and little traffic.
    """
    enough = median(result.upstream_queries for result in scores.values()) * LEAST_SHARE_OF_QUERIES
    runs = [result for contender, result in scores.items() if contender.server == peer]
    runs = [result for result in runs if result.upstream_queries >= enough]
    if not runs:
        return None
    return Score(*map(min, zip(*runs, strict=True)))


def run():
    ours = {
        Contender("dnscache", KILLED): servers.dnscache,
        Contender("dnscache", LEFT_ALONE): servers.dnscache,
        Contender("1.1.0", KILLED): partial(servers.release, "1.1.0"),
        Contender(TUNED, KILLED): tuned_dnscache,
    }
    peers = {}
    for peer, variants in PEERS.items():
        peers[Contender(peer, KILLED)] = variants[""]
        peers |= {Contender(peer, LEFT_ALONE, variant): make for variant, make in variants.items()}
    with Lab() as lab:
        scores = {name: score(*result) for name, result in asyncio.run(storm(lab, ours | peers)).items()}
    header = ["A, asked before", "AAAA, asked before", "A, resolved before", "AAAA, resolved before"]
    header += ["Mean wait", "Upstream queries"]
    rows = [[contender.label, contender.restart, *describe(result)] for contender, result in scores.items()]
    table("Every run in bad weather", ["Server", "Restart", *header], rows)
    shown = {"dnscache": scores[Contender("dnscache", KILLED)]} | {
        peer: best_of(scores, peer) for peer in PEERS
    }
    summary("weather", ["Server", *header], [[name, *describe(each)] for name, each in shown.items() if each])
