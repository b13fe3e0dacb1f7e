"""python -m bench.soak [SECONDS]: mixed and malformed traffic, a flapping upstream, kills, and a flood.

The first half has a `kill -9` every few seconds. The second half is one process, to show any growth.
"""

import asyncio
import hashlib
import itertools
import os
import random
import socket
import sys
import time
from collections import Counter

import dns.message

from bench import servers
from bench.lab import Lab, isolate, make_names, make_query, ports, table
from tests.support.mutate import mutated

# Few enough entries that memory, which holds twice as many, is full well before it is sampled.
MAX_ENTRIES, FLOOD_PER_SECOND, KNOWN = 8000, 500, make_names(300, seed=11)
A, MX, TXT, AAAA = 1, 15, 16, 28
MOODS = ["good"] * 5 + ["silent", "servfail", "nxdomain", "empty", "garbled"]
MOST_GROWTH_MB, MOST_DISK_MB, MOST_DESCRIPTORS = 5, 30, 100


def truth(name, kind):
    digest = hashlib.sha256(name.lower()).digest()
    return {A: b"\xc6\x33" + digest[:2], AAAA: b"\x20\x01\x0d\xb8" + digest[:12], MX: digest[:2] + b"\0"}.get(
        kind, b"\2" + digest[:2]
    )


class Upstream(asyncio.DatagramProtocol):
    mood = "good"

    def connection_made(self, transport):
        self._transport = transport

    def datagram_received(self, query, sender):
        end = query.find(0, 12) + 5
        if self.mood == "silent" or not 17 <= end <= len(query):
            return
        data = truth(query[12 : end - 4], query[end - 3])
        answer = b"\xc0\x0c" + query[end - 4 : end] + b"\0\0\0\2" + len(data).to_bytes(2) + data
        has_answer = self.mood in ("good", "garbled")
        rcode = {"servfail": 2, "nxdomain": 3}.get(self.mood, 0)
        reply = (
            query[:2]
            + bytes([0x81, 0x80 | rcode, 0, 1, 0, has_answer, 0, 0, 0, 0])
            + query[12:end]
            + answer * has_answer
        )
        self._transport.sendto(
            reply[: random.randrange(len(reply))] if self.mood == "garbled" else reply, sender
        )


