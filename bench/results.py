"""What the latest run of each part has left in build/bench/."""

import json
import re

from bench.lab import RESULTS

CHART = RESULTS / "performance.svg"


def details_of(part):
    return RESULTS / f"{part}.md"


def figures_of(part):
    return RESULTS / f"{part}.json"


def summaries_of(part):
    """The tables that the part printed with `lab.summary`, by name."""
    return dict(re.findall(r"### Summary: (.+)\n\n((?:\|.*\n)+)", details_of(part).read_text()))


def summaries():
    return {name: text for path in RESULTS.glob("*.md") for name, text in summaries_of(path.stem).items()}


def figures():
    """The chart's figures, by part."""
    return {path.stem: json.loads(path.read_text()) for path in RESULTS.glob("*.json")}
