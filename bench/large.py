"""Hits over 100,000 and 1,000,000 names in use, as a share of those over 10,000."""

import contextlib
import os
import random
import time
from statistics import median

from bench import servers
from bench.footprint import start_time
from bench.hits import HOT, PEERS, alternate, filling_queries, load_on, numbered_queries, ratio
from bench.lab import CLIENT_CORE, SERVER_CORE, Lab, make_names, summary, table

LARGE, LARGEST = 100_000, 1_000_000
MEMORY_FOR_LARGEST = ("--memory", "256M")
FROM_DISK = 30_000
MOST_SECONDS = 900  # For filling one server.


def run():
    with Lab() as lab:
        upstream, db = lab.echo(86400), lab.new_path()
        names = make_names(LARGEST, seed=4)
        contenders = {"dnscache": servers.dnscache, **PEERS}
        cases, fillings = {}, {}
        for count in (len(HOT), LARGE, LARGEST):
            filling, shuffled = filling_queries(lab, names[:count])
            for name, make in contenders.items():
                if (name, count) == ("dnscache", LARGEST):
                    server = largest = make(lab, upstream.port, *MEMORY_FOR_LARGEST, db=db)
                else:
                    server = make(lab, upstream.port)
                fillings[lab.run(server)] = filling
                cases[name, count] = load_on(lab, server, shuffled)
        _fill(lab, fillings, largest)
        upstream.kill()  # So that a name that was not kept cannot count as a hit.
        results = alternate(dict(sorted(cases.items())))
        rows = []
        for name in contenders:
            for count in (LARGE, LARGEST):
                rate = median(flood.rate for flood in results[name, count])
                megabytes = cases[name, count][0].megabytes()
                share = ratio(results[name, count], results[name, len(HOT)])
                memory = [f"{megabytes:,.0f} MB", f"{megabytes * 1e6 / count:,.0f}"]
                rows.append([name, f"{count:,}", f"{rate / 1000:,.0f}", *share, *memory])
        header = ["Server", "Names", "Thousands of hits a second", "Share of its rate at 10,000", "Range"]
        table("Hits and memory by the number of names", [*header, "Memory", "Bytes a name"], rows)
        largest_rows = [[row[0], row[2], row[5]] for row in rows if row[1] == f"{LARGEST:,}"]
        summary("large", ["Server", "Thousands of hits a second", "Memory"], largest_rows)
        _after_a_crash(lab, largest, db, names)


def _fill(lab, fillings, slowest):
    """Filling is not measured. To save time, one server has a core to itself and the rest share the other."""
    own = lab.client("once", slowest, fillings.pop(slowest), MOST_SECONDS)
    for server, queries in fillings.items():
        _move(server, CLIENT_CORE)
        _check_filled(server, lab.client("once", server, queries, MOST_SECONDS))
        _move(server, SERVER_CORE)
    _check_filled(slowest, own)


def _move(server, core):
    for thread in os.listdir(f"/proc/{server.process.pid}/task"):
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread), {core})


def _check_filled(server, client):
    _, failed, seconds, _ = map(float, client.words())
    if failed or seconds >= MOST_SECONDS:
        print(
            f"{server.command[0]} was not filled: {failed:.0f} queries failed in {seconds:.0f} s.", flush=True
        )


def _after_a_crash(lab, server, db, names):
    time.sleep(1)
    rows = [["On disk", f"{sum(file.stat().st_size for file in db.iterdir()) / 1e6:.0f} MB"]]
    rows.append(["Start to first answer, after kill -9", f"{start_time(server, names[0]):.2f} s"])
    sample = random.Random(6).sample(names, FROM_DISK)
    reading = lab.flood(server, numbered_queries(lab, sample), 600, "once")
    rows.append(["Hits from disk, each name once, upstream dead", f"{reading.rate:,.0f} a second"])
    rows.append([f"Names that got no answer, of {FROM_DISK:,} at random", FROM_DISK - reading.answered])
    table(f"A database of {len(names):,} names", ["Measure", "Result"], rows)
