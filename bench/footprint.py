"""The time to start, memory, latency during writes, and wake-ups with no traffic."""

import re
import time
from pathlib import Path
from statistics import median

from bench import servers
from bench.hits import HOT, PEERS, numbered_queries, workloads
from bench.lab import Lab, make_names, make_query, percentile, summary, table

SETTLE, IDLE = 10, 5


def start_time(server, name):
    """The median of five starts, each after kill -9, until the first answer for the name."""
    times = []
    for _ in range(5):
        server.kill()
        times.append(server.start(make_query(name)))
    return median(times)


def wake_ups(server):
    """How often its threads have gone to sleep so far, and so how often they were woken."""
    threads = Path(f"/proc/{server.process.pid}/task").glob("*/status")
    return sum(int(re.search(r"\nvoluntary_ctxt_switches:\s*(\d+)", each.read_text())[1]) for each in threads)


def run():
    with Lab() as lab:
        _under_load(lab)
    with Lab() as lab:
        _idle(lab)


def _under_load(lab):
    loads, server = workloads(lab), lab.run(servers.dnscache(lab, lab.echo(86400).port))
    rows = [["Start to first answer, empty", f"{start_time(server, HOT[0]):.2f} s"]]
    rows.append(["Memory, empty", f"{server.megabytes():.1f} MB"])
    lab.warm(server, loads["Fresh"])
    lab.flood(server, loads["Fresh"], 1)
    rows.append(["Memory, 10,000 names in use", f"{server.megabytes():.0f} MB"])
    lab.flood(server, loads["Random case"], 600, "once")
    rows.append(["Memory, after 500,000 spellings of them", f"{server.megabytes():.0f} MB"])
    misses = lab.client("pace", server, numbered_queries(lab, make_names(10_000, seed=4)), 8, 1000)
    hits = lab.client("pace", server, loads["Fresh"], 8, 2000)
    rows.append(["Hit latency, 99%, during 1,000 misses a second", f"{percentile(hits, 0.99):.1f} ms"])
    rows.append(["Miss latency, 99%, meanwhile", f"{percentile(misses, 0.99):.1f} ms"])
    summary("footprint", ["Measure", "Result"], rows)


def _idle(lab):
    upstream, queries = lab.echo(86400), numbered_queries(lab, HOT[:1000])
    contenders = {
        "dnscache": servers.dnscache,
        "dnscache, example settings": servers.dnscache_example,
        **PEERS,
    }
    running = {name: lab.run(make(lab, upstream.port)) for name, make in contenders.items()}
    for server in running.values():
        lab.warm(server, queries)
        lab.flood(server, queries, 0.1)
    time.sleep(SETTLE)
    before = {name: wake_ups(server) for name, server in running.items()}
    time.sleep(IDLE)
    rows = [[name, f"{(wake_ups(server) - before[name]) / IDLE:.1f}"] for name, server in running.items()]
    table("With no traffic", ["Server", "Wake-ups a second"], rows)
