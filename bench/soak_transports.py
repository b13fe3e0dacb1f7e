"""python -m bench.soak_transports [SECONDS]: new names through each transport, while its server restarts.

The time is split between the runs. A client asks each name once, so any failure is a lost lookup.
"""

import asyncio
import itertools
import logging
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import dns.message

from bench.lab import isolate, table
from tests.support.certificates import Authority
from tests.support.daemon import Daemon
from tests.support.encrypted_servers import ScriptedServer, make_reply
from tests.support.real_servers import PROGRAMS, SCHEMES, SLOW, address_of, look_up, real_servers
from tests.support.socks import SocksServer

PER_SECOND, BURST, ONE_SLOW_IN, RESTART_EVERY = 100, 100, 200, 4
EXPECTED_LOG = ("ready on", "is not answering", "is answering again")


class QuicServer:
    """aioquic's server, which answers by itself, since none of the three real servers speaks QUIC here."""

    def __init__(self, folder):
        authority = Authority(folder)
        self.ca_file, self.server = authority.ca_file, ScriptedServer("quic", authority.issue())
        self.server.handle = self._answer

    def _answer(self, request):
        name = dns.message.from_wire(request.query).question[0].name.to_text(omit_final_dot=True)
        reply = make_reply(request.query, address_of(name))
        delay = SLOW * name.startswith("slow")
        asyncio.get_running_loop().call_later(delay, lambda: request.peer.is_open and request.reply(reply))

    async def restart(self):
        self.server.stop()
        await asyncio.sleep(0.1)
        await self.server.start()


async def load(daemon, zone, seconds, restart):
    """A steady stream, with a burst before each restart. Returns the outcomes and the number of restarts."""
    numbers, lookups, restarts = itertools.count(1), [], []
    began = time.monotonic()
    async with asyncio.TaskGroup() as tasks:
        while (elapsed := time.monotonic() - began) < seconds:
            is_restart_due = elapsed > (len(restarts) + 0.5) * RESTART_EVERY
            for n in itertools.islice(numbers, BURST if is_restart_due else PER_SECOND // 20):
                name = f"{'quick' if n % ONE_SLOW_IN else 'slow'}{n}.{zone}.example"
                lookups.append(tasks.create_task(look_up(daemon, name)))
            await asyncio.sleep(0.05)
            if is_restart_due:
                restarts.append(tasks.create_task(restart()))
    return Counter(lookup.result() for lookup in lookups), len(restarts)


async def main(folder, servers, seconds):
    (folder / "quic").mkdir()
    quic, dnsdist = QuicServer(folder / "quic"), servers["dnsdist"]
    await quic.server.start()
    rows, surprises = [], []
    async with SocksServer() as socks:
        runs = [
            ("udp, dnsdist", f"127.0.0.1:{dnsdist.ports['tcp']}", dnsdist, ()),
            *((f"{s}, {p}", servers[p].url(s), servers[p], ()) for p in PROGRAMS for s in SCHEMES),
            ("quic, aioquic", quic.server.endpoint, quic, ()),
            (
                "tls by SOCKS, dnsdist",
                dnsdist.url("tls"),
                dnsdist,
                ("--proxy", f"socks5://127.0.0.1:{socks.port}"),
            ),
        ]
        for number, (title, url, server, options) in enumerate(runs):
            with Daemon(url, folder / f"db{number}", "--ca-file", server.ca_file, *options) as daemon:
                outcomes, restarts = await load(daemon, f"run{number}", seconds / len(runs), server.restart)
            servers["backend"].asked.clear()
            right = outcomes.pop("right", 0)
            rows.append((title, right, restarts, outcomes.total(), dict(outcomes) or ""))
            surprises += [line for line in daemon.log if not any(text in line for text in EXPECTED_LOG)]
    table(
        f"Soak of the transports, {seconds:.0f} s", ["Upstream", "Answered", "Restarts", "Lost", "How"], rows
    )
    print(*surprises[:10], sep="\n")
    return bool(surprises) or any(lost or not right for _, right, _, lost, _ in rows)


if __name__ == "__main__":
    isolate("bench.soak_transports")
    logging.getLogger("asyncio").setLevel(logging.ERROR)  # The backend writes to servers that were killed.
    with tempfile.TemporaryDirectory() as scratch, real_servers(Path(scratch)) as running:
        sys.exit(asyncio.run(main(Path(scratch), running, float(sys.argv[1]) if sys.argv[1:] else 120)))
