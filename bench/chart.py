"""The chart of docs/performance.md."""

from matplotlib import rc_context
from matplotlib.figure import Figure

PARTS = ("programs", "hits")
OURS, THEIRS = "#1b6ca8", "#a0a0a0"


def panels(figures):
    """Yields a title, a note, the values, and how to print one."""
    for kind, shares in figures.get("programs", {}).items():
        note = "Lower is better. Real programs on bad days;\nthe upstream and its faults are simulated."
        yield f"Failed first runs, {kind} names", note, shares, "{:.1%}".format
    for kind, rates in figures.get("hits", {}).items():
        note = "Higher is better. One core, over loopback."
        yield f"{kind}, thousands a second", note, rates, lambda rate: f"{rate / 1000:,.1f}"


def draw(path, figures):
    if not (shown := list(panels(figures))):
        return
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
