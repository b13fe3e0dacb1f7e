import asyncio

from dnscache.net.networks import PRIVATE
from dnscache.server import access
from tests.support.lan import add_address, ip


async def test_an_address_is_served_only_while_it_is_ours(namespace, monkeypatch):
    monkeypatch.setattr(access, "_RECHECK_AFTER", 0)
    clients = access.Access(PRIVATE, with_own_addresses=True)
    forms = ("203.0.113.1", "::ffff:203.0.113.1", "2001:db8::1")

    async def served():
        await asyncio.sleep(0.001)
        return [clients.admits(host) for host in forms]

    assert await served() == [False] * 3
    for address in ("203.0.113.1/32", "2001:db8::1/128"):
        add_address(address, "lo")
    assert await served() == [True] * 3
    ip("address flush dev lo scope global")
    assert await served() == [False] * 3
    assert not clients.known


async def test_a_flood_of_strangers_costs_few_checks_and_does_not_lock_us_out(monkeypatch):
    checked = []
    monkeypatch.setattr(access, "_RECHECK_AFTER", 0)
    monkeypatch.setattr(access, "is_own_address", lambda host: checked.append(host) or host == "203.0.113.1")
    clients = access.Access(PRIVATE, with_own_addresses=True)
    assert clients.admits("203.0.113.1")
    await asyncio.sleep(0.001)
    assert not any(clients.admits(f"2001:db8::{number:x}") for number in range(5000))
    assert (clients.admits("203.0.113.1"), len(checked)) == (True, 1 + 256 + 1)