class Soak:
    def __init__(self, server, upstream, db, log):
        self.server, self.upstream, self.db, self.log = server, upstream, db, log
        self.counts = Counter()
        self.losses = Counter()
        self.samples = []
        self.resolved_at = {}
        self.starts, self.is_up = 0, True
        self.dice = random.Random(12)
        # In turn, so that none is left unasked for so long that the flood rightly evicts it.
        questions = list(itertools.product(KNOWN, (A, AAAA, MX, TXT)))
        self.questions = itertools.cycle(self.dice.sample(questions, len(questions)))
        self.unasked_since_kill = set()

    async def ask(self, name, kind, over_tcp):
        spelled = "".join(self.dice.choice([char, char.upper()]) for char in name)
        query = make_query(
            spelled,
            kind,
            self.dice.randrange(65536),
            self.dice.choice([None, b"", b"\0\x0a\0\x08" + os.urandom(8)]),
        )
        loop = asyncio.get_running_loop()
        with socket.socket(type=socket.SOCK_STREAM if over_tcp else socket.SOCK_DGRAM) as client:
            client.setblocking(False)
            try:
                async with asyncio.timeout(2):
                    await loop.sock_connect(client, ("127.0.0.1", self.server.port))
                    await loop.sock_sendall(client, len(query).to_bytes(2) * over_tcp + query)
                    return query, (await loop.sock_recv(client, 4096))[2 * over_tcp :]
            except OSError:
                return query, None

    async def check(self):
        name, kind = next(self.questions)
        was_known, starts, was_up = (name, kind) in self.resolved_at, self.starts, self.is_up
        query, reply = await self.ask(name, kind, self.dice.random() < 0.1)
        if starts != self.starts or not was_up:
            return
        self.counts["checked"] += 1
        self.unasked_since_kill.discard((name, kind))
        end = query.index(0, 12) + 1
        # Forwarded replies are passed on as they come, garbled or not.
        answers = dns.message.from_wire(reply).answer if reply and kind != TXT else []
        data = [record.to_wire() for rrset in answers for record in rrset]
        if data and (
            data != [truth(query[12:end], kind)] or reply[:2] + reply[12:end] != query[:2] + query[12:end]
        ):
            self.counts["wrong answers"] += 1
        elif data:
            self.resolved_at.setdefault((name, kind), time.monotonic())
        elif was_known:
            self.counts["lost answers"] += 1
            got = f"rcode {reply[3] & 15}" if reply else "no reply"
            self.losses[f"type {kind}, {got}, upstream {self.upstream.mood}, after {starts} kills"] += 1

    async def flood(self, client):
        # A kill loses the last minutes' record of which names were in use. This flood would replace the whole
        # cache in seconds, so it waits until the known names have been used again.
        for _ in range(0 if self.unasked_since_kill else FLOOD_PER_SECOND // 50):
            client.sendto(make_query(f"{self.dice.getrandbits(60):x}.flood"), ("127.0.0.1", self.server.port))
            self.counts["random names"] += 1
        client.sendto(
            mutated(self.dice, make_query("mutant.flood", options=b"")), ("127.0.0.1", self.server.port)
        )
        self.counts["malformed packets"] += 1

    async def flap(self):
        self.upstream.mood = self.dice.choice(MOODS)

    async def kill(self):
        self.starts, self.is_up = self.starts + 1, False
        self.server.kill()
        promised = time.monotonic() - 0.1
        self.resolved_at = {question: at for question, at in self.resolved_at.items() if at < promised}
        self.unasked_since_kill = set(self.resolved_at)
        await asyncio.to_thread(self.server.start, stderr=self.log)
        self.is_up = True
        self.counts["kills"] += 1

    async def sample(self):
        disk = sum(entry.stat().st_size for entry in os.scandir(self.db) if os.path.exists(entry)) / 1e6
        self.samples.append(
            (self.server.megabytes("RssAnon"), len(os.listdir(f"/proc/{self.server.process.pid}/fd")), disk)
        )

    async def run(self, seconds):
        async def repeat(tasks, action, pause, start=0.0, stop=1.0):
            await asyncio.sleep(seconds * start)
            while time.monotonic() < began + seconds * stop:
                await asyncio.sleep(pause())
                tasks.create_task(action())

        began = time.monotonic()
        with socket.socket(type=socket.SOCK_DGRAM) as client:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(repeat(tasks, self.check, lambda: 0.003))
                tasks.create_task(repeat(tasks, lambda: self.flood(client), lambda: 0.018))
                tasks.create_task(repeat(tasks, self.flap, lambda: self.dice.uniform(0.5, 6)))
                tasks.create_task(repeat(tasks, self.kill, lambda: self.dice.uniform(3, 15), stop=0.47))
                tasks.create_task(repeat(tasks, self.sample, lambda: 1, start=0.7))


async def main(lab, seconds):
    address, db = ("127.0.0.1", next(ports)), lab.new_path()
    _, upstream = await asyncio.get_running_loop().create_datagram_endpoint(Upstream, address)
    options = (
        "--max-entries",
        MAX_ENTRIES,
        "--cache-types",
        "MX",
        "--neg-ttl",
        1,
        "--timeout",
        1.5,
        "--prefetch",
    )
    server = servers.dnscache(lab, address[1], *options, db=db, core=None)
    with (log_path := lab.new_path()).open("a") as log:
        await asyncio.to_thread(lab.run, server, stderr=log)
        soak = Soak(server, upstream, db, log)
        await soak.run(seconds)
    memory, descriptors, disk = zip(*soak.samples, strict=True)
    half = len(memory) // 2
    expected = ("ready on", "is not answering", "is answering again")
    surprises = [
        line for line in log_path.read_text().splitlines() if not any(text in line for text in expected)
    ]
    checks = [
        ("wrong answers", soak.counts.pop("wrong answers", 0), 0),
        ("lost answers", soak.counts.pop("lost answers", 0), 0),
        ("unexpected log lines", len(surprises), 0),
        (
            f"MB of growth once full, to {memory[-1]:.0f} MB",
            round(max(memory[half:]) - max(memory[:half]), 1),
            MOST_GROWTH_MB,
        ),
        ("descriptors", max(descriptors), MOST_DESCRIPTORS),
        ("MB on disk", round(max(disk), 1), MOST_DISK_MB),
    ]
    table(
        f"Soak, {seconds:.0f} s",
        ["Measure", "Result", "At most"],
        [*((*item, "") for item in soak.counts.items()), *checks],
    )
    print("\nMB of heap over time:", *(f"{value:.1f}" for value in memory[:: max(len(memory) // 12, 1)]))
    print(*(f"Lost {count}: {how}" for how, count in soak.losses.items()), *surprises[:10], sep="\n")
    return any(value > most for _, value, most in checks) or not soak.resolved_at


if __name__ == "__main__":
    isolate("bench.soak")
    with Lab() as laboratory:
        sys.exit(asyncio.run(main(laboratory, float(sys.argv[1]) if sys.argv[1:] else 600)))
