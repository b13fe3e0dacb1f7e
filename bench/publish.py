"""python -m bench.publish: puts the latest summary tables and the chart into the manual.

A table goes between the lines `<!-- bench: NAME -->` and `<!-- /bench -->`.
"""

import re
import sys

from bench import chart, results
from bench.lab import ROOT

PAGES = ["README.md", "docs/performance.md"]
PLACE = re.compile(r"<!-- bench: (\S+) -->\n.*?<!-- /bench -->", re.DOTALL)


def main():
    tables, figures, missing = results.summaries(), results.figures(), []

    def fill(place):
        name = place[1]
        if name not in tables:
            missing.append(f"the table '{name}'")
            return place[0]
        return f"<!-- bench: {name} -->\n\n{tables[name]}\n<!-- /bench -->"

    for page in PAGES:
        (ROOT / page).write_text(PLACE.sub(fill, (ROOT / page).read_text()))
    if set(chart.PARTS) <= set(figures):
        chart.draw(ROOT / "docs/performance.svg", figures)
    else:
        missing.append("the chart")
    if missing:
        sys.exit(f"`make bench` has not measured these, so they were left as they are: {', '.join(missing)}")


main()
