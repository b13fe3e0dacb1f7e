"""The tables of the programs benchmark. `results` is {(server, day): {program: Run}}."""

import sys

from bench.lab import summary, table
from bench.programs.clients import KNOWN, NEW, NEW_SUFFIX, PROGRAMS
from bench.programs.states import (
    AAAA_FAILS,
    AAAA_LOST,
    BOOT,
    CRASH,
    DAYS,
    DEFAULT,
    EXAMPLE,
    HUNG,
    ORDINARY,
    PATIENCE,
    PEERS,
    RESTART,
    RESUMES,
    SERVERS,
    SERVERS_BEHIND_TOR,
    SIMULATED_DAYS,
    SLOW,
    TOR_DAYS,
)

LONGEST_WAITS = {DEFAULT: 2, EXAMPLE: 0.05}  # The targets, in seconds, for a name that was resolved before.
BAD_DAYS = [name for name in SIMULATED_DAYS if name != ORDINARY]
ENDLESS = [name for name, day in SIMULATED_DAYS.items() if not day.can_resolve_new_names]
DOWN = [name for name in ENDLESS if not DAYS[name].stop]
PASSING = [RESTART, *RESUMES.values(), BOOT, SLOW]
# Each row of a summary has a label, days and programs.
KNOWN_ROWS = [
    ("Upstream down", DOWN, KNOWN),
    ("Down, after `kill -9`", [name for name in ENDLESS if DAYS[name].stop], KNOWN),
    ("AAAA broken", [AAAA_LOST, AAAA_FAILS], KNOWN),
    ("Restart, resume, boot, slow link", PASSING, KNOWN),
    ("Down, new `search` suffix", DOWN, NEW_SUFFIX),
]
NEW_ROWS = [
    ("Restart", [RESTART], NEW),
    ("Resume", RESUMES.values(), NEW),
    ("Boot", [BOOT], NEW),
    ("Slow link", [SLOW], NEW),
    ("AAAA broken", [AAAA_LOST, AAAA_FAILS], NEW),
]
SITUATIONS = [
    ("`ping` a known host while Tor hangs", HUNG, "ping -4"),
    ("`ssh` to a known host while Tor hangs, after the cache has crashed", CRASH, "ssh"),
    ("`curl` a known site whose AAAA queries get lost", AAAA_LOST, "curl"),
    ("`curl` a new site, 8 s before the Wi-Fi returns", RESUMES[8], "curl, new name"),
]


def duration(seconds):
    return f"{seconds:.2f} s" if seconds < 0.095 else f"{seconds:.1f} s"


def describe(run):
    return {"works": duration(run.waited), "fails": "fails", "hangs": f">{PATIENCE} s"}[run.outcome]


def details(results):
    for day in DAYS:
        if columns := {server: results[server, day] for server in SERVERS if (server, day) in results}:
            titles = next(iter(columns.values()))
            rows = [[title, *(describe(runs[title]) for runs in columns.values())] for title in titles]
            table(day, ["Program", *columns], rows)
    if misses := list(missed_targets(results)):
        table("Missed targets", ["Server", "Day", "Program", "Miss"], misses)
        print(f"{len(misses)} runs missed a target. The programs' details end with them.", file=sys.stderr)


def missed_targets(results):
    """No program may fail where a peer lets it work, and none may wait long for a name that it knows."""
    for (server, day), runs in results.items():
        for program in PROGRAMS:
            if server not in LONGEST_WAITS or not (run := runs.get(program.title)):
                continue
            peers = [peer for peer in PEERS if (peer, day) in results]
            better = [peer for peer in peers if results[peer, day][program.title].has_worked]
            if better and not run.has_worked:
                yield server, day, program.title, f"{describe(run)}, but works with {', '.join(better)}"
            elif program in KNOWN and (not run.has_worked or run.waited > LONGEST_WAITS[server]):
                yield server, day, program.title, describe(run)


def summaries(results):
    _summarise("known-names", results, SERVERS, KNOWN_ROWS)
    _summarise("new-names", results, SERVERS, NEW_ROWS)
    rows = []
    for name, day in TOR_DAYS.items():
        label = name.removeprefix("Real Tor: ")
        if day.can_resolve_new_names:
            rows.append((f"New names, {label}", [name], NEW))
    rows.append(("Known names, also with no network", TOR_DAYS, KNOWN))
    _summarise("real-tor", results, SERVERS_BEHIND_TOR, rows)
    servers = [DEFAULT, EXAMPLE, *PEERS]
    rows = [
        [label, *(describe(results[server, day][title]) for server in servers)]
        for label, day, title in SITUATIONS
    ]
    summary("situations", ["Wait on the first try", *servers], rows)


def failed_shares(results):
    """For the chart: each server's share of failed runs, among the known and the new names."""
    shares = {}
    for kind, programs in (("known", KNOWN), ("new", NEW)):
        runs = {server: _runs(results, server, BAD_DAYS, programs) for server in SERVERS}
        shares[kind] = {server: _failures(some) / len(some) for server, some in runs.items()}
    return shares


def _summarise(name, results, servers, groups):
    rows = []
    for label, days, programs in groups:
        columns = [_runs(results, server, days, programs) for server in servers]
        rows.append([label, len(columns[0]), *map(_worst, columns)])
    summary(name, ["Day", "Runs", *servers], rows)


def _runs(results, server, days, programs):
    runs = (results[server, day].get(program.title) for day in days for program in programs)
    return [run for run in runs if run]


def _failures(runs):
    return sum(not run.has_worked for run in runs)


def _worst(runs):
    """The number of failures, or with none, the longest wait."""
    return f"**{_failures(runs)} failed**" if _failures(runs) else duration(max(run.waited for run in runs))
