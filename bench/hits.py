"""Answers a second on one core, beside the other servers and the kernel's limit."""

import random
import signal
import sys
from functools import partial
from statistics import median

from bench import releases, servers
from bench.lab import SERVER_CORE, Lab, make_names, make_query, summary, table

ROUNDS, SECONDS, CATCH_UP = 7, 0.25, 0.05
COLD_SECONDS = 0.75  # Misses are slow, so those still queued at either end would distort a short round.
GROUP = 2000
HOT = make_names(10_000, seed=1)
MANY, DISK_SECONDS = 100_000, 0.4  # Short enough that no name is read from disk twice.
LIMIT, OURS, PYTHON = "limit", "dnscache", "dnscache, Python loop"
MYPYC, RELEASE = "dnscache, compiled", "1.1.0"
FRESH, COLD, DISK = "Fresh", "Cold misses", "From disk"
PEERS = {"dnsdist": servers.dnsdist, "Unbound": servers.unbound, "dnsmasq": servers.dnsmasq}
CONTENDERS = {
    OURS: lambda lab, upstream: servers.dnscache(lab, upstream, "--hit-loop", "compiled"),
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
        FRESH: hot_queries(lab),
        "EDNS": hot_queries(lab, options=bytes),
        "Random case": hot_queries(lab, 50, lambda name: _in_random_case(name, dice)),
        "Cookies": hot_queries(lab, 50, options=lambda: b"\0\x0a\0\x08" + dice.randbytes(8)),
    }


def numbered_queries(lab, names):
    return lab.queries([make_query(name, 1, number % 65536) for number, name in enumerate(names)])


def filling_queries(lab, names):
    """Queries that fill a cache, which ask for each group of names twice, and then all in a new order."""
    packets = [make_query(name, 1, number % 65536) for number, name in enumerate(names)]
    twice = [each for first in range(0, len(packets), GROUP) for each in packets[first : first + GROUP] * 2]
    return lab.queries(twice), lab.queries(random.Random(5).sample(packets, len(packets)))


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


def builds():
    """The builds of dnscache that are compared with each other."""
    found = {OURS: servers.dnscache}
    if program := releases.compiled():
        found[MYPYC] = partial(servers.dnscache, program=program)
    else:
        print("There is no compiled build of this source, so its figures are left out.", file=sys.stderr)
    return found | {RELEASE: partial(servers.release, RELEASE)}


def run():
    ours = builds()
    with Lab() as lab:
        results = _from_memory_and_upstream(lab, ours)
    _print_details(results)
    with Lab() as lab:
        from_disk, megabytes = _from_disk(lab, ours)
    _print_summary(results | from_disk, megabytes)
    titles = {FRESH: "Cache hits", COLD: "Cold misses"}
    return {
        title: {name: _rate(results[name, load]) for name in (*ours, *PEERS)}
        for load, title in titles.items()
    }


def _from_memory_and_upstream(lab, ours):
    loads, lasting, dying = workloads(lab), lab.echo(86400), lab.echo(5)
    cold = numbered_queries(lab, make_names(1_000_000, seed=3))
    cases = {(LIMIT, FRESH): load_on(lab, lab.echo(86400, SERVER_CORE), loads[FRESH])}
    # Cases that are compared run next to each other, so Unbound follows our builds.
    for name, make in (ours | {"Unbound": servers.unbound} | CONTENDERS).items():
        fresh = lab.run(make(lab, lasting.port))
        lab.warm(fresh, loads[FRESH])
        for load in loads if name in CONTENDERS else [FRESH]:
            lab.flood(fresh, loads[load], 1, "once")
            cases[name, load] = load_on(lab, fresh, loads[load])
        if name in CONTENDERS:
            lab.warm(stale := lab.run(make(lab, dying.port)), loads[FRESH])
            cases[name, "Stale"] = stale_load_on(lab, stale, loads[FRESH])
        if name != PYTHON:
            cases[name, COLD] = load_on(lab, lab.run(make(lab, lasting.port)), cold, "once", COLD_SECONDS)
    blocking = lab.run(servers.dnscache(lab, lasting.port, "--hosts", lab.block_list()))
    lab.warm(blocking, loads[FRESH])
    cases[OURS, "Block list"] = load_on(lab, blocking, loads[FRESH])
    dying.process.send_signal(signal.SIGSTOP)
    # Until every entry is stale, and every server knows that its upstream is dead.
    stale = [server for (_, load), (server, _) in cases.items() if load == "Stale"]
    for client in [lab.client("pace", server, loads[FRESH], 20, 1000) for server in stale]:
        client.words()
    order = [*loads, "Block list", "Stale", COLD]
    return alternate(dict(sorted(cases.items(), key=lambda case: order.index(case[0][1]))))


