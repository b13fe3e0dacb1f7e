"""python -m bench.programs.machine SERVER STATE BUILT: one resolver, its upstream, and every program.

It must be started in new network, mount and PID namespaces. It prints its results as JSON.
"""

import contextlib
import fcntl
import json
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from bench import servers
from bench.lab import Lab, make_query, tool
from bench.programs.clients import BROWSER, PROGRAMS, serve_sites
from bench.programs.internet import Internet
from bench.programs.states import HEALTHY, PATIENCE, SERVERS, STATES, Run
from bench.programs.tap import Tap, seconds_waited
from tests.support.private_tor import private_tor
from tests.support.upstream import FakeUpstream, in_thread

UPSTREAM_PORT = 9053
RESOLV_CONF = "nameserver {host}\noptions timeout:15\n"  # As docs/install.md says.
SEARCH_LIST = "search office.example\noptions ndots:2\n"
START_LIMIT = 120  # Seconds until a program's first query.
UNTIL_STALE, UNTIL_STALE_IN_TOR = 31, 61  # Denials stay fresh for 30 s, and Tor's answers for 60 s.
UNTIL_REPEAT = 5


def side_by_side(action):
    """Returns {label: action(program)} for every program."""
    with ThreadPoolExecutor(len(PROGRAMS)) as pool:
        return dict(zip((program.label for program in PROGRAMS), pool.map(action, PROGRAMS), strict=True))


@contextlib.contextmanager
def turn_to_start(folder):
    """Let only one browser for each core start at a time, across all machines. More would starve the rest."""
    while True:
        for core in os.sched_getaffinity(0):
            with (folder / f"lock-{core}").open("w") as lock:
                try:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    continue
                yield
                return
        time.sleep(0.2)


