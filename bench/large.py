"""Hits over 100,000 and 1,000,000 names in use, as a share of those over 10,000."""

import random
import time
from statistics import median

from bench import servers
from bench.footprint import start_time
from bench.hits import HOT, PEERS, alternate, load_on, numbered_queries, ratio
from bench.lab import Lab, make_names, table

LARGE, LARGEST = 100_000, 1_000_000
MEMORY_FOR_LARGEST = ("--memory", "256M")
FROM_DISK = 30_000
GROUP = 2000


def run():
    with Lab() as lab:
        upstream, db = lab.echo(86400), lab.new_path()
        names = make_names(LARGEST, seed=4)
        contenders = {"dnscache": servers.dnscache, **PEERS}
        cases = {}
        for count in (len(HOT), LARGE, LARGEST):
            filling, shuffled = _queries(lab, names[:count])
            for name, make in contenders.items():
                if (name, count) == ("dnscache", LARGEST):
                    server = largest = make(lab, upstream.port, *MEMORY_FOR_LARGEST, db=db)
                else:
                    server = make(lab, upstream.port)
                lab.flood(lab.run(server), filling, 900, "once")
                cases[name, count] = load_on(lab, server, shuffled)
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
        table("Large caches", [*header, "Memory", "Bytes a name"], rows)
        _after_a_crash(lab, largest, db, names)


def _queries(lab, names):
    """Queries that fill a cache, which ask for each group of names twice, and then all in a new order."""
    twice = [name for first in range(0, len(names), GROUP) for name in names[first : first + GROUP] * 2]
    return numbered_queries(lab, twice), numbered_queries(lab, random.Random(5).sample(names, len(names)))


def _after_a_crash(lab, server, db, names):
    time.sleep(1)
    rows = [["On disk", f"{sum(file.stat().st_size for file in db.iterdir()) / 1e6:.0f} MB"]]
    rows.append(["Start to first answer, after kill -9", f"{start_time(server, names[0]):.2f} s"])
    sample = random.Random(6).sample(names, FROM_DISK)
    reading = lab.flood(server, numbered_queries(lab, sample), 600, "once")
    rows.append(["Hits from disk, each name once, upstream dead", f"{reading.rate:,.0f} a second"])
    rows.append([f"Names that got no answer, of {FROM_DISK:,} at random", FROM_DISK - reading.answered])
    table(f"A database of {len(names):,} names", ["Measure", "Result"], rows)
