"""Draws docs/benchmarks.png from the output of everyday.py and efficiency.py, saved in two files.

python benchmarks/picture.py everyday.txt efficiency.txt
"""

import sys
from pathlib import Path

from matplotlib import pyplot as plt


def read(path, column):
    """Each case's value in a column of the table in this file, from the least up."""
    lines = Path(path).read_text().splitlines()
    names, *rows = ([c.strip() for c in x.split("|")[1:-1]] for x in lines if x.startswith("| "))
    return sorted((float(row[names.index(column)].replace(",", "")), row[0]) for row in rows)


def as_text(value):
    if value >= 1e6:
        return f"{value / 1e6:.0f} million"
    return f"{value:,.0f}" if value >= 10 else f"{value:.1f}"


def draw(ax, cases, title, label):
    """Bars start at 1, so those that point left are where a peer is better."""
    values, names = zip(*cases)
    bars = ax.barh(names, [value - 1 for value in values], left=1, log=True)
    ax.bar_label(bars, [as_text(value) for value in values], padding=3, fontsize=8)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(title=title, xlabel=label, xlim=(min(1, min(values) / 1.5), max(values) ** 1.22))
    ax.margins(y=0.01)
    ax.spines[["top", "right"]].set_visible(False)


if __name__ == "__main__":
    everyday, rare = read(sys.argv[1], "Speed-up"), read(sys.argv[2], "Ratio")
    figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 4.4), layout="constrained")
    draw(
        left, everyday, "Everyday problems: speed-up", "Best peer's time over ours, at equal error"
    )
    draw(
        right,
        rare,
        "Mostly rare events: efficiency",
        "Best peer's squared error times time, over ours",
    )
    figure.savefig(Path(__file__).parents[1] / "docs/benchmarks.png", dpi=100)
