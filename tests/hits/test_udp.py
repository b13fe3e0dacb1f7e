"""The UDP socket under stress: floods, clients that have left, closed ports and few descriptors."""

import asyncio
import contextlib
import errno
import select
import socket

import pytest

from dnscache.hits.ready import ReadyReplies
from dnscache.net.endpoint import Endpoint
from dnscache.net.networks import PRIVATE
from dnscache.server.access import Access
from dnscache.server.backlog import Backlog
from dnscache.server.udp import UdpServer
from dnscache.stats import Stats
from dnscache.transport.udp import RandomPortChannel, SharedSocketChannel, SocketBudget
from tests.hits.test_ready import packet_for, question_of

pytestmark = pytest.mark.once

HIT = packet_for("hit.test")


def reply_to(packet):
    return packet[:2] + b"\x81\x80" + packet[4:]


class Listener:
    def __init__(self):
        self.outcome = asyncio.get_running_loop().create_future()

    def on_reply(self, outcome):
        if not self.outcome.done():
            self.outcome.set_result(outcome)

    on_error = on_reply


class Network(contextlib.ExitStack):
    """A UDP server whose resolver answers at once, and an upstream that is reached through its socket."""

    def bind(self, host):
        own = self.enter_context(
            socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
        )
        own.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        try:
            own.bind((host, 0))
        except OSError:
            pytest.skip(f"needs the address {host}")
        own.setblocking(False)
        return own

    def serve(self, hit_loop, host="127.0.0.1"):
        self.listening, self.upstream, self.handled = self.bind(host), self.bind(host), []
        self.address, ready, stats = self.listening.getsockname(), ReadyReplies(hit_loop.new_table), Stats()
        ready.add(HIT, False, reply_to(HIT), [], question_of("hit.test"), 0, 9, 9)
        server = Endpoint("udp", *self.upstream.getsockname()[:2])
        self.channel = SharedSocketChannel(server, stats, None, self.listening)
        access = Access(PRIVATE)
        access.admits(host)
        server = UdpServer(
            self.listening, self._handle, access, hit_loop, [self.channel], ready, stats, lambda: 1
        )
        self.callback(server.close)

    def _handle(self, packet, respond, *_):
        self.handled.append(packet)
        respond(reply_to(packet))


@pytest.fixture
def network():
    with Network() as network:
        yield network


async def receive(own):
    return await asyncio.get_running_loop().sock_recvfrom(own, 65535)


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
async def test_a_closed_port_fails_every_query_sent_to_it(hit_loop, network, host):
    network.serve(hit_loop, host)
    network.upstream.close()
    listeners = [Listener() for _ in range(20)]
    for listener in listeners:
        network.channel.send(packet_for("a.test"), listener)
    assert [type(await each.outcome) for each in listeners] == [ConnectionRefusedError] * 20


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
@pytest.mark.parametrize("packet", [HIT, packet_for("miss.test")], ids=["hit", "miss"])
async def test_a_client_that_has_left_costs_nobody_anything(hit_loop, network, host, packet):
    network.serve(hit_loop, host)
    staying, gone = network.bind(host), network.bind(host)
    for _ in range(80):
        gone.sendto(packet, network.address)
        staying.sendto(packet, network.address)
    gone_address = gone.getsockname()
    gone.close()
    assert [(await receive(staying))[0] for _ in range(80)] == [reply_to(packet)] * 80

    network.listening.sendto(reply_to(packet), gone_address)
    network.channel.send(packet, listener := Listener())
    asked, sender = await receive(network.upstream)
    network.upstream.sendto(reply_to(asked), sender)
    assert await listener.outcome == reply_to(asked)
    assert select.select([network.listening], [], [], 0)[0] == []  # Or the event loop would spin.


