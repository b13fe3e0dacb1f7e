"""Work that outlives its client must not go on under a new identity. All on the fake clock."""

import contextlib
import socket

from tests.support.upstream import address, by_type, in_turn, says, silence
from tests.support.world import World, query


def test_a_search_for_keys_does_not_go_on_to_the_next_server():
    behaviour = by_type(A=address("198.51.100.1"), DNSKEY=in_turn(says(), silence), DS=silence)
    with contextlib.closing(World(behaviour, "--dnssec", others=[behaviour], upstream="{0},{1}")) as world:
        client = world.send("a.example.com")
        world.wait(0.1)
        before = [len(each.asked) for each in world.upstreams]
        world.dispatcher.abandon_lookups()
        assert client.reply().rcode == "SERVFAIL"
        world.wait(100)
        assert [len(each.asked) for each in world.upstreams] == before


def test_udp_queries_that_wait_their_turn_are_dropped():
    async def burst(own, client):
        server = world.serve_udp(own, ())
        for number in range(30):
            client.sendto(query(f"old{number}.example.com").to_wire(), own.getsockname())
        server._on_readable()
        server.drop_waiting()
        return server, len(world.dispatcher.pending)

    with (
        contextlib.closing(World(silence)) as world,
        socket.socket(type=socket.SOCK_DGRAM) as own,
        socket.socket(type=socket.SOCK_DGRAM) as client,
    ):
        own.bind(("127.0.0.1", 0))
        server, started = world.run(burst(own, client))
        world.wait(1)
        server.close()
        assert len({asked.name for asked in world.upstream.asked}) == started < 30
