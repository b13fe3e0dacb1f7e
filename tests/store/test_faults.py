"""A seeded slice of `faults`. The whole of it takes minutes."""

import sys

import pytest

from tests.support.daemon import run
from tests.support.tools import ROOT, need_tool


@pytest.mark.once
def test_no_fault_in_any_operation_loses_an_answer():
    need_tool("cc")
    lines = run("-m", "tests.store.faults", 1, command=(sys.executable,), cwd=ROOT).stdout.splitlines()
    assert lines[-1] == "48 faults, and no answer lost"
