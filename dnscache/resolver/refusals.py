"""Keep on disk which types each server refuses, so that a restart during an outage does not forget them."""

import contextlib
from collections.abc import Sequence

import cbor2

from dnscache.background import report_fault
from dnscache.store import keys, record
from dnscache.store.protocol import Store
from dnscache.upstream.health import Server


def remember_refusals(store: Store, servers: Sequence[Server]) -> None:
    """Give the servers what was stored about them, and store each change from now on."""
    stored = {}
    with contextlib.suppress(Exception):  # The next reply of each type teaches the same again.
        stored = record.decode_map(store.get(keys.REFUSALS))

    def save(_: Server) -> None:
        nonlocal stored
        refusals = {server.name: sorted(server.refusals.types) for server in servers if server.refusals.types}
        if refusals != stored:
            stored = refusals
            try:
                store.put(keys.REFUSALS, cbor2.dumps(refusals))
            except Exception as error:  # The reply that showed the change must still reach its client.
                report_fault(error)

    for server in servers:
        if isinstance(kinds := stored.get(server.name), list):
            server.refusals.types.update(kind for kind in kinds if isinstance(kind, int))
        server.watch(save)
