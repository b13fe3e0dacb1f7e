"""What a well-behaved client gets while another one floods the server or fills its room for lookups.

The two clients have different addresses. That favours dnscache, which shares its capacity by address.
"""

import select
import socket
import time

from bench.hits import CONTENDERS, numbered_queries
from bench.lab import Lab, make_names, make_query, summary

FLOOD_RATE, FLOOD_SECONDS = 15_000, 4
VICTIM, VICTIM_RATE, IN_TIME = "127.0.0.2", 100, 0.05
KNOWN = make_names(100, seed=8)
HOGS = {
    "A miss, beside 16,500 repeats of an unanswered query": ["dead.example"] * 16_500,
    "A miss, beside 2,300 pending names": [f"dead.{name}" for name in make_names(2300, seed=9)],
}
HOG_RATE = 10_000


def run():
    rows = []
    for name, make in CONTENDERS.items():
        with Lab() as lab:
            flooded = _during_a_flood(lab, lab.run(make(lab, lab.echo(86400).port)))
        with Lab() as lab:
            upstream = lab.echo(86400)
            hogged = [_beside_a_hog(lab.run(make(lab, upstream.port)), names) for names in HOGS.values()]
        rows.append([name, *flooded, *hogged])
    flood = f"answered within 50 ms, beside {FLOOD_RATE:,} new names a second"
    summary("overload", ["Server", f"Hits {flood}", f"Misses {flood}", *HOGS], rows)


def _client(server, source):
    client = socket.socket(type=socket.SOCK_DGRAM)
    client.bind((source, 0))
    client.connect(("127.0.0.1", server.port))
    return client


def _has_address(reply):
    return reply[3] & 15 == 0 and reply[7] > 0


def _during_a_flood(lab, server):
    lab.warm(server, numbered_queries(lab, KNOWN))
    new_names = numbered_queries(lab, make_names(FLOOD_RATE * (FLOOD_SECONDS + 2), seed=10))
    flood = lab.client("pace", server, new_names, FLOOD_SECONDS + 1.5, FLOOD_RATE)
    time.sleep(1)  # The queues fill first.
    count = VICTIM_RATE * FLOOD_SECONDS
    pairs = zip(KNOWN * count, make_names(count, seed=11), strict=False)
    in_time = _ask_at_a_steady_rate(server, [name for pair in pairs for name in pair], 2 * VICTIM_RATE)
    flood.words()
    return [f"{sum(in_time[kind::2]) / count:.1%}" for kind in (0, 1)]


def _ask_at_a_steady_rate(server, names, rate):
    """For each name, whether an address came in time. A late reply does not delay the next query."""
    in_time, sent_at = [False] * len(names), []
    with _client(server, VICTIM) as client:
        start = time.monotonic()
        for number, name in enumerate(names):
            sent_at.append(time.monotonic())
            client.send(make_query(name, 1, number))
            until = start + (number + 1) / rate + (IN_TIME if number == len(names) - 1 else 0)
            while select.select([client], [], [], max(until - time.monotonic(), 0))[0]:
                reply = client.recv(512)
                asked = int.from_bytes(reply[:2])
                in_time[asked] |= _has_address(reply) and time.monotonic() - sent_at[asked] <= IN_TIME
    return in_time


def _beside_a_hog(server, names):
    with _client(server, "127.0.0.1") as hog, _client(server, VICTIM) as victim:
        for number, name in enumerate(names):
            hog.send(make_query(name, 1, number))
            if number % 100 == 99:
                time.sleep(100 / HOG_RATE)
        time.sleep(0.5)
        victim.send(make_query("new.example"))
        reply = victim.recv(512) if select.select([victim], [], [], 1)[0] else None
    server.kill()
    if reply is None:
        return "no reply in 1 s"
    return (
        "answered" if _has_address(reply) else {2: "SERVFAIL", 5: "REFUSED"}.get(reply[3] & 15, "no address")
    )
