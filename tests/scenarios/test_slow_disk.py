"""While the disk is behind, a flood of new names is slowed down, and other clients still get their turn."""

import asyncio
import socket

import pytest

from tests.support.upstream import address
from tests.support.world import query

IP = "198.51.100.1"
FLOOD = [query(f"n{number}.test") for number in range(100)]


def flood_over_udp(world):
    with socket.socket(type=socket.SOCK_DGRAM) as own:
        own.bind(("127.0.0.2", 0))
        for message in FLOOD:
            own.sendto(message.to_wire(), world.address)


def flood_over_tcp(world):
    async def send_and_read():
        reader, writer = await asyncio.open_connection(*world.address, local_addr=("127.0.0.2", 0))
        writer.write(b"".join(message.to_wire(prepend_length=True) for message in FLOOD))
        writer.write_eof()
        try:
            await reader.read()
        finally:
            writer.close()

    world.flooder = world.loop.create_task(send_and_read())


@pytest.mark.parametrize("flood", [flood_over_udp, flood_over_tcp])
def test_a_flood_is_paced_only_while_the_disk_is_behind(start, flood):
    world = start(address(IP))
    world.is_disk_behind = True
    flood(world)
    world.wait(0.05)
    assert 20 <= world.stats.queries["miss"] <= 30
    world.is_disk_behind = False
    world.wait(0.003)
    assert world.stats.queries["miss"] == len(FLOOD)


@pytest.mark.parametrize("flood", [flood_over_udp, flood_over_tcp])
def test_another_client_does_not_wait_for_a_paced_flood(start, flood):
    world = start(address(IP))
    for _ in range(2):
        world.ask("known.test")
    world.is_disk_behind = True
    flood(world)
    world.wait(0.01)
    hit, miss = world.ask("known.test"), world.ask("new.test")
    assert (hit.data, hit.waited, miss.data) == ([IP], 0, [IP])
    assert miss.waited <= 0.004
    world.wait(1)
