"""python -m bench.part PART: one part, in a network namespace of its own. It prints all its tables."""

import importlib
import json
import sys

from bench import lab, results

lab.isolate("bench.part")
if figures := importlib.import_module(f"bench.{sys.argv[1]}").run():
    results.figures_of(sys.argv[1]).write_text(json.dumps(figures, indent=1))
