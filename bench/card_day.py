"""python card_day.py FOLDER SHARE: runs the installed daemon through a home's day, and prints what it wrote.

FOLDER is on a block device of its own. SHARE of the answers have a new address. The daemon and the disk are
real, but the clock jumps whenever nothing is left to do. This file runs under each release's own Python.
"""

import asyncio
import os
import random
import selectors
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

NAMES, LOOKUPS, TTL, DAY = 2000, 50_000, 60, 86400
LISTEN, UPSTREAM, UPSTREAM_DELAY = ("127.0.0.1", 5053), ("127.0.0.1", 5054), 0.3
WRITE_BACK_EVERY = 30  # Linux's default.


class JumpingSelector(selectors.DefaultSelector):
    now, threads_at_work = 0.0, 0

    def select(self, timeout=None):
        if timeout is None or (self.threads_at_work and timeout):
            return super().select(1)
        events = super().select(0)
        self.now += 0 if events else timeout
        return events


class JumpingLoop(asyncio.SelectorEventLoop):
    def time(self):
        return self._selector.now

    def run_in_executor(self, *arguments):
        def on_done(_):
            self._selector.threads_at_work -= 1

        self._selector.threads_at_work += 1
        future = super().run_in_executor(*arguments)
        future.add_done_callback(on_done)
        return future


class Upstream(asyncio.DatagramProtocol):
    def __init__(self, changing_share):
        self._share, self._dice, self._addresses = changing_share, random.Random(2), {}

    def connection_made(self, transport):
        self._transport = transport

    def datagram_received(self, query, source):
        question = query[12 : query.index(0, 12) + 5]
        if question.lower() not in self._addresses or self._dice.random() < self._share:
            self._addresses[question.lower()] = b"\x5d" + self._dice.randbytes(3)
        answer = b"\xc0\x0c\0\1\0\1" + TTL.to_bytes(4) + b"\0\4" + self._addresses[question.lower()]
        reply = query[:2] + b"\x81\x80\0\1\0\1\0\0\0\0" + question + answer
        asyncio.get_running_loop().call_later(UPSTREAM_DELAY, self._transport.sendto, reply, source)


def lookups():
    """Each at a random time of its own. Every name is asked for, the n-th most popular with weight 1/n."""
    dice = random.Random(1)
    names = [b"\3www\x0c%012x\3com\0" % dice.getrandbits(48) for _ in range(NAMES)]
    asked = names + dice.choices(names, [1 / rank for rank in range(1, NAMES + 1)], k=LOOKUPS - NAMES)
    return sorted((dice.uniform(10, DAY), name) for name in asked)


async def live_a_day(changing_share):
    """Returns how many lookups got an address."""
    loop, answered = asyncio.get_running_loop(), 0
    await loop.create_datagram_endpoint(lambda: Upstream(changing_share), local_addr=UPSTREAM)
    with socket.socket(type=socket.SOCK_DGRAM) as client:

        def count():
            nonlocal answered
            answered += client.recv(512)[7]

        loop.add_reader(client, count)
        for number, (at, name) in enumerate(lookups()):
            await asyncio.sleep(at - loop.time())
            client.sendto(number.to_bytes(2) + b"\1\0\0\1\0\0\0\0\0\0" + name + b"\0\1\0\1", LISTEN)
        await asyncio.sleep(5)
        loop.remove_reader(client)
    signal.raise_signal(signal.SIGTERM)
    return answered


async def write_back(folder):
    """The kernel's own timer does not jump. Do its job: write journalled blocks to their places."""
    with open(f"/dev/{device_of(folder).name}", "rb") as device:
        while True:
            await asyncio.sleep(WRITE_BACK_EVERY)
            os.posix_fadvise(device.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def device_of(folder):
    number = os.stat(folder).st_dev
    return Path(f"/sys/dev/block/{os.major(number)}:{os.minor(number)}").resolve()


def written(folder):
    """The bytes and the flushes that the device has been sent, with the file system's journal."""
    subprocess.run(["sync", "-f", folder], check=True)
    counts = (device_of(folder) / "stat").read_text().split()
    return int(counts[6]) * 512, int(counts[15])


def main(folder, changing_share):
    selector, start = JumpingSelector(), time.time()
    loop = JumpingLoop(selector)
    asyncio.events.new_event_loop = lambda: loop
    time.time = lambda: start + selector.now
    time.monotonic = time.clock_gettime = lambda *_: selector.now
    from dnscache.cli.main import main as run_dnscache  # It must find the clocks replaced.

    day, before = loop.create_task(live_a_day(float(changing_share))), written(folder)
    writing_back = loop.create_task(write_back(folder))
    sys.argv[1:] = [*(f"{host}:{port}" for host, port in (LISTEN, UPSTREAM)), f"{folder}/db"]
    assert run_dnscache() == 0 and day.result() == LOOKUPS and writing_back.cancelled()
    print(*(after - first for first, after in zip(before, written(folder), strict=True)))


if __name__ == "__main__":
    main(*sys.argv[1:])
