"""The daemon rarely runs a full collection, so a reference cycle for each lookup would pile up."""

import gc

import pytest

from tests.support.upstream import address, by_circuit, in_turn, says, silence

GOOD, EMPTY, SERVFAIL = address("198.51.100.1", after=0.1), says(after=0.1), says(rcode="SERVFAIL", after=0.1)
WEATHER = {
    "good": GOOD,
    "empty": EMPTY,
    "failing": SERVFAIL,
    "silent": silence,
    "late": address("198.51.100.1", after=20),
    "lossy": in_turn(silence, GOOD),
    "mixed": by_circuit(EMPTY, SERVFAIL, silence),
}
OPTIONS = [(), ("--circuits", "3"), ("--wait-duplicates", "1"), ("--dnssec",)]


@pytest.fixture
def find_cycles():
    def find():
        gc.set_debug(gc.DEBUG_SAVEALL)
        gc.collect()
        return {kind.__name__ for kind in map(type, gc.garbage) if kind.__module__.startswith("dnscache")}

    gc.disable()
    yield find
    gc.set_debug(0)
    gc.garbage.clear()
    gc.enable()


@pytest.mark.once
@pytest.mark.parametrize("options", OPTIONS, ids=" ".join)
@pytest.mark.parametrize("weather", WEATHER)
def test_a_lookup_that_is_over_leaves_no_cycle(start, find_cycles, weather, options):
    world = start(WEATHER[weather], *options)
    gc.collect()
    for kind in ("A", "AAAA", "TXT", "A"):
        world.ask("a.test", kind)
        world.wait(200)
    world.dispatcher.pending.forget(lambda name: True)  # Lets go of those that linger.
    assert find_cycles() == set()
