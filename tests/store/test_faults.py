"""A seeded slice of `faults`. The whole of it takes minutes."""

import subprocess
import sys

import pytest

from tests.support.tools import ROOT, need_tool


@pytest.mark.once
def test_no_fault_in_any_operation_loses_an_answer():
    need_tool("cc")
    command = [sys.executable, "-m", "tests.store.faults", "1"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.stdout.endswith("\n48 faults, and no answer lost\n"), result.stderr
