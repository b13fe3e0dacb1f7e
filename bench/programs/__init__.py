"""Whether real programs fail, and how long they wait for DNS, on their first run in trouble.

Each server gets one simulated machine for each day, and the machines run side by side.
"""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from bench.lab import RESULTS, ROOT, Lab, tool
from bench.programs import clients, report
from bench.programs.gate import turn_to_start
from bench.programs.states import DAYS, PATIENCE, SERVERS, SERVERS_BEHIND_TOR, SIMULATED_DAYS, TOR_DAYS, Run

START_EVERY = 2  # Seconds between machines, so that their programs do not all start together.
MOST_MACHINES = 40  # At a time. Each has a browser or two in memory.
MOST_SECONDS = 600  # For one machine.
PACKET_LOG = RESULTS / "programs.log"
# Tor comes first, since it takes longest.
CASES = [(server, day) for day in TOR_DAYS for server in SERVERS_BEHIND_TOR]
CASES += [(server, day) for day in SIMULATED_DAYS for server in SERVERS]


def run():
    results = measure(CASES)
    report.details(results)
    if missing := [case for case in CASES if case not in results]:
        sys.exit(f"These machines could not be measured: {missing}")
    report.summaries(results)
    return report.failed_shares(results)


def measure(cases, at_a_time=MOST_MACHINES):
    """Returns {(server, day): {program: Run}} for the first runs in trouble."""
    if os.geteuid():
        sys.exit("the programs benchmark needs root, for its namespaces and for apt, ping and sshd")
    with Lab() as lab, ThreadPoolExecutor(at_a_time) as pool:
        clients.build(lab.folder)
        pending = {}
        for case in cases:
            pending[case] = pool.submit(run_sound_machine, *case, lab.folder)
            with turn_to_start(lab.folder):  # On a slower computer, this holds new machines back.
                pass
            time.sleep(START_EVERY)
    results = {case: rounds.result() for case, rounds in pending.items() if rounds.result()}
    write_packet_log(results)
    return {case: rounds["first"] for case, rounds in results.items()}


def run_sound_machine(server, day, built):
    """A machine gets one more try if the set-up failed. What the server does in trouble is no such reason."""
    for _ in range(2):
        try:
            rounds = run_machine(server, day, built)
            check_not_starved(DAYS[day], rounds)
        except (RuntimeError, subprocess.TimeoutExpired) as error:
            print(f"{server} | {day} could not be measured: {error}", file=sys.stderr)
        else:
            return rounds
    return None


def run_machine(server, day, built):
    """Returns {round: {program: Run}}."""
    unshare = [tool("unshare"), "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    command = [*unshare, sys.executable, "-Wignore", "-m", "bench.programs.machine", server, day, built]
    process = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=MOST_SECONDS)
    if process.returncode:
        raise RuntimeError(process.stderr)
    rounds = json.loads(process.stdout)
    return {name: {title: Run(*run) for title, run in runs.items()} for name, runs in rounds.items()}


def check_not_starved(day, rounds):
    """Raises if a run went wrong for a reason other than the day, as on a machine that is too busy."""
    for which, runs in rounds.items():
        for title, run in runs.items():
            # A server that cannot pass on signatures fails dig even with a healthy upstream.
            should_work = which == "before" and not day.aaaa and not (day.is_signed and "dig" in title)
            if (should_work and not run.has_worked) or (run.outcome == "hangs" and run.waited < PATIENCE / 2):
                raise RuntimeError("\n".join([f"{title} {run.outcome} ({which}). Too busy?", *run.log]))


def write_packet_log(results):
    RESULTS.mkdir(parents=True, exist_ok=True)
    with PACKET_LOG.open("w") as log:
        for (server, day), rounds in results.items():
            for which, runs in rounds.items():
                for title, run in runs.items():
                    heading = f"== {server} | {day} | {title} | {which}: {run.outcome}, {run.waited:.4f} s"
                    print(heading, *run.log, sep="\n", file=log)
