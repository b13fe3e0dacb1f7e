"""The chart of docs/performance.md. It shows the latest run of each part, so parts can be run one by one."""

import json

from matplotlib import rc_context
from matplotlib.figure import Figure

from bench.lab import ROOT

PARTS = ("programs", "weather", "hits")
FIGURES, CHART = ROOT / "build/figures.json", ROOT / "build/performance.svg"
OURS, THEIRS = "#1b6ca8", "#a0a0a0"


def update(part, figures):
    """Keep one part's figures, and draw all that are kept."""
    FIGURES.parent.mkdir(exist_ok=True)
    kept = (json.loads(FIGURES.read_text()) if FIGURES.exists() else {}) | {part: figures}
    FIGURES.write_text(json.dumps(kept, indent=1))
    draw(CHART, kept)
    print(f"The chart, with {', '.join(kept)}, is in {CHART.relative_to(ROOT)}")


def panels(figures):
    """Yields a title, a note, the values, and how to print one."""
    if "programs" in figures:
        note = "Higher is better. Real programs; the upstream\nand its faults are simulated."
        yield "Repeats that waited 50 ms at most", note, figures["programs"], "{:.0%}".format
    if "hits" in figures:
        note = "Higher is better. One core, over loopback.\nThe limit is a loop that looks nothing up."
        yield "Cache hits, thousands a second", note, figures["hits"], lambda rate: f"{rate / 1000:,.0f}"
    if "weather" in figures:
        faults = {"A": "is slow and lossy", "AAAA": "also withholds 30% of AAAA"}
        for column, (kind, fault) in enumerate(faults.items()):
            note = f"Lower is better. The simulated upstream\n{fault}.\n"
            note += "dnscache has its defaults, and is killed once.\nEach peer has its best result."
            shares = {server: shares[column] for server, shares in figures["weather"].items()}
            yield f"Bad weather: failed {kind} lookups", note, shares, "{:.1%}".format


def draw(path, figures):
    shown = list(panels(figures))
    rows = (len(shown) + 1) // 2
    figure = Figure(figsize=(11, 3.1 * rows), layout="constrained")
    figure.get_layout_engine().set(hspace=0.1)
    for place, (title, note, values, label) in enumerate(shown, 1):
        axes = figure.add_subplot(rows, 2, place)
        colours = [OURS if name.startswith("dnscache") else THEIRS for name in values]
        bars = axes.barh(list(values), list(values.values()), color=colours)
        axes.bar_label(bars, [label(value) for value in values.values()], padding=3)
        axes.set(xticks=[], xlim=(0, max(values.values()) * 1.15))
        axes.set_title(title, loc="left", fontsize=11, fontweight="bold")
        axes.set_xlabel(note, loc="left", multialignment="left", fontsize=9, color="#444444")
        axes.invert_yaxis()
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "dnscache"}):
        figure.savefig(path, metadata={"Date": None, "Creator": None} if path.suffix == ".svg" else None)
