import ast
import re
from dataclasses import fields
from graphlib import TopologicalSorter

import pytest

from dnscache.resolver.dispatcher import Dispatcher
from tests.support.tools import ROOT

LAYERS = [
    "wire",
    "text",
    "net",
    "hits",
    "store",
    "transport",
    "tor",
    "upstream",
    "cache",
    "formats",
    "local",
    "dnssec",
    "resolver",
    "config",
    "library",
    "control",
    "doctor",
    "server",
    "cli",
]


def test_imports_point_one_way():
    backwards = []
    for rank, layer in enumerate(LAYERS):
        files = [*ROOT.glob(f"dnscache/{layer}/**/*.py"), *ROOT.glob(f"dnscache/{layer}.py")]
        for file in files:
            imports = [
                node for node in ast.walk(ast.parse(file.read_text())) if isinstance(node, ast.ImportFrom)
            ]
            later = {f"dnscache.{name}" for name in LAYERS[rank + 1 :]}
            backwards += [
                (file.name, node.module) for node in imports if ".".join(node.module.split(".")[:2]) in later
            ]
    assert backwards == []


def test_no_modules_import_each_other_in_a_circle():
    imports = {}
    for file in ROOT.glob("dnscache/**/*.py"):
        nodes = [node for node in ast.walk(ast.parse(file.read_text())) if isinstance(node, ast.ImportFrom)]
        submodules = {f"{node.module}.{name.name}" for node in nodes for name in node.names}
        module = ".".join(file.relative_to(ROOT).with_suffix("").parts)
        imports[module] = {node.module for node in nodes} | submodules
    order = list(TopologicalSorter(imports).static_order())  # It raises if there is a circle.
    assert order.index("dnscache.wire.scan") < order.index("dnscache.server.daemon")


@pytest.mark.parametrize(
    ("room", "other"),
    [("transport", "hits"), ("formats", "transport"), ("config", "transport"), ("cache", "tor")],
)
def test_rooms_that_need_not_know_each_other_do_not(room, other):
    files = list(ROOT.glob(f"dnscache/{room}/**/*.py"))
    assert files
    assert [file.name for file in files if f"from dnscache.{other}" in file.read_text()] == []


def test_nothing_outside_the_resolver_reaches_through_the_dispatcher():
    files = [file for file in ROOT.glob("dnscache/**/*.py") if file.parent.name != "resolver"]
    used = {name for file in files for name in re.findall(r"dispatcher\.(\w+)", file.read_text())}
    assert "handle" in used
    assert used.isdisjoint(field.name for field in fields(Dispatcher))
