"""python -m bench [PART...]: prints the tables of docs/performance.md. With no part, it runs them all."""

import sys
import time

from bench import chart, files, footprint, hits, lab, large, overload, programs, releases, weather

PARTS = {
    "programs": programs,
    "weather": weather,
    "hits": hits,
    "large": large,
    "overload": overload,
    "footprint": footprint,
    "files": files,
}

if not set(sys.argv[1:]) <= set(PARTS):
    sys.exit(f"{__doc__}\nThe parts are {', '.join(PARTS)}.")
for version in releases.COMMITS:
    releases.command(version)
lab.isolate("bench")
for name in sys.argv[1:] or PARTS:
    started = time.monotonic()
    figures = PARTS[name].run()
    print(f"\nThe part '{name}' took {time.monotonic() - started:.0f} s.", flush=True)
    if name in chart.PARTS:
        chart.update(name, figures)
