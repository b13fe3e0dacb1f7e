import ast

from tests.support.tools import ROOT

LAYERS = [
    "wire",
    "hits",
    "store",
    "transport",
    "tor",
    "upstream",
    "cache",
    "formats",
    "dnssec",
    "resolver",
    "config",
    "library",
    "control",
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
