import contextlib

import pytest

from tests.store import databases
from tests.support.world import FakeTimeLoop


@pytest.fixture
def play(monkeypatch):
    databases.without_threads(monkeypatch)
    with contextlib.closing(loop := FakeTimeLoop()):
        yield loop.run_until_complete
