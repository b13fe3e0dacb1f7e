"""Answers a second on one core, beside the other servers and the kernel's limit."""

import random
import signal
from statistics import median

from bench import servers
from bench.lab import SERVER_CORE, Lab, make_names, make_query, table

ROUNDS, SECONDS, CATCH_UP = 7, 0.25, 0.05
COLD_SECONDS = 0.75  # Misses are slow, so those still queued at either end would distort a short round.
HOT = make_names(10_000, seed=1)
LIMIT, COMPILED, PYTHON = "limit", "dnscache", "dnscache, Python loop"
PEERS = {"dnsdist": servers.dnsdist, "Unbound": servers.unbound, "dnsmasq": servers.dnsmasq}
CONTENDERS = {
    COMPILED: lambda lab, upstream: servers.dnscache(lab, upstream, "--hit-loop", "compiled"),
    PYTHON: lambda lab, upstream: servers.dnscache(lab, upstream, "--hit-loop", "python"),
    **PEERS,
}


def hot_queries(lab, copies=1, spell=str, options=lambda: None):
    names = enumerate(HOT * copies)
    return lab.queries([make_query(spell(name), 1, number % 65536, options()) for number, name in names])


def _in_random_case(name, dice):
    lower, upper = int.from_bytes(name.encode()), int.from_bytes(name.upper().encode())
    return (lower ^ (lower ^ upper) & dice.getrandbits(8 * len(name))).to_bytes(len(name)).decode()


def workloads(lab):
    dice = random.Random(2)
    return {
        "Fresh": hot_queries(lab),
        "EDNS": hot_queries(lab, options=bytes),
        "Random case": hot_queries(lab, 50, lambda name: _in_random_case(name, dice)),
        "Cookies": hot_queries(lab, 50, options=lambda: b"\0\x0a\0\x08" + dice.randbytes(8)),
    }


def numbered_queries(lab, names):
    return lab.queries([make_query(name, 1, number % 65536) for number, name in enumerate(names)])


def load_on(lab, server, queries, mode="flood", seconds=SECONDS):
    """A case for `alternate`. Each measurement goes on in the file of queries where the last one ended."""
    position = 0

    def measure():
        nonlocal position
        for duration in (CATCH_UP, seconds):  # First the timers fire that ran out while it was frozen.
            flood = lab.flood(server, queries, duration, mode, position)
            position = flood.next_query
        return flood

    return server, measure


def stale_load_on(lab, server, queries):
    """Every name is asked once first, or the refreshes of the whole pause would fall into one short round."""

    def measure():
        lab.flood(server, queries, 1.5, "once")
        return lab.flood(server, queries, SECONDS)

    return server, measure


def alternate(cases):
    """Each case once a round, so that a drift of the machine touches all alike. The others are frozen."""
    results = {key: [] for key in cases}
    processes = {server.process for server, _ in cases.values()}
    for _ in range(ROUNDS):
        for key, (server, measure) in cases.items():
            for process in processes:
                process.send_signal(signal.SIGCONT if process is server.process else signal.SIGSTOP)
            results[key].append(measure())
    for process in processes:
        process.send_signal(signal.SIGCONT)
    return results


def ratio(ours, theirs):
    """The median and the range of the ratios of two cases, round by round, as two cells of a table."""
    rounds = [a.rate / b.rate for a, b in zip(ours, theirs, strict=True)]
    return [f"{median(rounds):.2f}", f"{min(rounds):.2f} to {max(rounds):.2f}"]


def run():
    with Lab() as lab:
        loads, lasting, dying = workloads(lab), lab.echo(86400), lab.echo(5)
        cold = numbered_queries(lab, make_names(1_000_000, seed=3))
        limit = lab.echo(86400, SERVER_CORE)
        cases = {(LIMIT, "Fresh"): load_on(lab, limit, loads["Fresh"])}
        for name, make in CONTENDERS.items():
            fresh, stale, empty = (
                lab.run(make(lab, upstream.port)) for upstream in (lasting, dying, lasting)
            )
            lab.warm(stale, loads["Fresh"])
            lab.warm(fresh, loads["Fresh"])
            for load, queries in loads.items():
                lab.flood(fresh, queries, 1, "once")
                cases[name, load] = load_on(lab, fresh, queries)
            cases[name, "Stale"] = stale_load_on(lab, stale, loads["Fresh"])
            cases[name, "Cold misses"] = load_on(lab, empty, cold, "once", COLD_SECONDS)
        blocking = lab.run(servers.dnscache(lab, lasting.port, "--hosts", lab.block_list()))
        lab.warm(blocking, loads["Fresh"])
        cases[COMPILED, "Block list"] = load_on(lab, blocking, loads["Fresh"])
        dying.process.send_signal(signal.SIGSTOP)
        # Until every entry is stale, and every server knows that its upstream is dead.
        stale = [server for (_, load), (server, _) in cases.items() if load == "Stale"]
        for client in [lab.client("pace", server, loads["Fresh"], 20, 1000) for server in stale]:
            client.words()
        order = [*loads, "Block list", "Stale", "Cold misses"]
        return report(alternate(dict(sorted(cases.items(), key=lambda case: order.index(case[0][1])))))


def report(results):
    rate = {key: median(flood.rate for flood in floods) for key, floods in results.items()}
    loads = list(dict.fromkeys(load for _, load in results))
    rows = []
    for name in (*CONTENDERS, LIMIT):
        cost = median(flood.cpu_seconds / flood.answered for flood in results[name, "Fresh"])
        rates = [f"{rate[name, load] / 1000:,.0f}" if (name, load) in rate else "" for load in loads]
        rows.append([name, *rates, f"{cost * 1e6:.2f}"])
    table("Thousands of answers a second", ["Server", *loads, "CPU µs per fresh hit"], rows)

    fresh, fastest = (COMPILED, "Fresh"), max(PEERS, key=lambda peer: rate[peer, "Fresh"])
    fastest_cold = max(PEERS, key=lambda peer: rate[peer, "Cold misses"])
    pairs = {
        f"Fresh hits / {fastest}, the fastest peer": (fresh, (fastest, "Fresh")),
        "Fresh hits / the limit": (fresh, (LIMIT, "Fresh")),
        "Stale hits / fresh hits": ((COMPILED, "Stale"), fresh),
        "Random case / fresh hits": ((COMPILED, "Random case"), fresh),
        "Cookies / fresh hits": ((COMPILED, "Cookies"), fresh),
        "Fresh hits with a block list / without": ((COMPILED, "Block list"), fresh),
        "Fresh hits, Python loop / Unbound": ((PYTHON, "Fresh"), ("Unbound", "Fresh")),
    }
    for peer in dict.fromkeys(("Unbound", fastest_cold)):
        pairs[f"Cold misses / {peer}"] = (COMPILED, "Cold misses"), (peer, "Cold misses")
    rows = [[label, *ratio(results[ours], results[theirs])] for label, (ours, theirs) in pairs.items()]
    table("Ratios", ["Work", "Median of rounds", "Range"], rows)
    return {name: rate[name, "Fresh"] for name in (LIMIT, *CONTENDERS)}
