"""What the benchmarks share: a network with no way out, processes, and the C client."""

import contextlib
import itertools
import os
import random
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "build/bench"
DNSCACHE = str(Path(sys.executable).with_name("dnscache"))
SERVER_CORE, CLIENT_CORE = min(os.sched_getaffinity(0)), max(os.sched_getaffinity(0))
ports = itertools.count(5300)


def tool(name):
    return shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/sbin") or sys.exit(
        f"install {name} first"
    )


def isolate(module):
    """Start this module again in a network namespace, since the other servers' defaults go online."""
    if "DNSCACHE_LAB" not in os.environ:
        unshare = [tool("unshare"), "--net", *(["--map-root-user"] if os.geteuid() else [])]
        os.execve(
            unshare[0],
            [*unshare, sys.executable, "-m", module, *sys.argv[1:]],
            os.environ | {"DNSCACHE_LAB": "1"},
        )
    assert [name for _, name in socket.if_nameindex()] == ["lo"]
    subprocess.run([tool("ip"), "link", "set", "lo", "up"], check=True)


def pinned(core):
    return None if core is None else lambda: os.sched_setaffinity(0, {core})


def wire_name(name):
    return b"".join(bytes([len(label)]) + label for label in name.encode().split(b".")) + b"\0"


def make_query(name, kind=1, query_id=0, options=None):
    opt = b"" if options is None else b"\0\0\x29\x04\xd0\0\0\0\0" + len(options).to_bytes(2) + options
    header = query_id.to_bytes(2) + b"\1\0\0\1\0\0\0\0\0" + bytes([bool(opt)])
    return header + wire_name(name) + kind.to_bytes(2) + b"\0\1" + opt


def make_names(count, seed):
    """Random, as real names are to a compressor, and of one length, which the C client needs."""
    dice = random.Random(seed)
    return [f"www.{dice.getrandbits(48):012x}.example" for _ in range(count)]


def table(title, header, rows):
    """Print a table. `python -m bench` keeps what a part prints in a file of details."""
    print(f"\n### {title}\n\n{_markdown(header, rows)}", flush=True)


def summary(name, header, rows):
    """Print a table for the manual, where it stands between the markers of that name."""
    table(f"Summary: {name}", header, rows)


def _markdown(header, rows):
    lines = [f"| {' | '.join(map(str, line))} |" for line in (header, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(header), *lines[1:]])


class Server:
    """A DNS server's process, which can be killed and started again."""

    def __init__(self, command, port, core=SERVER_CORE, host="127.0.0.1"):
        self.command, self.port, self.core, self.host = [str(word) for word in command], port, core, host

    def start(self, probe=None, stderr=subprocess.DEVNULL):
        """Returns the seconds until it replied to the probe, by default one that needs no upstream."""
        probe = probe or make_query("version.bind", 16)[:-1] + b"\3"
        started = time.monotonic()
        self.spawn(stderr)
        with socket.socket(type=socket.SOCK_DGRAM) as client:
            client.settimeout(0.002)
            while self.process.poll() is None and time.monotonic() < started + 30:
                client.sendto(probe, (self.host, self.port))
                with contextlib.suppress(TimeoutError):
                    client.recv(512)
                    return time.monotonic() - started
        raise RuntimeError(f"no reply from {self.command}")

    def spawn(self, stderr=subprocess.DEVNULL):
        self.process = subprocess.Popen(
            self.command, stdout=subprocess.DEVNULL, stderr=stderr, preexec_fn=pinned(self.core)
        )

    def kill(self):
        self.process.kill()
        self.process.wait()

    def cpu_seconds(self):
        tasks = Path(f"/proc/{self.process.pid}/task").glob("*/schedstat")
        return sum(int(task.read_text().split()[0]) for task in tasks) / 1e9

    def megabytes(self, field="VmRSS"):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split(f"{field}:")[1].split()[0]) * 1024 / 1e6


class Client(NamedTuple):
    process: subprocess.Popen
    output: Path

    def words(self):
        assert self.process.wait() == 0
        return self.output.read_text().split()


class Flood(NamedTuple):
    answered: int
    failed: int
    seconds: float
    next_query: int
    cpu_seconds: float

    @property
    def rate(self):
        return self.answered / self.seconds


class Lab(contextlib.ExitStack):
    """A scratch folder, and servers that end with it."""

    def __enter__(self):
        super().__enter__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        return self

    @cached_property
    def wire(self):
        """The C client and upstream, compiled when first needed."""
        program = self.folder / "wire"
        subprocess.run([tool("cc"), "-O2", "-o", program, Path(__file__).with_name("wire.c")], check=True)
        return program

    def new_path(self, text=None):
        path = self.folder / str(next(ports))
        if text is not None:
            path.write_text(text)
        return path

    def run(self, server, **details):
        self.callback(server.kill)
        server.start(**details)
        return server

    def echo(self, ttl, core=CLIENT_CORE):
        return self.run(Server([self.wire, "echo", port := next(ports), ttl], port, core))

    def queries(self, packets):
        (path := self.new_path()).write_bytes(len(packets[0]).to_bytes(2) + b"".join(packets))
        return path

    def block_list(self):
        return self.new_path("".join(f"0.0.0.0 {name}\n" for name in make_names(200_000, seed=7)))

    def client(self, mode, server, queries, seconds, number=0):
        command = [self.wire, mode, str(server.port), queries, str(seconds), str(number)]
        output = self.new_path()  # A pipe could fill up, and stop the client.
        with output.open("w") as file:
            process = subprocess.Popen(command, stdout=file, preexec_fn=pinned(CLIENT_CORE))
        self.callback(process.kill)
        return Client(process, output)

    def flood(self, server, queries, seconds, mode="flood", first=0):
        before = server.cpu_seconds()
        answered, failed, took, next_query = self.client(mode, server, queries, seconds, first).words()
        return Flood(int(answered), int(failed), float(took), int(next_query), server.cpu_seconds() - before)

    def warm(self, server, queries):
        for _ in range(2):
            self.flood(server, queries, 600, "once")


def percentile(client, share):
    """Of a `pace` client's latencies, in milliseconds."""
    latencies = sorted(map(float, client.words()))
    return latencies[int(len(latencies) * share)] * 1000