async def test_hits_replies_and_other_clients_overtake_a_flood(hit_loop, network):
    network.serve(hit_loop)
    flooder, other = network.bind("127.0.0.2"), network.bind("127.0.0.1")
    network.channel.send(packet_for("a.test"), listener := Listener())
    asked, sender = await receive(network.upstream)
    for number in range(200):
        flooder.sendto(packet_for(f"n{number}.test"), network.address)
    network.upstream.sendto(reply_to(asked), sender)
    other.sendto(HIT, network.address)
    other.sendto(miss := packet_for("miss.test"), network.address)
    assert await listener.outcome == reply_to(asked)
    assert len(network.handled) < 100
    assert [(await receive(other))[0] for _ in range(2)] == [reply_to(HIT), reply_to(miss)]
    assert len({(await receive(flooder))[0] for _ in range(200)}) == 200
    assert network.handled.index(miss) == 1


async def test_reading_comes_first_while_the_socket_is_flooded(hit_loop, network):
    network.serve(hit_loop)
    network.channel.send(packet_for("a.test"), listener := Listener())
    asked, sender = await receive(network.upstream)
    flooder = network.bind("127.0.0.1")
    for number in range(200):
        flooder.sendto(packet_for(f"n{number}.test"), network.address)
    network.upstream.sendto(reply_to(asked), sender)
    await listener.outcome
    assert len(network.handled) == 1
    assert len({(await receive(flooder))[0] for _ in range(200)}) == 200


def drain(backlog):
    taken = []
    while backlog:
        taken.append(backlog.take()[1])
    return taken


def test_a_full_backlog_drops_the_oldest_queries_of_the_busiest_client():
    backlog = Backlog(stats := Stats(), room=10 * 400)
    for host, count in (("busy", 100), ("a", 2), ("b", 1)):
        for number in range(count):
            backlog.add(host, (bytes(50), f"{host}{number}", None))
    assert drain(backlog) == ["busy93", "a0", "b0", "busy94", "a1", *(f"busy{n}" for n in range(95, 100))]
    assert stats.shed["backlog"] == 93


def test_large_packets_count_by_their_size():
    backlog = Backlog(Stats(), room=20_000)
    for _ in range(10):
        backlog.add("small", (bytes(50), "small", None))
        backlog.add("large", (bytes(9000), "large", None))
    assert sorted(drain(backlog)) == ["large"] + ["small"] * 10


@pytest.mark.parametrize("limit", ["budget", "system"])
async def test_with_few_descriptors_every_query_is_still_answered(network, monkeypatch, limit):
    upstream, budget = network.bind("127.0.0.1"), SocketBudget(8 if limit == "budget" else 1000)
    channel = RandomPortChannel(Endpoint("udp", *upstream.getsockname()), Stats(), None, budget)
    room, listeners = budget.left, [Listener() for _ in range(100)]

    def refuse(*_):
        raise OSError(errno.EMFILE, "Too many open files")

    for number, listener in enumerate(listeners):
        if limit == "system" and number == 8:
            monkeypatch.setattr(socket, "socket", refuse)
        channel.send(packet_for(f"n{number}.test"), listener)
    monkeypatch.undo()
    asked = [await receive(upstream) for _ in listeners]
    for packet, sender in asked:
        upstream.sendto(reply_to(packet), sender)
    assert [await each.outcome for each in listeners] == [reply_to(packet) for packet, _ in asked]
    assert len({sender for _, sender in asked}) == 8
    channel.close()
    assert budget.left == room


@pytest.mark.usefixtures("namespace")
async def test_a_hit_that_came_before_the_server_is_answered_from_the_address_asked(hit_loop, network):
    listening, client = network.bind("0.0.0.0"), network.bind("127.0.0.1")
    asked = ("127.0.0.53", listening.getsockname()[1])
    client.sendto(HIT, asked)
    ready, access = ReadyReplies(hit_loop.new_table), Access(PRIVATE)
    ready.add(HIT, False, reply_to(HIT), [], question_of("hit.test"), 0, 9, 9)
    access.admits("127.0.0.1")
    network.callback(UdpServer(listening, None, access, hit_loop, [], ready, Stats(), lambda: 1).close)
    assert await receive(client) == (reply_to(HIT), asked)
