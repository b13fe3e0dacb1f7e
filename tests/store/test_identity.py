"""A new identity covers all that was shared before it, whatever the wall clock showed."""

from types import SimpleNamespace

import pytest

from dnscache.store import identity
from dnscache.store.identity import Identity
from tests.support.world import DictStore

pytestmark = pytest.mark.once

START, DAY = 1_800_000_000, 86400


@pytest.fixture
def machine(monkeypatch):
    local = DictStore()
    machine = SimpleNamespace(uptime=0, wrong_by=0, start=lambda: Identity(local, 7 * DAY))
    wall = SimpleNamespace(time=lambda: START + machine.uptime + machine.wrong_by)
    monkeypatch.setattr(identity, "time", wall)
    monkeypatch.setattr(identity, "uptime", lambda: machine.uptime)
    return machine


def test_sharing_alone_forgets_nothing(machine):
    machine.start().note_use()
    assert machine.start().since() == 0


@pytest.mark.parametrize("wrong_by", [0, -600, -400 * DAY, 400 * DAY])
def test_the_moment_is_right_once_the_clock_is(machine, wrong_by):
    machine.wrong_by = wrong_by
    (running := machine.start()).change()
    machine.uptime, machine.wrong_by = 50, 0
    assert running.since() == START
    assert machine.start().since() == (START + 50 if wrong_by > 0 else START)


def test_a_run_whose_clock_is_never_set_covers_what_the_run_before_shared(machine):
    first = machine.start()
    for machine.uptime in (0, 3000):
        first.note_use()
    machine.uptime, machine.wrong_by = DAY, -400 * DAY
    machine.start().change()
    machine.wrong_by = 0
    assert machine.start().since() == START + 3600


def test_a_clock_that_is_set_back_does_not_uncover_what_it_stamped(machine):
    (running := machine.start()).note_use()
    machine.uptime = 500
    running.note_use()
    machine.wrong_by = -400
    running.change()
    assert running.since() == START + 500
