"""Import, export, show and flush beside release 1.1.0, with the daemon stopped and while it serves.

FILES_ENTRIES sets the size, which is 200,000 entries by default.
"""

import contextlib
import filecmp
import json
import os
import random
import resource
import shutil
import struct
import subprocess
import time
from base64 import b64encode
from itertools import islice
from typing import NamedTuple

from bench import releases, servers
from bench.hits import hot_queries
from bench.lab import DNSCACHE, Lab, Server, make_query, ports, summary, table, wire_name

RELEASE = "1.1.0"
ENTRIES = int(os.environ.get("FILES_ENTRIES", 200_000))
TYPES = {"A": (1, 4), "AAAA": (28, 16)}  # The type's number, and the size of an address.
NXDOMAIN = 3


def reply(dice, name, qtype, addresses, soa, rcode=0):
    kind, size = TYPES[qtype]
    ttl = dice.choice((60, 300, 3600))
    head = b"\xc0\x0c" + struct.pack("!HHIH", kind, 1, ttl, size)
    records = [head + b"\x20" + dice.randbytes(size - 1) for _ in range(addresses)]
    authority = [] if addresses or not soa else [soa]
    header = struct.pack("!6H", 0, 0x8180 | rcode, 1, addresses, len(authority), 0)
    message = b"".join([header, make_query(name, kind)[12:], *records, *authority])
    return {
        "kind": "recursor",
        "name": name,
        "qtype": qtype,
        "qclass": "IN",
        "message": b64encode(message).decode(),
    }


def entries(soa_share=0.5):
    """A and AAAA for each name, with one to three addresses.

    One name in twenty does not exist, and half of the others have no IPv6 address. Tor's denials have no
    SOA, and those of other servers have one, so half of them do here. No two names share a zone.
    """
    dice = random.Random(6)
    while True:
        zone = f"{dice.getrandbits(dice.choice((40, 48, 64))):x}.{dice.choice(('test', 'example'))}"
        name = dice.choice(("", "www.", "www.", "api.", "static.cdn.")) + zone
        data = (
            wire_name(f"ns1.{zone}")
            + wire_name(f"hostmaster.{zone}")
            + struct.pack("!5I", 1, 7200, 900, 86400, 300)
        )
        soa = wire_name(zone) + struct.pack("!HHIH", 6, 1, 300, len(data)) + data
        soa = soa if dice.random() < soa_share else None
        if dice.random() < 0.05:
            yield from (reply(dice, name, qtype, 0, soa, NXDOMAIN) for qtype in TYPES)
        else:
            yield reply(dice, name, "A", dice.randint(1, 3), soa)
            yield reply(dice, name, "AAAA", dice.randint(1, 3) if dice.random() < 0.5 else 0, soa)


def write_packet_cache(path, count, **details):
    with path.open("w") as file:
        file.write('{"format": "gonemaster.packet-cache", "version": 2, "entries": [\n')
        for number, entry in enumerate(islice(entries(**details), count)):
            file.write("," * bool(number) + json.dumps(entry) + "\n")
        file.write("]}\n")


def start(*command):
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def peak_megabytes(pid):
    """Of the command and of the child that holds the database for it, together."""
    with open(f"/proc/{pid}/status") as status, open(f"/proc/{pid}/task/{pid}/children") as children:
        own = int(status.read().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
        return own + sum(peak_megabytes(child) for child in children.read().split())


def cpu_of_children():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float


def offline(*command):
    started, cpu_before, peak, process = time.monotonic(), cpu_of_children(), 0, start(*command)
    while process.poll() is None:
        with contextlib.suppress(OSError, IndexError):  # It has just ended.
            peak = max(peak, peak_megabytes(process.pid))
        time.sleep(0.02)
    assert process.returncode == 0
    return Cost(time.monotonic() - started, cpu_of_children() - cpu_before, peak)


def work(source, exported):
    """Each command, and the arguments that follow its database."""
    name = next(entries())["name"]
    return {"import": [source], "export": [exported], "show": [name], "flush": [name]}


def stopped(lab, dnscache, source, exported):
    db = lab.new_path()
    costs = {verb: offline(dnscache, verb, db, *rest) for verb, rest in work(source, exported).items()}
    shutil.rmtree(db)
    return costs


def serving(lab, dnscache, source):
    """The 99th percentile and the longest of the hits' waits during each command, in milliseconds."""
    hot, db, port = hot_queries(lab), lab.new_path(), next(ports)
    command = [
        dnscache,
        f"127.0.0.1:{port}",
        f"127.0.0.1:{lab.echo(86400).port}",
        db,
        "--max-entries=2000000",
    ]
    server = lab.run(Server(command, port, core=None))
    lab.warm(server, hot)
    waits = {}
    for verb, rest in work(source, lab.new_path()).items():
        latencies, process = [], start(dnscache, verb, db, *rest)
        while process.poll() is None:
            latencies += map(float, lab.client("pace", server, hot, 0.5, 1000).words())
        assert process.returncode == 0
        latencies.sort()
        waits[verb] = latencies[int(len(latencies) * 0.99)] * 1000, latencies[-1] * 1000
    server.kill()
    return waits


def run():
    builds = (DNSCACHE, releases.command(RELEASE))
    with Lab() as lab:
        write_packet_cache(source := lab.new_path(), ENTRIES)
        exports = [lab.new_path() for _ in builds]
        ours, theirs = (
            stopped(lab, build, source, path) for build, path in zip(builds, exports, strict=True)
        )
        assert filecmp.cmp(*exports, shallow=False), "the two exports differ"
        summary(
            "files",
            [
                f"With {ENTRIES:,} entries",
                "Time",
                f"Time of {RELEASE}",
                "Times as fast",
                "By CPU time",
                "Memory",
                f"Memory of {RELEASE}",
            ],
            [
                [
                    verb,
                    f"{new.seconds:.1f} s",
                    f"{old.seconds:.1f} s",
                    f"{old.seconds / new.seconds:.1f}",
                    f"{old.cpu_seconds / new.cpu_seconds:.1f}",
                    f"{new.megabytes:.0f} MB",
                    f"{old.megabytes:.0f} MB",
                ]
                for (verb, new), old in zip(ours.items(), theirs.values(), strict=True)
            ],
        )
        waits = [serving(lab, build, exports[0]) for build in builds]
        table(
            "The wait for a hit, while the daemon does the same work",
            ["Command", "99%", "Longest", f"99% in {RELEASE}", f"Longest in {RELEASE}"],
            [[verb, *(f"{wait:.1f} ms" for build in waits for wait in build[verb])] for verb in ours],
        )
        blocking = servers.dnscache(lab, lab.echo(86400).port, "--hosts", lab.block_list())
        lab.callback(blocking.kill)
        row = [f"{blocking.start():.1f} s", f"{blocking.megabytes():.0f} MB"]
        table("A block list of 200,000 lines", ["Start", "Memory"], [row])
