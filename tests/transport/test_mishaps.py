"""Seeded mixtures of all that can go wrong on a connection."""

import asyncio
import gc
import random
from contextlib import suppress

import pytest

from tests.support.encrypted_servers import SCHEMES, answer_of, bench_for, cancel, start_asking, until


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("scheme", SCHEMES)
async def test_no_reply_is_mixed_up_and_nothing_is_left_behind(scheme, seed, tmp_path):
    dice, loop = random.Random(seed), asyncio.get_running_loop()

    def reply(request):
        with suppress(Exception):  # The request may have been withdrawn.
            request.reply()

    def misbehave(request):
        mishap = dice.randrange(30)
        if mishap == 0:
            request.peer.drop()
        elif mishap == 1 and scheme == "https":
            request.peer.go_away(request.stream)
        if mishap != 2:
            loop.call_later(dice.choice([0, 0, 0.01, 0.08]), reply, request)

    async with bench_for(scheme, tmp_path) as bench:
        bench.server.handle = misbehave
        tasks_before, transport, asking = asyncio.all_tasks(), bench.open(stall=0.02), {}
        for n in range(80):
            asking[f"n{n}.example."] = start_asking(transport, f"n{n}.example.")
            await asyncio.sleep(dice.choice([0, 0, 0, 0.001, 0.03]))
            if dice.random() < 0.2:
                dice.choice(list(asking.values())).cancel()
        bench.server.handle = reply
        assert answer_of(await start_asking(transport))[0] == "www.example."
        await cancel(*asking.values())
        for name, task in asking.items():
            if not task.cancelled() and not isinstance(task.exception(), OSError):
                assert answer_of(task.result())[0] == name
        await until(
            lambda: all(each.closed_because for each in transport.transport._connections if each.is_draining)
        )
        transport.transport.close()
        await until(lambda: asyncio.all_tasks() == tasks_before)
        gc.collect()  # An error that nobody has read is reported now, and fails the test.
