"""How long real programs wait for DNS when the upstream is in trouble.

Each server gets one simulated machine for each state, and the machines run side by side.
"""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from bench.lab import ROOT, Lab, table, tool
from bench.programs import clients
from bench.programs.clients import PROGRAMS
from bench.programs.states import (
    EXAMPLE,
    HEALTHY,
    PATIENCE,
    SERVERS,
    SIMULATED_STATES,
    STATES,
    TOR_STATES,
    Run,
)

AT_ONCE = 0.05
START_EVERY = 2  # Seconds between machines, so that their browsers do not all start together.
PACKET_LOG = ROOT / "build/programs.log"


def run_machine(server, state, built):
    """Returns {round: {program: Run}}."""
    unshare = [tool("unshare"), "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    machine = [sys.executable, "-m", "bench.programs.machine", server, state, built]
    process = subprocess.run([*unshare, *machine], capture_output=True, text=True, cwd=ROOT)
    if process.returncode:
        print(f"{server}, {state}, could not be measured:\n{process.stderr}", file=sys.stderr)
        return None
    rounds = json.loads(process.stdout)
    return {name: {label: Run(*run) for label, run in runs.items()} for name, runs in rounds.items()}


def run_machines(cases, built):
    with ThreadPoolExecutor(len(cases)) as pool:
        pending = {}
        for server, state in cases:
            pending[server, state] = pool.submit(run_machine, server, state, built)
            time.sleep(START_EVERY)
    return {case: rounds.result() for case, rounds in pending.items()}


def is_prompt(run):
    return run.outcome == "works" and run.waited <= AT_ONCE


def duration(seconds):
    if seconds < 0.001:
        return "<1 ms"
    return f"{seconds * 1000:.0f} ms" if seconds < 1 else f"{seconds:.1f} s"


def describe(run):
    return {"works": duration(run.waited), "fails": "fails", "hangs": f">{PATIENCE} s"}[run.outcome]


def cell(rounds, program):
    """The repeat, in bold if it was prompt. The first run in the state follows if it was clearly worse."""
    first, repeat = rounds["first"][program.label], rounds["repeat"][program.label]
    text = f"**{describe(repeat)}**" if is_prompt(repeat) else describe(repeat)
    if not is_prompt(first) and repeat.outcome == "works":
        was_worse = first.outcome != "works" or first.waited > 2 * repeat.waited
        return f"{text} ({describe(first)})" if was_worse or is_prompt(repeat) else text
    return text


def count_prompt(results, server, states, which="repeat"):
    return sum(is_prompt(run) for state in states for run in results[server, state][which].values())


def write_packet_log(results):
    PACKET_LOG.parent.mkdir(exist_ok=True)
    with PACKET_LOG.open("w") as log:
        for (server, state), rounds in results.items():
            for which, runs in (rounds or {}).items():
                for label, run in runs.items():
                    times = f"waited {run.waited:.4f} s of {run.seconds:.4f} s"
                    print(f"== {server} | {state} | {label} | {which}: {run.outcome}, {times}", file=log)
                    print(*run.log, sep="\n", file=log)


def signs_of_starvation(results):
    """Yields the runs that went wrong for a reason other than the state, as on a machine that is too busy."""
    for (server, state), rounds in results.items():
        for which, runs in rounds.items():
            should_work = which == "alone" or (which == "before" and not STATES[state].aaaa)
            for label, run in runs.items():
                # A server that cannot pass on signatures fails dig even with a healthy upstream.
                is_excused = STATES[state].is_signed and label.startswith("dig")
                has_failed = should_work and run.outcome != "works" and not is_excused
                if has_failed or (run.outcome == "hangs" and run.waited < PATIENCE / 2):
                    yield f"{server} | {state} | {label} | {which}"


def report(results):
    states, everything = SIMULATED_STATES, len(SIMULATED_STATES) * len(PROGRAMS)
    rows = [[state, *(count_prompt(results, server, [state]) for server in SERVERS)] for state in states]
    for label, which in (
        (f"**All {everything} repeats**", "repeat"),
        ("All first runs, by the same measure", "first"),
    ):
        rows.append([label, *(count_prompt(results, server, states, which) for server in SERVERS)])
    table(f"Programs, of {len(PROGRAMS)}, whose repeat waits 50 ms at most", ["State", *SERVERS], rows)
    for state in states:
        rows = [[p.label, *(cell(results[server, state], p) for server in SERVERS)] for p in PROGRAMS]
        table(state, ["Program", *SERVERS], rows)
    rows = [[p.label, *(cell(results[EXAMPLE, state], p) for state in TOR_STATES)] for p in PROGRAMS]
    table("Through a private Tor network", ["Program", *TOR_STATES], rows)
    alone = results[EXAMPLE, HEALTHY]["alone"]
    own_times = [duration(run.seconds - run.waited) for run in alone.values()]
    table("The programs' own time", list(alone), [own_times])


def run():
    """Returns each server's share of repeats that were prompt."""
    if os.geteuid():
        sys.exit("the programs benchmark needs root, for its namespaces and for apt, ping and sshd")
    with Lab() as lab:
        clients.build(lab.folder)
        results = run_machines([(EXAMPLE, HEALTHY)], lab.folder)
        # Tor comes first, since it takes longest.
        cases = [(EXAMPLE, state) for state in TOR_STATES]
        cases += [(server, state) for state in SIMULATED_STATES for server in SERVERS]
        results |= run_machines(cases, lab.folder)
    write_packet_log(results)
    if None in results.values():
        sys.exit("some machines could not be measured")
    report(results)
    print(f"\nEvery run's packets are in {PACKET_LOG.relative_to(ROOT)}")
    if suspects := list(signs_of_starvation(results)):
        sys.exit("Do not publish these tables. Was the machine busy? These runs:\n" + "\n".join(suspects))
    everything = len(SIMULATED_STATES) * len(PROGRAMS)
    return {server: count_prompt(results, server, SIMULATED_STATES) / everything for server in SERVERS}
