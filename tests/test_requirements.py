"""What gets installed on each platform, and the advice when something is missing."""

import os
import subprocess
import sys
import tomllib
from importlib import metadata

import pytest
from packaging.requirements import Requirement

from dnscache.errors import UserError, needs_extra
from tests.support.tools import ROOT, need_tool

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


@pytest.mark.parametrize(
    ("machine", "bindings"),
    [
        ("x86_64", ["plyvel", "plyvel", "plyvel-next", "plyvel-next", "plyvel"]),
        ("aarch64", ["plyvel-ci", "plyvel-next", "plyvel-next", "plyvel-next", "plyvel"]),
        ("armv7l", ["plyvel"] * 5),
    ],
)
def test_each_platform_gets_exactly_one_binding(machine, bindings):
    candidates = [Requirement(line) for line in PROJECT["dependencies"] if line.startswith("plyvel")]
    for version, binding in zip(["3.11", "3.12", "3.13", "3.14", "3.15"], bindings, strict=True):
        platform = {"platform_machine": machine, "python_version": version}
        assert [each.name for each in candidates if each.marker.evaluate(platform)] == [binding]


@pytest.mark.parametrize(
    ("installer", "marker", "command"),
    [
        ("pip", "pyvenv.cfg", "/bin/python -m pip install"),
        ("uv", "uv-receipt.toml", "uv pip install --python /bin/python"),
        ("pip", "pipx_metadata.json", "pipx inject dnscache"),
        ("uv", "pipx_metadata.json", "pipx inject dnscache"),
    ],
)
def test_the_hint_for_an_extra_suits_the_installer(installer, marker, command, tmp_path, monkeypatch):
    prefix = tmp_path / "dnscache"
    prefix.mkdir()
    (prefix / marker).touch()
    (prefix / "INSTALLER").write_text(f"{installer}\n")
    (prefix / "METADATA").write_text(
        'Requires-Dist: h2>=4.1; extra == "https"\nRequires-Dist: aioquic; extra == "quic"\n'
    )
    monkeypatch.setattr(sys, "prefix", str(prefix))
    monkeypatch.setattr(sys, "executable", "/bin/python")
    monkeypatch.setattr(metadata, "distribution", lambda _: metadata.Distribution.at(prefix))
    with pytest.raises(UserError) as raised, needs_extra("https", "https://"):
        raise ModuleNotFoundError(name="h2")
    assert str(raised.value) == f"https:// needs the 'https' extra (h2 is missing): run {command} 'h2>=4.1'"


def test_make_names_the_package_when_python_cannot_make_an_environment(tmp_path):
    (tmp_path / "ensurepip.py").write_text("raise ImportError")
    python = f"env PYTHONPATH={tmp_path} {sys.executable}"
    command = [need_tool("make"), "run", f"PYTHON={python}", f"VENV={tmp_path}/venv"]
    environment = os.environ | {"MAKEFLAGS": ""}  # An outer `make -i` would let it go on and serve.
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert result.returncode != 0
    assert "apt install python3-venv" in result.stderr
    assert not (tmp_path / "venv").exists()
