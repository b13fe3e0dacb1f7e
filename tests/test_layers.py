import ast
from graphlib import TopologicalSorter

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