class Machine:
    """Takes one server through one state, and runs the programs against it."""

    def __init__(self, lab, make_server, state, built):
        self._lab, self._state, self._built = lab, state, built
        # Tor's exits ask 127.0.0.1, so there the server needs another address.
        details = {"host": "127.0.0.53"} if state.uses_tor else {}
        if make_server is servers.knot and state.is_signed:
            details["policy"] = "FORWARD"
        self._server = make_server(lab, UPSTREAM_PORT, core=None, port=53, **details)
        # Many programs start at once. A server must not lose its turn on the processor to them.
        self._server.command = [tool("chrt"), "--rr", "1", *self._server.command]
        self._internet = Internet(state.is_signed or state.uses_tor, state.aaaa)
        self._upstream = lab.enter_context(contextlib.ExitStack())
        self._tap = Tap([53, UPSTREAM_PORT])

    def start(self):
        serve_sites(self._lab, self._built)
        port = 53 if self._state.uses_tor else UPSTREAM_PORT
        self._upstream.enter_context(in_thread(FakeUpstream(self._internet, port=port)))
        if self._state.uses_tor:
            self._tor = self._lab.enter_context(private_tor())
        self._tap.start()
        self._lab.run(self._server)

    def go_through_state(self):
        """Returns the programs' runs before the state, their first runs in it, and their repeats."""
        before = self._ask_for_a_alone() if self._state.knows_only_a else side_by_side(self._run)
        time.sleep(UNTIL_STALE_IN_TOR if self._state.uses_tor else UNTIL_STALE)
        self._begin_outage()
        if self._state.is_killed:
            self._server.kill()
            self._server.start()
        pairs = side_by_side(self._run_twice)
        first, repeat = ({label: pair[turn] for label, pair in pairs.items()} for turn in (0, 1))
        return {"before": before, "first": first, "repeat": repeat}

    def time_programs_alone(self):
        """Returns each program's median run, with no other program running."""
        side_by_side(self._run)
        alone = {}
        for program in PROGRAMS:
            runs = [self._run(program) for _ in range(3)]
            alone[program.label] = sorted(runs, key=lambda run: run.seconds - run.waited)[1]
        return {"alone": alone}

    def _ask_for_a_alone(self):
        with socket.socket(type=socket.SOCK_DGRAM) as client:
            client.settimeout(PATIENCE)
            for program in PROGRAMS:
                client.sendto(make_query(program.name), (self._server.host, 53))
                client.recv(512)
        return {}

    def _begin_outage(self):
        match self._state.outage, self._state.uses_tor:
            case "silent", False:
                self._internet.is_silent = True
            case "closed", False:
                self._upstream.close()
            case "silent", True:
                self._tor.client.send_signal(signal.SIGSTOP)
            case "closed", True:
                self._tor.client.kill()
                self._tor.client.wait()
            case "cut", True:
                for relay in self._tor.relays:
                    relay.send_signal(signal.SIGSTOP)

    def _run_twice(self, program):
        first = self._run(program, SEARCH_LIST)
        time.sleep(UNTIL_REPEAT)
        return first, self._run(program, SEARCH_LIST)

    def _run(self, program, search_list=""):
        home = self._lab.new_path()
        environment = program.prepare(home)
        settings = RESOLV_CONF.format(host=self._server.host)
        settings += search_list if program.gets_search_list else ""
        (home / "resolv.conf").write_text(settings)
        script = 'mount --bind "$HOME/resolv.conf" /etc/resolv.conf && exec "$@"'
        command = [tool("nice"), "-n", "3", tool("unshare"), "--mount", "sh", "-c", script, "sh"]
        command += program.words(self._built, home)
        with contextlib.ExitStack() as turn, (home / "output").open("w") as output:
            if program is BROWSER:
                turn.enter_context(turn_to_start(self._built))
            started = time.time()
            streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
            process = subprocess.Popen(command, env=environment, process_group=0, **streams)
            has_ended = self._wait_for(process, program, started, on_query=turn.close)
        ended = time.time()
        self._tap.catch_up()
        packets, printed = self._tap.seen(program, started), (home / "output").read_text(errors="replace")
        if not packets:
            raise RuntimeError(f"{program.label} sent no query, and printed: {printed}")
        outcome = "works" if program.has_worked(printed, self._state.is_signed) else "fails"
        outcome = outcome if has_ended else "hangs"
        log = [f"{packet.at - started:8.4f} {packet}" for packet in packets]
        log += printed.splitlines()[-3:] if outcome != "works" else []
        return Run(outcome, ended - started, seconds_waited(packets, (self._server.host, 53), ended), log)

    def _wait_for(self, process, program, started, on_query):
        """Returns whether the program ended by itself. Calls `on_query` once it has sent a query."""
        with ThreadPoolExecutor(1) as pool:
            exit_code = pool.submit(process.wait)
            while True:
                with contextlib.suppress(TimeoutError):
                    exit_code.result(timeout=0.25)
                    return True
                if packets := self._tap.seen(program, started):
                    on_query()
                if time.time() > (packets[0].at + PATIENCE if packets else started + START_LIMIT):
                    with contextlib.suppress(ProcessLookupError):  # It has just ended.
                        os.killpg(process.pid, signal.SIGKILL)
                    return False


def main(server, state, built):
    assert os.getpid() == 1, "this needs namespaces of its own"
    assert [name for _, name in socket.if_nameindex()] == ["lo"]
    subprocess.run([tool("ip"), "link", "set", "lo", "up"], check=True)
    # Hide the sockets of the real machine's services, such as nscd and D-Bus.
    resolv_conf = Path("/etc/resolv.conf").resolve()
    subprocess.run([tool("mount"), "-t", "tmpfs", "tmpfs", "/run"], check=True)
    if resolv_conf.is_relative_to("/run"):
        resolv_conf.parent.mkdir(parents=True, exist_ok=True)
        resolv_conf.touch()
    with Lab() as lab:
        machine = Machine(lab, SERVERS[server], STATES[state], Path(built))
        machine.start()
        results = machine.time_programs_alone() if state == HEALTHY else machine.go_through_state()
    json.dump(results, sys.stdout)


if __name__ == "__main__":
    main(*sys.argv[1:])
