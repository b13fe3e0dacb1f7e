"""python -m bench [PART...]: measures, and prints the summary tables. With no part, it runs them all.

The detailed tables go to build/bench/. `python -m bench.publish` then puts the summaries into the manual.
"""

import compileall
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from bench import chart, releases, results
from bench.lab import RESULTS, ROOT, tool

PARTS = ["programs", "weather", "hits", "large", "overload", "footprint", "files", "card"]


def install(step, *arguments):
    """A build that is missing costs only the figures that need it."""
    try:
        step(*arguments)
    except SystemExit as error:
        print(error, file=sys.stderr)


def run_part(name, prefix=()):
    """Returns whether it succeeded. Each part has a process of its own, so a failure loses no other part."""
    started, details = time.monotonic(), results.details_of(name)
    results.figures_of(name).unlink(missing_ok=True)
    with details.open("w") as output:
        command = [*prefix, sys.executable, "-m", "bench.part", name]
        has_failed = subprocess.run(command, stdout=output, cwd=ROOT).returncode
    tables = "".join(f"\n### {title}\n\n{text}" for title, text in results.summaries_of(name).items())
    outcome = f"{'FAILED after' if has_failed else 'took'} {time.monotonic() - started:.0f} s"
    print(f"{tables}\nThe part '{name}' {outcome}. Details: {details.relative_to(ROOT)}", flush=True)
    return not has_failed


def main(parts):
    if not set(parts) <= set(PARTS):
        sys.exit(f"{__doc__}\nThe parts are {', '.join(PARTS)}.")
    RESULTS.mkdir(parents=True, exist_ok=True)
    for package in (
        "dnscache",
        "bench",
    ):  # As installing does. Compiling at each start costs time and memory.
        compileall.compile_dir(ROOT / package, quiet=1)
    for version in releases.COMMITS:
        install(releases.command, version)
    with ThreadPoolExecutor() as pool:  # The card's part counts bytes, so the compiler cannot disturb it.
        compiling = pool.submit(install, releases.install_compiled) if "hits" in parts else None
        succeeded = {"card": run_part("card")} if "card" in parts else {}
    if compiling:
        compiling.result()
    if {"programs", "weather"} <= set(parts) and os.geteuid() == 0:
        # Both mostly wait. At real-time priority, the weather's lookups do not queue behind browsers.
        with ThreadPoolExecutor() as pool:
            weather = pool.submit(run_part, "weather", [tool("chrt"), "--rr", "1"])
            succeeded |= {"programs": run_part("programs"), "weather": weather.result()}
    succeeded |= {name: run_part(name) for name in parts if name not in succeeded}
    chart.draw(results.CHART, results.figures())
    if failed := [name for name in parts if not succeeded[name]]:
        sys.exit(f"To repeat the parts that failed: make bench ONLY='{' '.join(failed)}'")


main(sys.argv[1:] or PARTS)
