"""python -m bench.programs.machine SERVER DAY BUILT: one resolver, its upstream, and every program.

It must be started in new network, mount and PID namespaces. It prints its results as JSON.
"""

import contextlib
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
from bench.programs.clients import KNOWN, NEW, NEW_SUFFIX, serve_sites
from bench.programs.gate import Gate, turn_to_start
from bench.programs.states import DAYS, PATIENCE, SERVERS, Run
from bench.programs.tap import Tap, seconds_waited
from bench.programs.upstreams import PORT, RealTor, SimulatedTor

RESOLV_CONF = "nameserver {host}\noptions timeout:15\n"  # As docs/install.md says.
SEARCH_LIST = "search office.example\noptions ndots:2\n"
START_LIMIT = 120  # Seconds until a program's first query.
DEAD_NAMES, IN_VAIN_FOR = 4, 13  # Longer than any of the servers waits for a reply.


class Machine:
    """Takes one server through one day, and runs the programs against it."""

    def __init__(self, lab, make_server, day, built):
        self._lab, self._day, self._built = lab, day, built
        # Tor's exits ask 127.0.0.1, so there the server needs another address.
        details = {"host": "127.0.0.53"} if day.uses_tor else {}
        if make_server is servers.knot and day.is_signed:
            details["policy"] = "FORWARD"
        self._server = make_server(lab, PORT, core=None, port=53, **details)
        self._gate = Gate()
        self._tap = Tap([53, PORT])

    def go_through_day(self):
        """Returns the programs' runs before the trouble, and their first runs in it."""
        serve_sites(self._lab, self._built, self._gate)
        upstream = (RealTor if self._day.uses_tor else SimulatedTor)(self._lab, self._day)
        self._tap.start()
        self._lab.run(self._server)
        self._put_server_first()
        before = self._run(self._line_up(KNOWN + NEW_SUFFIX))
        time.sleep(upstream.until_stale)

        programs = [] if self._day.has_only_new_names else KNOWN + NEW_SUFFIX
        programs += NEW if self._day.can_resolve_new_names else []
        waiting = self._line_up(programs, SEARCH_LIST)
        self._restart_server()
        pause = IN_VAIN_FOR if self._day.has_lookups_in_vain else 0
        upstream.begin_trouble(programs_start_in=pause)
        if pause:
            self._ask_in_vain(pause)
        upstream.programs_start()
        return {"before": before, "first": self._run(waiting)}

    def _put_server_first(self):
        """Many programs start at once. A server must not lose its turn on the processor to them."""
        command = [tool("chrt"), "--all-tasks", "--rr", "--pid", "2", str(self._server.process.pid)]
        subprocess.run(command, check=True)

    def _restart_server(self):
        if self._day.stop:
            self._server.process.send_signal(signal.SIGKILL if self._day.stop == "crash" else signal.SIGTERM)
            self._server.process.wait()
            self._server.start()
            self._put_server_first()

    def _ask_in_vain(self, seconds):
        """As the programs in the background of a desktop do."""
        time.sleep(1)  # Tor refuses at once the queries that it had already sent when its link broke.
        with socket.socket(type=socket.SOCK_DGRAM) as client:
            for number in range(DEAD_NAMES):
                client.sendto(make_query(f"dead.site{number}.example", 1, number), (self._server.host, 53))
            time.sleep(seconds - 1)

    def _line_up(self, programs, search_list=""):
        """Start the programs, which wait at the gate. Returns each one's process and file of output."""
        self._gate.close()
        waiting = {}
        with turn_to_start(self._built):
            for program in programs:
                waiting[program] = self._start(program, search_list if program.gets_search_list else "")
            self._gate.wait_for_browsers(sum(program.is_browser for program in programs), START_LIMIT)
        return waiting

    def _start(self, program, search_list):
        home = self._lab.new_path()
        environment = program.prepare(home)
        (home / "resolv.conf").write_text(RESOLV_CONF.format(host=self._server.host) + search_list)
        script = 'mount --bind "$HOME/resolv.conf" /etc/resolv.conf && { read _; exec "$@"; }'
        # Chromium would raise its own priority again if it could, and then delay the simulated upstream.
        command = [tool("nice"), "-n", "3", tool("setpriv"), "--bounding-set=-sys_nice"]
        command += [tool("unshare"), "--mount", "sh", "-c", script, "sh"]
        command += program.words(self._built, home)
        with (home / "output").open("w") as output:
            gate = subprocess.DEVNULL if program.is_browser else self._gate.pipe
            streams = {"stdin": gate, "stdout": output, "stderr": output}
            return subprocess.Popen(command, env=environment, process_group=0, **streams), home / "output"

    def _run(self, waiting):
        started = time.time()
        self._gate.open()
        with ThreadPoolExecutor(len(waiting)) as pool:
            runs = pool.map(lambda program: self._follow(program, *waiting[program], started), waiting)
            return {program.title: run for program, run in zip(waiting, runs, strict=True)}

    def _follow(self, program, process, output, started):
        has_ended = self._wait_for(process, program, started)
        ended = time.time()
        self._tap.catch_up()
        packets, printed = self._tap.seen(program, started), output.read_text(errors="replace")
        if not packets:
            raise RuntimeError(f"{program.title} sent no query, and printed: {printed}")
        outcome = "works" if program.has_worked(printed, self._day.is_signed) else "fails"
        outcome = outcome if has_ended else "hangs"
        log = [f"{packet.at - started:8.4f} {packet}" for packet in packets]
        log += printed.splitlines()[-3:] if outcome != "works" else []
        return Run(outcome, seconds_waited(packets, (self._server.host, 53), ended), log)

    def _wait_for(self, process, program, started):
        """Returns whether the program ended by itself."""
        with ThreadPoolExecutor(1) as pool:
            exit_code = pool.submit(process.wait)
            while True:
                with contextlib.suppress(TimeoutError):
                    exit_code.result(timeout=1)
                    return True
                packets = self._tap.seen(program, started)
                if time.time() > (packets[0].at + PATIENCE if packets else started + START_LIMIT):
                    with contextlib.suppress(ProcessLookupError):  # It has just ended.
                        os.killpg(process.pid, signal.SIGKILL)
                    return False


def main(server, day, built):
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
        results = Machine(lab, SERVERS[server], DAYS[day], Path(built)).go_through_day()
    json.dump(results, sys.stdout)


if __name__ == "__main__":
    main(*sys.argv[1:])