def _from_disk(lab, ours):
    """Returns the rounds of hits after a restart, and each build's megabytes when empty and when filled."""
    upstream, names = lab.echo(86400), make_names(MANY, seed=5)
    filling, shuffled = filling_queries(lab, names)
    cases, megabytes = {}, {}
    for name, make in ours.items():
        server = lab.run(make(lab, upstream.port))
        empty = server.megabytes()
        lab.flood(server, filling, 600, "once")
        lab.flood(server, shuffled, 600, "once")
        megabytes[name] = empty, server.megabytes()
        server.process.terminate()
        server.process.wait()
        server.start()
        cases[name, DISK] = load_on(lab, server, shuffled, "once", DISK_SECONDS)
    upstream.kill()  # So that a name that was not kept cannot count as a hit.
    return alternate(cases), megabytes


def _rate(floods):
    return median(flood.rate for flood in floods)


def _print_details(results):
    loads = list(dict.fromkeys(load for _, load in results))
    rows = []
    for name in dict.fromkeys(name for name, _ in results):
        cost = median(flood.cpu_seconds / flood.answered for flood in results[name, FRESH])
        rates = [
            f"{_rate(results[name, load]) / 1000:,.0f}" if (name, load) in results else "" for load in loads
        ]
        rows.append([name, *rates, f"{cost * 1e6:.2f}"])
    table("Thousands of answers a second", ["Server", *loads, "CPU µs per fresh hit"], rows)

    fastest = max(PEERS, key=lambda peer: _rate(results[peer, FRESH]))
    pairs = [((OURS, FRESH), (other, FRESH)) for other in (fastest, LIMIT)]
    pairs += [((OURS, load), (OURS, FRESH)) for load in ("Stale", "Random case", "Cookies", "Block list")]
    pairs += [((PYTHON, FRESH), ("Unbound", FRESH)), ((MYPYC, COLD), (OURS, COLD))]
    for build in (OURS, MYPYC):
        pairs += [((build, FRESH), (RELEASE, FRESH))]
        pairs += [((build, COLD), (other, COLD)) for other in (RELEASE, "Unbound", "dnsdist")]
    rows = [
        [": ".join(case), ": ".join(other), *ratio(results[case], results[other])]
        for case, other in pairs
        if case in results
    ]
    table("Ratios", ["Case", "Divided by", "Median of rounds", "Range"], rows)


def _print_summary(results, megabytes):
    """Our builds' cells end with the ratio to the release."""
    columns = [*megabytes, *PEERS]

    def speed(name, load):
        if (name, load) not in results:
            return ""
        text = f"{_rate(results[name, load]) / 1000:,.{0 if load == FRESH else 1}f}"
        share = ratio(results[name, load], results[RELEASE, load])[0]
        return f"{text} ({share})" if name in (OURS, MYPYC) else text

    def memory(name, when):
        if name not in megabytes:
            return ""
        own = megabytes[name][when]
        return f"{own:.1f}" if name == RELEASE else f"{own:.1f} ({own / megabytes[RELEASE][when]:.2f})"

    labels = {FRESH: "Fresh hits", DISK: "Hits from disk", COLD: "Cold misses"}
    rows = [
        [f"{label}, thousands/s", *(speed(name, load) for name in columns)] for load, label in labels.items()
    ]
    shares = (ratio(results[name, COLD], results["Unbound", COLD])[0] for name in columns)
    rows.append(["Cold misses, share of Unbound's", *shares])
    for when, label in enumerate(("MB when empty", f"MB with {MANY:,} names")):
        rows.append([label, *(memory(name, when) for name in columns)])
    summary("speed", ["Measure", *columns], rows)
